/** SipHash-2-4 for the kernel. The last word of an item is read whole, and so up to eight bytes past the item's end. */

const INITIAL_0: u64 = (u64(0x736f6d65) << 32) | 0x70736575;
const INITIAL_1: u64 = (u64(0x646f7261) << 32) | 0x6e646f6d;
const INITIAL_2: u64 = (u64(0x6c796765) << 32) | 0x6e657261;
const INITIAL_3: u64 = (u64(0x74656462) << 32) | 0x79746573;

/** Hashes the bytes from `start` to `end` under the key's four words, and writes the digest. */
export function hashOne(start: u32, end: u32, k0l: u32, k0h: u32, k1l: u32, k1h: u32, digest: usize): void {
  store<u64>(digest, inline.always(hashSingle(start, end, u64(k0l) | (u64(k0h) << 32), u64(k1l) | (u64(k1h) << 32))));
}

/**
 * Hashes `count` items, each given in `bounds` by its start and its end. Each item's secret key lies `secretStep` bytes
 * after that of the one before. Neighbours with as many whole words as each other are hashed together.
 */
export function hashMany(bounds: usize, count: i32, secrets: usize, secretStep: usize, digests: usize): void {
  for (let item = 0; item < count; ) {
    const pair = bounds + (item << 3);
    const secret = secrets + usize(item) * secretStep;
    const start = load<u32>(pair);
    const end = load<u32>(pair, 4);
    if (item + 1 < count && (end - start) >> 3 === (load<u32>(pair, 12) - load<u32>(pair, 8)) >> 3) {
      const both = inline.always(hashPair(pair, v128.load(secret), v128.load(secret + secretStep)));
      v128.store(digests + (item << 3), both);
      item += 2;
    } else {
      store<u64>(digests + (item << 3), hashSingle(start, end, load<u64>(secret), load<u64>(secret, 8)));
      item++;
    }
  }
}

/** The last word has the bytes that are left over, and the length in its top byte. */
function lastWord(start: u32, end: u32): u64 {
  const left = (end - start) & 7;
  return (load<u64>(end - left) & ((u64(1) << u64(left << 3)) - 1)) | (u64(end - start) << 56);
}

/**
 * Each step is two rounds, which are written out because V8 compiles a loop over them badly. There is a step for each
 * whole word, one for the last word, and two that finalise.
 */
function hashSingle(start: u32, end: u32, k0: u64, k1: u64): u64 {
  let v0 = k0 ^ INITIAL_0;
  let v1 = k1 ^ INITIAL_1;
  let v2 = k0 ^ INITIAL_2;
  let v3 = k1 ^ INITIAL_3;
  const tail = end - ((end - start) & 7);
  let last = lastWord(start, end);
  let at = start;
  do {
    let word = last;
    if (at < tail) {
      word = load<u64>(at);
    } else {
      last = 0;
      v2 ^= select<u64>(0xff, 0, at === tail + 8);
    }
    v3 ^= word;

    v0 += v1;
    v1 = rotl(v1, 13) ^ v0;
    v2 += v3;
    v3 = rotl(v3, 16) ^ v2;
    v0 = rotl(v0, 32) + v3;
    v3 = rotl(v3, 21) ^ v0;
    v2 += v1;
    v1 = rotl(v1, 17) ^ v2;
    v2 = rotl(v2, 32);

    v0 += v1;
    v1 = rotl(v1, 13) ^ v0;
    v2 += v3;
    v3 = rotl(v3, 16) ^ v2;
    v0 = rotl(v0, 32) + v3;
    v3 = rotl(v3, 21) ^ v0;
    v2 += v1;
    v1 = rotl(v1, 17) ^ v2;
    v2 = rotl(v2, 32);

    v0 ^= word;
    at += 8;
  } while (at <= tail + 16);
  return v0 ^ v1 ^ v2 ^ v3;
}

function rotateLanes(lanes: v128, bits: i32): v128 {
  return v128.or(i64x2.shl(lanes, bits), i64x2.shr_u(lanes, 64 - bits));
}

/** As `hashSingle`, with an item in each lane of the vectors. A rotation by whole bytes is one shuffle. */
function hashPair(bounds: usize, firstSecret: v128, secondSecret: v128): v128 {
  const k0 = i64x2.shuffle(firstSecret, secondSecret, 0, 2);
  const k1 = i64x2.shuffle(firstSecret, secondSecret, 1, 3);
  let v0 = v128.xor(k0, i64x2(INITIAL_0, INITIAL_0));
  let v1 = v128.xor(k1, i64x2(INITIAL_1, INITIAL_1));
  let v2 = v128.xor(k0, i64x2(INITIAL_2, INITIAL_2));
  let v3 = v128.xor(k1, i64x2(INITIAL_3, INITIAL_3));
  const first = load<u32>(bounds);
  const second = load<u32>(bounds, 8);
  const tail = (load<u32>(bounds, 4) - first) & ~7;
  const last = i64x2(lastWord(first, load<u32>(bounds, 4)), lastWord(second, load<u32>(bounds, 12)));
  for (let at: u32 = 0; at <= tail + 16; at += 8) {
    let word = i64x2(0, 0);
    if (at < tail) word = v128.load64_lane(second + at, v128.load64_zero(first + at), 1);
    else if (at === tail) word = last;
    else if (at === tail + 8) v2 = v128.xor(v2, i64x2(0xff, 0xff));
    v3 = v128.xor(v3, word);

    v0 = i64x2.add(v0, v1);
    v1 = v128.xor(rotateLanes(v1, 13), v0);
    v2 = i64x2.add(v2, v3);
    v3 = v128.xor(i16x8.shuffle(v3, v3, 3, 0, 1, 2, 7, 4, 5, 6), v2);
    v0 = i64x2.add(i32x4.shuffle(v0, v0, 1, 0, 3, 2), v3);
    v3 = v128.xor(rotateLanes(v3, 21), v0);
    v2 = i64x2.add(v2, v1);
    v1 = v128.xor(rotateLanes(v1, 17), v2);
    v2 = i32x4.shuffle(v2, v2, 1, 0, 3, 2);

    v0 = i64x2.add(v0, v1);
    v1 = v128.xor(rotateLanes(v1, 13), v0);
    v2 = i64x2.add(v2, v3);
    v3 = v128.xor(i16x8.shuffle(v3, v3, 3, 0, 1, 2, 7, 4, 5, 6), v2);
    v0 = i64x2.add(i32x4.shuffle(v0, v0, 1, 0, 3, 2), v3);
    v3 = v128.xor(rotateLanes(v3, 21), v0);
    v2 = i64x2.add(v2, v1);
    v1 = v128.xor(rotateLanes(v1, 17), v2);
    v2 = i32x4.shuffle(v2, v2, 1, 0, 3, 2);

    v0 = v128.xor(v0, word);
  }
  return v128.xor(v128.xor(v0, v1), v128.xor(v2, v3));
}
