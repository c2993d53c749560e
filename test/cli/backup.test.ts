import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { PIECE_BYTES, piecesOf } from '../../server/cli/backup/pieces.js';
import { WindowFilter } from '../../server/library/families.js';
import { BackupWriter } from '../../server/storage/backup/file.js';
import { fileHeader } from '../../server/storage/frames.js';
import { FakeClock } from '../support/fake-clock.js';
import { infoField } from '../support/info.js';
import { EBBD, run, runEbbd, tempDir, until } from '../support/processes.js';
import { fieldsOf, launchRaw, RawClient, refusal } from '../support/raw-client.js';
import { spawnServer } from '../support/servers.js';

const urlOf = ({ port }) => `redis://127.0.0.1:${port}`;
const ids = (count) => Array.from({ length: count }, (_, n) => n).join(' ');
/** Its 4 MiB take several chunks. */
const LARGE = ['DBF.RESERVE large M 25', `DBF.MADD large ${ids(3000)}`];

async function backedUp(...lines) {
  const source = await launchRaw();
  await source.client.pipeline(...lines);
  const file = join(tempDir(), 'backup');
  expect(await runEbbd(['backup', '--url', urlOf(source), file])).toMatchObject({ code: 0, stdout: '' });
  return { ...source, file };
}

const restoreTo = (server, ...args) => runEbbd(['restore', '--url', urlOf(server), ...args]);

async function chunksOf(client, pattern) {
  const chunks = [];
  for (let cursor = null; cursor !== '0'; ) {
    const reply = await client.call('BACKUP.READ', 0, cursor ?? 0, pattern);
    cursor = reply[1];
    if (reply[2] !== '') chunks.push(reply[2]);
  }
  return chunks;
}

it('carries options, ages, counters, claims and key expiry, and counts the time since as passed', async () => {
  const { file } = await backedUp(
    ...['REPLAY.INSERT r TTL 1h ITEMS a a', 'REPLAY.CLAIM r token LEASE 40m ITEMS b', 'REPLAY.ALTER r TTL 50m'],
    ...['WIN.ADD soon x', 'EXPIRE soon 60', 'WIN.ADD later x', 'EXPIRE later 3600'],
  );
  expect([statSync(file).mode & 0o777, readdirSync(join(file, '..'))]).toEqual([0o600, ['backup']]);
  // This server's filter time is a day ahead of its wall clock.
  const clock = new FakeClock();
  const target = await launchRaw({}, clock);
  clock.advance(86_400_000);
  clock.stepWall(-86_400_000 + 30 * 60_000);
  expect(await restoreTo(target, file)).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/^Restored 3 filters/),
  });
  const { client } = target;
  expect(fieldsOf(await client.ask('REPLAY.INFO r'))).toMatchObject({
    ttl_ms: 3_000_000,
    inserted: 1,
    duplicates: 1,
    claims: 1,
  });
  expect(await client.pipeline('EXISTS soon', 'TTL later', 'REPLAY.CLAIM r other TTL 1h ITEMS a b')).toEqual([
    0,
    1800,
    ['done', 'busy'],
  ]);
  clock.advance(20 * 60_000 - 1);
  expect(await client.ask('REPLAY.MCHECK r a b')).toEqual([1, 0]);
  clock.advance(1);
  expect(await client.ask('REPLAY.CHECK r a')).toBe(0);
});

it('cuts a large frame into pieces that a server can load in short steps', async () => {
  const { client } = await launchRaw();
  await client.pipeline(...LARGE);
  const whole = Buffer.from((await chunksOf(client, '*')).join(''), 'latin1');
  const writer = new BackupWriter();
  const file = Buffer.concat([writer.header(), Buffer.from(writer.frame(whole)), writer.end()]);
  const pieces = [...piecesOf((offset, length) => file.subarray(offset, offset + length), 'the file')];
  expect(Buffer.concat(pieces.map(({ chunk }) => chunk)).equals(whole)).toBe(true);
  expect(Math.max(...pieces.map(({ chunk }) => chunk.length))).toBeLessThan(PIECE_BYTES * 1.1);
  expect([pieces.findLastIndex(({ isFirst }) => isFirst), pieces.findIndex(({ isLast }) => isLast)]).toEqual([
    0,
    pieces.length - 1,
  ]);
});

it('refuses an existing key before it changes anything, and replaces it when told to', async () => {
  const { file } = await backedUp('WIN.ADD first a', 'WIN.ADD second a');
  const target = await launchRaw();
  await target.client.ask('DBF.ADD second mine');
  expect(await restoreTo(target, file)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/already has 'second'; give --replace.*Nothing was changed/),
  });
  expect(await target.client.pipeline('KEYS *', 'DBF.CHECK second mine')).toEqual([['second'], 1]);
  expect((await restoreTo(target, '--replace', file)).code).toBe(0);
  expect(await target.client.pipeline('WIN.CHECK first a', 'WIN.CHECK second a')).toEqual([1, 1]);
});

it('saves the keys that match from a stopped directory, through a pipe, and they last through kill -9', async () => {
  const source = await spawnServer();
  await (await RawClient.open(source.port)).pipeline(...LARGE, 'WIN.ADD little a', 'WIN.ADD other a');
  const dir = join(source.cwd, 'ebbd-data');
  expect((await runEbbd(['backup', '--dir', dir, '-'])).stderr).toMatch(/in use|another/);
  await source.child.stop('SIGKILL');
  const target = await spawnServer();
  const script = `"$0" "$1" backup --dir "$2" --match 'l*' - | "$0" "$1" restore --url "$3" -`;
  expect((await run('sh', ['-c', script, process.execPath, EBBD, dir, urlOf(target)])).code).toBe(0);
  await target.child.stop('SIGKILL');
  const client = await RawClient.open((await spawnServer([], { cwd: target.cwd })).port);
  expect(await client.pipeline('KEYS *', 'WIN.CHECK little a', `DBF.MCHECK large ${ids(3000)}`)).toEqual([
    ['large', 'little'],
    1,
    Array(3000).fill(1),
  ]);
});

it('refuses a file that is cut, damaged, newer or something else, with the cause and no change', async () => {
  const { file } = await backedUp('WIN.ADD little a', ...LARGE);
  const bytes = readFileSync(file);
  const target = await launchRaw();
  const cases = [
    [bytes.subarray(0, -26), 'is cut short'],
    [bytes.subarray(0, 2_000_000), 'is cut short'],
    [Buffer.from(bytes).fill(1, 3_000_000, 3_000_004), 'do not match their checksum'],
    [Buffer.concat([bytes, bytes]), 'there are bytes after its end'],
    [Buffer.concat([fileHeader('ebbd-bak', 99), bytes.subarray(16)]), 'has format 99'],
    [gzipSync(bytes), 'compressed with gzip'],
    [fileHeader('ebbd-snp'), 'ebbd backup --dir'],
    [Buffer.alloc(0), 'it is empty'],
    [new WindowFilter({ hash: () => 1 }).save(), "a program's own hash"],
  ];
  for (const [contents, cause] of cases) {
    writeFileSync(file, contents);
    expect(await restoreTo(target, file), cause).toMatchObject({ code: 1, stderr: expect.stringContaining(cause) });
  }
  expect(await target.client.ask('DBSIZE')).toBe(0);
});

it('leaves the last backup as it was when a new one fails', async () => {
  const { file, server, port } = await backedUp('WIN.ADD k a');
  const before = readFileSync(file);
  await server.stop(false);
  expect(await runEbbd(['backup', '--url', urlOf({ port }), file])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('cannot reach'),
  });
  expect([readFileSync(file).equals(before), readdirSync(join(file, '..'))]).toEqual([true, ['backup']]);
});

it('stops at --maxmemory, and keeps nothing of the filter that did not fit', async () => {
  const source = await launchRaw();
  for (let from = 0; from < 200_000; from += 20_000)
    await source.client.call('REPLAY.MADD', 'k', ...Array.from({ length: 20_000 }, (_, n) => from + n));
  const { output } = await runEbbd(['backup', '--url', urlOf(source), '-']);
  const target = await launchRaw({ maxMemory: 2 ** 21 });
  const { code, stderr } = await runEbbd(['restore', '--url', urlOf(target), '-'], { input: output });
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/'k' was not restored: OOM .* 0 of the filters were restored/),
  ]);
  expect([await target.client.ask('DBSIZE'), await infoField(target.client, 'used_memory')]).toEqual([0, 0]);
});

it('shows progress on a terminal', async () => {
  const source = await launchRaw();
  await source.client.pipeline(...LARGE);
  const command = `"${process.execPath}" "${EBBD}" backup --url ${urlOf(source)} "${join(tempDir(), 'backup')}"`;
  expect((await run('script', ['-qec', command, '/dev/null'])).stdout).toMatch(
    /Saving 0 filters, .*Saved 1 filter, 4/s,
  );
});

describe('a filter that is part of the way through a restore', () => {
  async function setUp() {
    const source = await launchRaw();
    await source.client.pipeline(...LARGE);
    const chunks = await chunksOf(source.client, '*');
    const settings = { persist: true, dir: tempDir() };
    const target = await launchRaw(settings);
    const loader = await RawClient.open(target.port);
    const load = (chunk, mode = 'NEW') => loader.call('BACKUP.LOAD', 'k', mode, chunk);
    expect([await load(chunks[0]), await target.client.ask('EXISTS k')]).toEqual([0, 0]);
    return { ...target, settings, loader, load, chunks };
  }

  it('is gone, with its memory, when its client goes', async () => {
    const { client, loader } = await setUp();
    loader.socket.destroy();
    await until(async () => (await infoField(client, 'used_memory')) === 0);
    expect(await client.ask('SAVE')).toBe('OK');
  });

  it('is gone after a restart', async () => {
    const { server, settings, chunks } = await setUp();
    await server.stop(false);
    const { client } = await launchRaw(settings);
    expect([await infoField(client, 'used_memory'), await client.call('BACKUP.LOAD', 'k', 'NEW', chunks[1])]).toEqual([
      0,
      refusal(/^TRYAGAIN the earlier parts/),
    ]);
  });

  it('holds back a snapshot until it is whole, and is known for itself if it is sent again', async () => {
    const { client, server, settings, load, chunks } = await setUp();
    const saved = client.ask('SAVE');
    for (const chunk of chunks.slice(1, -1)) await load(chunk);
    expect(existsSync(join(settings.dir, 'snapshot'))).toBe(false);
    expect([await load(chunks.at(-1)), await saved]).toEqual([1, 'OK']);
    expect([await load(chunks[0], 'AGAIN'), await load(chunks[0])]).toEqual([1, refusal(/^BUSYKEY/)]);
    await server.stop(false);
    expect(await (await launchRaw(settings)).client.ask(`DBF.MCHECK k ${ids(3000)}`)).toEqual(Array(3000).fill(1));
  });

  it('is refused if a part is missing', async () => {
    const { client, load, chunks } = await setUp();
    expect([await load(chunks.at(-1)), await client.ask('EXISTS k')]).toEqual([refusal('a segment is missing'), 0]);
  });
});

it("backs up only a user's own keys, and only with a dangerous right", async () => {
  const aclFile = join(tempDir(), 'acl');
  writeFileSync(aclFile, 'user default on >p ~* +@all -@dangerous\nuser a on >p ~a* +@all');
  const { client } = await launchRaw({ aclFile });
  const replies = await client.pipeline(
    'AUTH p',
    'WIN.ADD a-mine x',
    'WIN.ADD theirs x',
    'BACKUP.READ 0 0 *',
    'BACKUP.LOAD k NEW x',
    'AUTH a p',
  );
  expect(replies.slice(3, 5)).toEqual([refusal('NOPERM'), refusal('NOPERM')]);
  expect((await chunksOf(client, '*')).join()).toSatisfy((text) => text.includes('a-mine') && !text.includes('theirs'));
});
