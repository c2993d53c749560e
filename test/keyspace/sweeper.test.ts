import { expect, it, onTestFinished, vi } from 'vitest';
import { Sweeper } from '../../server/keyspace/sweeper.js';

it.each([
  { keys: 1, passMs: 0, pauseMs: 100 },
  { keys: 1, passMs: 0.5, pauseMs: 250 },
  { keys: 20_000, passMs: 500, pauseMs: 6000 },
  { keys: 100_000, passMs: 60, pauseMs: 18_100 },
  { keys: 100_000, passMs: 500, pauseMs: 30_000 },
])('pauses $pauseMs ms after a pass of $passMs ms over $keys keys', ({ keys, passMs, pauseMs }) => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  let busyMs = 0;
  const elapsed = vi.spyOn(performance, 'now').mockImplementation(() => busyMs);
  const list = vi.fn(() => {
    busyMs += passMs;
    return [];
  });
  const keyspace = { size: keys, list, compact: () => false, markers: { count: 0, sweep: () => [] } };
  const sweeper = new Sweeper({ stores: () => [{ keyspace }] }, { read() {} }, { compact() {} }, () => {});
  onTestFinished(() => {
    sweeper.stop();
    elapsed.mockRestore();
    vi.useRealTimers();
  });

  vi.advanceTimersByTime(100);
  vi.advanceTimersByTime(pauseMs - 1);
  expect(list).toHaveBeenCalledTimes(1);
  vi.advanceTimersByTime(1);
  expect(list).toHaveBeenCalledTimes(2);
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
