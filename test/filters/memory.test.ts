import { describe, expect, it } from 'vitest';
import { OUT_OF_MEMORY } from '../../server/filters/core/answers.js';
import { SEGMENT_OVERHEAD } from '../../server/memory/budget.js';
import { FilterHarness } from '../support/filter-harness.js';

/** Adds `perTenth` new items in each tenth of a second, and gives the most memory that each second used. */
function runTraffic(filter: FilterHarness, seconds: number, perTenth: number) {
  return Array.from({ length: seconds }, () => {
    let peak = 0;
    for (let tenth = 0; tenth < 10; tenth++) {
      filter.addRange(filter.clock.monotonic() * 1000, perTenth);
      peak = Math.max(peak, filter.budget.used);
      filter.wait(100);
      filter.filter.sweep(filter.now);
    }
    return peak;
  });
}

describe.each(['win WINDOW 1s', 'dbf DURATION 1s EXACT', 'replay TTL 1s'])('%s', (description) => {
  it('uses flat memory for 50 periods of steady traffic, then gives it all back', () => {
    const filter = new FilterHarness(description);
    const base = filter.budget.used;
    const peaks = runTraffic(filter, 50, 400);
    expect(peaks[4]).toBeGreaterThan(base * 5);
    expect(Math.max(...peaks.slice(5))).toBeLessThanOrEqual(peaks[4] * 1.05);
    runTraffic(filter, 2, 0);
    expect(filter.budget.used).toBe(base);
  });

  it('shrinks when traffic falls, and keeps only its empty segments when it stops', () => {
    const filter = new FilterHarness(description);
    const base = filter.budget.used;
    const busy = runTraffic(filter, 2, 5000)[1];
    expect(runTraffic(filter, 5, 100)[4]).toBeLessThan(busy / 10);
    runTraffic(filter, 2, 0);
    expect(filter.filter.segmentCount).toBeGreaterThan(1);
    expect(filter.budget.used).toBe(base + (filter.filter.segmentCount - 1) * SEGMENT_OVERHEAD);
  });

  it('stays within any budget; a refusal changes nothing, loses nothing and ends with expiry', () => {
    for (let headroom = 1000; headroom < 600_000; headroom = Math.ceil(headroom * 1.9)) {
      const filter = new FilterHarness(description, { headroom });
      let refused = 0;
      while (filter.add(refused) !== OUT_OF_MEMORY) refused++;
      const before = JSON.stringify([filter.info(), filter.save().segments.map(({ numbers }) => numbers)]);
      expect(filter.add(refused)).toBe(OUT_OF_MEMORY);
      expect(JSON.stringify([filter.info(), filter.save().segments.map(({ numbers }) => numbers)])).toBe(before);
      expect(filter.budget.used).toBeLessThanOrEqual(filter.budget.limit);
      expect(filter.addRange(0, refused + 1)).toEqual([]);
      expect(filter.info().duplicates).toBeGreaterThanOrEqual(refused);
      filter.wait(2000);
      filter.filter.sweep(filter.now);
      expect(filter.add(refused)).toBe(1);
    }
  });

  it('does not pass a budget that is too small for its first table, even by a byte', () => {
    for (let headroom = 0; headroom < 1000; headroom++) {
      const filter = new FilterHarness(description, { headroom });
      filter.add('x');
      expect(filter.budget.used).toBeLessThanOrEqual(filter.budget.limit);
    }
  });
});

it('WIN holds CAPACITY items in the memory that it planned, and frees it if no traffic comes', () => {
  const [used, unused] = [1, 2].map(() => new FilterHarness('win WINDOW 1s CAPACITY 100000', { headroom: 0 }));
  expect(used.addRange(0, 100_000).length).toBeGreaterThan(99_995);
  unused.wait(1100);
  expect(unused.info().memory_bytes).toBeLessThan(used.info().memory_bytes / 50);
});

it.each([
  'dbf',
  'dbf CAPACITY 23456 SHARDS 3',
  'sbf',
  'sbf MODE stream',
  'sbf MODE stream BYTES 100001 CELLBITS 3 ERROR 0.1 SHARDS 7',
  'hot',
  'hot WIDTH 4',
])('%s takes the memory that it planned, and no more within its size', (description) => {
  const filter = new FilterHarness(description, { headroom: 0 });
  const { used, limit } = filter.budget;
  expect(used).toBeLessThanOrEqual(limit);
  expect(used).toBeGreaterThan(limit * 0.99);
  filter.addRange(0, 20_000);
  expect(filter.info().memory_bytes).toBe(used);
});
