/**
 * The block of a key. It starts with a head, which has the key's id, name, expiry and secret. A small filter has the rest of its
 * state there too, and its items after the name, so that it needs no object and one add touches one run of memory. A small filter
 * is saved in this same layout, so a change to it needs a new format version.
 */
import type { ItemList } from '../filters/core/item-list.js';
import { BLOCK_HEADER_BYTES, blockBytes } from './blocks.js';

export const KEY_LENGTH = BLOCK_HEADER_BYTES;
export const ID = 8;
export const EXPIRES_AT = 16;
/** Says where the plan of a small filter is, or the object of a large one. */
export const HOLDER = 24;
export const SECRET = 28;
export const CREATED_AT = 44;
export const TICK = 52;
export const COUNT = 60;
export const INSERTED = 64;
export const DUPLICATES = 68;
export const EXPIRED_CLAIMS = 72;
export const KEY = 76;

/** An item is its digest and the low 32 bits of its tick. */
export const ITEM_BYTES = 12;
export const ITEM_TICK = 8;

export function headBytes(keyLength: number, items: number): number {
  return blockBytes(KEY + keyLength + items * ITEM_BYTES);
}

export function firstItem(page: DataView, at: number): number {
  return at + KEY + page.getInt32(at + KEY_LENGTH, true);
}

/** `tick` is the list's own, at which every item is younger than 2^32 ticks. */
export function ageOf(page: DataView, item: number, tick: number): number {
  return (tick - page.getInt32(item + ITEM_TICK, true)) >>> 0;
}

export function listAt(page: DataView, at: number): ItemList {
  const tick = page.getFloat64(at + TICK, true);
  const items = [];
  for (let item = firstItem(page, at), left = page.getInt32(at + COUNT, true); left > 0; left--, item += ITEM_BYTES) {
    items.push({
      lo: page.getInt32(item, true),
      hi: page.getInt32(item + 4, true),
      tick: tick - ageOf(page, item, tick),
    });
  }
  return {
    inserted: page.getInt32(at + INSERTED, true),
    duplicates: page.getInt32(at + DUPLICATES, true),
    expiredClaims: page.getInt32(at + EXPIRED_CLAIMS, true),
    tick,
    items,
  };
}
