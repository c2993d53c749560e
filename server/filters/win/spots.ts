/**
 * A spot is where a key belongs in one table: its two buckets, and the bits that a slot would hold for it. The spots of a
 * batch are worked out together and kept here by item, so that the adds which follow need not do that again. The arrays
 * have one length, which lets V8 check an index once for all of them.
 */
import { PREFETCH_BATCH } from '../core/prefetch.js';
import { KERNEL_VIEW, kernel, reserve } from '../kernel/kernel.js';

/** The place for an item that is in no batch. */
export const LONE_ITEM = PREFETCH_BATCH;

const ROWS = LONE_ITEM + 1;
const COLUMN_BYTES = ROWS * 4;
const COLUMNS = reserve(6 * COLUMN_BYTES);

function column(index: number): Int32Array {
  return new Int32Array(KERNEL_VIEW.buffer, COLUMNS + index * COLUMN_BYTES, ROWS);
}

/** The offsets, in their slab, of the home bucket and of the other one. */
export const firstBuckets = column(0);
export const secondBuckets = column(1);
export const tags = column(2);
export const restLows = column(3);
export const restHighs = column(4);
/** The bytes of a bucket. */
export const strides = column(5);

/** Until `locateNoted`, an item's row holds what the kernel needs: the key's two parts, and its table's shape and base. */
export function noteForKernel(item: number, high: number, low: number, shape: number, base: number): void {
  firstBuckets[item] = high;
  secondBuckets[item] = low;
  tags[item] = shape;
  restLows[item] = base;
}

/** Ends a batch of `Table.note`. An item that was not noted gets a spot that means nothing. */
export function locateNoted(count: number): void {
  kernel?.locateSpots(COLUMNS, COLUMN_BYTES, count);
}

/**
 * Fetches the spots of the first `count` items, whose tables all lie in `slab`. With no table to go through the loop is half
 * as long, so the processor waits for more buckets at once.
 */
export function fetchSpots(slab: DataView, count: number): number {
  let read = 0;
  for (let item = 0; item < count; item++) read ^= fetchSpot(slab, item);
  return read;
}

/** Reads both ends of an item's buckets, since each may lie across two cache lines. */
export function fetchSpot(slab: DataView, item: number): number {
  const first = firstBuckets[item];
  const second = secondBuckets[item];
  const last = (strides[item] - 1) | 0;
  return (
    slab.getUint8(first) ^
    slab.getUint8(second) ^
    slab.getUint8((first + last) | 0) ^
    slab.getUint8((second + last) | 0)
  );
}
