/**
 * A cache in front of the index of names, under a hash that is quick and has no secret. A hint is only a guess, which
 * must be checked against the key's head. So it never has to be withdrawn, and names that collide just use the index.
 */
import { GOLDEN } from '../filters/core/bits.js';
import { batchSlots } from './key-batch.js';

const HINT_BITS = 15;

/** With more keys than this, too many hints would be wrong. */
export const MAX_HINTED_KEYS = 2 ** (HINT_BITS - 3);

/** By `hintFor`: the slot that such a name last had, in any keyspace. */
const slotHints = new Int32Array(2 ** HINT_BITS);

/** Puts a guess in `batchSlots` for each key. With so few heads to fetch, a keyed hash would be most of the work. */
export function guessByHints(view: DataView, bounds: Int32Array, count: number): void {
  for (let key = 0; key < count; key++) batchSlots[key] = hintFor(view, bounds[key << 1], bounds[(key << 1) | 1]);
  for (let key = 0; key < count; key++) batchSlots[key] = slotHints[batchSlots[key]];
}

export function setHint(view: DataView, start: number, end: number, slot: number): void {
  slotHints[hintFor(view, start, end)] = slot;
}

function hintFor(view: DataView, start: number, end: number): number {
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
