import { SLOTS } from '../../tables/cuckoo/bucket.js';
import { MAX_PRECISION, restBitsFor, STAMPS } from '../../tables/cuckoo/table.js';
import { MAX_DEPTH, type Place } from '../../tables/segments.js';

/** A window is cut into this many ticks. An item outlives the tick that it came in by as many whole ticks. */
export const TICKS_PER_WINDOW = STAMPS - 1;

/** Segments split at from one to two times this many items. */
export const SPLIT_ITEMS = 12_288;

/** A growing table is rebuilt with room for this many times its entries. It gives the spare room up after a window. */
export const GROWTH = 2.5;
/** A set has no window, and so would keep its spare room for good. */
export const SET_GROWTH = 1.42;

/** A table that is sized for a known load gets this full at the end of a tick. */
const STEADY_LOAD = 0.94;
const MAX_LOAD = 0.97;
/** A table that is still growing grows sooner: the last few slots are the slowest to fill. */
const GROWING_LOAD = 0.92;

/** Below this many buckets, spare precision costs too little to be worth giving up. */
const MIN_LEAN_BUCKETS = 64;

export interface Shape {
  readonly buckets: number;
  readonly precision: number;
}

/** The most entries that a table takes. */
export function loadLimit(buckets: number, steady: boolean): number {
  return Math.floor(buckets * SLOTS * (steady ? MAX_LOAD : GROWING_LOAD));
}

export function bucketsToHold(count: number): number {
  return Math.max(1, Math.ceil(count / SLOTS / GROWING_LOAD));
}

/** All the digest bits that choosing the segment left unused. */
export function fullPrecision(place: Place): number {
  return Math.min(MAX_PRECISION, 63 - place.depth - Math.ceil(Math.log2(place.shards)));
}

/** Each split spends a bit, so a table keeps one for every split that could come. */
export function minPrecision(place: Place): number {
  return MAX_DEPTH - place.depth;
}

/** The smallest table for a steady `peak` of entries that stays under `error` when full. */
export function leanShape(place: Place, peak: number, error: number, maxPrecision: number): Shape {
  const buckets = Math.max(1, Math.ceil((peak + 2 * Math.sqrt(peak)) / SLOTS / STEADY_LOAD));
  if (buckets < MIN_LEAN_BUCKETS) return { buckets, precision: maxPrecision };
  let precision = Math.max(minPrecision(place), Math.ceil(Math.log2(loadLimit(buckets, true) / error)));
  // Slots come in whole nibbles; bits that cost nothing are room to grow.
  while (restBitsFor(buckets, precision + 1) === restBitsFor(buckets, precision)) precision++;
  return { buckets, precision: Math.min(precision, maxPrecision) };
}
