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
 * after that of the one before. Four neighbours with as many whole words as each other are hashed together.
 */
export function hashMany(bounds: usize, count: i32, secrets: usize, secretStep: usize, digests: usize): void {
  for (let item = 0; item < count; ) {
    const pair = bounds + (item << 3);
    const secret = secrets + usize(item) * secretStep;
    if (item + 3 < count && inline.always(areAlike(pair))) {
      inline.always(hashFour(pair, secret, secretStep, digests + (item << 3)));
      item += 4;
    } else {
      const digest = hashSingle(load<u32>(pair), load<u32>(pair, 4), load<u64>(secret), load<u64>(secret, 8));
      store<u64>(digests + (item << 3), digest);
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

/** Whether the four items from `bounds` on have the same number of whole words. */
function areAlike(bounds: usize): bool {
  const first = v128.load(bounds);
  const second = v128.load(bounds, 16);
  const lengths = i32x4.sub(i32x4.shuffle(first, second, 1, 3, 5, 7), i32x4.shuffle(first, second, 0, 2, 4, 6));
  const words = i32x4.shr_u(lengths, 3);
  return i32x4.all_true(i32x4.eq(words, i32x4.shuffle(words, words, 0, 0, 0, 0)));
}

/** Gives the word at `address` and the one `step` bytes on, each mixed with `initial`. */
function initialLanes(address: usize, step: usize, initial: u64): v128 {
  return v128.xor(v128.load64_lane(address + step, v128.load64_zero(address), 1), i64x2.splat(initial));
}

/** Gives the word `at` bytes into each of two items. */
function wordsAt(bounds: usize, at: u32): v128 {
  return v128.load64_lane(load<u32>(bounds, 8) + at, v128.load64_zero(load<u32>(bounds) + at), 1);
}

function lastWords(bounds: usize): v128 {
  const first = inline.always(lastWord(load<u32>(bounds), load<u32>(bounds, 4)));
  return i64x2(first, inline.always(lastWord(load<u32>(bounds, 8), load<u32>(bounds, 12))));
}

/**
 * As `hashSingle`, with two items in the lanes of the `v` vectors and two in those of the `w` vectors. Each operation of a
 * round needs the result of the one before, so a second set of vectors fills time in which the processor would wait. A rotation
 * by whole bytes is one shuffle.
 */
function hashFour(bounds: usize, secrets: usize, secretStep: usize, digests: usize): void {
  const laterSecrets = secrets + 2 * secretStep;
  let v0 = inline.always(initialLanes(secrets, secretStep, INITIAL_0));
  let v1 = inline.always(initialLanes(secrets + 8, secretStep, INITIAL_1));
  let v2 = inline.always(initialLanes(secrets, secretStep, INITIAL_2));
  let v3 = inline.always(initialLanes(secrets + 8, secretStep, INITIAL_3));
  let w0 = inline.always(initialLanes(laterSecrets, secretStep, INITIAL_0));
  let w1 = inline.always(initialLanes(laterSecrets + 8, secretStep, INITIAL_1));
  let w2 = inline.always(initialLanes(laterSecrets, secretStep, INITIAL_2));
  let w3 = inline.always(initialLanes(laterSecrets + 8, secretStep, INITIAL_3));
  const tail = (load<u32>(bounds, 4) - load<u32>(bounds)) & ~7;
  for (let at: u32 = 0; at <= tail + 16; at += 8) {
    let vWord = i64x2(0, 0);
    let wWord = i64x2(0, 0);
    if (at < tail) {
      vWord = inline.always(wordsAt(bounds, at));
      wWord = inline.always(wordsAt(bounds + 16, at));
    } else if (at === tail) {
      vWord = inline.always(lastWords(bounds));
      wWord = inline.always(lastWords(bounds + 16));
    } else if (at === tail + 8) {
      v2 = v128.xor(v2, i64x2(0xff, 0xff));
      w2 = v128.xor(w2, i64x2(0xff, 0xff));
    }
    v3 = v128.xor(v3, vWord);
    w3 = v128.xor(w3, wWord);
    for (let round = 0; round < 2; round++) {
      v0 = i64x2.add(v0, v1);
      v2 = i64x2.add(v2, v3);
      v1 = v128.xor(rotateLanes(v1, 13), v0);
      v3 = v128.xor(i16x8.shuffle(v3, v3, 3, 0, 1, 2, 7, 4, 5, 6), v2);
      v0 = i64x2.add(i32x4.shuffle(v0, v0, 1, 0, 3, 2), v3);
      v2 = i64x2.add(v2, v1);
      v3 = v128.xor(rotateLanes(v3, 21), v0);
      v1 = v128.xor(rotateLanes(v1, 17), v2);
      v2 = i32x4.shuffle(v2, v2, 1, 0, 3, 2);

      w0 = i64x2.add(w0, w1);
      w2 = i64x2.add(w2, w3);
      w1 = v128.xor(rotateLanes(w1, 13), w0);
      w3 = v128.xor(i16x8.shuffle(w3, w3, 3, 0, 1, 2, 7, 4, 5, 6), w2);
      w0 = i64x2.add(i32x4.shuffle(w0, w0, 1, 0, 3, 2), w3);
      w2 = i64x2.add(w2, w1);
      w3 = v128.xor(rotateLanes(w3, 21), w0);
      w1 = v128.xor(rotateLanes(w1, 17), w2);
      w2 = i32x4.shuffle(w2, w2, 1, 0, 3, 2);
    }
    v0 = v128.xor(v0, vWord);
    w0 = v128.xor(w0, wWord);
  }
  v128.store(digests, v128.xor(v128.xor(v0, v1), v128.xor(v2, v3)));
  v128.store(digests, v128.xor(v128.xor(w0, w1), v128.xor(w2, w3)), 16);
}
