import { chmodSync, mkdirSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { items, launchOn } from '../storage/directories.js';
import { EBBD, ROOT, run, runEbbd, tempDir } from '../support/processes.js';
import { RawClient, refusal } from '../support/raw-client.js';
import { spawnServer } from '../support/servers.js';

async function start(cwd = tempDir(), args: string[] = []) {
  const { child, port } = await spawnServer(args, { cwd });
  return { child, port, cwd, dir: join(cwd, 'ebbd-data'), client: await RawClient.open(port) };
}

const modeOf = (path: string) => statSync(path).mode & 0o777;

test('a filter with ERROR 1e-7 has the same options and answers after kill -9', async () => {
  const first = await start();
  const families = { WIN: 'WINDOW 24h', DBF: 'DURATION 24h', SBF: 'INTERVAL 24h' };
  const look = (client) =>
    client.pipeline(
      ...Object.keys(families).flatMap((key) => [
        `${key}.INFO ${key}`,
        `${key}.MCHECK ${key} ${items('i', 200).join(' ')}`,
      ]),
    );
  for (const [key, period] of Object.entries(families)) {
    await first.client.ask(
      `${key}.INSERT ${key} ${period} CAPACITY 1000 ERROR 1e-7 ITEMS ${items('i', 100).join(' ')}`,
    );
  }
  const before = await look(first.client);
  expect(before[1]).toEqual([...Array(100).fill(1), ...Array(100).fill(0)]);
  await first.child.stop('SIGKILL');
  const { client } = await start(first.cwd);
  expect(await look(client)).toEqual(before);
  expect(await client.pipeline('WIN.RESERVE WIN ERROR 1e-7', 'WIN.RESERVE WIN ERROR 1e-8')).toEqual([
    'OK',
    refusal('exists with ERROR 1e-7'),
  ]);
});

test.each([
  ['SIGTERM', true],
  ['SHUTDOWN', true],
  ['SHUTDOWN NOSAVE', false],
])('%s keeps everything and gives up the lock', async (how, snapshot) => {
  const { child, client, cwd, dir } = await start();
  await client.ask('WIN.ADD k a');
  if (how === 'SIGTERM') child.stop();
  else client.send(...how.split(' '));
  expect(await child.exited).toBe(0);
  expect(readdirSync(dir).filter((name) => !name.startsWith('log-'))).toEqual(
    snapshot ? ['reserve', 'snapshot'] : ['reserve'],
  );
  expect(await (await start(cwd)).client.ask('WIN.ADD k a')).toBe(0);
});

test('a second server or a check is refused, by any path, until the first is killed', async () => {
  const { child, client, cwd, dir } = await start();
  const alias = join(cwd, 'alias');
  symlinkSync(dir, alias);
  const inUse = { code: 1, stderr: expect.stringContaining('is in use by another ebbd') };
  expect(await runEbbd(['serve', '--port', '0', '--dir', alias])).toMatchObject(inUse);
  expect(await runEbbd(['check', '--repair', '--dir', dir])).toMatchObject(inUse);
  expect(await client.ask('WIN.ADD k a')).toBe(1);
  await child.stop('SIGKILL');
  expect(readdirSync(dir)).toContain('lock');
  expect(await (await start(cwd)).client.ask('WIN.ADD k a')).toBe(0);
});

test('a lock from another container blocks a start only while it is being touched', async () => {
  const dir = tempDir();
  const touch = () => writeFileSync(join(dir, 'lock'), 'elsewhere\n1 x\n');
  touch();
  const timer = setInterval(touch, 20);
  onTestFinished(() => clearInterval(timer));
  await expect(launchOn(dir)).rejects.toThrow('is in use by another ebbd');
  clearInterval(timer);
  expect(await (await launchOn(dir)).client.ask('WIN.ADD k a')).toBe(1);
});

test('a server whose lock is taken over exits', async () => {
  const { child, dir } = await start();
  writeFileSync(join(dir, 'lock'), 'elsewhere\n1 x\n');
  expect(await child.exited).toBe(1);
  expect(readdirSync(dir)).not.toContain('snapshot');
});

test('the directory and its files are private, but one shared with other things is not closed', async () => {
  const [fresh, existing, shared] = ['a/b/fresh', 'existing', 'shared'].map((name) => join(tempDir(), name));
  for (const dir of [existing, shared]) {
    mkdirSync(dir);
    chmodSync(dir, 0o755);
  }
  writeFileSync(join(shared, 'notes.txt'), '');
  for (const dir of [fresh, existing, shared]) {
    await (await launchOn(dir)).client.pipeline('WIN.ADD k a', 'SAVE');
    expect(modeOf(dir)).toBe(dir === shared ? 0o755 : 0o700);
    const ours = readdirSync(dir).filter((name) => name !== 'notes.txt');
    expect(ours.map((name) => modeOf(join(dir, name)))).toEqual([0o600, 0o600, 0o600, 0o600]);
  }
});

test('--no-persist writes nothing', async () => {
  const { child, client, cwd } = await start(tempDir(), ['--no-persist']);
  expect(await client.pipeline('WIN.ADD k a', 'SAVE')).toEqual([1, refusal('--no-persist')]);
  expect(await child.stop()).toBe(0);
  expect(readdirSync(cwd)).toEqual([]);
});

test("the manual's backup of a busy server, restored, holds every add from before it", async () => {
  const { child, client, cwd, port } = await start();
  const manual = readFileSync(join(ROOT, 'docs/durability.md'), 'utf8');
  const follow = (heading: string) => {
    const script = new RegExp(`## ${heading}\\n[^]*?\`\`\`sh\\n([^]*?)\`\`\``).exec(manual)[1];
    const prelude = `ebbd() { "${process.execPath}" "${EBBD}" "$@"; }`;
    return run('sh', ['-ec', `${prelude}\n${script.replaceAll('6389', String(port))}`], { cwd });
  };
  const early = items('early', 1000);
  await client.call('REPLAY.MADD', 'k', ...early);
  let busy = true;
  const adding = (async () => {
    for (let n = 0; busy && n < 20_000; n++) await client.call('REPLAY.MADD', 'k', ...items(`late-${n}`, 10));
  })();
  expect(await follow('Copying the directory')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('is sound: 1 filter'),
  });
  busy = false;
  await adding;
  await client.ask('FLUSHALL');
  await child.stop();
  expect(await follow('Restoring a copy')).toMatchObject({ code: 0 });
  expect(await (await start(cwd)).client.call('REPLAY.MCHECK', 'k', ...early)).toEqual(early.map(() => 1));
});
