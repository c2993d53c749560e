import { Readable } from 'node:stream';
import { describe, expect, it, vi } from 'vitest';
import { Child, ROOT, until } from '../support/processes.js';
import { failure, ids, open, setUp } from './support.js';

const boom = new Error('boom');
const fail = () => Promise.reject(boom);

describe.each([
  ['window', 'win', 'window'],
  ['replay', 'replay', 'ttl'],
])('once on %s', (method, family, lifetime) => {
  it('runs the work once, and again only after it threw', async () => {
    const filter = (await setUp()).ebb[method]('f');
    expect(await failure(filter.once('a', fail))).toBe(boom);
    const results = await Promise.all([filter.once('a', () => 7), filter.once('a', fail)]);
    expect(results).toEqual([{ ran: true, value: 7 }, { ran: false }]);
    await expect(filter.once('b')).rejects.toThrow(TypeError);
    expect(await filter.check('b')).toBe(false);
  });

  it("leaves the next worker's claim alone when its own has run out", async () => {
    const { ebb, redis, clock } = await setUp();
    await redis.call(`${family}.reserve`, 'f', lifetime, '20ms');
    const slow = async () => {
      clock.advance(25);
      expect(await redis.call(`${family}.add`, 'f', 'a')).toBe(1);
      throw boom;
    };
    expect(await failure(ebb[method]('f').once('a', slow))).toBe(boom);
    expect(await redis.call(`${family}.check`, 'f', 'a')).toBe(1);
  });

  it('frees only its own item when it fails after a clear', async () => {
    const filter = (await setUp()).ebb[method]('f');
    const late = async () => {
      await filter.clear();
      expect(await filter.once('a', () => 1)).toEqual({ ran: true, value: 1 });
      throw boom;
    };
    expect(await failure(filter.once('a', late))).toBe(boom);
    expect(await filter.once('a', fail)).toEqual({ ran: false });
  });

  it("holds the item for the filter's own lifetime if the worker is never heard of again", async () => {
    const { ebb, redis, clock, proxy, port } = await setUp({ timeout: '300ms' });
    await redis.call(`${family}.reserve`, 'f', lifetime, '1d');
    const cutOff = () => Promise.resolve(proxy.stop()).then(fail);
    expect(await failure(ebb[method]('f').once('a', cutOff))).toMatchObject({ code: 'UNRELEASED', cause: boom });
    const other = open(port)[method]('f');
    clock.advance(86_399_000);
    expect(await other.once('a', fail)).toEqual({ ran: false });
    clock.advance(1000);
    expect(await other.once('a', () => 1)).toEqual({ ran: true, value: 1 });
  });

  it.each(['claim', 'release'])('survives a lost reply to its %s', async (verb) => {
    const { ebb, proxy } = await setUp();
    proxy.cutNext(`${family}.${verb}`);
    expect(await failure(ebb[method]('f').once('a', fail))).toBe(boom);
    expect(await ebb[method]('f').check('a')).toBe(false);
  });

  it('says UNKNOWN if no attempt at its claim is answered', async () => {
    const { ebb, proxy } = await setUp({ timeout: '500ms' });
    await ebb[method]('f').reserve();
    proxy.cut = () => true;
    expect((await failure(ebb[method]('f').once('a', fail))).code).toBe('UNKNOWN');
  });

  it('frees its item while the client closes, and lets its own work close the client', async () => {
    const { ebb, redis, port } = await setUp();
    const result = failure(ebb[method]('f').once('a', fail));
    await ebb.close();
    expect(await redis.call(`${family}.check`, 'f', 'a')).toBe(0);
    expect(await result).toBe(boom);
    const other = open(port, { timeout: '500ms' });
    expect(await other[method]('f').once('a', () => other.close())).toEqual({ ran: true, value: undefined });
  });
});

describe('filter', () => {
  async function drain(iterable, into = []) {
    for await (const element of iterable) into.push(element);
    return into;
  }

  it.each([
    ['an array', (list) => list],
    ['a stream', (list) => Readable.from(list)],
  ])('passes on the new elements of %s in order, in batches', async (_name, sourceOf) => {
    const { ebb, proxy } = await setUp();
    const events = Array.from({ length: 5000 }, (_none, at) => ({ at, id: (at * 7) % 1500 }));
    const passed = await drain(ebb.replay('r').filter(sourceOf(events), { key: ({ id }) => id }));
    expect(passed).toEqual(events.slice(0, 1500));
    expect(proxy.commands.length).toBeLessThan(40);
  });

  it('passes an element on while the source is quiet, and can be left meanwhile', async () => {
    async function* quiet() {
      yield 'a';
      await new Promise(() => undefined);
    }
    const passed = (await setUp()).ebb.window('w').filter(quiet());
    expect(await passed.next()).toEqual({ done: false, value: 'a' });
    expect((await passed.return()).done).toBe(true);
  });

  it('reads one batch ahead, and on an early exit closes the source and releases what nobody saw', async () => {
    const filter = (await setUp()).ebb.replay('r');
    await filter.add(5);
    const closed = vi.fn();
    let read = 0;
    async function* endless() {
      try {
        for (;;) yield read++;
      } finally {
        closed();
      }
    }
    for await (const id of filter.filter(endless(), { batch: 8 })) if (id === 2) break;
    expect(read).toBe(8);
    expect(closed).toHaveBeenCalledOnce();
    expect(await filter.checkMany([0, 1, 2, 3, 4, 5, 6, 7])).toEqual([1, 1, 1, 0, 0, 1, 0, 0].map(Boolean));
  });

  it('claims nothing ahead in a family that cannot release', async () => {
    const filter = (await setUp()).ebb.dbf('d', { exact: true });
    for await (const id of filter.filter(ids(4))) if (id === 'id-1') break;
    expect(await filter.checkMany(ids(4))).toEqual([true, true, false, false]);
  });

  it('passes on what it has claimed before it throws', async () => {
    const { ebb } = await setUp();
    async function* broken() {
      yield* ['a', 'b'];
      throw boom;
    }
    for (const [filter, source, expected] of [
      [ebb.replay('source'), broken(), boom],
      [ebb.replay('item'), ['a', 'b', undefined, 'c'], expect.any(TypeError)],
      [
        ebb.replay('full', { maxItems: 2 }),
        ['a', 'b', 'c', 'a'],
        expect.objectContaining({ code: 'FULL', items: ['c'] }),
      ],
    ]) {
      const passed = [];
      expect(await failure(drain(filter.filter(source), passed))).toEqual(expected);
      expect(passed).toEqual(['a', 'b']);
    }
  });

  it.each(['window', 'replay'])('loses nothing on %s when SIGTERM ends the process', async (method) => {
    const { ebb, port, clock } = await setUp();
    const script = `import { connect } from './dist/client/index.js';
      for await (const id of connect('redis://127.0.0.1:${port}').${method}('f').filter(Array(2000).keys())) {
        await new Promise((resolve) => setTimeout(resolve, id === 5 ? 60_000 : 0, console.log(id)));
      }`;
    const child = new Child(process.execPath, ['--input-type=module', '-e', script], { cwd: ROOT });
    await until(() => child.stdout.includes('5'));
    await until(async () => (await ebb[method]('f').info()).items === 5);
    child.process.kill('SIGTERM');
    await child.exited;
    const again = drain(ebb[method]('f').filter(Array(2000).keys()));
    await ebb[method]('f').info();
    clock.advance(30_001);
    expect(await again).toEqual([...Array(2000).keys()].slice(5));
  });

  it('shares elements between loops that take them in opposite orders', async () => {
    const { port } = await setUp();
    const loops = [ids(300), ids(300).reverse()].map((list) =>
      drain(open(port).replay('r', { partitions: 3 }).filter(list, { batch: 200 })),
    );
    expect((await Promise.all(loops)).flat().sort()).toEqual(ids(300).sort());
  });

  it('passes on more elements than an evicting filter can hold', async () => {
    const filter = (await setUp()).ebb.replay('r', { maxItems: 10, onFull: 'evict' });
    expect(await drain(filter.filter(ids(100)))).toEqual(ids(100));
  });

  it('gives back what it has read ahead when the client closes, and names it', async () => {
    const { ebb, port } = await setUp();
    const passed = ebb.window('w').filter(['a', 'b']);
    await passed.next();
    const closed = ebb.close();
    expect(await failure(passed.next())).toMatchObject({ code: 'CLOSED', items: ['b'] });
    await closed;
    expect(await open(port).window('w').checkMany(['a', 'b'])).toEqual([true, false]);
  });

  it.each(['claim', 'done'])('survives a lost reply to its %s', async (verb) => {
    const { ebb, proxy } = await setUp();
    proxy.cutNext(`win.${verb}`);
    expect(await drain(ebb.window('w').filter(ids(100)))).toEqual(ids(100));
    expect(await ebb.window('w').info()).toMatchObject({ items: 100, claims: 0 });
  });

  it('refuses bad arguments at once', async () => {
    const filter = (await setUp()).ebb.window('w');
    for (const args of [['text'], [{}], [[], { batch: 0 }], [[], { key: 'id' }], [[], { size: 1 }]]) {
      expect(() => filter.filter(...args)).toThrow(TypeError);
    }
  });
});
