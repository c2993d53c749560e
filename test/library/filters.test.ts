import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { connect } from '../../client/index.js';
import { itemBytes } from '../../protocol/api/items.js';
import { startServer } from '../../server/index.js';
import * as filters from '../../server/library/index.js';
import { ROOT, run } from '../support/processes.js';

const { BatchError, DbfFilter, HotFilter, ReplayFilter, SbfFilter, WindowFilter, optimalBits, optimalHashes } = filters;

const range = (count: number) => Array.from({ length: count }, (_, index) => `user_${index}`);

function thrownBy(work: () => unknown) {
  try {
    work();
  } catch (error) {
    return error;
  }
  throw new Error('it did not throw');
}

describe('beside the client', () => {
  const seen = [
    ['add', 'a'],
    ['add', 'a'],
    ['addMany', ['a', 7, '7', 7n, Buffer.from('é'), 'é']],
    ['checkMany', new Set(['a', 'z'])],
    ['check', 7],
  ];
  const claims = [...seen, ['delete', 'a'], ['add', 'a'], ['once', 'b', () => 5], ['once', 'b', () => 6]];
  const decays = [...seen, ['stopDecay'], ['info'], ['decay'], ['decay'], ['check', 'a'], ['startDecay']];
  const counts = [
    ['touchMany', ['a', 'a', 'a']],
    ['touch', 'a'],
    ['get', 'a'],
    ['getMany', ['a', 'z']],
  ];
  const integers = [['addMany', [258, Buffer.of(1, 2), 65_536 + 258, -1, 65_535n]]];

  it.each([
    ['window', WindowFilter, { window: '1h', error: 1e-9, capacity: '1e3' }, claims],
    ['replay', ReplayFilter, { ttl: '1h', maxItems: 100, onFull: 'evict' }, claims],
    ['dbf', DbfFilter, { duration: '1h' }, decays],
    ['dbf', DbfFilter, { exact: true, entryBytes: 2 }, integers],
    ['sbf', SbfFilter, { decay: 1, interval: '1h' }, decays],
    ['sbf', SbfFilter, { mode: 'stream', cellBits: 3 }, seen],
    ['hot', HotFilter, { width: 28, depth: 2 }, counts],
  ])('%s answers as a handle does (%#)', async (family, Embedded, options, calls) => {
    const server = await startServer();
    const ebb = connect(server.url);
    onTestFinished(() => ebb.close().then(server.stop));
    const [local, remote] = [new Embedded(options), ebb[family]('k', options)];
    for (const [method, ...args] of [...calls, ['info'], ['clear'], calls[0]]) {
      const [ours, theirs] = [await local[method](...args), await remote[method](...args)];
      const byChance = method === 'info' && { estimatedError: expect.any(Number) };
      expect(ours, method).toEqual(byChance ? { ...theirs, ...byChance } : theirs);
    }
  });

  it("hashes the client's bytes for items of every length", () => {
    const hash = vi.fn(() => 1n);
    const filter = new WindowFilter({ hash });
    for (const length of [0, 1, 48, 49, 5461, 5462, 16_384, 16_385, 100_000]) {
      const bytes = new Uint8Array(length + 2).fill(0xfe).subarray(1, -1);
      for (const item of [...['a', 'é', '\u0141', '€', '😀'].map((text) => text.repeat(length)), bytes]) {
        filter.add(item);
        expect(Buffer.from(hash.mock.lastCall[0]).toString('latin1')).toBe(itemBytes(item));
      }
    }
  });

  it.each([[undefined], [null], [{}], [['a']], [1.5], [2 ** 53], [true], ['a\ud800']])(
    'refuses the item %o',
    (item) => {
      const filter = new WindowFilter();
      expect(() => filter.add(item)).toThrow(TypeError);
      expect(() => filter.addMany(['first', item])).toThrow(TypeError);
      expect(filter.add('first')).toBe(true);
    },
  );
});

it.each([
  [() => new WindowFilter({ windw: '1m' }), /unknown option 'windw'; WIN takes window/],
  [() => new WindowFilter({ partitions: 2 }), /unknown option 'partitions'/],
  [() => new WindowFilter('10m'), /must be an object/],
  [() => new WindowFilter({ window: 600 }), /write 600s or 600ms/],
  [() => new WindowFilter({ error: Number.NaN }), /error must be a rate/],
  [() => new WindowFilter({ clock: 5 }), /clock must be a function/],
  [() => new WindowFilter({ clock: () => new Date() }), /milliseconds/],
  [() => new WindowFilter({ hash: () => 'abc' }).add('a'), /hash must give an integer/],
  [() => new WindowFilter({ hash: () => Buffer.alloc(4) }).add('a'), /8 bytes or more/],
  [() => new WindowFilter().addMany('abc'), /array or another iterable/],
  [() => new WindowFilter().add(Buffer.alloc(2 ** 23 + 1)), /may have 8388608 bytes/],
  [() => new DbfFilter({ m: 20, capacity: 5 }), /M does not go with CAPACITY/],
  [() => new DbfFilter({ maxMemory: '1mb' }), /needs 2.\d+ MiB, and maxMemory is 1 MiB/],
  [() => new DbfFilter({ entryBytes: 4 }).add('abc'), /3 bytes, and entryBytes is 4/],
  [() => new DbfFilter({ exact: true, entryBytes: 8, hash: crc32 }), /hash does not go with exact/],
  [() => new SbfFilter({ mode: 'stream' }).decay(), /no decay clock/],
  [() => optimalBits(1000, 1), /error must be a number above 0 and below 1/],
  [() => optimalHashes(1000, 0), /items must be/],
])('explains a mistake: %s', (work, message) => {
  expect(work).toThrow(message);
});

it('gives the optimal m and k', () => {
  expect([optimalBits(1e6, 0.01), optimalHashes(9_585_088, 1e6)]).toEqual([9_585_088, 7]);
});

it('loses nothing when it is full or out of memory', () => {
  const full = new ReplayFilter({ maxItems: 2 });
  const error = thrownBy(() => full.addMany(['a', 'b', 'c', 'a']));
  expect(error).toBeInstanceOf(BatchError);
  expect(error.results).toEqual([true, true, expect.objectContaining({ code: 'FULL' }), false]);

  const small = new WindowFilter({ maxMemory: '16kb' });
  const added = [];
  expect(thrownBy(() => range(10_000).map((item) => small.add(item) && added.push(item))).code).toBe('OOM');
  expect(added.length).toBeGreaterThan(500);
  expect(small.checkMany(added)).not.toContain(false);
});

it('once releases its own claim after failed work, and never a later one', async () => {
  let now = 0;
  const filter = new ReplayFilter({ ttl: '1s', clock: () => now });
  const failAfter = (work: () => unknown) => filter.once('a', () => Promise.reject(new Error(`failed ${work()}`)));
  await expect(failAfter(() => filter.add('a'))).rejects.toThrow('failed false');
  const outliveTheClaim = () => {
    now += 1000;
    return filter.add('a');
  };
  await expect(failAfter(outliveTheClaim)).rejects.toThrow('failed true');
  expect(filter.check('a')).toBe(true);
});

describe("a caller's hash", () => {
  it.each([
    ['CRC-32', (bytes) => crc32(bytes)],
    ['a polynomial', (bytes) => bytes.reduce((sum, byte) => (Math.imul(sum, 131) + byte) | 0, 0)],
    ['the item itself', (bytes) => BigInt(`0x${Buffer.from(bytes).toString('hex')}`)],
    ['MD5', (bytes) => createHash('md5').update(bytes).digest()],
  ])('keeps both promises with %s', (_name, hash) => {
    const filter = new WindowFilter({ hash, error: 1e-9 });
    const items = range(30_000);
    expect(filter.addMany(items)).not.toContain(false);
    expect(filter.checkMany(items)).not.toContain(false);
  });

  it('tells apart items whose 32-bit hashes collide', () => {
    expect(crc32('plumless')).toBe(crc32('buckeroo'));
    expect(new WindowFilter({ hash: crc32 }).addMany(['plumless', 'buckeroo'])).toEqual([true, true]);
  });

  it('decides what is equal, after clear too', () => {
    const filter = new ReplayFilter({ hash: (bytes) => crc32(Buffer.from(bytes).toString().toLowerCase()) });
    filter.clear();
    expect(filter.addMany(['Ab', 'aB', 'ba'])).toEqual([true, false, true]);
  });
});

describe('time', () => {
  it.each([0.25, -5000.5, 1.8e12])('keeps a lifetime on a clock that starts at %d, and steps back', (start) => {
    let now = start;
    const clock = () => now;
    const all = [
      new WindowFilter({ window: '1s', clock }),
      new ReplayFilter({ ttl: '1s', clock }),
      new DbfFilter({ duration: '1s', clock }),
    ];
    const at = (time: number, method: string, item: string) => {
      now = start + time;
      return all.map((filter) => filter[method](item));
    };
    expect(at(500.1, 'add', 'a')).toEqual([true, true, true]);
    expect(at(-3_600_000, 'add', 'b')).toEqual([true, true, true]);
    for (const item of ['a', 'b']) expect(at(1499.1, 'check', item)).toEqual([true, true, true]);
    for (const item of ['a', 'b']) expect(at(2000, 'check', item)).toEqual([false, false, false]);
  });

  it('refuses a reading that it cannot use, and forgets nothing', () => {
    let now = 0;
    const filter = new ReplayFilter({ clock: () => now });
    filter.add('a');
    for (now of [Number.NaN, 1 / 0, undefined, 2 ** 41]) expect(() => filter.add('b')).toThrow(/milliseconds/);
    now = 1;
    expect(filter.addMany(['a', 'b'])).toEqual([false, true]);
  });

  it('tests and sets at given times, whatever the clock says', () => {
    let now = 5e12;
    const filter = new ReplayFilter({ ttl: '10s', clock: () => now });
    expect(filter.addAt('a', new Date(1000))).toBe(true);
    now += 60_000;
    expect(filter.check('a')).toBe(true);
    expect([10_999, 1000, 11_000, 20_999].map((time) => filter.addAt('a', time))).toEqual([false, false, true, false]);
    expect(() => filter.add('a')).toThrow(/use addAt/);
    const clocked = new ReplayFilter();
    clocked.add('a');
    expect(() => clocked.addAt('a', Date.now())).toThrow(/use add$/);
  });

  it('follows the real clock, gives memory back when idle, and holds neither filters nor the process', async () => {
    const script = `
      import { createRequire } from 'node:module';
      import { setTimeout as sleep } from 'node:timers/promises';
      import { WindowFilter } from ${JSON.stringify(join(ROOT, 'dist/server/library/index.js'))};
      const used = () => (gc(), process.memoryUsage().arrayBuffers);
      const fill = (filter) => { for (let n = 0; n < 100000; n++) filter.add(n); return filter; };
      const drained = async (to) => { while (used() > to) await sleep(20); };
      let now = 0;
      const kept = fill(new WindowFilter({ window: '1s', clock: () => now, capacity: 1e6 }));
      const [full, { memoryBytes }] = [used(), kept.info()];
      now = 2000;
      await drained(full - memoryBytes / 2);
      fill(new WindowFilter({ window: '1d', capacity: 1e6 }));
      await drained(full - memoryBytes / 2);
      const brief = new WindowFilter({ window: '50ms' });
      brief.add('a');
      while (brief.check('a')) await sleep(10);
      console.log(kept.info().items, Object.keys(createRequire(process.cwd() + '/').cache));`;
    const result = await run(process.execPath, ['--expose-gc', '--input-type=module', '-e', script]);
    expect(result).toMatchObject({ code: 0, stdout: '0 []\n', stderr: '' });
  });
});

describe('seenBefore', () => {
  const [first, second] = [Buffer.of(0, 0xff), Buffer.of(0, 0xfe)];

  it('is true only for a repeat, or never when switched off', async () => {
    const server = await startServer();
    const ebb = connect(server.url);
    onTestFinished(() => ebb.close().then(server.stop));
    const answers = (guard: filters.AntiReplay) => Promise.all([first, second, first].map(guard.seenBefore));
    const remote = filters.remoteAntiReplay(ebb.replay('nonces', { maxItems: 2 }));
    for (const guard of [filters.stableAntiReplay(), filters.ttlAntiReplay(), remote]) {
      expect(await answers(guard)).toEqual([false, false, true]);
    }
    expect(await answers(filters.noAntiReplay())).toEqual([false, false, false]);
    await expect(remote.seenBefore(Buffer.of(1))).rejects.toMatchObject({ code: 'FULL' });
  });

  it('forgets at the TTL', () => {
    let now = 0;
    const guard = filters.ttlAntiReplay({ ttl: '1s', clock: () => now });
    const answers = [];
    for (now of [0, 999, 1000]) answers.push(guard.seenBefore(first));
    expect(answers).toEqual([false, true, false]);
  });

  it('stays under its error rate in a long stream', () => {
    const guard = filters.stableAntiReplay({ bytes: '8kb', error: 0.01 });
    const wrong = range(100_000).filter((item) => guard.seenBefore(Buffer.from(item)));
    expect(wrong.length).toBeGreaterThan(500);
    expect(wrong.length).toBeLessThan(1200);
  });
});

it('refuses a given time that is too far ahead or behind, and forgets nothing for it', () => {
  const filter = new ReplayFilter({ ttl: '10m' });
  const [start, bounds] = [Date.UTC(2030, 0, 1), { maxAhead: '1h', maxBehind: '5m' }];
  expect(filter.addAt('a', start, bounds)).toBe(true);
  expect(() => filter.addAt('b', start + 365 * 86_400_000, bounds)).toThrow(/after the latest.*maxAhead/);
  expect(() => filter.addAt('b', start - 300_001, bounds)).toThrow(/before the latest.*maxBehind/);
  expect(() => filter.addAt('b', start, { maxAhaed: '1h' })).toThrow(/maxAhaed/);
  expect([filter.addAt('a', start + 1000, bounds), filter.addAt('b', start - 299_000, bounds)]).toEqual([false, true]);
  expect(filter.addAt('a', start + 3_601_000, bounds)).toBe(true);
});
