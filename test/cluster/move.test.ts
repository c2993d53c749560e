import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { connect } from '../../client/index.js';
import { ownerOf, spawnNode, startCluster, untilBalanced } from '../support/cluster.js';
import { Child, EBBD, ROOT, run, runEbbd, tempDir, until } from '../support/processes.js';
import { spawnServer } from '../support/servers.js';

const GROUPS = ['--groups', '4'];
const urlOf = ({ port }) => `redis://127.0.0.1:${port}`;
const ids = (count, prefix = 'id') => Array.from({ length: count }, (_, n) => `${prefix}${n}`);

function open(server) {
  const ebb = connect(urlOf(server), { timeout: '60s' });
  onTestFinished(() => ebb.close());
  const filters = [
    ebb.window('win', { window: '1d', partitions: 8 }),
    ebb.window('small', { window: '1d' }),
    ebb.replay('replay', { ttl: '1d' }),
    ebb.dbf('large', { duration: '1d', m: 27 }),
    ebb.dbf('exact', { duration: '1d', exact: true }),
    ebb.sbf('sbf', { interval: '1d' }),
    ebb.sbf('stream', { mode: 'stream', bytes: 4096 }),
    ebb.hot('hot'),
  ];
  return {
    ebb,
    fill: () =>
      Promise.all(
        filters.map((filter, at) => (filter.addMany ?? filter.touchMany).call(filter, ids(at === 1 ? 9 : 9000))),
      ),
    answers: () => Promise.all(filters.map((filter) => (filter.checkMany ?? filter.getMany).call(filter, ids(12_000)))),
  };
}

/** Keeps adding to a filter until it is stopped, and remembers what was acknowledged. */
function startLoad({ ebb }, key) {
  const load = { acknowledged: [], running: true, stop: null };
  const working = (async () => {
    for (let round = 0; load.running; round++) {
      const batch = ids(50, `${round}-`);
      await ebb
        .replay(key, { ttl: '1d' })
        .addMany(batch)
        .then(
          () => load.acknowledged.push(...batch),
          () => undefined,
        );
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
  })();
  load.stop = () => {
    load.running = false;
    return working;
  };
  onTestFinished(load.stop);
  return load;
}

it('moves every family to a cluster and back under load, with a node killed in each transfer', {
  timeout: 240_000,
}, async () => {
  const [first, last, { nats, nodes }] = await Promise.all([spawnServer(), spawnServer(), startCluster(3, GROUPS)]);
  const source = open(first);
  await source.fill();
  await source.ebb.replay('jobs').claim('held', { lease: '1h' });
  const expected = await source.answers();
  const file = join(tempDir(), 'backup');
  expect((await runEbbd(['backup', '--url', urlOf(first), file])).code).toBe(0);

  const victim = await ownerOf('large', nodes);
  let living = nodes.filter((node) => node !== victim);
  const cluster = open(living[0]);
  const load = startLoad(cluster, 'busy');
  const restoring = new Child(process.execPath, [EBBD, 'restore', '--url', urlOf(victim), file]);
  // Its memory shows that the large filter has begun to arrive.
  await until(async () => Number(/used_memory:(\d+)/.exec(await victim.redis.info('memory'))[1]) > 2 ** 25);
  expect(await victim.redis.exists('large')).toBe(0);
  await victim.child.stop('SIGKILL');
  expect([await restoring.exited, restoring.stderr]).toEqual([0, expect.stringMatching(/^Restored 16 filters/)]);
  expect(await cluster.answers()).toEqual(expected);

  living = [...living, await spawnNode(nats.url, GROUPS)];
  await untilBalanced(living, 4);
  const second = await ownerOf('large', living);
  const before = [...load.acknowledged];
  const saving = new Child(process.execPath, [EBBD, 'backup', '--url', urlOf(second), '-']);
  // A full pipe holds the backup in the middle of the large filter.
  saving.process.stdout.on('data', function hold() {
    if (saving.output.length > 2 ** 22) this.off('data', hold).pause();
  });
  await until(() => saving.process.stdout.isPaused());
  await second.child.stop('SIGKILL');
  saving.process.stdout.resume();
  expect([await saving.exited, saving.stderr]).toEqual([0, expect.stringMatching(/^Saved 17 filters/)]);
  expect(saving.output.length).toBeGreaterThan(statSync(file).size + 2 ** 21);
  await load.stop();

  expect(await runEbbd(['restore', '--url', urlOf(last), '-'], { input: saving.output })).toMatchObject({ code: 0 });
  const back = open(last);
  expect(await back.answers()).toEqual(expected);
  expect(await back.ebb.replay('jobs').claim('held')).toEqual({ state: 'busy' });
  expect(before.length).toBeGreaterThan(100);
  expect(await back.ebb.replay('busy', { ttl: '1d' }).checkMany(before)).toEqual(before.map(() => true));
});

it('moves a server into a cluster by the commands in the manual', async () => {
  const [old, { nodes }] = await Promise.all([spawnServer(), startCluster(2, GROUPS)]);
  const orders = (server) => open(server).ebb.window('orders', { window: '7d', partitions: 8 });
  await orders(old).addMany(ids(500));
  const page = readFileSync(join(ROOT, 'docs/durability.md'), 'utf8').split('## From one server to a cluster')[1];
  const commands = /```sh\n(.*?)```/s
    .exec(page)[1]
    .replace('redis://old-server:6389', urlOf(old))
    .replace('redis://node1:6389', urlOf(nodes[0]));
  const script = `ebbd() { "${process.execPath}" "${EBBD}" "$@"; }\n${commands}`;
  expect(await run('sh', ['-ec', script], { cwd: tempDir() })).toMatchObject({ code: 0 });
  expect(await orders(nodes[1]).addMany(ids(501))).toEqual([...Array(500).fill(false), true]);
});
