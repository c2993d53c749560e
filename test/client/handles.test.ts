import { crc32 } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { BatchError, connect, EbbdError } from '../../client/index.js';
import { filterInfo } from '../support/servers.js';
import { failure, ids, open, own, setUp, VERSIONS } from './support.js';

describe('handles', () => {
  it.each(['window', 'replay', 'dbf', 'sbf'])('%s adds, checks, clears and drops', async (family) => {
    const { ebb, redis } = await setUp();
    const filter = ebb[family]('f');
    expect(await filter.check('a')).toBe(false);
    await filter.clear();
    expect(await redis.exists('f')).toBe(0);
    await expect(filter.info()).rejects.toThrow('no such filter');
    expect([await filter.add('a'), await filter.add('a')]).toEqual([true, false]);
    expect(await filter.addMany(new Set(['a', 'b']))).toEqual([false, true]);
    expect(await filter.addMany([])).toEqual([]);
    expect(await filter.checkMany(['b', 'c'])).toEqual([true, false]);
    expect(await filter.info()).toMatchObject({ inserted: 2, duplicates: 2, partitions: 1 });
    await filter.clear();
    expect(await filter.check('a')).toBe(false);
    expect([await filter.drop(), await filter.drop()]).toEqual([true, false]);
  });

  it('counts with HOT', async () => {
    const hot = (await setUp()).ebb.hot('h', { depth: 2, demoteAt: '5%' });
    expect(await hot.touch('a')).toBe(1);
    expect(await hot.touchMany(['a', 'a', 'a', 'b'])).toEqual([2, 3, 3, 1]);
    expect([await hot.get('a'), await hot.getMany(['b', 'c'])]).toEqual([2, [1, 0]]);
    expect(await hot.info()).toMatchObject({ type: 'hot', depth: 2, demoteAt: 0.05, demotions: 0 });
  });

  it('controls decay, also on partitions that have no item yet', async () => {
    const { ebb, clock } = await setUp();
    const dbf = ebb.dbf('d', { duration: '1s', exact: true, partitions: 3 });
    await dbf.stopDecay();
    await dbf.addMany(ids(30));
    clock.advance(5000);
    expect(await dbf.checkMany(ids(30))).not.toContain(false);
    expect(await dbf.info()).toMatchObject({ decaying: false, exact: true, durationMs: 1000 });
    await dbf.startDecay();
    await Promise.all([dbf.decay(), dbf.decay()]);
    expect(await dbf.checkMany(ids(30))).not.toContain(true);
    expect((await dbf.info()).decaying).toBe(true);
  });

  it('brings a deleted key back with its own options', async () => {
    const { ebb, redis } = await setUp({}, { autoCreate: false });
    const orders = ebb.window('orders', { window: '90s', error: 1e-4 });
    await orders.add(1);
    await redis.del('orders');
    await orders.add(1);
    expect(await filterInfo(redis, 'win', 'orders')).toMatchObject({ window_ms: 90_000, error: 1e-4 });
  });

  it("gives the server's refusals as typed errors", async () => {
    const { ebb, redis } = await setUp();
    await ebb.window('w', { window: '1m' }).reserve();
    const error = await failure(ebb.window('w', { window: '2m' }).add('a'));
    expect(error).toBeInstanceOf(EbbdError);
    expect(error).toMatchObject({ code: 'ERR', message: expect.stringContaining('WINDOW 1m') });
    expect((await failure(ebb.replay('w').add('a'))).code).toBe('WRONGTYPE');
    for (const partitions of [1, 4]) {
      await expect(ebb.window('none', { create: false, partitions }).add('a')).rejects.toThrow('no such filter');
    }
    expect(await redis.keys('*')).toEqual(['w']);
  });

  it('keeps the answers of a batch that is partly refused', async () => {
    const { ebb } = await setUp();
    const error = await failure(ebb.replay('r', { maxItems: 2 }).addMany(['a', 'b', 'c', 'a']));
    expect(error).toBeInstanceOf(BatchError);
    expect(error).toMatchObject({ code: 'FULL', items: ['a', 'b', 'c', 'a'] });
    expect(error.results.map((result) => result.code ?? result)).toEqual([true, true, 'FULL', false]);
    const other = ebb.replay('s', { maxItems: 1 });
    expect(await Promise.all([other.add('a'), failure(other.add('b'))])).toMatchObject([true, { code: 'FULL' }]);
  });

  it('answers the calls made before close, and refuses later ones', async () => {
    const { ebb } = await setUp();
    const filter = ebb.window('w', { partitions: 2 });
    const [early, closed, late] = [filter.addMany(ids(10)), ebb.close(), failure(filter.add('b'))];
    await closed;
    expect(await early).toEqual(Array(10).fill(true));
    expect((await late).code).toBe('CLOSED');
  });

  describe.each(VERSIONS)('on %s', (_name, Class) => {
    it.each([{}, { stringNumbers: true }, { protocol: 2 }, { replyMapping: 'resp3' }, { lazyConnect: true }])(
      'honours keyPrefix and leaves the connection open, with %j',
      async (options) => {
        const { port, redis } = await setUp();
        const mine = own(Class, port, { keyPrefix: 'é:', ...options });
        const ebb = open(mine, { keyPrefix: 'b:' });
        const filter = ebb.replay('r', { maxItems: 1 });
        expect((await failure(filter.addMany([1, 1, 2]))).results).toMatchObject([true, false, { code: 'FULL' }]);
        expect(await filter.info()).toMatchObject({ type: 'replay', onFull: 'error', maxItems: 1, ttlMs: 600_000 });
        expect(await redis.keys('*')).toEqual(['é:b:r']);
        await ebb.close();
        expect(await mine.ping()).toBe('PONG');
      },
    );
  });
});

describe('items', () => {
  it('takes text as UTF-8, bytes as they were at the call, and integers as decimal text', async () => {
    const { ebb, redis } = await setUp();
    const filter = ebb.replay('r');
    const reused = Buffer.from([0, 0xff, 13, 10]);
    const added = filter.addMany(['', 'é😀', reused, new Uint8Array([7, 8, 9]).subarray(1), -12, 2n ** 70n]);
    reused.fill(1);
    expect(await added).not.toContain(false);
    const sent = ['', 'é😀', Buffer.from([0, 0xff, 13, 10]), Buffer.from([8, 9]), '-12', '1180591620717411303424'];
    expect(await redis.call('REPLAY.MCHECK', 'r', ...sent, reused)).toEqual([1, 1, 1, 1, 1, 1, 0]);
  });

  it("takes an integer's low-order bytes with entryBytes", async () => {
    const { ebb, redis } = await setUp();
    const filter = ebb.dbf('d', { entryBytes: 3, exact: true });
    expect(await filter.addMany([0x0102, -2, 0xaa_bb_cc_ddn, 0x99_bb_cc_dd])).toEqual([true, true, true, false]);
    const sent = ['000102', 'fffffe', 'bbccdd'].map((hex) => Buffer.from(hex, 'hex'));
    expect(await redis.call('DBF.MCHECK', 'd', ...sent)).toEqual([1, 1, 1]);
    await expect(filter.add('four')).rejects.toThrow('ENTRYBYTES is 3');
  });

  it('refuses anything else, before any item of the call is sent', async () => {
    const { ebb, proxy } = await setUp();
    const filter = ebb.window('w');
    for (const bad of [undefined, null, {}, ['a'], true, 1.5, Number.NaN, 2 ** 53, '\ud800', 'a\udc00', Symbol()]) {
      await expect(filter.add(bad)).rejects.toThrow(TypeError);
      await expect(filter.delete(bad)).rejects.toThrow(TypeError);
      await expect(filter.addMany(['good', bad])).rejects.toThrow(TypeError);
    }
    for (const bad of ['abc', Buffer.from('abc'), null, 5])
      await expect(filter.addMany(bad)).rejects.toThrow(TypeError);
    await expect(filter.add(Buffer.alloc(8 * 2 ** 20 + 1))).rejects.toThrow(RangeError);
    expect(proxy.commands).toEqual([]);
  });
});

describe('options', () => {
  const url = 'redis://127.0.0.1:1';
  it.each([
    [() => connect(url).window('w', { ttl: '1m' }), "unknown option 'ttl'; WIN takes window, error"],
    [() => connect(url).window('w', { window: 600 }), 'write 600s or 600ms'],
    [() => connect(url).window('w', { error: 2 }), 'error must be a rate'],
    [() => connect(url).window('w', { partitions: 0 }), 'partitions must be a whole number'],
    [() => connect(url).window('w', '10m'), 'must be an object'],
    [() => connect(url).window(undefined), "a filter's name must be a string or bytes"],
    [() => connect(url).dbf('d', { exact: 'yes' }), 'exact must be true or false'],
    [() => connect(url).hot('h', { onUnknown: 'new' }), "unknown option 'onUnknown'"],
    [() => connect(url, { onUnknown: 'maybe' }), 'reject or new or seen'],
    [() => connect(url, { timeOut: '1s' }), "unknown option 'timeOut'"],
    [() => connect(undefined), 'connect needs a URL'],
    [() => connect('localhost:6389'), 'the URL must be redis://'],
    [() => connect(`${url}/16`), 'a database from 0 to 15'],
    [() => connect('redis://:secret%@127.0.0.1'), 'stray %'],
    [() => connect('redis://:secret/1@127.0.0.1'), 'percent-encoded'],
  ])('%# is a TypeError that names the cause', (attempt, text) => {
    expect(attempt).toThrow(TypeError);
    expect(attempt).toThrow(text);
    expect(attempt).not.toThrow('secret');
  });
});

describe('batches', () => {
  it('sends the calls of one tick as one command, even from separate handles', async () => {
    const { ebb, proxy } = await setUp();
    const answers = await Promise.all(ids(1000).map((id) => ebb.replay('r', { ttl: '1m' }).add(id)));
    expect(answers).not.toContain(false);
    expect(proxy.commands).toEqual(['replay.insert']);
  });

  it('bounds a command by items and by bytes', async () => {
    const { ebb, redis } = await setUp();
    const calls = async () => Number(/total_commands_processed:(\d+)/.exec(await redis.info('stats'))[1]);
    const filter = ebb.replay('r');
    await filter.add('first');
    const before = await calls();
    expect(await filter.addMany([...ids(40_000), 'id-0'])).toEqual([...Array(40_000).fill(true), false]);
    expect(await filter.addMany(ids(6, 'x'.repeat(400_000)))).not.toContain(false);
    expect((await calls()) - before).toBe(41 + 3 + 1);
  });

  it.each([1, 3])('keeps the order of calls on an item, with %i partitions', async (partitions) => {
    const filter = (await setUp()).ebb.replay('r', { partitions });
    const story = (id) => ['check', 'add', 'check', 'add', 'delete', 'check', 'add'].map((verb) => filter[verb](id));
    const stories = ids(40).map((id) => Promise.all(story(id)));
    const [cleared, last] = [filter.clear(), filter.add('id-0')];
    for (const answers of await Promise.all(stories))
      expect(answers).toEqual([false, true, true, false, true, false, true]);
    await cleared;
    expect(await last).toBe(true);
  });

  it('makes two commands of interleaved adds and checks', async () => {
    const { ebb, proxy } = await setUp();
    const filter = ebb.replay('r');
    await filter.reserve();
    proxy.commands = [];
    expect(await Promise.all(ids(200).flatMap((id) => [filter.add(id), filter.check(id)]))).not.toContain(false);
    expect(proxy.commands).toEqual(['replay.insert', 'replay.mcheck']);
  });
});

describe('partitions', () => {
  it('puts each item in the key that its CRC-32 names', async () => {
    const { ebb, redis } = await setUp({ keyPrefix: 'p:' });
    const items = [...ids(50), ...ids(50, 'é'), Buffer.from([0xff, 0xfe])];
    const filter = ebb.replay('r', { partitions: 3, maxItems: 1000 });
    await filter.addMany(items);
    const keys = ['p:r', 'p:r:1', 'p:r:2'];
    expect((await redis.keys('*')).sort()).toEqual(keys);
    for (const [partition, key] of keys.entries()) {
      const own = items.filter((item) => crc32(item) % 3 === partition);
      expect(await redis.call('REPLAY.MCHECK', key, ...own)).toEqual(own.map(() => 1));
    }
    expect(await filter.info()).toMatchObject({ items: 101, partitions: 3, maxItems: 1002 });
    await filter.drop();
    expect(await redis.dbsize()).toBe(0);
  });

  it.each([
    ['window', 'win', { capacity: 1001 }, { capacity: 201 }],
    ['dbf', 'dbf', { m: 20 }, { m: 18 }],
    ['dbf', 'dbf', { m: 8 }, { m: 8 }],
    ['sbf', 'sbf', { bits: 64_000 }, { bits: 12_800 }],
    ['sbf', 'sbf', { mode: 'stream', bytes: '10kb' }, { bytes: 2048 }],
    ['hot', 'hot', { width: 16 }, { width: 14 }],
  ])('gives each of five its share: %s %s %j', async (method, family, options, share) => {
    const { ebb, redis } = await setUp();
    await ebb[method]('f', { ...options, partitions: 5 }).reserve();
    expect(await filterInfo(redis, family, 'f:4')).toMatchObject({ ...share, partitions: 5 });
  });

  it.each([
    [2, 8],
    [8, 2],
    [4, 1],
    [1, 4],
  ])('refuses every use of a filter of %i partitions as %i', async (made, used) => {
    const { ebb, redis } = await setUp();
    await ebb.window('w', { partitions: made }).add('a');
    const keys = await redis.keys('*');
    const wrong = ebb.window('w', used === 1 ? {} : { partitions: used });
    for (const verb of ['add', 'check', 'delete', 'clear', 'drop']) {
      await expect(wrong[verb]('b')).rejects.toThrow(`PARTITIONS ${made}`);
    }
    expect(await redis.keys('*')).toEqual(keys);
  });
});
