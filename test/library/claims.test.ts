import { describe, expect, it, vi } from 'vitest';
import { ReplayFilter, WindowFilter } from '../../server/library/families.js';
import { until } from '../support/processes.js';

const boom = new Error('boom');

describe.each([WindowFilter, ReplayFilter])('%o', (Class) => {
  function setUp(options = {}) {
    const time = { now: 0 };
    return { time, filter: new Class({ clock: () => time.now, ...options }) };
  }

  it('runs the work of a waiting call when the first fails, and drops the calls after that', async () => {
    const { filter } = setUp();
    const calls = [() => Promise.reject(boom), () => 7].map((work) => filter.process('a', work));
    expect(await Promise.allSettled(calls)).toMatchObject([{ reason: boom }, { value: { ran: true, value: 7 } }]);
    expect(await filter.process('a', () => 8)).toEqual({ ran: false });
    expect(filter.info()).toMatchObject({ items: 1, claims: 0, claimsExpired: 0 });
  });

  it('holds a claim for its token until the lease runs out, whatever hash the items have', () => {
    const { filter, time } = setUp({ hash: () => 1n });
    const { token } = filter.claim('a', { lease: '1s' });
    expect([filter.claim('a'), filter.release('a', 'other'), filter.add('a')]).toEqual([
      { state: 'busy' },
      false,
      false,
    ]);
    time.now = 999;
    expect(filter.claim('a', { lease: '1s', token })).toEqual({ state: 'claimed', token });
    time.now = 1998;
    expect(filter.check('a')).toBe(true);
    time.now = 1999;
    expect([filter.release('a', token), filter.claim('a').state, filter.delete('a')]).toEqual([false, 'claimed', true]);
    expect([filter.done('a'), filter.done('a'), filter.claim('a')]).toEqual([true, false, { state: 'done' }]);
  });

  it('rejects with BUSY, and aborts work whose item another has taken', async () => {
    const { filter } = setUp();
    const running = filter.process('a', (signal) => until(() => signal.reason), { lease: '300ms' });
    await expect(filter.process('a', vi.fn(), { wait: '0s' })).rejects.toMatchObject({ code: 'BUSY' });
    filter.clear();
    filter.claim('a');
    expect((await running).value.code).toBe('LEASE_LOST');
  });

  it('loses no element of a stream whose work fails part of the way', async () => {
    const { filter } = setUp();
    const handled = [];
    const ids = [...Array(100).keys()];
    const failing = (id) => (id === 3 ? Promise.reject(boom) : handled.push(id));
    await expect(filter.processEach(ids, failing)).rejects.toBe(boom);
    await filter.processEach(ids, (id) => handled.push(id));
    expect(handled.toSorted((a, b) => a - b)).toEqual(ids);
  });

  it('refuses a flood of claims at maxMemory, and still finishes those that it took', () => {
    const { filter } = setUp({ maxMemory: '64kb' });
    let held = 0;
    expect(() => {
      while (filter.claim(held)) held++;
    }).toThrow(expect.objectContaining({ code: 'OOM' }));
    for (let id = 0; id < held; id++) expect(filter.done(id)).toBe(true);
    expect(filter.info().items).toBe(held);
  });

  it('tells the worker whose claim was deleted, and does not take it again', async () => {
    const { filter } = setUp();
    const work = (signal) => filter.delete('a') && until(() => signal.reason);
    const result = await filter.process('a', work, { lease: '900ms' });
    expect(result).toMatchObject({ leaseLost: true, value: { message: expect.stringContaining('ended by a delete') } });
  });

  it('refuses an empty id wherever it stands for work', async () => {
    const { filter } = setUp();
    for (const method of ['process', 'once']) await expect(filter[method]('', vi.fn())).rejects.toThrow(TypeError);
    await expect(filter.processEach([Buffer.of()], vi.fn())).rejects.toThrow(TypeError);
    expect(() => filter.claim('')).toThrow(TypeError);
  });

  it('lets a once that fails after a clear free only its own item', async () => {
    const { filter } = setUp();
    const late = async () => {
      filter.clear();
      await filter.once('a', () => 1);
      throw boom;
    };
    await expect(filter.once('a', late)).rejects.toBe(boom);
    expect(await filter.once('a', () => 2)).toEqual({ ran: false });
  });

  it("does not let a failed once end another call's claim", async () => {
    const { filter } = setUp();
    const work = () => filter.delete('a') && filter.claim('a') && Promise.reject(boom);
    await expect(filter.once('a', work)).rejects.toBe(boom);
    expect(filter.claim('a')).toEqual({ state: 'busy' });
  });
});
