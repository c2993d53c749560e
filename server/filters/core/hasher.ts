import { SipHash } from '../../kernel/siphash.js';
import type { Place } from '../../tables/segments.js';

/** Turns an item into a 64-bit digest, left in `lo` and `hi` as signed 32-bit halves. */
export interface Hasher {
  readonly lo: number;
  readonly hi: number;
  hash(view: DataView, start: number, end: number): void;
}

const FEISTEL_ROUNDS = 4;
const roundInput = new DataView(new ArrayBuffer(5));

/** A keyed permutation for items of one length, up to 8 bytes: two such items never share a digest. */
export class ShortItemCipher implements Hasher {
  lo = 0;
  hi = 0;
  private readonly round: SipHash;

  constructor(secret: Uint8Array) {
    this.round = new SipHash(secret);
  }

  hash(view: DataView, start: number, end: number): void {
    let left = 0;
    let right = 0;
    for (let at = start; at < end; at++) {
      left = (left << 8) | (right >>> 24);
      right = (right << 8) | view.getUint8(at);
    }
    for (let round = 0; round < FEISTEL_ROUNDS; round++) {
      roundInput.setInt32(0, right, true);
      roundInput.setUint8(4, round);
      this.round.hash(roundInput, 0, 5);
      const mixed = left ^ this.round.lo;
      left = right;
      right = mixed;
    }
    this.lo = left;
    this.hi = right;
  }
}

const seedInput = new DataView(new ArrayBuffer(8));

/** A segment's random seed, derived from a hasher under the filter's secret so that it needs no storing. */
export function seedFor(hasher: SipHash, place: Place): number {
  seedInput.setInt32(0, ~place.shard, true);
  seedInput.setInt32(4, place.prefix, true);
  hasher.hash(seedInput, 0, 8);
  return hasher.lo;
}
