import { describe, expect, it } from 'vitest';
import { CommandError } from '../../protocol/errors.js';
import { FAMILY_NAMES, FAMILY_OPTIONS } from '../../protocol/families.js';
import { planFilter } from '../../server/plans.js';
import { FilterHarness, planOf } from '../support/filter-harness.js';

it.each([
  ['win', { window_ms: 600_000, error: 1e-9, items: 0 }],
  ['dbf', { duration_ms: 600_000, m: 23, bits: 2 ** 23, hashes: 11, exact: 0, decaying: 1 }],
  ['dbf M 24', { hashes: 10 }],
  ['dbf M 26', { hashes: 10 }],
  ['dbf M 27', { hashes: 9 }],
  ['dbf CAPACITY 1000', { capacity: 1000, error: 1e-6 }],
  ['sbf', { mode: 'time', capacity: 1e6, error: 0.01, decay: 0.01, decaying: 1 }],
  ['sbf CAPACITY 1 ERROR 1e-9', { bits: 64, hashes: 44 }],
  ['dbf EXACT ENTRYBYTES 8 CAPACITY 1e6', { exact: 1, entrybytes: 8 }],
  ['sbf BITS 65', { bits: 128, hashes: 7 }],
  ['sbf MODE stream', { bytes: 2 ** 20, error: 0.001, cellbits: 1 }],
  ['replay', { ttl_ms: 600_000, onfull: 'error', items: 0, evicted: 0 }],
  ['hot', { width: 20, depth: 3, demoteat: 0.01, demotions: 0 }],
])('%s reports its resolved options, which plan the same filter again', (description, fields) => {
  const filter = new FilterHarness(description);
  const { family, options, bytes } = filter.filter.plan;
  const common = { type: family, inserted: 0, duplicates: 0, estimated_error: 0, partitions: 1 };
  expect(filter.info()).toMatchObject({ ...common, ...fields });
  expect(planFilter(family, options)).toMatchObject({ options, bytes });
});

function isRefused(description: string) {
  try {
    planOf(description);
    return false;
  } catch (error) {
    if (error instanceof CommandError) return true;
    throw error;
  }
}

describe('absurd options', () => {
  it.each(FAMILY_NAMES)('of %s are refused by name', (family) => {
    for (const [name, spec] of Object.entries(FAMILY_OPTIONS[family])) {
      const values = [-1, 1e18, Number.NaN, Number.POSITIVE_INFINITY, '', ...(name === 'decay' ? [] : [0])];
      if (name === 'error' || name === 'demoteat') values.push(1, 2);
      if (spec.kind !== 'rate') values.push(1.5);
      for (const value of values) {
        expect(() => planFilter(family, { [name]: value })).toThrow(`${name.toUpperCase()} must be`);
      }
    }
  });

  it.each([
    ['dbf M 20 CAPACITY 10', /^M .*CAPACITY/],
    ['dbf ERROR 0.01', /^ERROR .*CAPACITY/],
    ['dbf EXACT M 20', /^M .*EXACT/],
    ['dbf CAPACITY 1e11', /^CAPACITY .*at most/],
    ['sbf CAPACITY 1e11', /^CAPACITY .*at most/],
    ['sbf BITS 64 CAPACITY 10', /^CAPACITY .*BITS/],
    ['sbf BITS 64 HASHES 7 CAPACITY 1e6 ERROR 0.01', /^CAPACITY .*BITS/],
    ['sbf HASHES 3', /^HASHES .*BITS/],
    ['sbf BYTES 1mb', /^BYTES .*MODE stream/],
    ['sbf MODE stream DECAY 0.1', /^DECAY .*MODE time/],
    ['sbf MODE stream HASHES 1 ERROR 1e-9', /^ERROR .*decrements/],
    ['sbf MODE stream BYTES 8 CELLBITS 8 HASHES 8', /BYTES/],
    ['hot WIDTH 36 DEPTH 32', /^WIDTH .*at most/],
  ])('%s is refused before anything is allocated', (description, message) => {
    expect(() => planOf(description)).toThrow(message);
  });

  it.each([
    ['hot WIDTH 36 DEPTH 8', 'hot WIDTH 36 DEPTH 9'],
    [`sbf BITS ${2 ** 39}`, `sbf BITS ${2 ** 39 + 1}`],
    ['sbf MODE stream BYTES 64gb', `sbf MODE stream BYTES ${2 ** 36 + 1}`],
    ['sbf CAPACITY 57.3e9', 'sbf CAPACITY 57.4e9'],
    ['dbf CAPACITY 9e9', 'dbf CAPACITY 9.1e9'],
  ])('%s is planned at the cap of 64 GiB, and %s is refused', (largest, tooLarge) => {
    expect(planOf(largest).bytes / 2 ** 36).toBeCloseTo(1, 1);
    expect(() => planOf(tooLarge)).toThrow(/64 GiB|to 549755813888/);
  });

  it.each(FAMILY_NAMES)('of %s at the ends of their ranges work, or are refused when planned', (family) => {
    let worked = 0;
    for (const mode of { dbf: ['', ' EXACT', ' CAPACITY 9'], sbf: ['', ' MODE stream', ' BITS 1'] }[family] ?? ['']) {
      for (const [name, spec] of Object.entries(FAMILY_OPTIONS[family])) {
        for (const value of 'min' in spec ? [spec.min, spec.max] : []) {
          const description = `${family}${mode} ${name} ${value}${spec.kind === 'duration' ? 'ms' : ''}`;
          if (isRefused(description)) continue;
          const filter = new FilterHarness(description);
          const { options } = filter.filter.plan;
          expect(planFilter(family, options).options).toEqual(options);
          expect(filter.add('x'), description).toBe(1);
          // A demotion may follow HOT's very first touch.
          if (!filter.info().demotions) expect(filter.check('x'), description).toBe(1);
          worked++;
        }
      }
    }
    expect(worked).toBeGreaterThanOrEqual(8);
  });
});

it.each(['dbf M 33', 'sbf BITS 1e10', 'sbf MODE stream BYTES 1gb', 'hot WIDTH 33 DEPTH 1'])(
  '%s spreads items evenly over more than 2^32 bits',
  (description) => {
    const filter = new FilterHarness(description);
    const items = filter.addRange(0, 800);
    expect(filter.countFound(items)).toBe(800);
    expect(filter.falsePositiveRate(20_000)).toBe(0);

    const bySegment = [0, 0, 0, 0];
    const withinSegment = [0, 0, 0, 0];
    let index = 0;
    for (const { arrays } of filter.filter.saveSegments()) {
      const quarter = Math.floor((index++ * 4) / filter.filter.segmentCount);
      for (const array of arrays) {
        for (let at = 0; at < array.length; at++) {
          if (array[at] === 0) continue;
          bySegment[quarter]++;
          withinSegment[Math.floor((at * 4) / array.length)]++;
        }
      }
    }
    for (const counts of [bySegment, withinSegment])
      expect(Math.min(...counts) / Math.max(...counts)).toBeGreaterThan(0.6);
  },
);
