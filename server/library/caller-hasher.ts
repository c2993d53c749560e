import { isUint8Array } from 'node:util/types';
import { describe } from '../../protocol/api/arguments.js';
import type { Hasher } from '../filters/core/hasher.js';
import { bytesIn, viewOf } from '../kernel/siphash.js';
import type { HashFunction } from './options.js';

const MIN_DIGEST_BYTES = 8;
const digest = new DataView(new ArrayBuffer(16));

/**
 * A caller's hash, passed through the filter's own. The filters need all 64 bits to be uniform, and this way the
 * caller's need only keep items apart.
 */
export class CallerHasher implements Hasher {
  lo = 0;
  hi = 0;

  constructor(
    private readonly callerHash: HashFunction,
    private readonly spreader: Hasher,
  ) {}

  hash(view: DataView, start: number, end: number): void {
    const { callerHash, spreader } = this;
    // Copies, since the function may keep its argument, change it, or use another filter.
    const bytes = bytesIn(view, start, end).slice();
    const reversed = bytes.toReversed();
    const result = callerHash(bytes);
    if (isUint8Array(result) && result.length >= MIN_DIGEST_BYTES) {
      spreader.hash(viewOf(result), 0, result.length);
    } else if (typeof result === 'bigint') {
      digest.setBigUint64(0, result);
      spreader.hash(digest, 0, 8);
    } else {
      // 32 bits alone would collide once in 4,000 adds with a million items held, far above ERROR.
      const [first, second] = [checked(result), checked(callerHash(reversed))];
      digest.setFloat64(0, first);
      digest.setFloat64(8, second);
      spreader.hash(digest, 0, 16);
    }
    this.lo = spreader.lo;
    this.hi = spreader.hi;
  }
}

function checked(result: unknown): number {
  if (Number.isInteger(result)) return result as number;
  throw new TypeError(
    `hash must give an integer, a bigint, or ${MIN_DIGEST_BYTES} bytes or more, not ${describe(result)}`,
  );
}
