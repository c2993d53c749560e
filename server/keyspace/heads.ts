/** The heads of a keyspace's keys, and the adds and checks of the small filters that lie in them. */
import { setSecret } from '../filters/core/batch-hashing.js';
import { NEW, SEEN } from '../filters/core/filter.js';
import { SECRET_BYTES } from '../filters/core/hasher.js';
import { type ItemList, LIST_ITEMS, type ListRules } from '../filters/core/item-list.js';
import { CACHE_LINE_BYTES, keepRead, PREFETCH_BATCH } from '../filters/core/prefetch.js';
import { Blocks, PAGE_BYTES } from './blocks.js';
import {
  ageOf,
  COUNT,
  CREATED_AT,
  DUPLICATES,
  EXPIRED_CLAIMS,
  EXPIRES_AT,
  firstItem,
  HOLDER,
  headBytes,
  ID,
  INSERTED,
  ITEM_BYTES,
  ITEM_TICK,
  KEY,
  KEY_LENGTH,
  listAt,
  SECRET,
  TICK,
} from './head-layout.js';
import { batchIds } from './key-batch.js';
import { savedListBytes, saveList } from './saved-list.js';

const FIRST_ROOM = 7;
const NO_ITEM = -1;

/** A head's counters have 31 bits. A filter that counts past them becomes an object. */
export const MAX_COUNTER = 2 ** 31 - 1;

/** The list cannot take the add as it stands, and nothing has changed. */
export const NO_ROOM = -9;

/** No holder is this large. */
export const OTHER_KEY = 2 ** 30 - 1;

const blockOffsets = new Int32Array(PREFETCH_BATCH);

/** The room for items that a list of `count` is given. Moving a block costs several cache misses, so it doubles. */
export function roomFor(count: number): number {
  return Math.min(LIST_ITEMS, count < FIRST_ROOM ? FIRST_ROOM : count * 2);
}

export class Heads extends Blocks {
  /** Makes the head of a key, with room for `items`. It has no holder yet. */
  createHead(id: number, key: Uint8Array, secret: Uint8Array, items: number): number {
    const slot = this.create(headBytes(key.length, items));
    const page = this.pageOf(slot);
    const at = this.offsetOf(slot);
    page.setInt32(at + KEY_LENGTH, key.length, true);
    page.setInt32(at + COUNT, 0, true);
    page.setFloat64(at + ID, id, true);
    page.setFloat64(at + EXPIRES_AT, Number.POSITIVE_INFINITY, true);
    for (let byte = 0; byte < SECRET_BYTES; byte++) page.setUint8(at + SECRET + byte, secret[byte]);
    for (let byte = 0; byte < key.length; byte++) page.setUint8(at + KEY + byte, key[byte]);
    return slot;
  }

  idOf(slot: number): number {
    return this.pageOf(slot).getFloat64(this.offsetOf(slot) + ID, true);
  }

  expiryOf(slot: number): number {
    return this.pageOf(slot).getFloat64(this.offsetOf(slot) + EXPIRES_AT, true);
  }

  setExpiry(slot: number, expiresAt: number): void {
    this.pageOf(slot).setFloat64(this.offsetOf(slot) + EXPIRES_AT, expiresAt, true);
  }

  holderOf(slot: number): number {
    return this.pageOf(slot).getInt32(this.offsetOf(slot) + HOLDER, true);
  }

  setHolder(slot: number, holder: number): void {
    this.pageOf(slot).setInt32(this.offsetOf(slot) + HOLDER, holder, true);
  }

  keyLengthOf(slot: number): number {
    return this.pageOf(slot).getInt32(this.offsetOf(slot) + KEY_LENGTH, true);
  }

  /** A view, which is good until any block is made or resized. */
  keyOf(slot: number): Buffer {
    return this.bytesAt(slot, KEY, this.keyLengthOf(slot));
  }

  setKey(slot: number, key: Uint8Array): void {
    const count = this.holderOf(slot) < 0 ? 0 : this.countOf(slot);
    const start = firstItem(this.pageOf(slot), this.offsetOf(slot)) - this.offsetOf(slot);
    const items = Buffer.from(this.bytesAt(slot, start, count * ITEM_BYTES));
    this.resize(slot, headBytes(key.length, count));
    const page = this.pageOf(slot);
    const at = this.offsetOf(slot);
    page.setInt32(at + KEY_LENGTH, key.length, true);
    this.keyOf(slot).set(key);
    this.bytesAt(slot, firstItem(page, at) - at, items.length).set(items);
  }

  keyEquals(slot: number, view: DataView, start: number, end: number): boolean {
    return hasKey(this.pageOf(slot), this.offsetOf(slot), view, start, end);
  }

  /**
   * Takes the id and the secret key in a slot that is only a guess for those of a batch's `item`, and gives its holder. Gives
   * OTHER_KEY if the guess is wrong.
   */
  readIfKey(slot: number, view: DataView, start: number, end: number, item: number): number {
    const page = this.pageOf(slot);
    const at = this.offsetOf(slot);
    if (!hasKey(page, at, view, start, end)) return OTHER_KEY;
    batchIds[item] = page.getFloat64(at + ID, true);
    setSecret(item, page, at + SECRET);
    return page.getInt32(at + HOLDER, true);
  }

  /** Fetches the heads in these slots, and then the items of those that are lists. A negative slot is passed over. */
  prefetch(slots: Int32Array, count: number): void {
    const pages = new Array<DataView>(count);
    let blocks = 0;
    let read = 0;
    for (let key = 0; key < count; key++) read ^= this.offsetOf(slots[key] & ~(slots[key] >> 31));
    for (let key = 0; key < count; key++) {
      const slot = slots[key];
      if (slot < 0) continue;
      pages[blocks] = this.pageOf(slot);
      blockOffsets[blocks++] = this.offsetOf(slot);
    }
    for (let block = 0; block < blocks; block++) read ^= fetchStart(pages[block], blockOffsets[block]);
    for (let block = 0; block < blocks; block++) read ^= fetchEnd(pages[block], blockOffsets[block]);
    keepRead(read);
  }

  /** As `prefetch`, for a run of slots, and without their items. */
  prefetchHeads(first: number, end: number): void {
    let read = 0;
    for (let slot = first; slot < end; slot++) if (this.has(slot)) read ^= this.keyLengthOf(slot) ^ this.countOf(slot);
    keepRead(read);
  }

  secretOffsetOf(slot: number): number {
    return this.offsetOf(slot) + SECRET;
  }

  /** A view, as `keyOf` gives. */
  secretOf(slot: number): Buffer {
    return this.bytesAt(slot, SECRET, SECRET_BYTES);
  }

  // The rest is for small filters only.

  createdAtOf(slot: number): number {
    return this.pageOf(slot).getFloat64(this.offsetOf(slot) + CREATED_AT, true);
  }

  countOf(slot: number): number {
    return this.pageOf(slot).getInt32(this.offsetOf(slot) + COUNT, true);
  }

  insertedOf(slot: number): number {
    return this.pageOf(slot).getInt32(this.offsetOf(slot) + INSERTED, true);
  }

  duplicatesOf(slot: number): number {
    return this.pageOf(slot).getInt32(this.offsetOf(slot) + DUPLICATES, true);
  }

  /** The claims that began and that nobody ended. */
  unendedOf(slot: number): number {
    return this.pageOf(slot).getInt32(this.offsetOf(slot) + EXPIRED_CLAIMS, true);
  }

  countUnended(slot: number, change: number): void {
    this.pageOf(slot).setInt32(this.offsetOf(slot) + EXPIRED_CLAIMS, this.unendedOf(slot) + change, true);
  }

  /** Gives the block room for exactly `items`, or a few bytes more. */
  setRoom(slot: number, items: number): void {
    this.resize(slot, headBytes(this.keyLengthOf(slot), items));
  }

  /** The block must have room for the list's items. */
  writeList(slot: number, createdAt: number, list: ItemList): void {
    const page = this.pageOf(slot);
    const at = this.offsetOf(slot);
    page.setFloat64(at + CREATED_AT, createdAt, true);
    page.setFloat64(at + TICK, list.tick, true);
    page.setInt32(at + COUNT, list.items.length, true);
    page.setInt32(at + INSERTED, list.inserted, true);
    page.setInt32(at + DUPLICATES, list.duplicates, true);
    page.setInt32(at + EXPIRED_CLAIMS, list.expiredClaims, true);
    let item = firstItem(page, at);
    for (const { lo, hi, tick } of list.items) {
      writeItem(page, item, lo, hi, tick);
      item += ITEM_BYTES;
    }
  }

  readList(slot: number): ItemList {
    return listAt(this.pageOf(slot), this.offsetOf(slot));
  }

  savedBytesOf(slot: number): number {
    return savedListBytes(this.pageOf(slot), this.offsetOf(slot));
  }

  save(slot: number, to: DataView, start: number): void {
    saveList(this.pageOf(slot), this.offsetOf(slot), to, start);
  }

  /** Tests and adds. Gives NEW, SEEN or NO_ROOM. A filter that has become an object gives NO_ROOM too. */
  add(slot: number, rules: ListRules, lo: number, hi: number, now: number): number {
    const page = this.pageOf(slot);
    const at = this.offsetOf(slot);
    if (page.getInt32(at + HOLDER, true) < 0) return NO_ROOM;
    const count = advance(page, at, rules, now);
    if (findItem(page, at, count, lo & rules.loMask, hi) !== NO_ITEM) return this.countDuplicate(slot);
    const item = firstItem(page, at) + count * ITEM_BYTES;
    const inserted = page.getInt32(at + INSERTED, true);
    if (item + ITEM_BYTES > at + page.getInt32(at, true) || count === LIST_ITEMS || inserted === MAX_COUNTER)
      return NO_ROOM;
    writeItem(page, item, lo & rules.loMask, hi, page.getFloat64(at + TICK, true));
    page.setInt32(at + COUNT, count + 1, true);
    page.setInt32(at + INSERTED, inserted + 1, true);
    return NEW;
  }

  /** Gives SEEN, or NO_ROOM if the counter is full. */
  countDuplicate(slot: number): number {
    const page = this.pageOf(slot);
    const at = this.offsetOf(slot) + DUPLICATES;
    if (page.getInt32(at, true) === MAX_COUNTER) return NO_ROOM;
    page.setInt32(at, page.getInt32(at, true) + 1, true);
    return SEEN;
  }

  check(slot: number, rules: ListRules, lo: number, hi: number, now: number): number {
    const page = this.pageOf(slot);
    const at = this.offsetOf(slot);
    return Number(findItem(page, at, advance(page, at, rules, now), lo & rules.loMask, hi) !== NO_ITEM);
  }

  /** Says whether it held the item. */
  remove(slot: number, rules: ListRules, lo: number, hi: number, now: number): boolean {
    const page = this.pageOf(slot);
    const at = this.offsetOf(slot);
    const count = advance(page, at, rules, now);
    const item = findItem(page, at, count, lo & rules.loMask, hi);
    if (item === NO_ITEM) return false;
    closeGap(page, at, item, item + ITEM_BYTES);
    return true;
  }

  /** Drops the items that have expired, and gives back the room that the list can spare. */
  sweep(slot: number, rules: ListRules, now: number): void {
    const count = advance(this.pageOf(slot), this.offsetOf(slot), rules, now);
    const room = count === 0 ? 0 : roomFor(count);
    if (headBytes(this.keyLengthOf(slot), room) < this.sizeOf(slot)) this.setRoom(slot, room);
  }

  private bytesAt(slot: number, field: number, length: number): Buffer {
    const page = this.pageOf(slot);
    return Buffer.from(page.buffer, page.byteOffset + this.offsetOf(slot) + field, length);
  }
}

/** V8 compiles `Math.min` to a branch, which lists of all lengths would often mispredict. */
function least(a: number, b: number): number {
  return b + ((a - b) & ((a - b) >> 31));
}

/** Lines that are read together cost little more than one, so this reads as far as a short list goes, whatever the block holds. */
function fetchStart(page: DataView, at: number): number {
  const start = least(at, PAGE_BYTES - 4 * CACHE_LINE_BYTES);
  return (
    page.getUint8(start) ^
    page.getUint8((start + CACHE_LINE_BYTES) | 0) ^
    page.getUint8((start + 2 * CACHE_LINE_BYTES) | 0) ^
    page.getUint8((start + 3 * CACHE_LINE_BYTES) | 0)
  );
}

/** Reads the last items of a list, and the place of the next. The processor follows a long list by itself. */
function fetchEnd(page: DataView, at: number): number {
  const used = (page.getInt32(at + KEY_LENGTH, true) + Math.imul(page.getInt32(at + COUNT, true), ITEM_BYTES)) | 0;
  const last = (at + least((KEY + used + ITEM_BYTES) | 0, page.getInt32(at, true)) - 1) | 0;
  return page.getUint8(last) ^ page.getUint8((last - CACHE_LINE_BYTES) | 0);
}

function hasKey(page: DataView, at: number, view: DataView, start: number, end: number): boolean {
  if (page.getInt32(at + KEY_LENGTH, true) !== ((end - start) | 0)) return false;
  const shift = (at + KEY - start) | 0;
  const last = (end - 4) | 0;
  if (last < start) {
    for (let next = start; next < end; next++) if (view.getUint8(next) !== page.getUint8(next + shift)) return false;
    return true;
  }
  for (let next = start; next < last; next = (next + 4) | 0)
    if (view.getInt32(next, true) !== page.getInt32((next + shift) | 0, true)) return false;
  return view.getInt32(last, true) === page.getInt32((last + shift) | 0, true);
}

function writeItem(page: DataView, item: number, lo: number, hi: number, tick: number): void {
  page.setInt32(item, lo, true);
  page.setInt32(item + 4, hi, true);
  page.setInt32(item + ITEM_TICK, tick, true);
}

function findItem(page: DataView, at: number, count: number, lo: number, hi: number): number {
  const first = firstItem(page, at);
  const end = (first + Math.imul(count, ITEM_BYTES)) | 0;
  if (!mayHold(page, first, end, hi)) return NO_ITEM;
  for (let item = first; item < end; item = (item + ITEM_BYTES) | 0) {
    if (page.getInt32((item + 4) | 0, true) === hi && page.getInt32(item, true) === lo) return item;
  }
  return NO_ITEM;
}

/**
 * Looks at the high halves of seven items in a step, from the last back. The final step may reach into the head, which is longer
 * than six items. That spares a loop over the remainder, whose end would be mispredicted.
 */
function mayHold(page: DataView, first: number, end: number, hi: number): boolean {
  for (let high = (end - ITEM_BYTES + 4) | 0; high > first; high = (high - 7 * ITEM_BYTES) | 0) {
    if (
      page.getInt32(high, true) === hi ||
      page.getInt32((high - ITEM_BYTES) | 0, true) === hi ||
      page.getInt32((high - 2 * ITEM_BYTES) | 0, true) === hi ||
      page.getInt32((high - 3 * ITEM_BYTES) | 0, true) === hi ||
      page.getInt32((high - 4 * ITEM_BYTES) | 0, true) === hi ||
      page.getInt32((high - 5 * ITEM_BYTES) | 0, true) === hi ||
      page.getInt32((high - 6 * ITEM_BYTES) | 0, true) === hi
    )
      return true;
  }
  return false;
}

/** Brings the list up to `now`, and gives the number of items left. */
function advance(page: DataView, at: number, rules: ListRules, now: number): number {
  const count = page.getInt32(at + COUNT, true);
  const before = page.getFloat64(at + TICK, true);
  const scaledAge = (now - page.getFloat64(at + CREATED_AT, true)) * rules.ticks;
  // This spares most adds a division.
  return scaledAge < (before + 1) * rules.period
    ? count
    : dropExpired(page, at, Math.floor(scaledAge / rules.period), rules);
}

/** `tick` is later than the list's own. */
function dropExpired(page: DataView, at: number, tick: number, rules: ListRules): number {
  const count = page.getInt32(at + COUNT, true);
  const before = page.getFloat64(at + TICK, true);
  page.setFloat64(at + TICK, tick, true);
  const first = firstItem(page, at);
  const end = first + count * ITEM_BYTES;
  let kept = first;
  while (kept < end && tick - before + ageOf(page, kept, before) >= rules.lifetime) kept += ITEM_BYTES;
  return kept === first ? count : closeGap(page, at, first, kept);
}

/** Drops the items from the offset `gap` up to `kept`, and gives the number left. */
function closeGap(page: DataView, at: number, gap: number, kept: number): number {
  const count = page.getInt32(at + COUNT, true);
  const end = firstItem(page, at) + count * ITEM_BYTES;
  for (let from = kept; from < end; from += 4) page.setInt32(from - kept + gap, page.getInt32(from, true), true);
  const left = (count - (kept - gap) / ITEM_BYTES) | 0;
  page.setInt32(at + COUNT, left, true);
  return left;
}
