import { expect, it } from 'vitest';
import { HashBatch } from '../../server/kernel/hash-batch.js';
import { KERNEL_VIEW, kernel } from '../../server/kernel/kernel.js';
import { AREA_BYTES } from '../../server/kernel/layout.js';
import { SipHash } from '../../server/kernel/siphash.js';
import { bytesOf, Slabs } from '../../server/memory/slabs.js';
import { extract, insertAll, kernelKeys, kernelStamps } from '../../server/tables/cuckoo/packing.js';
import { resized } from '../../server/tables/cuckoo/rebuild.js';
import { Table } from '../../server/tables/cuckoo/table.js';
import { StateWriter } from '../../server/tables/state.js';
import { Random } from '../support/random.js';

const slabs = new Slabs();

it('is in use, so that these tests compare two things', () => {
  expect(kernel).not.toBeNull();
});

it.each([
  ['the kernel', KERNEL_VIEW, AREA_BYTES],
  ['a request that the kernel can copy', new DataView(new ArrayBuffer(AREA_BYTES + 5), 5), AREA_BYTES],
  ['a request that it cannot', new DataView(new ArrayBuffer(AREA_BYTES + 1)), AREA_BYTES + 1],
])('hashes a batch that lies in %s as it would each item alone', (_place, view, span) => {
  const [random, batch, digests] = [new Random(1), new HashBatch(), new Int32Array(256)];
  bytesOf(view).set(random.bytes(span));
  for (let round = 0; round < 300; round++) {
    const [count, to] = [1 + random.below(64), random.below(64)];
    // Neighbours often have as many whole words and different lengths, and the last ends where the view does.
    const [least, spread] = [random.pick([0, 8, 32, 250]), random.pick([1, 8, 20])];
    const expected = Array.from({ length: count }, (_item, item) => {
      const length = least + random.below(spread);
      const start = item === count - 1 ? span - length : item * 1000;
      const hasher = new SipHash(random.bytes(16));
      batch.push(hasher, start, start + length);
      hasher.hashInHalves(view, start, start + length);
      return [hasher.lo, hasher.hi];
    });
    batch.finish(view, digests.fill(7), to);
    const untouched = (pairs) => Array(pairs * 2).fill(7);
    expect([...digests]).toEqual([...untouched(to), ...expected.flat(), ...untouched(128 - to - count)]);
  }
});

function filledTable(random, buckets, precision, load) {
  const table = new Table(buckets, precision, slabs);
  for (let entry = 0; entry < buckets * 8 * load; entry++) {
    table.insert(table.find(random.below(2 ** 32) | 0, random.below(2 ** 20)), 1 + random.below(15));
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
      packed.save(new StateWriter());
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
