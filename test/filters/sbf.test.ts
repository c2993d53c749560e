import { describe, expect, it } from 'vitest';
import { FilterHarness } from '../support/filter-harness.js';
import { Random } from '../support/random.js';

describe('MODE time', () => {
  it('has the documented size by default', () => {
    expect(new FilterHarness('sbf').info()).toMatchObject({ bits: 9_585_088, hashes: 7, interval_ms: 60_000 });
  });

  it('finds about 567,700 duplicates in 1,000,000 names drawn from 500,000', () => {
    const filter = new FilterHarness('sbf');
    const random = new Random(7);
    for (let n = 0; n < 1_000_000; n++) filter.add(random.below(500_000));
    const info = filter.info();
    expect(Math.abs(info.duplicates - 567_700)).toBeLessThan(1200);
    expect(info.estimated_error / 0.000107).toBeCloseTo(1, 1);
  });

  it.each([
    ['CAPACITY 100000', 0.01, 7, [1, 5, 10, 30, 60]],
    ['BITS 1000000 HASHES 2', 0.3, 2, [1, 2, 5]],
    ['BITS 2000000 HASHES 1', 0.9, 1, [1, 2]],
  ])('with %s and DECAY %f keeps (1 - DECAY)^(k t) of its items', (size, decay, hashes, times) => {
    const filter = new FilterHarness(`sbf ${size} DECAY ${decay}`);
    const items = filter.addRange(0, 20_000);
    filter.wait(59_999);
    expect(filter.countFound(items)).toBe(items.length);
    filter.wait(1);
    times.forEach((intervals, index) => {
      filter.wait((intervals - (times[index - 1] ?? 1)) * 60_000);
      const survival = (1 - decay) ** (hashes * intervals);
      expect(Math.abs(filter.countFound(items) / items.length - survival)).toBeLessThan(0.04 * Math.sqrt(survival));
    });
  });

  it('keeps everything at DECAY 0, however long it idles', () => {
    const filter = new FilterHarness('sbf CAPACITY 1000 DECAY 0 INTERVAL 1ms');
    const items = filter.addRange(0, 1000);
    filter.wait(1e11);
    expect(filter.countFound(items)).toBe(items.length);
  });

  it('decays only on command while stopped', () => {
    const filter = new FilterHarness('sbf CAPACITY 100000 DECAY 0.1');
    const items = filter.addRange(0, 20_000);
    filter.control('stop');
    filter.wait(1e9);
    expect(filter.countFound(items)).toBe(items.length);
    filter.control('step');
    expect(filter.countFound(items) / items.length).toBeCloseTo(0.9 ** 7, 1);
    expect(filter.info().decaying).toBe(0);
  });

  it('works with a tiny capacity and a huge error', () => {
    const filter = new FilterHarness('sbf CAPACITY 3 ERROR 0.99');
    expect([filter.add('a'), filter.add('a'), filter.check('a')]).toEqual([1, 0, 1]);
  });
});

describe('MODE stream', () => {
  it('takes the fewest decrements that meet ERROR by default', () => {
    const info = new FilterHarness('sbf MODE stream').info();
    expect(info).toMatchObject({ cells: 2 ** 23, hashes: 5, decrements: 15 });
    expect(info.stable_point).toBeCloseTo(0.75, 5);
  });

  it.each([
    ['BYTES 16kb ERROR 0.01', 0.01],
    ['BYTES 16kb ERROR 0.05 CELLBITS 3', 0.05],
    ['BYTES 2kb ERROR 0.1 CELLBITS 2 HASHES 4', 0.1],
  ])('with %s settles at its stable point and stays there', (options, error) => {
    const filter = new FilterHarness(`sbf MODE stream ${options}`);
    for (const first of [0, 80_000]) {
      filter.addRange(first, 80_000);
      const info = filter.info();
      expect(Math.abs(1 - info.estimated_error ** (1 / info.hashes) - info.stable_point)).toBeLessThan(0.015);
      const measured = filter.falsePositiveRate(50_000);
      expect(measured).toBeLessThan(error * 1.2);
      expect(measured).toBeGreaterThan(error * 0.6);
    }
  });

  // docs/filters.md gives two points of this curve; MISS_CURVE=1 prints it.
  it('misses more repeats the more adds lie between them', () => {
    const filter = new FilterHarness('sbf MODE stream');
    const sample = 2000;
    let added = 2_000_000;
    filter.addRange(0, added);
    const middle = added + sample / 2;
    const items = Array.from({ length: sample }, (_, n) => added + n);
    for (const between of [1000, 10_000, 30_000, 100_000, 300_000]) {
      filter.addRange(added, middle + between - added);
      added = middle + between;
      const missed = 1 - filter.countFound(items) / sample;
      if (process.env.MISS_CURVE) console.log(`${between} adds: ${(missed * 100).toFixed(1)}% missed`);
      // One cell is a two-state chain: 15 chances an add to be cleared, and 5 to be set again.
      const expected = 1 - (0.25 + 0.75 * Math.exp((-20 * between) / 2 ** 23)) ** 5;
      expect(Math.abs(missed - expected)).toBeLessThan(5 * Math.sqrt((expected * (1 - expected)) / sample));
    }
  });

  it('renews an item each time that it is repeated', () => {
    const filter = new FilterHarness('sbf MODE stream BYTES 16kb');
    filter.add('once');
    for (let round = 0; round < 500; round++) {
      filter.addRange(round * 100, 100);
      filter.add('often');
    }
    expect([filter.check('once'), filter.check('often')]).toEqual([0, 1]);
  });

  it('has no clock to wait for or to control', () => {
    const filter = new FilterHarness('sbf MODE stream');
    filter.add('x');
    filter.wait(1e11);
    expect(filter.check('x')).toBe(1);
    expect(() => filter.control('step')).toThrow(/MODE stream/);
  });
});

it.each(['ERROR 0.001', 'ERROR 0.05', 'ERROR 0.01 CELLBITS 3', 'ERROR 0.01 HASHES 1'])(
  'keeps to %s at the least BYTES that stream mode takes',
  (options) => {
    const describe = (bytes) => `sbf MODE stream ${options} BYTES ${bytes}`;
    expect(() => new FilterHarness(describe(8))).toThrow(/raise .*BYTES/);
    let filter = null;
    for (let bytes = 9; filter === null; bytes++) {
      try {
        filter = new FilterHarness(describe(bytes));
      } catch {}
    }
    const adds = 1_000_000;
    let seen = 0;
    for (let item = 0; item < adds; item++) seen += 1 - filter.add(item);
    expect(seen / adds).toBeLessThan(filter.filter.plan.options.error * 1.05);
  },
);
