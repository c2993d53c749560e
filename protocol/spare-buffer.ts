/**
 * Buffers are kept for reuse. A new one for each request that has to wait, or for each large request or reply, would
 * drive V8's full collections.
 */

/** Small buffers have sizes that are powers of two. There are enough for a read from each of many connections. */
const MIN_SMALL_BYTES = 1024;
const MAX_SMALL_BYTES = 64 * 1024;
const MAX_SMALL_TOTAL = 2 * 1024 * 1024;
/** Large buffers have the sizes that were asked for. To reuse one also saves faulting in its pages. */
const MAX_LARGE_BYTES = 4 * 1024 * 1024;
const MAX_LARGE_TOTAL = 8 * 1024 * 1024;
/** All of a buffer counts against the limit on input, so a large one must be a close fit. */
const MAX_LARGE_EXCESS = 1.25;

/** By the power of two. */
const small: Buffer[][] = Array.from({ length: powerFor(MAX_SMALL_BYTES) + 1 }, () => []);
let smallTotal = 0;
/** Oldest first. */
const large: Buffer[] = [];
let largeTotal = 0;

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
  if (capacity < MIN_SMALL_BYTES) return null;
  const index = large.findLastIndex(({ length }) => length >= capacity && length <= capacity * MAX_LARGE_EXCESS);
  return index < 0 ? null : removeLarge(index);
}

function removeLarge(index: number): Buffer {
  const [bytes] = large.splice(index, 1);
  largeTotal -= bytes.length;
  return bytes;
}

/** Nothing may use the bytes afterwards. */
export function offerSpare(bytes: Buffer): void {
  const { length } = bytes;
  if (length > MAX_SMALL_BYTES && length <= MAX_LARGE_BYTES) {
    large.push(bytes);
    largeTotal += length;
    while (largeTotal > MAX_LARGE_TOTAL) removeLarge(0);
  }
  if (!isSmall(length) || length !== 1 << powerFor(length) || smallTotal + length > MAX_SMALL_TOTAL) return;
  small[powerFor(length)].push(bytes);
  smallTotal += length;
}
