/** Takes all the entries out of a table as keys and stamps, and puts such entries into a new table. */

import { KERNEL_VIEW, kernel, type TableCopy } from '../../kernel/kernel.js';
import { BUCKET_SUMS, TABLE, TABLE_BYTES, TABLE_ENTRIES, TABLE_KEYS, TABLE_STAMPS } from '../../kernel/layout.js';
import { bytesOf, fillFrom } from '../../memory/slabs.js';
import { lowestBit } from '../bits.js';
import { field, HEADER, HIGH_UNIT, keyOf, LOW_BITS, otherBucket, RESTS, TAGS, zeroNibbles } from './bucket.js';
import { STAMPS, type Table } from './table.js';

/** An entry goes to its home bucket, with no look at the other one, until this many slots there are filled. */
const SLOTS_FILLED_AT_HOME = 6;

/**
 * By stamp: the entries that `appendAll` has added and that the table does not count yet.
 */
const uncounted = new Int32Array(STAMPS + 1);

const bucketSums = new Int32Array(KERNEL_VIEW.buffer, BUCKET_SUMS, 256);

/** Entries that are unpacked into these are dealt with by the kernel, if their table fits it. */
export const kernelKeys = new Float64Array(KERNEL_VIEW.buffer, TABLE_KEYS, TABLE_ENTRIES);
export const kernelStamps = new Uint8Array(KERNEL_VIEW.buffer, TABLE_STAMPS, TABLE_ENTRIES);

function fitsKernel(table: Table, keys: Float64Array): boolean {
  return keys === kernelKeys && table.view.byteLength <= TABLE_BYTES;
}

function describeCopy({ buckets, restBits, keysPerBucket }: Table): TableCopy {
  for (let tag = 0; tag < 256; tag++) bucketSums[tag] = otherBucket(0, tag, buckets);
  return [
    TABLE,
    bucketSums.byteOffset,
    buckets,
    restBits,
    keysPerBucket,
    kernelKeys.byteOffset,
    kernelStamps.byteOffset,
  ];
}

function kernelCopyOf(table: Table): Uint8Array {
  return new Uint8Array(KERNEL_VIEW.buffer, TABLE, table.view.byteLength);
}

/**
 * Writes every entry to `keys` and `stamps`. Those with keys below `middle` go first, and it gives their number. The others
 * go last, with `middle` taken from their keys.
 */
export function extract(table: Table, keys: Float64Array, stamps: Uint8Array, middle: number): number {
  if (kernel === null || !fitsKernel(table, keys)) return extractInPlace(table, keys, stamps, middle);
  fillFrom(kernelCopyOf(table), bytesOf(table.view));
  return kernel.extractEntries(...describeCopy(table), table.count, table.keyRange, middle);
}

function extractInPlace(table: Table, keys: Float64Array, stamps: Uint8Array, middle: number): number {
  const { view, buckets, restBits, lowMask, highMask, stride } = table;
  const scale = 1 / middle;
  let lower = 0;
  let upper = table.count - 1;
  for (let bucket = 0; bucket < buckets; bucket++) {
    const offset = (HEADER + Math.imul(bucket, stride)) | 0;
    const rests = (offset + RESTS) | 0;
    const word = view.getInt32(offset, true);
    for (let used = zeroNibbles(word) ^ 0x88888888; used !== 0; used &= used - 1) {
      const slot = lowestBit(used) >>> 2;
      const bit = Math.imul(slot, restBits);
      const restHigh = highMask === 0 ? 0 : field(view, rests, (bit + LOW_BITS) | 0, highMask);
      const key = keyOf(
        table,
        bucket,
        view.getUint8((offset + TAGS + slot) | 0),
        field(view, rests, bit, lowMask),
        restHigh,
      );
      // A branch on the half would often be mispredicted.
      const half = (key * scale) | 0;
      const to = lower ^ ((lower ^ upper) & (0 - half));
      keys[to] = key - half * middle;
      stamps[to] = (word >>> (slot << 2)) & 15;
      lower = (lower + 1 - half) | 0;
      upper = (upper - half) | 0;
    }
  }
  return lower;
}

/**
 * Adds entries to a table from which none has been removed. If one does not fit, it stops there, has lost an entry, and
 * gives false.
 */
export function insertAll(table: Table, keys: Float64Array, stamps: Uint8Array, start: number, end: number): boolean {
  let next = start;
  if (kernel !== null && table.count === 0 && fitsKernel(table, keys)) {
    const copy = kernelCopyOf(table).fill(0);
    next = kernel.appendEntries(...describeCopy(table), start, end);
    fillFrom(table.view, copy);
    table.count = next - start;
  }
  return next === end || insertInPlace(table, keys, stamps, next, end);
}

function insertInPlace(table: Table, keys: Float64Array, stamps: Uint8Array, start: number, end: number): boolean {
  uncounted.fill(0);
  let next = appendAll(table, keys, stamps, start, end);
  while (next < end && table.insert(table.spotOf(keys[next]), stamps[next]))
    next = appendAll(table, keys, stamps, next + 1, end);
  for (let stamp = 1; stamp <= STAMPS; stamp++) table.addToCount(stamp, uncounted[stamp]);
  return next === end;
}

/**
 * Puts entries in their home buckets for as long as those have room to spare, and gives where it stopped. A bucket's slots
 * have been filled in order, so the bytes of its later slots are still zero.
 */
function appendAll(table: Table, keys: Float64Array, stamps: Uint8Array, start: number, end: number): number {
  const { view, keysPerBucket, lowMask, highMask, restBits, stride } = table;
  for (let next = start; next < end; next++) {
    const key = keys[next];
    const stamp = stamps[next];
    const home = (key / keysPerBucket) | 0;
    const offset = (HEADER + Math.imul(home, stride)) | 0;
    const used = view.getInt32(offset, true);
    if (used >>> (4 * SLOTS_FILLED_AT_HOME - 4) !== 0) return next;
    const remainder = key - home * keysPerBucket;
    const slot = (35 - Math.clz32(used)) >> 2;
    const bit = Math.imul(slot, restBits);
    const at = (offset + RESTS + (bit >>> 3)) | 0;
    const shift = bit & 7;
    const restLow = (remainder / 128) & lowMask & ~1;
    const restHigh = (remainder / HIGH_UNIT) & highMask;
    const before = highMask === 0 ? view.getInt32(at, true) : view.getUint8(at);
    uncounted[stamp]++;
    view.setInt32(offset, used | (stamp << (slot << 2)), true);
    view.setUint8((offset + TAGS + slot) | 0, remainder & 255);
    view.setInt32(at, before | (restLow << shift) | (restHigh << (LOW_BITS + shift)), true);
    if (highMask !== 0) view.setInt32((at + 4) | 0, restHigh >>> (32 - LOW_BITS - shift), true);
  }
  return end;
}
