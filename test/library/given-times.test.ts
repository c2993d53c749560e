import { expect, it } from 'vitest';
import { ReplayFilter } from '../../server/library/families.js';

const [MINUTE, DAY] = [60_000, 86_400_000];

it('refuses a time far in the future with no bounds given, and still knows its items', () => {
  const [filter, now] = [new ReplayFilter({ ttl: '10m' }), Date.now()];
  expect(() => filter.addAt('first', now * 1000)).toThrow(/after the machine's clock.*maxAhead/);
  expect(filter.addAt('a', now)).toBe(true);
  expect(() => filter.addAt('b', now + 2 * DAY)).toThrow(RangeError);
  expect(filter.addAt('a', now)).toBe(false);
});

it('takes a long gap that ends before now, and steps of a day beyond now', () => {
  const [filter, now] = [new ReplayFilter({ ttl: '10m' }), Date.now()];
  const times = [now - 400 * DAY, now, now + DAY, now + 2 * DAY];
  expect(times.map((time) => filter.addAt('a', time))).toEqual([true, true, true, true]);
  expect(() => filter.addAt('a', now + 3 * DAY + 1)).toThrow(RangeError);
  expect(filter.addAt('a', now + 30 * DAY, { maxAhead: '30d' })).toBe(true);
});

it('never takes a replay for new, from the moment that its item is forgotten', () => {
  const filter = new ReplayFilter({ ttl: '10m' });
  filter.addAt('a', 0);
  filter.addAt('b', 10 * MINUTE - 1);
  expect(filter.addAt('a', 0)).toBe(false);
  filter.addAt('c', 10 * MINUTE);
  expect(() => filter.addAt('a', 0)).toThrow(/before the latest.*maxBehind/);
  expect(() => ReplayFilter.load(filter.save()).addAt('a', 0)).toThrow(RangeError);
  expect(filter.addAt('a', 0, { maxBehind: '1h' })).toBe(true);
});
