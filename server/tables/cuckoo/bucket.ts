/**
 * A bucket is 8 stamps (4 bytes), 8 tags (the remainders' low bytes) and 8 rests (a flag, then the remainder's other
 * bits). Stamps and tags are compared a whole word at a time.
 */
import { GOLDEN } from '../bits.js';

export const SLOTS = 8;
export const TAGS = 4;
export const RESTS = 12;
/** The table's memory starts with a count for each stamp. */
export const HEADER = 64;
/** A rest of up to 32 bits fits one unaligned load. A longer one is read in two parts, of which this is the first. */
export const LOW_BITS = 24;
/** What the second part counts in: the remainder has the tag below the rest, and not the flag. */
export const HIGH_UNIT = 2 ** (LOW_BITS + 8 - 1);

/** By tag: the sum of a key's two buckets, as a share of the table. */
const TAG_SHARES = Float64Array.from(
  { length: 256 },
  (_share, tag) => (Math.imul(tag + 1, Math.imul(tag + 77, GOLDEN)) >>> 0) / 2 ** 32,
);

const stampPairs = new Int32Array(256);

/** How a table's buckets lie in its memory. */
export interface Buckets {
  readonly view: DataView;
  readonly buckets: number;
  /** The bytes of a bucket. */
  readonly stride: number;
  readonly restBits: number;
  /** The masks of a rest's two parts. The second is zero if it has only one. */
  readonly lowMask: number;
  readonly highMask: number;
  readonly keyRange: number;
  readonly keysPerBucket: number;
}

/** It is its own inverse, so it leads from either of a key's buckets to the other. */
export function otherBucket(bucket: number, tag: number, buckets: number): number {
  const other = (((TAG_SHARES[tag & 255] * buckets) | 0) - bucket) | 0;
  return (other + (buckets & (other >> 31))) | 0;
}

/** Recovers the key of an entry that lies in `bucket`. */
export function keyOf(table: Buckets, bucket: number, tag: number, restLow: number, restHigh: number): number {
  const home = bucket ^ ((bucket ^ otherBucket(bucket, tag, table.buckets)) & (0 - (restLow & 1)));
  const key = home * table.keysPerBucket + restHigh * HIGH_UNIT + (restLow >>> 1) * 256 + tag;
  // Only a forged snapshot holds a key out of range. Folding it here spares every start a look at every entry.
  return key < table.keyRange ? key : key % table.keyRange;
}

/** The top bit of each nibble that is zero. */
export function zeroNibbles(word: number): number {
  return ~(((word & 0x77777777) + 0x77777777) | word) & 0x88888888;
}

/** The top bit of each byte that is zero. */
function zeroBytes(word: number): number {
  return ~(((word & 0x7f7f7f7f) + 0x7f7f7f7f) | word) & 0x80808080;
}

export function countFlags(nibbleFlags: number): number {
  return Math.imul(nibbleFlags >>> 3, 0x11111111) >>> 28;
}

/** By stamp: the slots that have it. They are counted two at a time, by their byte, in a loop with no branch to mispredict. */
export function countStamps({ view, buckets, stride }: Buckets): Int32Array {
  const counts = new Int32Array(16);
  countStampPairs(view, HEADER + buckets * stride, stride);
  for (let pair = 0; pair < 256; pair++) {
    counts[pair & 15] += stampPairs[pair];
    counts[pair >> 4] += stampPairs[pair];
  }
  return counts;
}

function countStampPairs(view: DataView, end: number, stride: number): void {
  stampPairs.fill(0);
  for (let offset = HEADER; offset < end; offset += stride) {
    const word = view.getInt32(offset, true);
    stampPairs[word & 255]++;
    stampPairs[(word >>> 8) & 255]++;
    stampPairs[(word >>> 16) & 255]++;
    stampPairs[word >>> 24]++;
  }
}

/** Slots whose tag is the byte that `pattern` repeats: bit 8n + 3 for slot n, and bit 8n + 7 for slot n + 4. */
export function matchTags(view: DataView, offset: number, pattern: number): number {
  const low = zeroBytes(view.getInt32(offset + TAGS, true) ^ pattern);
  return (low >>> 4) | zeroBytes(view.getInt32(offset + TAGS + 4, true) ^ pattern);
}

export function field(view: DataView, offset: number, bit: number, mask: number): number {
  return (view.getInt32(offset + (bit >>> 3), true) >>> (bit & 7)) & mask;
}

export function setField(view: DataView, offset: number, bit: number, mask: number, value: number): void {
  const at = (offset + (bit >>> 3)) | 0;
  view.setInt32(at, (view.getInt32(at, true) & ~(mask << (bit & 7))) | (value << (bit & 7)), true);
}
