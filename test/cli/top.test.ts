import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { expect, it, onTestFinished } from 'vitest';
import { Servers } from '../../server/cli/backup/servers.js';
import { readNodes } from '../../server/cli/top/reading.js';
import { screenOf } from '../../server/cli/top/screen.js';
import { BusyFilters } from '../../server/stats/busy-filters.js';
import { keyInGroup, ownerOf, startCluster } from '../support/cluster.js';
import { Child, EBBD, runEbbd, tempDir, until } from '../support/processes.js';
import { connect, filterInfo, launchServer, spawnServer } from '../support/servers.js';

const urlOf = ({ port }) => `redis://127.0.0.1:${port}`;
const ids = (count) => Array.from({ length: count }, (_, n) => `id${n}`);
const inTerminal = (server) =>
  new Child('script', ['-qec', `'${process.execPath}' '${EBBD}' top --url ${urlOf(server)}`, '/dev/null']);
const lastScreen = (top) => stripVTControlCharacters(top.stdout.split('\x1b[H').at(-1));
const shows = (top, pattern) => until(() => pattern.test(lastScreen(top)), String(pattern), 20_000);

async function open(url) {
  const servers = await Servers.open(url, 10_000);
  onTestFinished(() => servers.close());
  return servers;
}

it('gives the rates of a known load, and shows any key as text in 80 columns', async () => {
  const { redis, port } = await launchServer();
  const servers = await open(urlOf({ port }));
  await redis.call('win.insert', 'orders', 'WINDOW', '1h', 'ERROR', '0.001', 'ITEMS', 'first');
  await redis.call('win.add', Buffer.from(`\x1b[2J\r\n\xff${'x'.repeat(40)}`, 'latin1'), 'a');
  await redis.set('private-id', '1');
  const before = await readNodes(servers);
  await redis.call('win.madd', 'orders', ...ids(300), ...ids(100));
  await redis.call('win.claim', 'orders', 'token', 'ITEMS', 'job');
  await redis.call('eval', 'return 1', 0).catch(() => undefined);
  const after = await readNodes(servers);
  const screen = screenOf([
    { ...before, at: 0 },
    { ...after, at: 2000 },
  ]);
  const cells = screen.find((line) => line.startsWith('orders')).split(/ +/);
  const { inserted, estimated_error } = await filterInfo(redis, 'win', 'orders');
  expect(cells.slice(0, 7)).toEqual(['orders', 'win', '1h', String(inserted), '200', '25%', '1']);
  const wrong = 150 * 86_400 * estimated_error;
  const shown = Number.parseFloat(cells.at(-1).replace('<', '').replace('K', 'e3'));
  expect(Math.abs(shown - wrong)).toBeLessThan(0.011 + wrong / 50);
  expect(screen).toContain('Commands 1.5/s');
  expect(screen).toContain('Refused  EVAL 1');
  expect(screen.at(-1)).toMatch(/^\\x1b\[2J.*\.\.x+ +win/);
  expect(screen.filter((line) => !/^[ -~]{0,80}$/.test(line) || line.includes('private'))).toEqual([]);
});

it('names only live filters that the user may use, and only when asked', async () => {
  const aclfile = join(tempDir(), 'users.acl');
  writeFileSync(
    aclfile,
    'user default on >the-admin-password ~* +@all\nuser shop on >a-long-password ~shop:* +@all\n',
    {
      mode: 0o600,
    },
  );
  const { port } = await spawnServer(['--acl-file', aclfile]);
  const redis = connect(port, { password: 'the-admin-password' });
  for (const key of ['shop:orders', 'shop:gone', 'bank:payments']) await redis.call('win.add', key, 'a');
  await redis.del('shop:gone');
  await redis.set('shop:gone', '1');
  const env = { EBBD_USER: 'shop', EBBD_PASSWORD: 'a-long-password' };
  const { code, stdout } = await runEbbd(['top', '--url', urlOf({ port })], { env });
  expect([code, stdout.match(/^\w+:\w+/gm)]).toEqual([0, ['shop:orders']]);
  expect(await redis.info('everything')).not.toContain('filter_0');
});

it('finds a busy filter among a million from few samples', () => {
  const busy = new BusyFilters();
  let samples = 0;
  for (let n = 0; n < 1_000_000; n++) {
    const weight = busy.weigh(3, 0);
    if (weight === 0) continue;
    samples++;
    busy.add(0, n % 5 === 0 ? 'busy' : `key${n}`, weight);
  }
  expect(busy.ranked()[0].key).toBe('busy');
  expect(busy.ranked().length).toBeLessThan(256);
  expect(samples).toBeLessThan(2000);
});

it('outlives a restart in a terminal, and gives the terminal back', async () => {
  const server = await spawnServer();
  await connect(server.port).call('win.madd', 'orders', ...ids(30));
  const top = inTerminal(server);
  await shows(top, /Journal +ok.*orders +win +\S+ +30 /s);
  await server.child.stop();
  await shows(top, /no answer/);
  await spawnServer(['--port', String(server.port)], { cwd: server.cwd });
  await connect(server.port).call('win.madd', 'orders', ...ids(40));
  await shows(top, /orders +win +\S+ +40 /);
  top.process.stdin.write('q');
  expect(await top.exited).toBe(0);
  expect(top.stdout).toContain('\x1b[?1049l');
});

it('shows a whole cluster in a terminal', async () => {
  const { nodes } = await startCluster(2, ['--groups', '2']);
  const keys = [0, 1].map((group) => keyInGroup(group, 2));
  const add = async (key, items) => (await ownerOf(key, nodes)).redis.call('win.madd', key, ...items);
  for (const key of keys) await add(key, ids(10));
  const top = inTerminal(nodes[0]);
  await shows(top, /2 of 2 nodes answer +keys 2 /);
  await add(keys[1], ids(40));
  await shows(top, new RegExp(`${keys[1]} +win +\\S+ +40 +\\S+ +25% .*\n${keys[0]} +win +\\S+ +10 +0 `, 's'));
  for (const { port } of nodes) expect(lastScreen(top)).toMatch(new RegExp(`:${port} +\\S+ +1 .* ok`));
  top.process.stdin.write('q');
  await top.exited;
});
