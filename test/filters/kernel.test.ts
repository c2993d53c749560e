import { expect, it } from 'vitest';
import { slotOf } from '../../protocol/slots.js';
import { boundsInPlace, hashBatch, hashUnderSecrets, setSecret } from '../../server/filters/core/batch-hashing.js';
import { SipHash, viewOf } from '../../server/filters/core/siphash.js';
import { bytesOf, Slabs } from '../../server/filters/core/slabs.js';
import { AREA_BYTES, KERNEL_VIEW, kernel, reserveWords } from '../../server/filters/kernel/kernel.js';
import { extract, insertAll, kernelKeys, kernelStamps } from '../../server/filters/win/packing.js';
import { resized } from '../../server/filters/win/rebuild.js';
import * as spots from '../../server/filters/win/spots.js';
import { Table } from '../../server/filters/win/table.js';
import { NameBatch } from '../../server/keyspace/markers/names.js';
import { Random } from '../support/random.js';

const digests = reserveWords(256);
const slabs = new Slabs();

it('is in use, so that these tests compare two things', () => {
  expect(kernel).not.toBeNull();
});

it('gives each name of a batch the hash slot that it has alone, with or without a tag', () => {
  const [random, batch] = [new Random(5), new NameBatch()];
  for (let round = 0; round < 300; round++) {
    const area = random.bytes(2000);
    for (let braces = random.pick([0, 50, 600]); braces > 0; braces--)
      area[random.below(2000)] = random.pick([123, 125]);
    bytesOf(KERNEL_VIEW).set(area);
    const starts = Array.from({ length: 1 + random.below(64) }, () => random.below(1900));
    const pairs = starts.map((start) => [start, start + random.below(random.pick([9, 100]))]);
    batch.assign(KERNEL_VIEW, Int32Array.from(pairs.flat()), pairs.length);
    expect(batch.names.slice(0, pairs.length).map(({ slot }) => slot)).toEqual(
      pairs.map(([start, end]) => slotOf(KERNEL_VIEW, start, end)),
    );
  }
});

it.each(['the kernel', 'elsewhere'])('hashes a batch that lies in %s as it would each item alone', (place) => {
  const random = new Random(1);
  const view = place === 'the kernel' ? KERNEL_VIEW : new DataView(new ArrayBuffer(AREA_BYTES));
  bytesOf(view).set(random.bytes(AREA_BYTES));
  for (let round = 0; round < 300; round++) {
    const [count, first, to] = [1 + random.below(64), random.below(5), random.below(64)];
    // Neighbours often have as many whole words and different lengths, and some end where the area does.
    const [least, spread] = [random.pick([0, 8, 32, 250]), random.pick([1, 8, 20])];
    const items = Array.from({ length: first + count }, () => {
      const length = least + random.below(spread);
      const start = random.pick([random.below(AREA_BYTES - length), AREA_BYTES - length]);
      return { start, end: start + length, secret: random.bytes(16) };
    });
    const bounds = round % 2 === 0 ? boundsInPlace : new Int32Array(items.length * 2);
    bounds.set(items.flatMap(({ start, end }) => [start, end]));
    const expected = (secretOf) =>
      items.slice(first).flatMap((item) => {
        const hasher = new SipHash(secretOf(item));
        hasher.hashInHalves(view, item.start, item.end);
        return [hasher.lo, hasher.hi];
      });
    digests.fill(7);
    hashBatch(new SipHash(items[0].secret), view, bounds, first, count, digests, to);
    const untouched = (pairs) => Array(pairs * 2).fill(7);
    expect([...digests]).toEqual([
      ...untouched(to),
      ...expected(() => items[0].secret),
      ...untouched(128 - to - count),
    ]);
    for (const [item, { secret }] of items.slice(first).entries()) setSecret(item, viewOf(secret), 0);
    hashUnderSecrets(view, bounds, first, count, digests);
    expect([...digests.subarray(0, count * 2)]).toEqual(expected(({ secret }) => secret));
  }
});

it.each([AREA_BYTES - 1, AREA_BYTES, AREA_BYTES + 1, 3000])(
  'hashes items that follow each other through %i bytes of a large request',
  (span) => {
    const random = new Random(span);
    const view = new DataView(new Uint8Array(random.bytes(AREA_BYTES * 3)).buffer, 5);
    const hasher = new SipHash(random.bytes(16));
    for (const count of [3, 4, 5, 63, 64]) {
      const start = random.below(AREA_BYTES);
      const inner = Array.from({ length: count * 2 - 2 }, () => start + random.below(span)).sort((a, b) => a - b);
      const bounds = Int32Array.of(0, 0, start, ...inner, start + span);
      hashBatch(hasher, view, bounds, 1, count, digests, 0);
      const expected = Array.from({ length: count }, (_, item) => {
        hasher.hashInHalves(view, bounds[item * 2 + 2], bounds[item * 2 + 3]);
        return [hasher.lo, hasher.hi];
      });
      expect([...digests.subarray(0, count * 2)]).toEqual(expected.flat());
    }
  },
);

it("refuses digests that are not in the kernel's memory, or do not fit", () => {
  const hashInto = (target, to) => () =>
    hashBatch(new SipHash(new Uint8Array(16)), KERNEL_VIEW, new Int32Array(4), 0, 2, target, to);
  expect(hashInto(new Int32Array(4), 0)).toThrow("kernel's memory");
  expect(hashInto(digests, 127)).toThrow("kernel's memory");
});

it.each([
  ['in place', boundsInPlace],
  ['elsewhere', new Int32Array(130)],
])('refuses more items than a batch has secret keys for, with their bounds %s', (_place, bounds) => {
  expect(() => hashUnderSecrets(KERNEL_VIEW, bounds.fill(0), 0, 65, digests)).toThrow('a batch must fit');
});

it('locates a key as JavaScript does, in a table of any size and precision', () => {
  const random = new Random(2);
  const { firstBuckets, secondBuckets, tags, restLows, restHighs, strides, LONE_ITEM } = spots;
  const spotOf = (item) =>
    [firstBuckets, secondBuckets, tags, restLows, restHighs, strides].map((column) => column[item]);
  const sizes = [1, 2, 3, 255, 256, 257, 2 ** 22 - 1, 2 ** 22];
  const tables = Array.from({ length: 300 }, (_table, n) => {
    return new Table(sizes[n] ?? 1 + random.below(2 ** random.below(14)), n < 8 ? 52 : n % 53, slabs);
  });
  for (let round = 0; round < 600; round++) {
    const batch = Array.from({ length: 1 + random.below(64) }, () => ({
      table: random.pick(tables),
      key: random.pick([
        [0, 0],
        [-1, 2 ** 20 - 1],
        ...Array(8).fill([random.below(2 ** 32) | 0, random.below(2 ** 20)]),
      ]),
    }));
    for (const [item, { table, key }] of batch.entries()) table.note(item, ...key);
    spots.locateNoted(batch.length);
    const expected = batch.map(({ table, key }) => table.locate(LONE_ITEM, ...key) ?? spotOf(LONE_ITEM));
    expect(batch.map((_item, item) => spotOf(item)).join(' ')).toBe(expected.join(' '));
  }
});

function filledTable(random, buckets, precision, load) {
  const table = new Table(buckets, precision, slabs);
  for (let entry = 0; entry < buckets * 8 * load; entry++) {
    table.seek(random.below(2 ** 32) | 0, random.below(2 ** 20));
    table.insert(1 + random.below(15));
  }
  // Expiry leaves gaps among a bucket's slots, with the old bits still in them.
  table.expire(3);
  return table;
}

it('unpacks and packs a table to the same bytes as JavaScript does, at any load', () => {
  const random = new Random(3);
  const plain = [new Float64Array(kernelKeys.length), new Uint8Array(kernelKeys.length)];
  const outcomes = new Set();
  for (let round = 0; round < 400; round++) {
    const [buckets, precision] = [1 + random.below(2 ** random.below(11)), 14 + (round % 39)];
    const table = filledTable(random, buckets, precision, random.pick([0.1, 0.9]));
    const newPrecision = precision - random.below(2);
    const load = random.pick([0.4, 0.9, 0.97, 1.1]);
    const [byKernel, byJavaScript] = [[kernelKeys, kernelStamps], plain].map(([keys, stamps]) => {
      const lower = extract(table, keys, stamps, 2 ** newPrecision);
      const entries = [keys, stamps].map((array) => array.subarray(0, table.count).join());
      const packed = new Table(Math.max(1, Math.round(lower / 8 / load)), newPrecision, slabs);
      const fits = insertAll(packed, keys, stamps, 0, lower);
      return { lower, entries, fits, count: packed.count, bytes: Buffer.from(bytesOf(packed.view)).toString('hex') };
    });
    expect(byKernel).toEqual(byJavaScript);
    outcomes.add(byKernel.fits);
  }
  expect(outcomes.size).toBe(2);
});

it.each([
  [3000, 12_000],
  [12_000, 3000],
  [6500, 7000],
])('keeps every entry of a table that is too large for the kernel (%i buckets to %i)', (buckets, newBuckets) => {
  const table = filledTable(new Random(4), buckets, 52, (0.9 * Math.min(buckets, newBuckets)) / buckets);
  const entriesOf = (from) => {
    const [keys, stamps] = [new Float64Array(from.count), new Uint8Array(from.count)];
    extract(from, keys, stamps, from.keyRange);
    return Array.from(keys, (key, entry) => `${key} ${stamps[entry]}`).sort();
  };
  const before = entriesOf(table).join();
  expect(entriesOf(resized(table, newBuckets, 52)).join()).toBe(before);
});
