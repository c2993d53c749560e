import type { Request } from '../../../protocol/request.js';
import { SECRET_BYTES } from '../../filters/core/hasher.js';
import { SipHash, viewOf } from '../../filters/core/siphash.js';
import type { Entry } from '../../keyspace/entry.js';
import { probesOf } from './lookup.js';

/** The digests that one filter keeps for an item. The first is its usual one, and each other has a secret key of its own. */
export class Probes {
  readonly count: number;
  /** The low and then the high half of each digest of the item that was last hashed. */
  readonly digests: Int32Array;
  private readonly hashers: SipHash[];

  constructor(entry: Entry) {
    const first = new SipHash(entry.filter.secret);
    this.count = probesOf(entry);
    this.digests = new Int32Array(this.count * 2);
    this.hashers = Array.from({ length: this.count }, (_hasher, probe) => (probe === 0 ? first : derive(first, probe)));
  }

  hash(request: Request, index: number): void {
    for (const [probe, hasher] of this.hashers.entries()) {
      hasher.hash(request.view, request.start(index), request.end(index));
      this.digests[probe * 2] = hasher.lo;
      this.digests[probe * 2 + 1] = hasher.hi;
    }
  }

  /** Calls `test` with each digest, until one fails. */
  every(test: (lo: number, hi: number) => boolean): boolean {
    for (let probe = 0; probe < this.count; probe++)
      if (!test(this.digests[probe * 2], this.digests[probe * 2 + 1])) return false;
    return true;
  }
}

/** Stored digests depend on this, so it is part of the storage format. */
function derive(hasher: SipHash, probe: number): SipHash {
  const secret = Buffer.alloc(SECRET_BYTES);
  for (const half of [0, 1]) {
    hasher.hash(viewOf(Uint8Array.of(probe, half)), 0, 2);
    secret.writeInt32LE(hasher.lo, half * 8);
    secret.writeInt32LE(hasher.hi, half * 8 + 4);
  }
  return new SipHash(secret);
}
