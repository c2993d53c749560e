/** The kernel's twins of the loops in packing.ts. bucket.ts describes the layout. */

const HEADER: u32 = 64;
const SLOTS: u32 = 8;
const TAGS: u32 = 4;
const RESTS: u32 = 12;
const SLOTS_FILLED_AT_HOME: u32 = 6;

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
