import type { Request } from '../../../protocol/request.js';
import { SECRET_BYTES } from '../../kernel/layout.js';
import { SipHash, viewOf } from '../../kernel/siphash.js';
import type { Entry } from '../../keyspace/entry.js';
import { probesOf } from './lookup.js';

/**
 * The digests that a filter keeps for each argument from `first` on, as their low and high halves. An item's first is its
 * usual one, and each other has a secret key of its own.
 */
export function probeDigests(entry: Entry, request: Request, first: number): Int32Array {
  const usual = new SipHash(entry.filter.secret);
  const hashers = Array.from({ length: probesOf(entry) }, (_hasher, probe) =>
    probe === 0 ? usual : derive(usual, probe),
  );
  const digests = new Int32Array((request.count - first) * hashers.length * 2);
  for (let index = first, at = 0; index < request.count; index++) {
    for (const hasher of hashers) {
      hasher.hash(request.view, request.start(index), request.end(index));
      digests[at++] = hasher.lo;
      digests[at++] = hasher.hi;
    }
  }
  return digests;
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
