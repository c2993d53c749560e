/**
 * A cache in front of the index of names, under a hash that is quick and has no secret. A hint is only a guess, which
 * must be checked against the key's head. So it never has to be withdrawn, and names that collide just use the index.
 */
import { GOLDEN } from '../filters/core/bits.js';

const HINT_BITS = 15;

/** With more keys than this, too many hints would be wrong. */
export const MAX_HINTED_KEYS = 2 ** (HINT_BITS - 3);

/** By `hintFor`: the slot that such a name last had, in any keyspace. */
export const slotHints = new Int32Array(2 ** HINT_BITS);

export function hintFor(view: DataView, start: number, end: number): number {
  let hash = (end - start) | 0;
  if (hash < 4) {
    for (let at = start; at < end; at++) hash = (hash << 8) | view.getUint8(at);
    return stir(hash) >>> (32 - HINT_BITS);
  }
  const last = (end - 4) | 0;
  for (let at = start; at < last; at = (at + 4) | 0) hash = stir(hash ^ view.getInt32(at, true));
  return stir(stir(hash) ^ view.getInt32(last, true)) >>> (32 - HINT_BITS);
}

function stir(value: number): number {
  return Math.imul(value ^ (value >>> 15), GOLDEN);
}
