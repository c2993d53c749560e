import { describe, expect, it, vi } from 'vitest';
import { halfOf, SegmentMap } from '../../server/tables/segments.js';
import { FilterHarness } from '../support/filter-harness.js';

const TRIALS = 100_000;

/** Five standard deviations of a rate that is measured in `trials`. */
const noise = (rate: number, trials = TRIALS) => 5 * Math.sqrt(rate / trials) + 1 / trials;

/** Measures the false-positive rate, holds it to `bound` and to INFO's estimate, and gives it. */
function expectRateWithin(filter: FilterHarness, bound: number) {
  const measured = filter.falsePositiveRate(TRIALS);
  const estimate = filter.info().estimated_error;
  expect(measured).toBeLessThanOrEqual(bound + noise(bound));
  expect(Math.abs(measured - estimate)).toBeLessThanOrEqual(noise(estimate));
  return measured;
}

describe('WIN', () => {
  it.each([0.1, 0.01, 0.001])('stays under ERROR %f below, at and far above its capacity', (error) => {
    const filter = new FilterHarness(`win CAPACITY 20000 ERROR ${error}`);
    for (const [first, count] of [
      [0, 5_000],
      [5_000, 15_000],
      [20_000, 100_000],
    ]) {
      filter.addRange(first, count);
      expectRateWithin(filter, error);
      expect(filter.info().estimated_error).toBeLessThanOrEqual(error);
    }
  });

  it.each([
    [100, 0.001],
    [1000, 0.01],
  ])('keeps 1,000,000 items and its error rate with CAPACITY %i and ERROR %f', (capacity, error) => {
    const filter = new FilterHarness(`win CAPACITY ${capacity} ERROR ${error}`);
    const accepted = filter.addRange(0, 1_000_000);
    expect(accepted.length).toBeGreaterThanOrEqual(1_000_000 * (1 - error));
    expect(filter.countFound(accepted)).toBe(accepted.length);
    expect(filter.info().items).toBe(accepted.length);
    expectRateWithin(filter, error);
  });

  it('stays under ERROR when a surge follows the steady load that it had shrunk to fit', () => {
    const filter = new FilterHarness('win WINDOW 1s ERROR 0.01');
    for (let step = 0; step < 50; step++) {
      filter.addRange(step * 500, 500);
      filter.wait(100);
    }
    expect(expectRateWithin(filter, 0.01)).toBeGreaterThan(0);
    const accepted = filter.addRange(1e6, 150_000);
    expectRateWithin(filter, 0.01);
    expect(filter.countFound(accepted)).toBe(accepted.length);
  });
});

describe('DBF', () => {
  it.each(['', ' SHARDS 7'])('nears ERROR only with both generations at CAPACITY%s', (shards) => {
    const filter = new FilterHarness(`dbf CAPACITY 50000 ERROR 0.01 DURATION 1s${shards}`);
    filter.addRange(0, 25_000);
    expectRateWithin(filter, 0.001);
    filter.addRange(25_000, 25_000);
    expectRateWithin(filter, 0.005);
    filter.wait(1000);
    filter.addRange(50_000, 50_000);
    expect(expectRateWithin(filter, 0.01)).toBeGreaterThan(0.005);
  });

  it('sized by M errs as a Bloom filter of 2^M bits and 11 hashes', () => {
    const filter = new FilterHarness('dbf M 20');
    filter.addRange(0, 25_000);
    const expected = (1 - Math.exp((-11 * 25_000) / 2 ** 20)) ** 11;
    expect(expectRateWithin(filter, expected)).toBe(0);
    expect(filter.info().estimated_error / expected).toBeCloseTo(1, 1);
  });
});

it('SBF errs at ERROR when at CAPACITY, and far less below it', () => {
  const filter = new FilterHarness('sbf CAPACITY 100000 ERROR 0.01');
  filter.addRange(0, 50_000);
  expectRateWithin(filter, 0.0005);
  filter.addRange(50_000, 50_000);
  expect(expectRateWithin(filter, 0.01)).toBeGreaterThan(0.008);
});

it('HOT counts a stranger at most as often as DEMOTEAT, when new items come once each', () => {
  const filter = new FilterHarness('hot WIDTH 20 DEMOTEAT 0.01');
  filter.addRange(0, 5_000);
  expectRateWithin(filter, 0.005);
  filter.addRange(5_000, 5_500);
  expect(expectRateWithin(filter, 0.01)).toBeGreaterThan(0.008);
});

it.each([
  ['dbf M 28 SHARDS 3', 9],
  ['sbf BITS 200000000 HASHES 2', 2],
  ['hot WIDTH 28 DEPTH 1', 1],
])('%s estimates its fill from a sample of its many segments', (description, hashes) => {
  const filter = new FilterHarness(description);
  filter.addRange(0, 200_000);
  const { segments, estimated_error: error, bits = 2 ** 28 } = filter.info();
  expect(segments).toBeGreaterThan(512);
  expect(error ** (1 / hashes) / (1 - Math.exp((-hashes * 200_000) / bits))).toBeCloseTo(1, 1);
});

it('samples many segments by their share of the digests, and not by their number', () => {
  const segments = new SegmentMap({ shards: 3, depth: 7 }, (place) => ({ place }));
  for (const whole of segments.all.filter(({ place }) => place.shard === 0))
    segments.split(whole, [{ place: halfOf(whole.place, 0) }, { place: halfOf(whole.place, 1) }]);
  const isInFirstShard = vi.fn(({ place }) => Number(place.shard === 0));
  expect(segments.mean(isInFirstShard)).toBeCloseTo(1 / 3, 2);
  expect([segments.size, isInFirstShard.mock.calls.length]).toEqual([512, 256]);
});

it.each(['replay', 'dbf EXACT CAPACITY 100'])('%s makes no mistake in 200,000 items', (description) => {
  const filter = new FilterHarness(description);
  const accepted = filter.addRange(0, 200_000);
  expect(filter.countFound(accepted)).toBe(200_000);
  expect(filter.falsePositiveRate(TRIALS)).toBe(0);
});

it.each([
  ['win CAPACITY 50000 ERROR 0.01', 0.01],
  ['dbf CAPACITY 50000 ERROR 0.02', 0.01],
  ['sbf CAPACITY 50000 ERROR 0.01', 0.01],
  ['sbf MODE stream BYTES 4kb ERROR 0.01', 0.01],
  ['hot WIDTH 20 DEMOTEAT 0.05', 0.05],
  ['replay', 0],
])('%s errs no more for ids that differ in one digit', (description, error) => {
  const filter = new FilterHarness(description);
  for (let n = 0; n < 50_000; n++) filter.add(`user_${n * 2}`);
  const measured = filter.countFound(Array.from({ length: 50_000 }, (_, n) => `user_${n * 2 + 1}`)) / 50_000;
  const estimate = filter.info().estimated_error;
  expect(measured).toBeLessThanOrEqual(error + noise(error, 50_000));
  expect(Math.abs(measured - estimate)).toBeLessThanOrEqual(noise(estimate, 50_000));
});

describe.each(['win', 'dbf', 'sbf'])('%s under 100 secrets', (family) => {
  it.each([
    [1, 0.04],
    [3, 0.1],
    [17, 0.04],
    [100, 0.01],
  ])('finds every item and keeps its error rate with CAPACITY %i and ERROR %f', (capacity, error) => {
    let meanRate = 0;
    for (let seed = 0; seed < 100; seed++) {
      const filter = new FilterHarness(`${family} CAPACITY ${capacity} ERROR ${error}`, { seed });
      const accepted = filter.addRange(0, capacity);
      expect(accepted.length).toBeGreaterThan(capacity / 2);
      expect(filter.countFound(accepted)).toBe(accepted.length);
      meanRate += filter.falsePositiveRate(200) / 100;
    }
    expect(meanRate).toBeLessThanOrEqual(error + noise(error, 20_000));
  });
});
