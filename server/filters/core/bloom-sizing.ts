/** The sizes and the layout of the filters that are arrays of bits. */
import { MAX_FILTER_BITS, type Options, roundBits } from '../../../protocol/families/descriptor.js';
import { formatSize } from '../../../protocol/units.js';
import { ARRAY_OVERHEAD, FILTER_OVERHEAD, SEGMENT_OVERHEAD } from '../../memory/budget.js';
import { defaultShards, type Layout, layoutFor, segmentCount } from '../../tables/segments.js';
import { FilterError } from './errors.js';

/** Bit arrays of up to this size in all are cleared, or made resident, within a few milliseconds. */
export const QUICK_TO_CLEAR_BYTES = 4 * 2 ** 20;

/** The bits that a Bloom filter needs for `items` at false-positive rate `error`, in whole 64-bit words. */
export function optimalBits(items: number, error: number): number {
  return roundBits(Math.ceil((-items * Math.log(error)) / Math.LN2 ** 2));
}

/** The hash count that gives the fewest false positives for `items` in `bits`. */
export function optimalHashes(bits: number, items: number): number {
  return Math.max(1, Math.round((bits / items) * Math.LN2));
}

export function bloomError(bits: number, hashes: number, items: number): number {
  return (-Math.expm1((-hashes * items) / bits)) ** hashes;
}

/** The inverse of `bloomError`: the most items that keep to `error`. */
export function bloomCapacity(bits: number, hashes: number, error: number): number {
  return Math.floor((-Math.log1p(-(error ** (1 / hashes))) * bits) / hashes);
}

/** 32 KiB: small enough to clear or decay in well under a millisecond. */
const SEGMENT_BITS = 2 ** 18;

/** Smaller segments would be loaded so unevenly that the error rate rose. */
const MIN_SEGMENT_BITS = 2 ** 16;

export function shardsForBits(given: Options, bits: number): number {
  return (given.shards as number | undefined) ?? defaultShards(bits, SEGMENT_BITS);
}

/** A filter too small for `shards` instances uses fewer, so that its promises do not depend on SHARDS. */
export function layoutForBits(shards: number, bits: number): Layout {
  return layoutFor(Math.max(1, Math.min(shards, Math.floor(bits / MIN_SEGMENT_BITS))), bits, SEGMENT_BITS);
}

/** The memory of `planes` arrays of `bits` bits, cut up by `layout`. `cause` names the options that asked for it. */
export function fixedBytes(layout: Layout, bits: number, planes: number, cause: string): number {
  if (bits * planes > MAX_FILTER_BITS) {
    throw new FilterError(
      `${cause} would need ${formatSize((bits * planes) / 8)}; a fixed-size filter is at most ${formatSize(MAX_FILTER_BITS / 8)}`,
    );
  }
  return FILTER_OVERHEAD + segmentCount(layout) * (SEGMENT_OVERHEAD + planes * ARRAY_OVERHEAD) + (bits * planes) / 8;
}
