import { popcount } from '../../tables/bits.js';

// A Fenwick tree of the set bits in each word. Shared by every segment; it only grows, and a segment's size bounds it.
let counts = new Int32Array(0);

/** Clears set bits by rank in logarithmic time. Only the one made last may be used. */
export class RankedBits {
  /** The least power of two that covers the words. */
  private readonly span: number;

  constructor(private readonly words: Int32Array) {
    const span = 1 << (32 - Math.clz32(words.length - 1));
    this.span = span;
    if (counts.length <= span) counts = new Int32Array(span + 1);
    for (let at = 0; at < words.length; at++) counts[at + 1] = popcount(words[at]);
    counts.fill(0, words.length + 1, span + 1);
    for (let node = 1; node < span; node++) counts[node + (node & -node)] += counts[node];
  }

  /** Clears the set bit that has `rank` set bits before it. */
  clear(rank: number): void {
    let index = 0;
    let skip = rank;
    for (let stride = this.span >>> 1; stride > 0; stride >>>= 1) {
      const before = counts[index + stride];
      // All ones if the bit is in the lower half. A branch here would be mispredicted half the time.
      const lower = (skip - before) >> 31;
      counts[index + stride] = before + lower;
      skip -= before & ~lower;
      index += stride & ~lower;
    }
    let remaining = this.words[index];
    for (; skip > 0; skip--) remaining &= remaining - 1;
    this.words[index] ^= remaining & -remaining;
  }
}
