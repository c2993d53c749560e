import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { FULL } from '../../server/filters/core/answers.js';
import { SegmentedFilter } from '../../server/filters/core/filter.js';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { infoField } from '../support/info.js';
import { until } from '../support/processes.js';
import { fieldsOf, frame, launchRaw, RawClient, refusal } from '../support/raw-client.js';
import { spawnServer } from '../support/servers.js';

const MIB = 2 ** 20;
const numbers = (count, from = 0) => Array.from({ length: count }, (_, n) => from + n);

/** A command that ends in `count` empty arguments. */
function withEmpties(line, count) {
  const words = line.split(' ');
  return frame(...words).replace(/\d+/, words.length + count) + '$0\r\n\r\n'.repeat(count);
}

/** A client to take past a limit, and another that must not notice. */
async function launchPair(settings = {}) {
  const launched = await launchRaw(settings);
  return { ...launched, other: await RawClient.open(launched.port) };
}

describe('--maxmemory', () => {
  it('takes a filter that just fits, and not one with a longer name', async () => {
    const sizer = (await launchRaw()).client;
    const [, maxMemory] = await sizer.pipeline('DBF.RESERVE k', 'MEMORY USAGE k');
    const { client, other } = await launchPair({ maxMemory });
    expect(await client.pipeline(`DBF.RESERVE ${'k'.repeat(20)}`, 'DBSIZE', 'DBF.ADD k x')).toEqual([
      refusal(/^OOM /),
      0,
      1,
    ]);
    expect(await other.pipeline('DBF.ADD k y', 'WIN.ADD j x', 'DEL k', 'WIN.ADD j x')).toEqual([
      1,
      refusal(/^OOM /),
      1,
      1,
    ]);
  });

  it.each(['WIN', 'REPLAY'])('stops the growth of %s, loses nothing, and recovers as items expire', async (X) => {
    const { client, other, clock } = await launchPair({ maxMemory: 50_000 });
    const answers = await client.call(`${X}.MADD`, 'k', ...numbers(25_000));
    const held = numbers(25_000).filter((n) => answers[n] === 1);
    expect(answers.at(-1)).toEqual(refusal(/^OOM /));
    expect(held.length).toBeGreaterThan(1000);
    expect(await infoField(other, 'used_memory')).toBeLessThanOrEqual(50_000);
    expect(await other.call(`${X}.MCHECK`, 'k', ...held)).toEqual(held.map(() => 1));
    expect(await other.pipeline(`${X}.ADD k 0`, `${X}.DEL k 0`, 'DBF.RESERVE j M 17')).toEqual([
      0,
      1,
      refusal(/^OOM /),
    ]);
    clock.advance(700_000);
    await until(async () => (await other.ask('DBF.RESERVE j M 17')) === 'OK');
    expect(await client.ask(`${X}.ADD k 24999`)).toBe(1);
  });

  it('counts tiny filters, and their names', async () => {
    const { port } = await spawnServer(['--no-persist', '--maxmemory', '1mb']);
    const client = await RawClient.open(port);
    const fit = async (padding, count) => {
      const replies = await client.pipeline('FLUSHALL', ...numbers(count).map((n) => `WIN.RESERVE ${padding}${n}`));
      return replies.findIndex((reply) => reply.error?.startsWith('OOM')) - 1;
    };
    expect(await fit('', 20_000)).toSatisfy((count) => count > 4000 && count < 16_000);
    expect(await fit('k'.repeat(4096), 300)).toSatisfy((count) => count > 100 && count < 256);
  });
});

it("refuses a filter before their objects fill Node's heap", async () => {
  const env = { NODE_OPTIONS: '--max-old-space-size=64 --max-semi-space-size=4' };
  const client = await RawClient.open((await spawnServer(['--no-persist', '--maxmemory', '1tb'], { env })).port);
  let made = 0;
  let refused = null;
  for (; !refused && made < 200_000; made += 500) {
    const replies = await client.pipeline(...numbers(500).map((n) => `WIN.INSERT k${made + n} SHARDS 4 ITEMS x`));
    refused = replies.find((reply) => reply.error);
  }
  expect(refused).toEqual(refusal(/^OOM .*--max-old-space-size/));
  const fullList = `WIN.MADD full ${numbers(148).join(' ')}`;
  const [claimed, added] = await client.pipeline(`WIN.CLAIM claimed token ITEMS ${numbers(17).join(' ')}`, fullList);
  const heapIsFull = refusal(/^OOM Node's heap .*--max-old-space-size/);
  expect([...claimed.slice(-2), ...added.slice(-2)]).toEqual(['claimed', heapIsFull, 1, heapIsFull]);
  expect(await client.pipeline('WIN.ADD k0 x', 'WIN.ADD small x', 'FLUSHALL', 'DBF.ADD new x')).toEqual([
    0,
    1,
    'OK',
    1,
  ]);
});

describe('one command', () => {
  it.each(['WIN.MADD k', 'HOT.MTOUCH k', 'DBF.INSERT k ITEMS', 'REPLAY.MCHECK k', 'EXISTS'])(
    '%s takes 100,000 arguments',
    async (line) => {
      const { client, other } = await launchPair();
      expect(await client.write(withEmpties(line, 100_001)).read()).toEqual(refusal('at most 100000 items or keys'));
      expect(await other.ask('DBSIZE')).toBe(0);
      expect((await client.write(withEmpties(line, 100_000)).read()).error).toBeUndefined();
    },
  );

  it.each([
    ['SBF', 'MODE stream BYTES 64kb CELLBITS 8', 1449],
    ['SBF', 'MODE stream BYTES 64kb CELLBITS 8 ERROR 0.0001 HASHES 3', 1000],
    ['REPLAY', 'SHARDS 1024 MAXITEMS 1 ONFULL evict', 6250],
  ])('takes fewer items for %s %s, whose adds are slow', async (X, options, most) => {
    const { client, other } = await launchPair();
    const send = (line, count) => client.write(withEmpties(line, count)).read();
    expect(await send(`${X}.INSERT k ${options} ITEMS`, most + 1)).toEqual(refusal(`at most ${most} items`));
    expect(await other.ask('DBSIZE')).toBe(0);
    expect(await send(`${X}.INSERT k ${options} ITEMS`, most)).toHaveLength(most);
    expect(await send(`${X}.MADD k`, most + 1)).toEqual(refusal(`at most ${most} items`));
    expect(fieldsOf(await other.ask(`${X}.INFO k`)).duplicates).toBe(most - 1);
  });

  it.each([
    ['KEYS', 1024, (size) => ['KEYS', '*'.repeat(size)]],
    ['SCAN', 1024, (size) => ['SCAN', 0, 'MATCH', '?'.repeat(size)]],
    ['CONFIG GET', 64, (size) => ['CONFIG', 'GET', ...numbers(size)]],
    ['COMMAND INFO', 1024, (size) => ['COMMAND', 'INFO', ...numbers(size)]],
    ['CLIENT SETNAME', 1024, (size) => ['CLIENT', 'SETNAME', 'n'.repeat(size)]],
  ])('%s is limited to %d', async (_name, size, words) => {
    const { client } = await launchRaw();
    expect(await client.call(...words(size + 1))).toEqual(refusal(String(size)));
    expect((await client.call(...words(size))).error).toBeUndefined();
  });

  it('KEYS lists 64 MiB of names, and SCAN more', async () => {
    const { client, redis } = await launchRaw();
    const key = (n) => String(n).padEnd(16_376, 'k');
    for (let n = 0; n < 4097; n++) await client.call('WIN.RESERVE', key(n));
    expect((await redis.keys('*')).length).toBe(4097);
    await client.ask('WIN.RESERVE last');
    expect(await client.ask('KEYS *')).toEqual(refusal('use SCAN'));
    const [cursor] = await redis.scan(0, 'COUNT', 1e6);
    expect(await client.ask(`SCAN ${cursor}`)).toEqual(['0', ['last']]);
  });
});

describe('a transaction', () => {
  const echo = (bytes) => frame('ECHO', 'x'.repeat(bytes - 26));

  it('holds 64 MiB', async () => {
    const { client, other } = await launchPair();
    for (const [extra, reply] of [
      [0, 'QUEUED'],
      [1, refusal('a transaction is limited')],
    ]) {
      client
        .send('MULTI')
        .write(echo(8 * MIB).repeat(7))
        .write(echo(8 * MIB + extra));
      expect((await client.readMany(9))[8]).toEqual(reply);
      expect([await other.ask('PING'), await client.ask('DISCARD')]).toEqual(['PONG', 'OK']);
    }
    expect(await infoField(other, 'buffered_input_bytes')).toBe(0);
  });

  it('runs no more reads once its replies pass 64 MiB, and still runs writes', async () => {
    const { client, redis } = await launchRaw();
    for (let n = 0; n < 128; n++) await client.call('WIN.RESERVE', String(n).padEnd(65_536, 'k'));
    const replies = await redis.multi([...Array(9).fill(['keys', '*']), ['call', 'WIN.ADD', 'k', 'x']]).exec();
    expect(replies.slice(7).map(([error, value]) => error?.message ?? value.length ?? value)).toEqual([
      128,
      expect.stringContaining('not run'),
      1,
    ]);
  });

  it('stops inside a long read', async () => {
    const { client } = await launchRaw();
    for (let n = 0; n < 20; n++) await client.call('WIN.RESERVE', String(n).padEnd(65_536, 'k'));
    // Each reading of the processor's clock finds the limit passed.
    const spy = vi.spyOn(process, 'cpuUsage').mockReturnValue({ user: 2_000_000, system: 0 });
    onTestFinished(() => spy.mockRestore());
    const replies = await client.pipeline('MULTI', 'WIN.ADD k a', `KEYS *${'k'.repeat(1000)}x`, 'WIN.ADD k b', 'EXEC');
    const overdue = refusal('not run: a transaction is limited to 1000 ms');
    expect(replies.at(-1).slice(1)).toEqual([overdue, overdue]);
  });

  it('stops after a second of work, and says which commands were not run', async () => {
    const { client, other } = await launchPair();
    await client.ask('SBF.RESERVE k MODE stream BYTES 64kb CELLBITS 8');
    // Together some four thousand million decrements.
    client.send('MULTI').write(withEmpties('SBF.MADD k', 1000).repeat(1000));
    await client.readMany(1001);
    const replies = await client.ask('EXEC');
    const ran = replies.findIndex((reply) => reply.error);
    expect(ran).toBeGreaterThan(0);
    expect(replies.slice(ran)).toEqual(Array(1000 - ran).fill(refusal('not run: a transaction is limited to 1000 ms')));
    const { inserted, duplicates } = fieldsOf(await other.ask('SBF.INFO k'));
    expect(inserted + duplicates).toBe(ran * 1000);
  });
});

it('brings every segment up to date for INFO, however many slices that takes', async () => {
  const { client, clock } = await launchRaw();
  await client.call('REPLAY.INSERT', 'k', 'SHARDS', 1024, 'ITEMS', ...numbers(20_000));
  clock.advance(600_000);
  expect(fieldsOf(await client.ask('REPLAY.INFO k')).items).toBe(0);
});

it('serves others in the middle of a slow INFO, which then sees what they did', async () => {
  const { client, other } = await launchPair();
  await client.ask('REPLAY.RESERVE k SHARDS 1024');
  const slow = vi.spyOn(SegmentedFilter.prototype, 'sweepSegment').mockImplementation(() => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
  });
  onTestFinished(() => slow.mockRestore());
  await client.write('PING\r\nREPLAY.INFO k\r\n').read();
  expect(await other.ask('DEL k')).toBe(1);
  expect(await client.read()).toEqual(refusal('no such filter'));
});

it('names MAXITEMS, and its value, when that is what is full', async () => {
  const { client } = await launchRaw();
  expect(await client.ask('REPLAY.INSERT k MAXITEMS 1 ITEMS a b')).toEqual([1, refusal(/^FULL .*MAXITEMS 1\)/)]);
});

it('does not blame MAXITEMS when a filter is as large as its family can be', async () => {
  const { client } = await launchRaw();
  // It takes billions of items to get there.
  const add = vi.spyOn(Keyspace.prototype, 'add').mockReturnValue(FULL);
  onTestFinished(() => add.mockRestore());
  const replies = await client.pipeline('WIN.ADD w x', 'REPLAY.ADD r x');
  expect(replies).toEqual([
    refusal(/^FULL .*as large as a WIN filter/),
    refusal(/^FULL .*as large as a REPLAY filter/),
  ]);
});

it('keeps the 128 latest slow commands, or none if told so', async () => {
  const { client } = await launchRaw({ slowLogMicroseconds: 0 });
  await client.pipeline(...numbers(200).map((n) => `WIN.ADD ${n} x`));
  const entries = await client.ask('SLOWLOG GET -1');
  expect([entries.length, entries[0][0], entries[0][3][1], entries[127][3][1]]).toEqual([128, 199, '199', '72']);
  const off = await RawClient.open((await spawnServer(['--slowlog-threshold', 'off'])).port);
  expect(await off.pipeline('SAVE', 'SLOWLOG LEN', 'CONFIG GET slowlog-log*')).toEqual([
    'OK',
    0,
    ['slowlog-log-slower-than', '-1'],
  ]);
});

it('holds 8,000,000 filters', async () => {
  const { client } = await launchRaw();
  // That many real ones would take gigabytes.
  const size = vi.spyOn(Keyspace.prototype, 'size', 'get').mockReturnValue(7_999_999);
  onTestFinished(() => size.mockRestore());
  expect(await client.ask('WIN.ADD last x')).toBe(1);
  size.mockReturnValue(8_000_000);
  expect(await client.pipeline('WIN.ADD more x', 'WIN.ADD last y')).toEqual([refusal(/^OOM .*8000000/), 1]);
});
