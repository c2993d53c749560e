/**
 * Buffers are kept for reuse. A new one for each request that has to wait, or for each large request or reply, would
 * drive V8's full collections.
 */

/** Small buffers have sizes that are powers of two. There are enough for a read from each of many connections. */
const MIN_SMALL_BYTES = 1024;
const MAX_SMALL_BYTES = 64 * 1024;
const MAX_SMALL_TOTAL = 2 * 1024 * 1024;
/** One buffer of such a size is kept too, which also saves faulting in its pages. */
const MIN_LARGE_BYTES = 512 * 1024;
const MAX_LARGE_BYTES = 4 * 1024 * 1024;

/** By the power of two. */
const small: Buffer[][] = Array.from({ length: powerFor(MAX_SMALL_BYTES) + 1 }, () => []);
let smallTotal = 0;
let large: Buffer | null = null;

function powerFor(bytes: number): number {
  return 32 - Math.clz32(bytes - 1);
}

export function isSmall(bytes: number): boolean {
  return bytes >= MIN_SMALL_BYTES && bytes <= MAX_SMALL_BYTES;
}

/**
 * Gives a buffer of this capacity, or of up to twice that. Its contents are undefined. It gives null if it has no spare
 * one and would not keep a new one.
 */
export function takeSpare(capacity: number): Buffer | null {
  if (isSmall(capacity)) {
    const kept = small[powerFor(capacity)].pop();
    smallTotal -= kept?.length ?? 0;
    return kept ?? Buffer.allocUnsafeSlow(1 << powerFor(capacity));
  }
  const kept = large;
  if (kept === null || kept.length < capacity || kept.length > capacity * 2) return null;
  large = null;
  return kept;
}

/** Nothing may use the bytes afterwards. */
export function offerSpare(bytes: Buffer): void {
  const { length } = bytes;
  if (length >= MIN_LARGE_BYTES && length <= MAX_LARGE_BYTES) large = bytes;
  if (!isSmall(length) || length !== 1 << powerFor(length) || smallTotal + length > MAX_SMALL_TOTAL) return;
  small[powerFor(length)].push(bytes);
  smallTotal += length;
}
