import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Processor } from '../../protocol/api/process.js';
import { processEachOn } from '../../protocol/api/process-each.js';
import { failure } from './support.js';

/** A processor on fake timers, over a store that grants every claim unless a test says otherwise. */
function setUp() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'], now: 0 });
  onTestFinished(() => void vi.useRealTimers());
  const after = vi.fn((milliseconds, run) => {
    const timer = setTimeout(run, Math.ceil(milliseconds));
    return () => clearTimeout(timer);
  });
  const answer =
    (state, delay = 0) =>
    () => {
      const reply = { state, token: 't', since: Date.now() };
      return delay ? new Promise((resolve) => setTimeout(resolve, delay, reply)) : reply;
    };
  const [claim, renew] = [vi.fn(answer('claimed')), vi.fn(answer('claimed'))];
  const store = { encode: String, claim, renew, done: vi.fn(), release: vi.fn() };
  const processor = new Processor(store, { now: () => Date.now(), after });
  const signals = [];
  const forever = (signal) => new Promise(() => signals.push(signal));
  return { processor, store, after, answer, signals, forever, pass: vi.advanceTimersByTimeAsync };
}

describe('leases', () => {
  it('renews at each third, and outlives a failed renewal', async () => {
    const { processor, store, signals, forever, pass } = setUp();
    processor.process('a', forever);
    await pass(100_000);
    expect(store.renew).toHaveBeenCalledTimes(10);
    store.renew.mockRejectedValueOnce(new Error('down'));
    await pass(100_000);
    expect(signals[0].aborted).toBe(false);
  });

  it('aborts when the lease runs out, counted from the send that got it', async () => {
    const { processor, store, answer, signals, forever, pass } = setUp();
    store.claim.mockImplementation(answer('claimed', 5000));
    store.renew.mockImplementation(answer('claimed', 60_000));
    processor.process('a', forever);
    await pass(29_999);
    expect(signals[0].aborted).toBe(false);
    await pass(1);
    expect(signals[0].reason.code).toBe('LEASE_LOST');
    await pass(200_000);
    expect(store.renew).toHaveBeenCalledOnce();
  });

  it('aborts when a renewal finds the item busy', async () => {
    const { processor, store, answer, signals, forever, pass } = setUp();
    store.renew.mockImplementation(answer('busy'));
    processor.process('a', forever);
    await pass(10_000);
    expect(signals[0].reason.code).toBe('LEASE_LOST');
  });

  it('stops renewing when the signal aborts, and ends the call with the lease', async () => {
    const { processor, store, forever, pass } = setUp();
    const controller = new AbortController();
    const result = failure(processor.process('a', forever, { signal: controller.signal })).then((error) => [
      error,
      Date.now(),
    ]);
    await pass(15_000);
    controller.abort('stop');
    await pass(100_000);
    expect(await result).toMatchObject([{ code: 'LEASE_LOST', cause: 'stop' }, 40_000]);
    expect(store.renew).toHaveBeenCalledOnce();
    expect(store.release).not.toHaveBeenCalled();
  });

  it.each(['claimed', 'free'])('gives up on hung work with no options, if renewals say %s', async (state) => {
    const { processor, store, answer, forever, pass } = setUp();
    store.renew.mockImplementation(answer(state));
    const ended = vi.fn();
    processor.process('a', forever).catch(ended);
    await pass(30 * 60_000 - 1);
    expect(ended).not.toHaveBeenCalled();
    store.renew.mockClear();
    await pass(30_000);
    expect(ended.mock.calls).toMatchObject([[{ code: 'LEASE_LOST', cause: { code: 'TIMEOUT' } }]]);
    expect(store.renew).not.toHaveBeenCalled();
  });

  it('records work that finishes after its call has ended', async () => {
    const { processor, store, pass } = setUp();
    const slow = () => new Promise((resolve) => setTimeout(resolve, 60_000));
    const result = failure(processor.process('a', slow, { timeout: '1s' }));
    await pass(60_000);
    expect((await result).code).toBe('LEASE_LOST');
    expect(store.done).toHaveBeenCalledOnce();
  });

  it('says leaseLost when the work blocks the event loop for the whole lease', async () => {
    const { processor } = setUp();
    const block = (milliseconds) => () => void vi.setSystemTime(Date.now() + milliseconds);
    expect(await processor.process('a', block(29_999))).not.toHaveProperty('leaseLost');
    expect(await processor.process('b', block(30_000))).toEqual({ ran: true, leaseLost: true });
    expect(await processEachOn(processor)(['c'], block(30_000))).toMatchObject({ ran: 1, leaseLost: 1 });
  });

  it('starts no work on a claim that is answered after its lease', async () => {
    const { processor, store, answer, pass } = setUp();
    const work = vi.fn();
    const late = answer('claimed', 31_000);
    store.claim.mockImplementation((key, _lease, token) => (key === 'a' && token ? answer('done')() : late()));
    const results = Promise.all([processor.process('a', work), failure(processor.process('b', work))]);
    await pass(100_000);
    expect(await results).toMatchObject([{ ran: false }, { code: 'LEASE_LOST' }]);
    expect(work).not.toHaveBeenCalled();
    expect(store.release.mock.calls).toEqual([['b', 't']]);
  });

  it('waits by default for a little over the lease', async () => {
    const { processor, store, answer, forever, pass } = setUp();
    store.claim.mockImplementation(answer('busy'));
    const result = failure(processor.process('a', forever)).then(({ code }) => [code, Date.now()]);
    await pass(100_000);
    expect(await result).toEqual(['BUSY', 33_000]);
  });

  it('sets one timer for many calls, and none longer than setTimeout allows', async () => {
    const { processor, store, after, forever, pass } = setUp();
    for (let id = 0; id < 100; id++) processor.process(id, forever, { lease: '3650d' });
    await nextTurn();
    expect(after.mock.calls.map(([milliseconds]) => milliseconds)).toEqual([60_000]);
    await pass(600_000);
    expect(store.renew).not.toHaveBeenCalled();
  });

  it('gives a signal to all work that could see one', async () => {
    const { processor } = setUp();
    const first = (...args) => args[0];
    function old() {
      // biome-ignore lint/complexity/noArguments: this way to reach the signal is what is tested.
      return arguments[0];
    }
    for (const work of [first, first.bind(null), old, (signal = null) => signal, async (signal) => signal]) {
      expect((await processor.process('a', work)).value).toBeInstanceOf(AbortSignal);
    }
  });
});
