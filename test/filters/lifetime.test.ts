import { describe, expect, it } from 'vitest';
import { FULL } from '../../server/filters/core/answers.js';
import { FilterHarness, planOf } from '../support/filter-harness.js';

/** Each filter, the last age at which an item must be there, and the first at which it must be gone. */
const LIFETIMES = [
  ['win WINDOW 2s', 2000, 2200],
  ['win WINDOW 2s SHARDS 16', 2000, 2200],
  ['dbf DURATION 2s M 16', 2000, 4000],
  ['dbf DURATION 2s EXACT', 2000, 4000],
  ['replay TTL 2s', 1999, 2000],
] as const;

describe.each(LIFETIMES)('%s', (description, kept, gone) => {
  it('expires items on time with no other traffic, whenever in the period they came', () => {
    for (const offset of [0, 1, 142, 143, 199, 1000, 1999, 2000, 2001, 2 ** 32 - 5]) {
      const filter = new FilterHarness(description);
      filter.wait(offset);
      const items = filter.addRange(0, 50);
      filter.wait(kept);
      expect(filter.countFound(items)).toBe(50);
      filter.wait(gone - kept);
      expect(filter.countFound(items)).toBe(0);
    }
  });

  it('does not let a duplicate extend a life', () => {
    const filter = new FilterHarness(description);
    filter.add('x');
    filter.wait(kept);
    expect(filter.add('x')).toBe(0);
    filter.wait(gone - kept);
    expect(filter.add('x')).toBe(1);
  });

  it('never revives an item after an idle gap of any length', () => {
    for (const gap of [...Array.from({ length: 70 }, (_, n) => gone + n * 71), 2 ** 31, 2 ** 32, 2 ** 32 + 1, 1e12]) {
      const filter = new FilterHarness(description);
      filter.add('x');
      filter.wait(gap);
      expect([filter.add('x'), filter.add('x')]).toEqual([1, 0]);
    }
  });

  it('keeps an item through a flood of others', () => {
    const filter = new FilterHarness(description);
    filter.add('x');
    filter.addRange(0, 50_000);
    expect(filter.add('x')).toBe(0);
  });
});

it.each(['win WINDOW 3650d', 'dbf DURATION 3650d M 16', 'replay TTL 3650d'])('%s lasts ten years', (description) => {
  const filter = new FilterHarness(description);
  filter.add('x');
  filter.wait(3650 * 86_400_000 - 1);
  expect(filter.check('x')).toBe(1);
  filter.wait(3650 * 86_400_000 + 1);
  expect(filter.check('x')).toBe(0);
});

it.each([1, 4])('WIN of %i shards no longer counts the items that a shorter window drops', (shards) => {
  const filter = new FilterHarness(`win WINDOW 100s SHARDS ${shards}`);
  filter.addRange(0, 1000);
  filter.wait(50_000);
  filter.addRange(1000, 300);
  filter.filter.alter(planOf(`win WINDOW 10s SHARDS ${shards}`), filter.now);
  // A save takes the change in without a sweep.
  filter.save();
  expect(filter.filter.describe().items).toBe(300);
});

it('SBF forgets while idle', () => {
  const filter = new FilterHarness('sbf CAPACITY 1000 INTERVAL 1s');
  const items = filter.addRange(0, 1000);
  filter.wait(1e11);
  expect(filter.countFound(items)).toBe(0);
  expect(filter.info().estimated_error).toBe(0);
});

describe('REPLAY at MAXITEMS', () => {
  it('refuses a flood and keeps what it has, until items expire', () => {
    const filter = new FilterHarness('replay MAXITEMS 1000 TTL 1s SHARDS 4');
    filter.add('x');
    const answers = Array.from({ length: 5000 }, (_, item) => filter.add(item));
    expect(answers).toEqual([...new Array(999).fill(1), ...new Array(4001).fill(FULL)]);
    expect(filter.add('x')).toBe(0);
    expect(filter.info()).toMatchObject({ items: 1000, inserted: 1000, duplicates: 1, evicted: 0 });
    filter.wait(1000);
    expect(filter.addRange(5000, 2000)).toHaveLength(1000);
  });

  it('evicts in order of arrival, across segments and within one millisecond', () => {
    const filter = new FilterHarness('replay MAXITEMS 30000 ONFULL evict SHARDS 1');
    const items = filter.addRange(0, 40_000);
    expect(filter.info()).toMatchObject({ items: 30_000, evicted: 10_000 });
    expect(filter.filter.segmentCount).toBeGreaterThan(1);
    expect(filter.countFound(items.slice(10_000))).toBe(30_000);
  });
});

describe('DEL', () => {
  it.each(['win', 'replay'])('in %s releases one item, once', (description) => {
    const filter = new FilterHarness(description);
    for (const item of 'abc') filter.add(item);
    expect([filter.remove('b'), filter.remove('b'), filter.remove('z')]).toEqual([true, false, false]);
    expect(filter.info().items).toBe(2);
    expect([...'abc'].map((item) => filter.add(item))).toEqual([0, 1, 0]);
  });

  it('in WIN forgets no other item, even among many that collide', () => {
    const filter = new FilterHarness('win WINDOW 1s ERROR 0.1');
    const batches: number[][] = [];
    for (let step = 0; step < 40; step++) {
      batches.push(filter.addRange(step * 2000, 2000));
      filter.wait(100);
      for (const item of batches.at(-5)?.splice(0, 600) ?? []) if (!filter.remove(item)) expect.fail(`lost ${item}`);
      const live = batches.slice(-10).flat();
      expect(filter.countFound(live)).toBe(live.length);
    }
    expect(filter.info().duplicates).toBeGreaterThan(100);
  });

  it('in WIN leaves a working filter when it takes every item added since an overload', () => {
    let overloads = 0;
    for (let error = 0.001; error < 0.016; error *= 1.09) {
      const filter = new FilterHarness(`win WINDOW 1s ERROR ${error} CAPACITY 10000`);
      const items: number[] = [];
      for (let first = 0; first < 15_000 && !filter.hasDrainingTable(); first += 250) {
        items.push(...filter.addRange(first, 250));
      }
      if (!filter.hasDrainingTable()) continue;
      overloads++;
      for (const item of items.splice(-250)) filter.remove(item);
      filter.wait(200);
      items.push(...filter.addRange(1e6, 100));
      expect(filter.countFound(items)).toBe(items.length);
    }
    expect(overloads).toBeGreaterThan(1);
  });
});

it.each(['win', 'dbf M 16', 'dbf EXACT ENTRYBYTES 8', 'sbf CAPACITY 1000', 'sbf MODE stream', 'replay', 'hot'])(
  '%s, once emptied, is as it was when new',
  (description) => {
    const filter = new FilterHarness(description);
    const [info, used] = [filter.info(), filter.budget.used];
    const items = filter.addRange(0, 500);
    filter.add(0);
    filter.filter = filter.filter.emptied(filter.now);
    expect(filter.countFound(items)).toBe(0);
    expect([filter.info(), filter.budget.used]).toEqual([info, used]);
  },
);

it.each(['dbf', 'sbf'])('%s stays stopped when emptied', (description) => {
  const filter = new FilterHarness(description);
  filter.control('stop');
  expect(filter.filter.emptied(filter.now).info(filter.now).decaying).toBe(0);
});
