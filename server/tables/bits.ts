/** Bit tricks shared by the families. */

export function popcount(word: number): number {
  const pairs = word - ((word >>> 1) & 0x55555555);
  const nibbles = (pairs & 0x33333333) + ((pairs >>> 2) & 0x33333333);
  return Math.imul((nibbles + (nibbles >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
}

export function countBits(words: Int32Array): number {
  let total = 0;
  for (let i = 0; i < words.length; i++) total += popcount(words[i]);
  return total;
}

export function lowestBit(word: number): number {
  return 31 - Math.clz32(word & -word);
}

/** A bijection on 32-bit integers in which every input bit affects every output bit. */
export function mix(value: number): number {
  const a = Math.imul(value ^ (value >>> 16), 0x21f0aaad);
  const b = Math.imul(a ^ (a >>> 15), 0x735a2d97);
  return b ^ (b >>> 15);
}

/** An odd constant that steps a counter through all 32-bit values; `mix` of that counter is our random generator. */
export const GOLDEN = 0x9e3779b9 | 0;

/** The factor that `probe` and `pick` take for a range of `size` values. */
export function scaleFor(size: number): number {
  return size / 2 ** 32;
}

export function pick(random: number, scale: number): number {
  return ((random >>> 0) * scale) | 0;
}

/**
 * A digest's n-th position. Plain double hashing would not do: in a small segment two items too often share
 * both their start and their stride, which puts a floor under the error rate.
 */
export function probe(lo: number, hi: number, n: number, scale: number): number {
  const step = Math.imul((lo + Math.imul(n, hi | 1)) | 0, GOLDEN);
  return pick(Math.imul(step ^ (step >>> 15), 0x735a2d97), scale);
}

export function hasAllBits(words: Int32Array, lo: number, hi: number, hashes: number): boolean {
  const scale = scaleFor(words.length * 32);
  for (let n = 0; n < hashes; n++) {
    const bit = probe(lo, hi, n, scale);
    if ((words[bit >>> 5] & (1 << bit)) === 0) return false;
  }
  return true;
}

/** Sets a digest's bits and gives how many of them were clear. */
export function setAllBits(words: Int32Array, lo: number, hi: number, hashes: number): number {
  const scale = scaleFor(words.length * 32);
  let changed = 0;
  for (let n = 0; n < hashes; n++) {
    const bit = probe(lo, hi, n, scale);
    const word = words[bit >>> 5];
    changed += (~word >>> bit) & 1;
    words[bit >>> 5] = word | (1 << bit);
  }
  return changed;
}
