import { expect, it } from 'vitest';
import { FULL, NEW, OUT_OF_MEMORY, SEEN } from '../../server/filters/core/answers.js';
import { SEGMENT_OVERHEAD } from '../../server/memory/budget.js';
import { FilterHarness } from '../support/filter-harness.js';
import { Random } from '../support/random.js';

const OVERLOAD = 20;
const DEFAULT_DURATION = 600_000;

/** Gives distinct digests to `add` or `check`, which spares hashing millions of items, and counts the replies of 1. */
function countOnes({ filter, now }: FilterHarness, verb: 'add' | 'check', seed: number, count: number) {
  const random = new Random(seed);
  let ones = 0;
  for (let n = 0; n < count; n++) ones += filter[verb](random.below(2 ** 32) | 0, random.below(2 ** 32) ^ seed, now);
  return ones;
}

/** The most mistakes that chance allows at a rate. */
const allowed = (rate: number, trials: number) => rate * trials + 3 * Math.sqrt(rate * trials);

it.each([
  ['dbf', 235_000, 1e-6],
  ['dbf M 12', 115, 1e-6],
  ['dbf CAPACITY 10000 ERROR 0.001', 10_000, 0.001],
  ['dbf CAPACITY 10000 ERROR 0.3 SHARDS 3', 10_000, 0.3],
])(
  '%s keeps its rate and its items at twenty times its size, then gives the memory back',
  (description, size, error) => {
    const filter = new FilterHarness(description);
    const base = filter.info();
    const count = size * OVERLOAD;
    expect(count - countOnes(filter, 'add', 1, count)).toBeLessThanOrEqual(allowed(error, count));
    filter.wait(DEFAULT_DURATION);
    expect(2 * size - countOnes(filter, 'add', 2, 2 * size)).toBeLessThanOrEqual(allowed(error, 2 * size));
    expect(countOnes(filter, 'check', 3, 300_000)).toBeLessThanOrEqual(allowed(error, 300_000));
    expect(filter.info().estimated_error).toBeLessThanOrEqual(error);
    filter.wait(DEFAULT_DURATION - 1);
    expect(countOnes(filter, 'check', 1, count)).toBe(count);
    expect(filter.info().overfull).toBe(1);

    filter.wait(DEFAULT_DURATION + 1);
    const { memory_bytes: bytes, segments, overfull } = filter.info();
    expect([bytes, overfull]).toEqual([base.memory_bytes + (segments - base.segments) * SEGMENT_OVERHEAD, 0]);
    expect(filter.budget.used).toBe(bytes);
  },
);

it('DBF needs no more memory up to CAPACITY, and at the memory limit refuses new items and keeps the rest', () => {
  const filter = new FilterHarness('dbf CAPACITY 50000 ERROR 1e-9 SHARDS 30', { headroom: 0 });
  const items = filter.addRange(0, 50_000);
  expect([items.length, filter.info().overfull]).toEqual([50_000, 0]);
  expect([filter.add('one more'), filter.check('one more'), filter.add(0)]).toEqual([OUT_OF_MEMORY, 0, SEEN]);
  filter.wait(DEFAULT_DURATION);
  expect([filter.add('one more'), filter.countFound(items)]).toEqual([NEW, 50_000]);
});

it.each([
  ['sbf', 1_000_000, 0.01],
  ['sbf CAPACITY 20000 ERROR 0.0001', 20_000, 0.0001],
  ['sbf CAPACITY 20000 ERROR 0.3', 20_000, 0.3],
  ['sbf CAPACITY 30', 30, 0.01],
  ['sbf BITS 200000 HASHES 3', 16_000, 0.01],
  ['sbf BITS 200000 HASHES 1', 2000, 0.01],
])('%s stays under twice its rate at twenty times its size, in the same memory', (description, size, error) => {
  const filter = new FilterHarness(description, { headroom: 0 });
  const { used } = filter.budget;
  const count = size * OVERLOAD;
  expect(count - countOnes(filter, 'add', 1, count)).toBeLessThanOrEqual(allowed(2 * error, count));
  expect(countOnes(filter, 'check', 2, 300_000)).toBeLessThanOrEqual(allowed(2 * error, 300_000));
  expect(filter.info()).toMatchObject({ overfull: 1, memory_bytes: used });
  expect(filter.info().estimated_error).toBeLessThan(2 * error);
  const latest = filter.addRange(0, Math.ceil(size / 100));
  expect(filter.countFound(latest)).toBeGreaterThan(latest.length * 0.8);
});

it.each([
  [1, 1e-9],
  [10, 0.01],
  [100_000, 1e-9],
])('SBF forgets nothing early up to CAPACITY %i at ERROR %f', (capacity, error) => {
  const filter = new FilterHarness(`sbf CAPACITY ${capacity} ERROR ${error}`);
  const items = filter.addRange(0, capacity);
  expect([filter.countFound(items), filter.info().overfull]).toEqual([capacity, 0]);
});

it.each(['DECAY 0', 'DECAY 0.01'])('SBF with %s and no decay running refuses new items past its size', (decay) => {
  const filter = new FilterHarness(`sbf CAPACITY 1000 ${decay}`);
  if (decay !== 'DECAY 0') filter.control('stop');
  const items = filter.addRange(0, 20_000);
  expect(items.length).toBeGreaterThanOrEqual(1000);
  expect([filter.add('late'), filter.add(items[0]), filter.countFound(items)]).toEqual([FULL, SEEN, items.length]);
  expect(filter.info().estimated_error).toBeLessThan(0.02);
  filter.control('start');
  expect(filter.add('late')).toBe(decay === 'DECAY 0' ? FULL : NEW);
});
