import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, vi } from 'vitest';
import { until } from '../support/processes.js';
import { failure, ids, open, setUp } from './support.js';

const boom = new Error('boom');
const fail = () => Promise.reject(boom);
const count = (proxy, name) => proxy.commands.filter((command) => command.endsWith(name)).length;

/** Work that runs until it is told to finish. */
function held() {
  const job = {};
  const finished = new Promise((resolve, reject) => Object.assign(job, { finish: resolve, fail: reject }));
  job.started = new Promise((resolve) => {
    job.work = (signal) => {
      resolve(signal);
      return finished;
    };
  });
  return job;
}

describe.each([
  ['window', 'win'],
  ['replay', 'replay'],
])('claims on %s', (method, family) => {
  it('runs the work once, and again only after it threw', async () => {
    const filter = (await setUp()).ebb[method]('f');
    expect(await failure(filter.process('a', fail))).toBe(boom);
    const results = await Promise.all([filter.process('a', () => sleep(20, 7)), filter.process('a', fail)]);
    expect(results).toStrictEqual([{ ran: true, value: 7 }, { ran: false }]);
  });

  it.each(['claim', 'done'])('sends %s again after a lost reply', async (verb) => {
    const { ebb, proxy } = await setUp({ onUnknown: 'seen' });
    proxy.cutNext(`${family}.${verb}`);
    expect(await ebb[method]('f').process('a', () => 1, { wait: '0s' })).toStrictEqual({ ran: true, value: 1 });
    expect(count(proxy, verb)).toBe(2);
  });

  it('takes nothing and makes no filter with CLAIM RENEW', async () => {
    const { redis } = await setUp();
    const claim = (words) => redis.call(`${family}.claim`, 'f', ...words.split(' '));
    expect([await claim('t RENEW ITEMS a b'), await redis.exists('f')]).toEqual([['free', 'free'], 0]);
    await Promise.all([claim('t ITEMS a'), claim('u ITEMS b'), redis.call(`${family}.add`, 'f', 'c')]);
    expect(await claim('t renew LEASE 1m ITEMS a b c d')).toEqual(['claimed', 'busy', 'done', 'free']);
    expect(await claim('u ITEMS d')).toEqual(['claimed']);
    await expect(claim('t RENEW ITEMS')).rejects.toThrow('at least one item');
  });

  it('claims, renews, releases and finishes by hand', async () => {
    const { ebb, clock } = await setUp();
    const filter = ebb[method]('f');
    expect(await filter.done('a')).toBe(false);
    const { token } = await filter.claim('a', { lease: '2s' });
    clock.advance(1500);
    const renewals = [1, 2].map(() => filter.claim('a', { lease: '2s', token }));
    expect(await Promise.all(renewals)).toEqual(Array(2).fill({ state: 'claimed', token }));
    clock.advance(1500);
    expect(await filter.claim('a')).toStrictEqual({ state: 'busy' });
    expect([await filter.release('a', 'other'), await filter.release('a', token)]).toEqual([false, true]);
    expect(await filter.claim('a', { token: 'é' })).toEqual({ state: 'claimed', token: 'é' });
    expect([await filter.done('a'), await filter.done('a')]).toEqual([true, false]);
    expect(await filter.claim('a')).toStrictEqual({ state: 'done' });
  });
});

describe('process', () => {
  it('shares commands among the calls of a turn, and never a token between two copies of an item', async () => {
    const { ebb, proxy } = await setUp();
    const work = vi.fn((id) => (id.endsWith('7') ? fail() : id));
    await Promise.allSettled(ids(500).map((id) => ebb.window('w').process(id, () => work(id))));
    expect(proxy.commands.sort()).toEqual(['win.claim', 'win.done', 'win.release']);
    const ran = [];
    await Promise.all([...ids(1500), ...ids(1500)].map((id) => ebb.replay('r').process(id, () => ran.push(id))));
    expect(ran.sort()).toEqual(ids(1500).sort());
  });

  it('rejects with BUSY after the wait, and runs once the holder has gone', async () => {
    const { ebb, clock, proxy } = await setUp();
    const filter = ebb.window('w');
    await filter.claim('a');
    expect((await failure(filter.process('a', fail, { wait: '0s' }))).code).toBe('BUSY');
    expect(count(proxy, 'claim')).toBe(2);
    expect((await failure(filter.process('a', fail, { wait: '30ms' }))).code).toBe('BUSY');
    const before = count(proxy, 'claim');
    const waiting = filter.process('a', () => 1);
    await until(() => count(proxy, 'claim') > before + 1);
    clock.advance(30_001);
    expect(await waiting).toEqual({ ran: true, value: 1 });
  });

  it('aborts only the work whose item a renewal finds done', async () => {
    const { ebb, redis } = await setUp();
    const jobs = [held(), held()];
    const results = jobs.map((job, id) => ebb.replay('r').process(id, job.work, { lease: '3s' }));
    const [lost, kept] = await Promise.all(jobs.map((job) => job.started));
    await redis.call('replay.done', 'r', 0);
    await once(lost, 'abort');
    expect(lost.reason).toMatchObject({ code: 'LEASE_LOST' });
    expect(kept.aborted).toBe(false);
    for (const job of jobs) job.finish(1);
    expect(await Promise.all(results)).toStrictEqual([
      { ran: true, value: 1, leaseLost: true },
      { ran: true, value: 1 },
    ]);
  });

  it.each([
    ['win.del', 'w', 'a'],
    ['win.clear', 'w'],
    ['del', 'w'],
  ])('tells the worker whose claim was ended by %s, and does not take it again', async (...command) => {
    const { ebb, redis } = await setUp();
    const work = async (signal) => {
      await redis.call(...command);
      await once(signal, 'abort');
      throw signal.reason;
    };
    const error = await failure(ebb.window('w').process('a', work, { lease: '900ms' }));
    expect(error).toMatchObject({ code: 'LEASE_LOST', message: expect.stringContaining('ended by a delete') });
    expect(await redis.exists('w')).toBe(Number(command[0] !== 'del'));
  });

  it('refuses an empty id wherever it stands for work', async () => {
    const { ebb, proxy } = await setUp();
    const filter = ebb.window('w');
    for (const id of ['', new Uint8Array()]) {
      const calls = [
        ...['process', 'once'].map((method) => filter[method](id, fail)),
        ...[filter.claim(id), filter.done(id), filter.release(id, 't'), filter.processEach([id], fail)],
        ...[filter, ebb.dbf('d')].map((each) => each.filter([id]).next()),
      ];
      for (const error of await Promise.all(calls.map(failure))) expect(String(error)).toMatch(/^TypeError.*empty/);
    }
    expect(proxy.commands).toEqual([]);
  });

  it('says that the work is unrecorded if the filter has gone, or the server', async () => {
    const { ebb, redis, proxy } = await setUp({ timeout: '500ms' });
    const filter = ebb.window('w');
    const deleted = await filter.process('a', () => redis.del('w'));
    expect(deleted).toMatchObject({ ran: true, value: 1, unrecorded: { code: 'ERR' } });
    expect(await redis.exists('w')).toBe(0);
    expect(await filter.process('a', () => proxy.stop())).toMatchObject({ unrecorded: { code: 'UNAVAILABLE' } });
  });

  it('works over partitions, and sums their claims', async () => {
    const { ebb, clock, redis } = await setUp();
    const filter = ebb.replay('r', { partitions: 3, ttl: '1h' });
    await Promise.all(ids(30).map((id) => filter.claim(id)));
    expect(await filter.info()).toMatchObject({ claims: 30, claimsExpired: 0 });
    clock.advance(30_001);
    await Promise.all(ids(30).map((id) => filter.process(id, () => id)));
    expect(await filter.info()).toMatchObject({ claims: 0, claimsExpired: 30, items: 30 });
    expect(await redis.dbsize()).toBe(3);
    expect((await failure(ebb.replay('r').process('a', fail))).message).toContain('PARTITIONS');
  });

  it.each([1, 3])('makes no filter with create: false and %i partitions', async (partitions) => {
    const { ebb, redis } = await setUp();
    const error = await failure(ebb.window('w', { create: false, partitions }).process('a', fail));
    expect(error.message).toContain('no such filter');
    expect(await redis.dbsize()).toBe(0);
  });

  it("obeys the caller's signal before, while waiting, and during the work", async () => {
    const filter = (await setUp()).ebb.window('w');
    await filter.claim('busy');
    const controller = new AbortController();
    const { signal } = controller;
    const job = held();
    const calls = [
      failure(filter.process('busy', fail, { signal })),
      failure(filter.process('a', job.work, { signal })),
    ];
    const own = await job.started;
    calls.push(failure(filter.process('b', fail, { signal })));
    controller.abort('stop');
    job.fail(own.reason);
    calls.push(failure(filter.process('c', fail, { signal })));
    expect(await Promise.all(calls)).toEqual(Array(4).fill('stop'));
    expect(await filter.checkMany(['a', 'b', 'c'])).toEqual([false, false, false]);
  });

  it('refuses bad arguments by name, and sends nothing', async () => {
    const { ebb, proxy } = await setUp();
    const filter = ebb.window('w');
    for (const [call, name] of [
      [filter.process('a'), 'function'],
      [filter.process(null, fail), 'item'],
      [filter.process('a', fail, { lease: '0s' }), 'lease'],
      [filter.process('a', fail, { lease: '3651d' }), 'lease'],
      [filter.process('a', fail, { timeout: 5 }), 'timeout'],
      [filter.process('a', fail, { wait: 5 }), 'wait'],
      [filter.process('a', fail, { signal: {} }), 'signal'],
      [filter.process('a', fail, { ttl: '1s' }), 'ttl'],
      [filter.claim('a', { token: 'é'.repeat(129) }), 'token'],
      [filter.release('a'), 'token'],
      [filter.processEach('abc', fail), 'source'],
      [filter.processEach([], fail, { concurrency: 0 }), 'concurrency'],
      [filter.processEach([], fail, { key: 'id' }), 'key'],
    ].map(([call, name]) => [failure(call), name])) {
      expect((await call).message).toContain(name);
    }
    expect(proxy.commands).toEqual([]);
  });
});

describe('close', () => {
  it('stops hung work after the timeout, and ends with its lease', async () => {
    const { ebb } = await setUp({ timeout: '500ms' });
    const job = held();
    const result = failure(ebb.window('w').process('a', job.work, { lease: '900ms' }));
    const signal = await job.started;
    await ebb.close();
    expect(signal.aborted).toBe(true);
    expect(await result).toMatchObject({ code: 'LEASE_LOST', cause: { code: 'CLOSED' } });
  });

  it('waits for running work, renews and records it, and turns away those who only wait', async () => {
    const { ebb, port, proxy } = await setUp();
    const filter = ebb.replay('r');
    const [good, bad] = [held(), held()];
    const results = [filter.process('good', good.work, { lease: '3s' }), failure(filter.process('bad', bad.work))];
    await Promise.all([good.started, bad.started]);
    const waiting = failure(filter.process('good', fail));
    const closed = vi.fn();
    const closing = ebb.close().then(closed);
    expect((await waiting).code).toBe('CLOSED');
    expect((await failure(filter.process('late', fail))).code).toBe('CLOSED');
    const before = count(proxy, 'claim');
    await until(() => count(proxy, 'claim') > before);
    expect(closed).not.toHaveBeenCalled();
    good.finish(1);
    bad.fail(boom);
    await closing;
    expect(await Promise.all(results)).toStrictEqual([{ ran: true, value: 1 }, boom]);
    const other = open(port).replay('r');
    expect([(await other.claim('good')).state, (await other.claim('bad')).state]).toEqual(['done', 'claimed']);
  });
});
