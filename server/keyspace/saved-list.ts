/** A small filter is saved as its block is, with no spare room. */
import { MAX_KEY_BYTES } from '../../protocol/limits.js';
import type { Plan } from '../filters/core/filter.js';
import { SECRET_BYTES } from '../filters/core/hasher.js';
import { type ItemList, LIST_ITEMS, type ListRules } from '../filters/core/item-list.js';
import { bytesIn } from '../filters/core/siphash.js';
import { StateError } from '../filters/core/state.js';
import { copyBlock } from './blocks.js';
import {
  COUNT,
  CREATED_AT,
  EXPIRES_AT,
  firstItem,
  HOLDER,
  headBytes,
  ID,
  ITEM_BYTES,
  KEY,
  KEY_LENGTH,
  listAt,
  SECRET,
} from './head-layout.js';

export interface SavedList {
  readonly id: number;
  readonly keyBytes: Uint8Array;
  readonly plan: Plan;
  readonly secret: Uint8Array;
  readonly createdAt: number;
  readonly expiresAt: number;
  readonly list: ItemList;
}

export function savedListBytes(page: DataView, at: number): number {
  return headBytes(page.getInt32(at + KEY_LENGTH, true), page.getInt32(at + COUNT, true));
}

export function saveList(page: DataView, at: number, to: DataView, start: number): void {
  const length = savedListBytes(page, at);
  copyBlock(page, at, to, start, length);
  to.setInt32(start, length, true);
  to.setInt32(start + HOLDER, 0, true);
  // The padding may hold anything that was in the page before.
  for (let byte = firstItem(page, at) - at + page.getInt32(at + COUNT, true) * ITEM_BYTES; byte < length; byte++)
    to.setUint8(start + byte, 0);
}

/** Reads what `saveList` wrote, and refuses any that no filter could have been. The key and the secret are views of it. */
export function readSavedList(page: DataView, at: number, length: number, plan: Plan): SavedList {
  const { loMask, lifetime } = plan.listRules as ListRules;
  const keyLength = length >= KEY ? page.getUint32(at + KEY_LENGTH, true) : MAX_KEY_BYTES + 1;
  const count = keyLength <= MAX_KEY_BYTES ? page.getUint32(at + COUNT, true) : LIST_ITEMS + 1;
  if (count > LIST_ITEMS || length !== headBytes(keyLength, count))
    throw new StateError('a small filter has the wrong length');
  const list = listAt(page, at);
  const { items, tick } = list;
  const id = page.getFloat64(at + ID, true);
  const createdAt = page.getFloat64(at + CREATED_AT, true);
  const expiresAt = page.getFloat64(at + EXPIRES_AT, true);
  let sound = !Number.isNaN(expiresAt) && isWhole(id) && isWhole(createdAt) && isWhole(tick);
  sound &&= Math.min(list.inserted, list.duplicates, list.expiredClaims) >= 0;
  for (let item = 0, oldest = Math.max(0, tick - lifetime + 1); item < count; oldest = items[item++].tick) {
    const { lo, hi } = items[item];
    sound &&= items[item].tick >= oldest && (lo & loMask) === lo;
    for (let other = 0; other < item; other++) sound &&= items[other].hi !== hi || items[other].lo !== lo;
  }
  if (!sound) throw new StateError('a small filter has a state that no filter could reach');
  return {
    id,
    keyBytes: bytesIn(page, at + KEY, at + KEY + keyLength),
    plan,
    secret: bytesIn(page, at + SECRET, at + SECRET + SECRET_BYTES),
    createdAt,
    expiresAt,
    list,
  };
}

function isWhole(value: number): boolean {
  return Number.isSafeInteger(value) && value >= 0;
}
