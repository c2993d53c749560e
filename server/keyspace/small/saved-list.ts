/** A small filter is saved as its block is, with no spare room. */

import { copyWords } from '../../../protocol/bytes.js';
import { MAX_KEY_BYTES } from '../../../protocol/limits.js';
import type { Plan } from '../../filters/core/filter.js';
import type { ItemList, ListRules } from '../../filters/core/item-list.js';
import { LIST_CLAIMS, LIST_ITEMS } from '../../filters/core/item-list.js';
import { SECRET_BYTES } from '../../kernel/layout.js';
import { bytesIn } from '../../kernel/siphash.js';
import { StateError } from '../../tables/state.js';
import {
  CLAIM_BYTES,
  claimCount,
  EXPIRES_AT,
  endOfItems,
  firstClaim,
  firstItem,
  HOLDER,
  headBytes,
  ID,
  ITEM_BYTES,
  itemCount,
  KEY,
  KEY_LENGTH,
  readList,
  SECRET,
} from './head-layout.js';
import { writeKey } from './heads.js';

export interface SavedList {
  readonly id: number;
  readonly keyBytes: Uint8Array;
  readonly plan: Plan;
  readonly secret: Uint8Array;
  readonly expiresAt: number;
  readonly list: ItemList;
}

export function savedListBytes(page: DataView, at: number, keyLength: number): number {
  return headBytes(keyLength, itemCount(page, at), claimCount(page, at));
}

/** Saves the block at `at` under the name `key`. */
export function saveList(page: DataView, at: number, key: Uint8Array, to: DataView, start: number): void {
  copyWords(page, at, to, start, KEY);
  to.setInt32(start, savedListBytes(page, at, key.length), true);
  to.setInt32(start + HOLDER, 0, true);
  writeKey(to, start, key);
  copyWords(page, firstItem(page, at), to, firstItem(to, start), itemCount(page, at) * ITEM_BYTES);
  for (let padding = endOfItems(to, start); padding < firstClaim(to, start); padding++) to.setUint8(padding, 0);
  copyWords(page, firstClaim(page, at), to, firstClaim(to, start), claimCount(page, at) * CLAIM_BYTES);
}

/** Reads what `saveList` wrote, and refuses any that no filter could have been. The key and the secret are views of it. */
export function readSavedList(page: DataView, at: number, length: number, plan: Plan): SavedList {
  const keyLength = length >= KEY ? page.getUint32(at + KEY_LENGTH, true) : MAX_KEY_BYTES + 1;
  if (keyLength > MAX_KEY_BYTES || length !== savedListBytes(page, at, keyLength) || length !== page.getInt32(at, true))
    throw new StateError('a small filter has the wrong length');
  const rules = plan.listRules as ListRules;
  const list = readList(page, at);
  const id = page.getFloat64(at + ID, true);
  const expiresAt = page.getFloat64(at + EXPIRES_AT, true);
  if (Number.isNaN(expiresAt) || !isWhole(id) || !isSound(list, rules))
    throw new StateError('a small filter has a state that no filter could reach');
  // After an ALTER to a shorter TTL, format 2 could hold items that had expired.
  const items = list.items.filter(({ tick }) => list.tick - tick < rules.lifetime);
  const keyBytes = bytesIn(page, at + KEY, at + KEY + keyLength);
  const secret = bytesIn(page, at + SECRET, at + SECRET + SECRET_BYTES);
  return { id, keyBytes, plan, secret, expiresAt, list: { ...list, items } };
}

function isSound({ createdAt, tick, inserted, duplicates, items, claims }: ItemList, { loMask }: ListRules): boolean {
  return (
    [createdAt, tick, inserted, duplicates].every(isWhole) &&
    claims.length <= LIST_CLAIMS &&
    items.length + claims.length <= LIST_ITEMS &&
    items.every((item, at) => item.tick >= (at === 0 ? 0 : items[at - 1].tick) && (item.lo & loMask) === item.lo) &&
    claims.every(({ lease }) => isWhole(lease.deadline) && lease.deadline > 0) &&
    areDistinct(items) &&
    areDistinct(claims)
  );
}

function areDistinct(digests: readonly { lo: number; hi: number }[]): boolean {
  for (let one = 1; one < digests.length; one++)
    for (let other = 0; other < one; other++)
      if (digests[other].hi === digests[one].hi && digests[other].lo === digests[one].lo) return false;
  return true;
}

function isWhole(value: number): boolean {
  return Number.isSafeInteger(value) && value >= 0;
}
