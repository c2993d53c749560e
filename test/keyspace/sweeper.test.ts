import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { Sweeper } from '../../server/keyspace/sweeper.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { planFilter } from '../../server/plans.js';

it.each([
  { keys: 1, passMs: 0, pauseMs: 100 },
  { keys: 1, passMs: 0.5, pauseMs: 250 },
  { keys: 20_000, passMs: 500, pauseMs: 6000 },
  { keys: 100_000, passMs: 10, pauseMs: 10_000 },
  { keys: 100_000, passMs: 60, pauseMs: 18_100 },
  { keys: 100_000, passMs: 500, pauseMs: 30_000 },
])('pauses $pauseMs ms after a pass of $passMs ms over $keys keys', ({ keys, passMs, pauseMs }) => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  let busyMs = 0;
  const elapsed = vi.spyOn(performance, 'now').mockImplementation(() => busyMs);
  const listSegmented = vi.fn(() => {
    busyMs += passMs;
    return [];
  });
  const strings = { count: 0, sweep: () => [] };
  const keyspace = { size: keys, sweepSmall: () => 0, listSegmented, compact: () => false, strings };
  const sweeper = new Sweeper(
    { stores: () => [{ keyspace, time: { now: 0 } }] },
    { read() {} },
    { compact() {} },
    () => {},
  );
  onTestFinished(() => {
    sweeper.stop();
    elapsed.mockRestore();
    vi.useRealTimers();
  });

  vi.advanceTimersByTime(100);
  vi.advanceTimersByTime(pauseMs - 1);
  expect(listSegmented).toHaveBeenCalledTimes(1);
  vi.advanceTimersByTime(1);
  expect(listSegmented).toHaveBeenCalledTimes(2);
});

it('tells the slabs whether the event loop was busy since its last check', () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const { eventLoopUtilization } = performance;
  const total = { idle: 0, active: 0 };
  const loopUse = vi
    .spyOn(performance, 'eventLoopUtilization')
    .mockImplementation((later, earlier) => (later ? eventLoopUtilization(later, earlier) : { ...total }));
  // A slice that ran out by the real clock would bring the next check forward.
  const elapsed = vi.spyOn(performance, 'now').mockReturnValue(0);
  const compact = vi.fn();
  const sweeper = new Sweeper({ stores: () => [] }, { read() {} }, { compact }, () => {});
  onTestFinished(() => {
    sweeper.stop();
    loopUse.mockRestore();
    elapsed.mockRestore();
    vi.useRealTimers();
  });

  for (const active of [1000, 900, 400, 600, 0]) {
    total.active += active;
    total.idle += 1000 - active;
    vi.advanceTimersByTime(1000);
  }
  expect(compact.mock.calls.map(([, , isBusy]) => isBusy)).toEqual([true, true, false, true, false]);
});

describe('a pass that pauses after every step', () => {
  const SMALL = planFilter('win', { window: 1000 });
  const SHARDED = planFilter('win', { window: 1000, shards: 2 });

  /** Every fifth key is segmented, and deleted keys leave a gap of several steps. */
  function fill(keys: number, items: number) {
    const keyspace = new Keyspace(new MemoryBudget());
    const entries = Array.from({ length: keys }, (_entry, n) => keyspace.create(`${n}`, n % 5 ? SMALL : SHARDED, 0));
    for (const entry of entries.splice(100, 200)) keyspace.drop(entry, 0);
    for (const entry of entries) for (let item = 1; item <= items; item++) keyspace.add(entry, item << 12, item, 0);
    return keyspace;
  }

  function startSweeper(keyspace) {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    let ms = 0;
    const elapsed = vi.spyOn(performance, 'now').mockImplementation(() => ms++);
    const inspected = [];
    const stores = () => [{ keyspace, time: { now: 5000 } }];
    const sweeper = new Sweeper({ stores }, { read() {} }, { compact() {} }, ({ key }) => inspected.push(Number(key)));
    onTestFinished(() => {
      sweeper.stop();
      elapsed.mockRestore();
      vi.useRealTimers();
    });
    return inspected;
  }

  it.each([448, 449, 500])('frees the expired items of all %i keys, and inspects each segmented one once', (keys) => {
    const [keyspace, empty] = [fill(keys, 20), fill(keys, 0)];
    expect(keyspace.budget.used).toBeGreaterThan(empty.budget.used);
    const inspected = startSweeper(keyspace);
    vi.advanceTimersByTime(300);
    for (const entry of empty.list()) empty.sweepFrom(entry, 0, 5000, { over: false });
    expect(keyspace.budget.used).toBe(empty.budget.used);
    const objects = [...keyspace.list()].map(({ key }) => Number(key)).filter((key) => key % 5 === 0);
    expect(inspected).toEqual(objects);
  });

  it.each([
    ['lists', 102, false],
    ['objects', 120, true],
  ])('ends if every key is dropped while it is among the %s', (_part, afterMs, anyInspected) => {
    const keyspace = fill(500, 20);
    const inspected = startSweeper(keyspace);
    vi.advanceTimersByTime(afterMs);
    const before = inspected.length;
    expect(before > 0).toBe(anyInspected);
    keyspace.dropAll(5000);
    vi.advanceTimersByTime(300);
    expect(inspected).toHaveLength(before);
  });
});
