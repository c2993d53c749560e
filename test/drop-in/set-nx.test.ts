import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { filesIn, items, launchOn } from '../storage/directories.js';
import { infoField } from '../support/info.js';
import { runEbbd, tempDir, until } from '../support/processes.js';
import { launchRaw, RawClient, refusal } from '../support/raw-client.js';
import { spawnServer } from '../support/servers.js';

const setAll = (client, names, options = 'NX EX 600') =>
  client.pipeline(...names.map((name) => `SET ${name} 1 ${options}`));
const isOom = (reply) => reply?.error?.startsWith('OOM') === true;

describe.each([
  [2, '$-1\r\n'],
  [3, '_\r\n'],
])('in RESP%i', (protocol, none) => {
  it.each([
    ['NX EX 600', 600_000],
    ['EX 600 NX', 600_000],
    ['PX 1500 NX', 1500],
    [`NX EXAT ${Date.UTC(2030, 0, 1) / 1000 + 7}`, 7000],
    [`NX PXAT ${Date.UTC(2030, 0, 1) + 42}`, 42],
  ])('keeps a key made with %s for %i ms, whatever a repeat asks for', async (options, lifetime) => {
    const { client, clock } = await launchRaw();
    await client.call('HELLO', protocol);
    const wire = (line) => client.send(...line.split(' ')).readWire();
    expect(await wire(`SET id v ${options}`)).toBe('+OK\r\n');
    clock.advance(lifetime - 1);
    expect([await wire('SET id v NX EX 9999'), await client.ask('PTTL id')]).toEqual([none, 1]);
    clock.advance(1);
    expect(await client.pipeline('EXISTS id', 'SET id v NX')).toEqual([0, 'OK']);
  });
});

it('keeps a key with no lifetime until EXPIRE gives it one', async () => {
  const { client, clock } = await launchRaw();
  expect(await client.pipeline('SETNX a v', 'SETNX a v', 'SET b v NX', 'TTL a', 'TYPE b')).toEqual([
    1,
    0,
    'OK',
    -1,
    'string',
  ]);
  clock.advance(3650 * 86_400_000);
  expect(await client.pipeline('EXISTS a b', 'EXPIRE a 5', 'DEL b', 'SETNX b v')).toEqual([2, 1, 1, 1]);
  clock.advance(5000);
  expect(await client.pipeline('EXISTS a', 'FLUSHALL', 'EXISTS b', 'DBSIZE')).toEqual([0, 'OK', 0, 0]);
});

it.each([
  ['SET id v NX EX 0', "ERR invalid expire time in 'set' command"],
  ['SET id v NX EX x', 'ERR value is not an integer or out of range'],
  ['NOSUCH id', /^ERR unknown command 'NOSUCH'$/],
])('refuses %s, and keeps nothing', async (line, error) => {
  const { client } = await launchRaw();
  expect(await client.pipeline(line, line, 'EXISTS id')).toEqual([refusal(error), refusal(error), 0]);
});

it.each(['pipeline', 'transaction'])('gives each command of a %s its own lifetime, or its own error', async (kind) => {
  const { client } = await launchRaw();
  const [notPositive, notInteger] = [refusal(/invalid expire time/), refusal(/not an integer/)];
  const cases = [
    ['EX 0 NX', notPositive, -2],
    ...[5, 600, 600, 86_400].map((seconds) => [`EX ${seconds} NX`, 'OK', seconds * 1000]),
    ['EX NX NX', notInteger, -2],
    ['EX 7 NX', 'OK', 7000],
    ['EX 7 XX', null, -2],
    ...[3, 40].map((ms) => [`px ${ms} nx`, 'OK', ms]),
    ...[6, 2].map((ms) => [`PXAT ${Date.UTC(2030, 0, 1) + ms} NX`, 'OK', ms]),
    // In these, NX is the time.
    ...[1, 2].map(() => ['NX EX NX', notInteger, -2]),
    ...[5, 5, 70, 7].map((seconds) => [`NX EX ${seconds}`, 'OK', seconds * 1000]),
    ['NX EX 0', notPositive, -2],
    ['NX EX 0', notPositive, -2],
    ['NX EX 8', 'OK', 8000],
    ['NX EX NX', notInteger, -2],
    ['NX EX 9', 'OK', 9000],
    ...[3, 4].map((ms) => [`NX PX ${ms}`, 'OK', ms]),
    ...[6, 2].map((ms) => [`NX PXAT ${Date.UTC(2030, 0, 1) + ms}`, 'OK', ms]),
    // The last argument is not the time in these.
    ['EX 6 NX', 'OK', 6000],
    ['EX 6 nx', 'OK', 6000],
    ['EX 6 10', refusal(/syntax error/), -2],
    ['NX', 'OK', -1],
    ['11', refusal(/syntax error/), -2],
  ];
  const names = cases.map((_case, n) => (n % 2 === 0 ? `id:${n}` : `{tenant}:${n}`));
  const sets = cases.map(([options], n) => `SET ${names[n]} v ${options}`);
  const replies =
    kind === 'pipeline' ? await client.pipeline(...sets) : (await client.pipeline('MULTI', ...sets, 'EXEC')).at(-1);
  const lifetimes = await client.pipeline(...names.map((name) => `PTTL ${name}`));
  expect(cases.map(([options], n) => [options, replies[n], lifetimes[n]])).toEqual(cases);
});

it('gives a name to a filter or to a string key, and never to both', async () => {
  const { client, clock } = await launchRaw();
  await client.pipeline('SET key 1 NX PX 10', 'WIN.ADD filter x', 'WIN.ADD other x');
  const onKey = [
    'WIN.ADD key x',
    'WIN.RESERVE key',
    'DBF.CHECK key x',
    'WIN.INFO key',
    'REPLAY.CLAIM key t ITEMS x',
    'BF.ADD key x',
  ];
  expect(await client.pipeline(...onKey)).toEqual(onKey.map(() => refusal(/^WRONGTYPE .* a string/)));
  expect(await client.pipeline('WIN.ADD other y', 'WIN.ADD key x')).toEqual([1, refusal('WRONGTYPE')]);
  expect(await client.pipeline('SET filter 1 NX', 'SETNX filter 1', 'TYPE filter')).toEqual([null, 0, 'win']);
  expect(
    await client.pipeline('SET moved 1 NX', 'RENAME other moved', 'TYPE moved', 'DEL moved', 'EXISTS moved'),
  ).toEqual(['OK', 'OK', 'win', 1, 0]);
  expect(await client.pipeline('RENAME key filter', 'TYPE filter', 'PTTL filter', 'KEYS *')).toEqual([
    'OK',
    'string',
    10,
    [],
  ]);
  clock.advance(10);
  expect(await client.ask('WIN.ADD filter x')).toBe(1);
});

it('counts the keys, and cannot list them', async () => {
  const { client } = await launchRaw();
  await client.pipeline('SET a 1 NX EX 5', 'SETNX b 1', 'WIN.ADD filter x');
  expect(await client.pipeline('KEYS *', 'SCAN 0', 'DBSIZE')).toEqual([['filter'], ['0', ['filter']], 3]);
  expect([await client.ask('INFO keyspace'), await infoField(client, 'setnx_keys')]).toEqual([
    expect.stringContaining('keys=3,expires=1,'),
    2,
  ]);
});

it('lets no name reach a file, and no name or value reach the log, SLOWLOG, a metric or an error', async () => {
  const { child, port, cwd } = await spawnServer(
    '--slowlog-threshold 0ms --log-level debug --metrics-port 0'.split(' '),
  );
  const client = await RawClient.open(port);
  const lines = [
    ...[
      'SET % private-value NX EX 600',
      'SETNX % private-value',
      'SET % private-value',
      'GET %',
      'INCR %',
      'DELEX % private-value private-value',
      'EXISTS %',
      'TTL %',
      'TYPE %',
    ],
    ...[
      'EXPIRE % 900',
      'PERSIST %',
      'MEMORY USAGE %',
      'WIN.ADD % x',
      'WIN.INFO %',
      'BF.ADD % x',
      'BF.INFO %',
      'SAVE',
      'RENAME % %2',
    ],
    ...['EXISTS %', 'DEL %2', 'SETNX %3 v', 'MULTI', 'SETNX %4 v', 'EXEC', 'WIN.ADD shown x', 'DEL shown'],
  ];
  const replies = await client.pipeline(...lines.map((line) => line.replaceAll('%', 'private-name')));
  const backup = join(cwd, 'backup');
  expect((await runEbbd(['backup', '--url', `redis://127.0.0.1:${port}`, backup])).stderr).toMatch(/2 string keys/);
  const slowLog = JSON.stringify(await client.ask('SLOWLOG GET 128'));
  const [, metrics] = await child.waitFor(/serving metrics at (\S+\/metrics)/);
  const seen = [
    slowLog,
    await (await fetch(metrics)).text(),
    await client.ask('INFO everything'),
    await client.ask('CLIENT LIST'),
  ];
  seen.push(child.stdout, child.stderr, JSON.stringify(replies.filter((reply) => reply?.error)));
  const stored = [readFileSync(backup, 'latin1'), ...Object.values(filesIn(join(cwd, 'ebbd-data')))];
  expect(seen.filter((text) => text.includes('private'))).toEqual([]);
  expect(stored.filter((text) => text.includes('private-name'))).toEqual([]);
  expect(seen[1]).toMatch(/^ebbd_new_answers_total\{command="setnx"\} 3$/m);
  expect(slowLog).toMatch(/"DEL","shown".*"WIN.ADD","shown".*"SETNX","\.\.\. \(2 more/);
  expect(seen[1]).toMatch(/^ebbd_setnx_keys 2$/m);
});

it('keeps the keys and their deadlines through a snapshot, the log and a restart', async () => {
  const { client, clock, server, dir } = await launchOn();
  const [saved, logged] = [items('saved', 20_000), items('logged', 100)];
  await setAll(client, saved);
  await client.pipeline('SETNX forever 1', 'SAVE', 'DEL saved-0', 'PEXPIRE saved-1 7', 'PERSIST saved-2');
  await setAll(client, logged, 'NX PX 1234');
  await server.stop(false);
  clock.advance(4);
  const restarted = (await launchOn(dir, clock)).client;
  expect(await restarted.call('EXISTS', ...saved, ...logged)).toBe(20_099);
  const names = ['forever', 'saved-0', 'saved-1', 'saved-2', 'saved-3', 'logged-9'];
  expect(await restarted.pipeline(...names.map((name) => `PTTL ${name}`))).toEqual([-1, -2, 3, -1, 599_996, 1230]);
});

it('gives the memory of expired keys back by itself', async () => {
  const { client, clock } = await launchRaw();
  await setAll(client, items('short', 30_000), 'NX EX 1');
  await setAll(client, items('long', 10_000));
  const used = () => infoField(client, 'used_memory');
  const full = await used();
  clock.advance(1000);
  await until(async () => (await infoField(client, 'setnx_keys')) === 10_000);
  expect([(await used()) < full / 3, await infoField(client, 'expired_keys')]).toEqual([true, 30_000]);
  clock.advance(600_000);
  await until(async () => (await used()) === 0);
});

it('refuses a key that does not fit in maxmemory, and takes it once others have expired', async () => {
  const { client, clock } = await launchRaw({ maxMemory: 300_000 });
  for (const round of ['a', 'b']) {
    const names = items(round, 20_000);
    const replies = await setAll(client, names);
    const kept = replies.filter((reply) => reply === 'OK').length;
    expect([kept > 9000, kept + replies.filter(isOom).length]).toEqual([true, 20_000]);
    expect([await client.call('EXISTS', ...names), (await infoField(client, 'used_memory')) <= 300_000]).toEqual([
      kept,
      true,
    ]);
    clock.advance(600_000);
  }
});

it("holds each name to the user's key patterns, alone, in a batch and in a transaction", async () => {
  const aclFile = join(tempDir(), 'users.acl');
  writeFileSync(aclFile, 'user w on >p ~job:* +@all\nuser r on >p ~* +@read');
  const { client } = await launchRaw({ aclFile });
  const NOPERM = refusal(/^NOPERM /);
  await client.ask('AUTH w p');
  expect(await setAll(client, ['other', 'job:1', 'other', 'job:2', 'job:1'])).toEqual([
    NOPERM,
    'OK',
    NOPERM,
    'OK',
    null,
  ]);
  expect(await client.pipeline('SETNX other 1', 'BF.ADD other x', 'BF.ADD job:f x', 'BF.ADD other x')).toEqual([
    NOPERM,
    NOPERM,
    1,
    NOPERM,
  ]);
  expect(await client.pipeline('MULTI', 'SETNX other 1', 'EXEC')).toEqual(['OK', NOPERM, refusal('EXECABORT')]);
  expect(await client.call('BACKUP.MARK', 0, '')).toEqual(NOPERM);
  let read = await client.ask('BACKUP.READ 0 0 *');
  while (read[1] !== '0') read = await client.call('BACKUP.READ', 0, read[1], '*');
  expect(read[3]).toBe(2);
  await client.ask('AUTH r p');
  expect(await client.pipeline('SETNX job:3 1', 'SETNX job:4 1', 'EXISTS job:1 job:3 other')).toEqual([
    NOPERM,
    NOPERM,
    1,
  ]);
});

describe('a backup', () => {
  const urlOf = ({ port }) => `redis://127.0.0.1:${port}`;
  async function backedUp(...lines) {
    const source = await launchOn();
    await setAll(source.client, items('id', 20_000));
    await source.client.pipeline('SETNX forever 1', 'SET soon 1 NX EX 5', ...lines);
    const file = join(tempDir(), 'backup');
    expect((await runEbbd(['backup', '--url', urlOf(source), file])).stderr).toMatch(/ and 2000\d string keys/);
    return { ...source, file };
  }

  it('carries the keys, and counts the time since as passed', async () => {
    const { file } = await backedUp('WIN.ADD filter x');
    const target = await launchOn();
    target.clock.advance(100_000);
    expect((await runEbbd(['restore', '--url', urlOf(target), file])).stderr).toMatch(
      /^Restored 1 filter and 20002 string keys/,
    );
    await target.server.stop(false);
    const { client } = await launchOn(target.dir, target.clock);
    expect(await client.call('EXISTS', ...items('id', 20_001))).toBe(20_000);
    expect(await client.pipeline('TTL id-7', 'TTL forever', 'TTL soon', 'SETNX id-7 1', 'SETNX new 1')).toEqual([
      500, -1, -2, 0, 1,
    ]);
  });

  it("joins a server's own keys only with --replace, and then the later deadline counts", async () => {
    const { file } = await backedUp('SETNX both 1', 'WIN.ADD filter x');
    const target = await launchRaw();
    const { client } = target;
    await client.pipeline('SET id-1 1 NX EX 5', 'SET id-2 1 NX EX 900', 'SETNX own 1');
    const refused = await runEbbd(['restore', '--url', urlOf(target), file]);
    expect(refused).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/already has string keys.*--replace.*Nothing was changed/),
    });
    expect(await client.pipeline('DBSIZE', 'SETNX filter 1', 'WIN.ADD both x')).toEqual([3, 1, 1]);
    expect((await runEbbd(['restore', '--replace', '--url', urlOf(target), file])).code).toBe(0);
    expect(await client.pipeline('TTL id-1', 'TTL id-2', 'TTL id-3', 'TTL own')).toEqual([600, 900, 600, -1]);
    expect(await client.pipeline('EXPIRE id-2 7', 'TTL id-2', 'DEL id-1', 'EXISTS id-1')).toEqual([1, 7, 1, 0]);
    expect(await client.pipeline('TYPE filter', 'TYPE both', 'DEL filter both', 'EXISTS filter both')).toEqual([
      'win',
      'win',
      2,
      0,
    ]);
  });

  it('is refused where the keys do not fit, and stays within maxmemory', async () => {
    const { file } = await backedUp();
    const target = await launchRaw({ maxMemory: 200_000 });
    expect(await runEbbd(['restore', '--url', urlOf(target), file])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('maxmemory'),
    });
    expect(await infoField(target.client, 'used_memory')).toBeLessThanOrEqual(200_000);
  });

  it('says that --match leaves them out', async () => {
    const source = await backedUp('WIN.ADD filter x');
    const { stderr } = await runEbbd(['backup', '--url', urlOf(source), '--match', 'f*', source.file]);
    expect(stderr).toMatch(/^Saved 1 filter, .*\nLeft out 20002 of the keys/);
  });

  it('of a stopped directory holds them, as ebbd check counts them', async () => {
    const { child, port, cwd } = await spawnServer();
    await setAll(await RawClient.open(port), items('id', 3));
    await child.stop('SIGKILL');
    expect((await runEbbd(['check'], { cwd })).stdout).toContain('sound: 0 filters and 3 string keys');
    expect((await runEbbd(['backup', '--dir', 'ebbd-data', 'backup'], { cwd })).stderr).toContain('and 3 string keys');
  });
});
