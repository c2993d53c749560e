import { ARRAY_OVERHEAD, SEGMENT_OVERHEAD } from '../../filters/core/memory.js';
import { ENTRY_BYTES } from './entries.js';

/** A segment gets room for this many times its markers. With the index, a marker then takes 19 to 23 bytes. */
const GROWTH = 1.15;
const SPARE_ENTRIES = 4;
/** Entries are copied at every growth, but the index, which is slower to build, is kept while it is within these loads. */
const NEW_INDEX_LOAD = 0.46;
const MAX_INDEX_LOAD = 0.72;

/** A cell of the index has the number of an entry, counted from 1, and some bits of that entry's position. */
export const NUMBER_BITS = 12;
export const NUMBER_MASK = 2 ** NUMBER_BITS - 1;
export const MAX_CAPACITY = NUMBER_MASK;

/** The entries that a segment has room for, and the cells of its index, which are an even number. */
export interface SegmentSize {
  readonly capacity: number;
  readonly cells: number;
}

/** The size for `count` markers. It keeps an index of `oldCells` if that is within its loads. */
export function sizeFor(count: number, oldCells = 0): SegmentSize {
  const capacity = Math.min(MAX_CAPACITY, Math.ceil(count * GROWTH) + SPARE_ENTRIES);
  const cells = 2 * Math.ceil((count + SPARE_ENTRIES) / NEW_INDEX_LOAD / 2);
  return { capacity, cells: oldCells <= cells && capacity <= oldCells * MAX_INDEX_LOAD ? oldCells : cells };
}

export function blockBytes({ capacity, cells }: SegmentSize): number {
  return capacity * ENTRY_BYTES + cells * 2;
}

export function segmentBytes(size: SegmentSize): number {
  return SEGMENT_OVERHEAD + 2 * ARRAY_OVERHEAD + blockBytes(size);
}
