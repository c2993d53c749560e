/** The kernel's twins of `Table.locate` and of the loops in packing.ts. bucket.ts describes the layout. */

const HEADER: u32 = 64;
const SLOTS: u32 = 8;
const TAGS: u32 = 4;
const RESTS: u32 = 12;
const LOW_BITS = 24;
const SLOTS_FILLED_AT_HOME: u32 = 6;
const GOLDEN: u32 = 0x9e3779b9;

/**
 * V8's own conversions between doubles and integers check their range, and are slow. A whole number below this is the
 * fraction of the double that it makes with it, so an addition converts it.
 */
const BIAS: f64 = 4503599627370496;
const BIAS_BITS: u64 = 0x4330000000000000;

function toInteger(whole: f64): u64 {
  return reinterpret<u64>(whole + BIAS) ^ BIAS_BITS;
}

function toDouble(integer: u64): f64 {
  return reinterpret<f64>(integer | BIAS_BITS) - BIAS;
}

function toDoubles(integers: v128): v128 {
  return f64x2.sub(v128.or(integers, f64x2(BIAS, BIAS)), f64x2(BIAS, BIAS));
}

function fourOf(word: i32): v128 {
  return i32x4.splat(word);
}

/**
 * Turns the notes of the first `count` items into their spots, and may take in up to three more. spots.ts has the columns.
 * The work on an item is one long chain, and it is cut in two so that the processor can keep more items in hand.
 */
export function locateSpots(columns: usize, columnBytes: usize, count: i32): void {
  const end = columns + (count << 2);
  for (let row = columns; row < end; row += 8) inline.always(divideKeys(row, columnBytes));
  for (let row = columns; row < end; row += 16) inline.always(placeKeys(row, columnBytes));
}

/** Puts the home buckets of two keys in the first column, and their remainders in the second and the fifth. */
function divideKeys(row: usize, columnBytes: usize): void {
  const fullKey = v128.or(i64x2.shl(v128.load32x2_u(row), 20), v128.load32x2_u(row + columnBytes));
  const shape = v128.load64_zero(row + 2 * columnBytes);
  // The shift drops the buckets, and makes the precision the exponent of a double.
  const precision = i64x2.shr_u(i64x2.shl(i64x2.extend_low_i32x4_u(shape), 58), 6);
  const keyRange = i64x2.add(precision, f64x2(1, 1));
  const keysPerBucket = f64x2.ceil(f64x2.div(keyRange, f64x2.convert_low_i32x4_s(i32x4.shr_u(shape, 6))));
  const key = f64x2.floor(f64x2.mul(toDoubles(fullKey), i64x2.add(precision, f64x2(1 / BIAS, 1 / BIAS))));
  const quotient = f64x2.floor(f64x2.div(key, keysPerBucket));
  const home = f64x2.add(quotient, f64x2(BIAS, BIAS));
  const remainder = f64x2.add(f64x2.sub(key, f64x2.mul(quotient, keysPerBucket)), f64x2(BIAS, BIAS));
  const restHigh = i64x2.shr_u(i64x2.shl(remainder, 12), 12 + 7 + LOW_BITS);
  v128.store64_lane(row, i32x4.shuffle(home, home, 0, 2, 0, 2), 0);
  v128.store64_lane(row + columnBytes, i32x4.shuffle(remainder, remainder, 0, 2, 0, 2), 0);
  v128.store64_lane(row + 4 * columnBytes, i32x4.shuffle(restHigh, restHigh, 0, 2, 0, 2), 0);
}

/** Finishes the spots of four keys that have been divided. */
function placeKeys(row: usize, columnBytes: usize): void {
  const home = v128.load(row);
  const remainder = v128.load(row + columnBytes);
  const shape = v128.load(row + 2 * columnBytes);
  const base = v128.load(row + 3 * columnBytes);
  const restHigh = v128.load(row + 4 * columnBytes);
  const buckets = i32x4.shr_u(shape, 6);

  const tag = v128.and(remainder, fourOf(255));
  const share = i32x4.mul(i32x4.add(tag, fourOf(1)), i32x4.mul(i32x4.add(tag, fourOf(77)), fourOf(GOLDEN)));
  // This product is exact, and the twin's is rounded. They agree for every tag in tables of up to 2^24 buckets.
  const lowerSums = i64x2.extmul_low_i32x4_u(share, buckets);
  const sum = i32x4.shuffle(lowerSums, i64x2.extmul_high_i32x4_u(share, buckets), 1, 3, 5, 7);
  const difference = i32x4.sub(sum, home);
  const other = i32x4.add(difference, v128.and(buckets, i32x4.shr_s(difference, 31)));

  // The exponent of the count of buckets is its logarithm, rounded down.
  const exponent = i32x4.shr_u(f32x4.convert_i32x4_s(buckets), 23);
  const spareBits = i32x4.sub(i32x4.add(v128.and(shape, fourOf(63)), fourOf(127 - 4)), exponent);
  const restBits = i32x4.max_s(v128.and(spareBits, fourOf(~3)), fourOf(4));
  const stride = i32x4.add(restBits, fourOf(RESTS));
  const isWide = i32x4.gt_s(restBits, fourOf(32));
  const firstBits = i32x4.shl(i32x4.shr_u(i32x4.shl(remainder, 1), 9), 1);

  v128.store(row, i32x4.add(base, i32x4.mul(home, stride)));
  v128.store(row + columnBytes, i32x4.add(base, i32x4.mul(other, stride)));
  v128.store(row + 2 * columnBytes, tag);
  v128.store(row + 3 * columnBytes, v128.or(firstBits, v128.andnot(i32x4.shl(restHigh, LOW_BITS), isWide)));
  v128.store(row + 4 * columnBytes, v128.and(restHigh, isWide));
  v128.store(row + 5 * columnBytes, stride);
}

/** `sums` has, by tag, the other bucket of bucket 0. */
function otherBucket(sums: usize, bucket: i32, tag: u32, buckets: i32): i32 {
  const other = load<i32>(sums + (tag << 2)) - bucket;
  return other + (buckets & (other >> 31));
}

/** A bucket whose slots were filled in order holds this many entries. */
function filledOf(stamps: u32): u32 {
  return (35 - clz(stamps)) >> 2;
}

/** As `extract`, for a copy of a table that holds `count` entries. `middle` is a power of two. */
export function extractEntries(
  table: usize,
  sums: usize,
  buckets: i32,
  restBits: u32,
  keysPerBucket: f64,
  keys: usize,
  stamps: usize,
  count: i32,
  keyRange: f64,
  middle: f64,
): i32 {
  const restMask = (u64(1) << restBits) - 1;
  const step = u64(keysPerBucket);
  const upperBit = (u64(keyRange) - 1) & u64(middle);
  const keyMask = u64(middle) - 1;
  let lower = 0;
  let upper = count - 1;
  for (let bucket = 0, at = table + HEADER; bucket < buckets; bucket++, at += RESTS + restBits) {
    const word = load<u32>(at);
    for (let used = (((word & 0x77777777) + 0x77777777) | word) & 0x88888888; used !== 0; used &= used - 1) {
      const slot = ctz(used) >> 2;
      const tag = u32(load<u8>(at + slot, TAGS));
      const bit = slot * restBits;
      const rest = (load<u64>(at + (bit >> 3), RESTS) >> (bit & 7)) & restMask;
      const home = bucket ^ ((bucket ^ otherBucket(sums, bucket, tag, buckets)) & -i32(rest & 1));
      const key = u64(u32(home)) * step + ((rest >> 1) << 8) + tag;
      const half = i32((key & upperBit) !== 0);
      const to = lower ^ ((lower ^ upper) & -half);
      store<f64>(keys + (to << 3), toDouble(key & keyMask));
      store<u8>(stamps + to, (word >> (slot << 2)) & 15);
      lower += 1 - half;
      upper -= half;
    }
  }
  return lower;
}

/**
 * Adds entries to a table of zeros as `insertAll` would. It gives where it stopped, which is at the first entry whose
 * buckets are both full.
 */
export function appendEntries(
  table: usize,
  sums: usize,
  buckets: i32,
  restBits: u32,
  keysPerBucket: f64,
  keys: usize,
  stamps: usize,
  start: i32,
  end: i32,
): i32 {
  const stride = RESTS + restBits;
  for (let next = start; next < end; next++) {
    const key = load<f64>(keys + (next << 3));
    const quotient = floor(key / keysPerBucket);
    const home = i32(toInteger(quotient));
    const remainder = toInteger(key - quotient * keysPerBucket);
    const tag = u32(remainder) & 255;
    let rest = (remainder >> 7) & ~1;
    let at = table + HEADER + home * stride;
    let slot = filledOf(load<u32>(at));
    if (slot >= SLOTS_FILLED_AT_HOME) {
      const other = table + HEADER + otherBucket(sums, home, tag, buckets) * stride;
      const otherSlot = filledOf(load<u32>(other));
      const away = otherSlot < slot;
      at = select(other, at, away);
      slot = select(otherSlot, slot, away);
      rest |= u64(away);
      if (slot === SLOTS) return next;
    }
    const stamp = u32(load<u8>(stamps + next));
    const bit = slot * restBits;
    store<u32>(table + (stamp << 2), load<u32>(table + (stamp << 2)) + 1);
    store<u32>(at, load<u32>(at) | (stamp << (slot << 2)));
    store<u8>(at + slot, tag, TAGS);
    store<u64>(at + (bit >> 3), load<u64>(at + (bit >> 3), RESTS) | (rest << (bit & 7)), RESTS);
  }
  return end;
}
