import { randomBytes } from 'node:crypto';
import { asClaiming } from '../filters/claims/claiming-filter.js';
import { hashBatch } from '../filters/core/batch-hashing.js';
import { type Filter, OUT_OF_MEMORY, type Plan } from '../filters/core/filter.js';
import { SECRET_BYTES } from '../filters/core/hasher.js';
import { type ItemList, LIST_ITEMS, type ListRules } from '../filters/core/item-list.js';
import { ARRAY_OVERHEAD, FILTER_OVERHEAD, type MemoryBudget, SEGMENT_OVERHEAD } from '../filters/core/memory.js';
import { keepRead, PREFETCH_BATCH } from '../filters/core/prefetch.js';
import { SipHash } from '../filters/core/siphash.js';
import { reserveWords } from '../filters/kernel/kernel.js';
import { Entry, type EntryOwner, INDEX_BYTES, type Items, OBJECT_KEY_BYTES } from './entry.js';
import { headBytes, KEY } from './head-layout.js';
import { Heads, MAX_COUNTER, NO_ROOM, OTHER_KEY, roomFor } from './heads.js';
import { ExpiryQueue, IdIndex, NameIndex, NO_SLOT } from './indexes.js';
import { batchHolders, batchSlots, KeyBatch } from './key-batch.js';
import { ListClaims, type ListKey } from './list-claims.js';
import { NameCache } from './name-cache.js';

/** Plans are not charged for, so with more different ones than this, a filter is an object. */
const MAX_LIST_PLANS = 4096;
/** No full list takes more than this as an object. */
const EXPANDED_BYTES = 8192;

const nameDigests = reserveWords(PREFETCH_BATCH * 2);

/** The part of a new object that is on the JavaScript heap: all but the contents of its arrays. */
function heapBytesOf(filter: Filter): number {
  const segment = SEGMENT_OVERHEAD + (filter.plan.arraysPerSegment ?? 2) * ARRAY_OVERHEAD;
  return OBJECT_KEY_BYTES + FILTER_OVERHEAD + filter.segmentCount * segment;
}

/** Gives values small numbers, which a head can hold, and reuses the numbers of those that are removed. */
class Numbering<Value> {
  readonly values: (Value | null)[] = [];
  private readonly free: number[] = [];

  add(value: Value): number {
    const number = this.free.pop() ?? this.values.length;
    this.values[number] = value;
    return number;
  }

  remove(number: number): void {
    this.values[number] = null;
    this.free.push(number);
  }
}

/**
 * Holds the keys of a keyspace, and charges the budget for them. The holder in a head is the number of a plan if the
 * filter is a list, and otherwise the complement of the number of its entry.
 */
export class KeyTable implements EntryOwner {
  readonly heads: Heads;
  readonly claims: ListClaims;
  readonly ids = new IdIndex();
  readonly expiries = new ExpiryQueue();
  /** The objects that may have become small enough to be lists. */
  readonly shrinkable = new Set<Entry>();
  private readonly names: NameIndex;
  /** It is keyed, so that no client can choose names that collide. */
  private readonly nameHasher = new SipHash(randomBytes(SECRET_BYTES));
  private readonly cache = new NameCache();
  private readonly objects = new Numbering<Entry>();
  /** By the number of an entry: its object, which a batch thus reaches in one step. */
  private readonly filters: (Filter | null)[] = [];
  private readonly heapBytes: number[] = [];
  private readonly plans = new Numbering<Plan>();
  private readonly planUses = new Map<Plan, { number: number; lists: number }>();
  /** What the budget has been charged for heads and indexes. */
  private charged = 0;

  /** `onObject` is told of each new object. */
  constructor(
    private readonly budget: MemoryBudget,
    private readonly onObject: (entry: Entry, filter: Filter) => void,
  ) {
    this.heads = new Heads(budget.slabs);
    this.names = new NameIndex(this.heads);
    this.claims = new ListClaims(this, budget);
  }

  /** It takes time in proportion to the objects. */
  get bytes(): number {
    return this.objects.values.reduce(
      (sum, entry) => sum + (entry?.object?.memory.bytes ?? 0),
      this.charged + this.claims.bytes,
    );
  }

  find(view: DataView, start: number, end: number): Entry | null {
    return this.entryIn(this.names.find(this.hashOf(view, start, end), view, start, end));
  }

  /** Finds several keys, each given in `bounds` by its start and its end, and sets each item's secret key. */
  findMany(view: DataView, bounds: Int32Array, count: number): KeyBatch {
    const { filters, plans } = this;
    const keys = new KeyBatch(count);
    const isCached = this.cache.serves(view, this.ids.size);
    if (isCached) this.findByCache(view, bounds, count);
    else this.findByIndex(view, bounds, count);
    let hasLists = false;
    for (let item = 0; item < count; item++) {
      const holder = batchHolders[item];
      const isList = holder >= 0 && holder !== OTHER_KEY;
      keys.filters[item] = holder < 0 ? filters[~holder] : null;
      keys.plans[item] = isList ? plans.values[holder] : null;
      hasLists ||= isList;
    }
    if (isCached && hasLists) this.heads.prefetch(batchSlots, count);
    // This loop is so short that the processor can wait for the objects of several keys at once.
    for (let item = 0; item < count; item++) {
      const filter = keys.filters[item];
      if (filter === null) continue;
      keys.plans[item] = filter.plan;
      keys.hasObjects = true;
    }
    return keys;
  }

  /** Blocks that have moved lie in no order, so a walk fetches the next heads together. */
  atOrAfter(id: number): Entry | null {
    const slot = this.ids.atOrAfter(id);
    const ahead = this.ids.slotsAhead(PREFETCH_BATCH);
    if (ahead !== null) this.heads.prefetch(ahead, ahead.length);
    return this.entryIn(slot);
  }

  entryIn(slot: number): Entry | null {
    if (slot === NO_SLOT) return null;
    const holder = this.heads.holderOf(slot);
    if (holder < 0) return this.objects.values[~holder];
    return new Entry(this, slot, this.heads.idOf(slot), this.plans.values[holder] as Plan);
  }

  objectIn(slot: number): Filter | null {
    const holder = this.heads.holderOf(slot);
    return holder < 0 ? this.filters[~holder] : null;
  }

  get needsObject(): number {
    return this.budget.allows(EXPANDED_BYTES) && this.budget.heapHasRoom ? NO_ROOM : OUT_OF_MEMORY;
  }

  canList(plan: Plan): boolean {
    return plan.listRules !== undefined && (this.planUses.size < MAX_LIST_PLANS || this.planUses.has(plan));
  }

  /** The memory that a new key would take. */
  bytesFor(keyLength: number, plan: Plan): number {
    const rest = this.canList(plan)
      ? headBytes(keyLength, roomFor(0))
      : headBytes(keyLength, 0) + OBJECT_KEY_BYTES + plan.bytes;
    return INDEX_BYTES + rest;
  }

  /** The key must be missing. */
  addObject(id: number, key: Uint8Array, filter: Filter): Entry {
    return this.holdAsObject(this.addHead(id, key, filter.secret, 0), filter);
  }

  /** The key must be missing, and `canList` must allow the plan. */
  addList(id: number, key: Uint8Array, plan: Plan, secret: Uint8Array, createdAt: number, list: ItemList): Entry {
    const slot = this.addHead(id, key, secret, list.items.length || roomFor(0));
    this.holdAsList(slot, plan, createdAt, list);
    return new Entry(this, slot, id, plan);
  }

  /** Adds to a list, and gives it more room if it needs that. Gives NO_ROOM if the filter has to become an object. */
  addToList({ slot, plan }: ListKey, lo: number, hi: number, now: number): number {
    const { heads, budget } = this;
    const rules = plan.listRules as ListRules;
    const answer = heads.add(slot, rules, lo, hi, now);
    if (answer !== NO_ROOM) return answer;
    const count = heads.countOf(slot);
    if (count === LIST_ITEMS) return this.needsObject;
    if (!budget.allows(headBytes(heads.keyLengthOf(slot), roomFor(count)) - heads.sizeOf(slot))) return OUT_OF_MEMORY;
    this.setRoom(slot, roomFor(count));
    return heads.add(slot, rules, lo, hi, now);
  }

  setRoom(slot: number, items: number): void {
    this.heads.setRoom(slot, items);
    this.charge();
  }

  /** Does `LocatedBatch.addWhilePlain` for the items whose filters are lists. */
  addToListsWhilePlain({ count, plans, filters }: KeyBatch, items: Items, first: number, now: number): number {
    const { digests, answers } = items;
    for (let item = first; item < count; item++) {
      const plan = plans[item];
      if (plan === null || filters[item] !== null || this.claims.has(batchSlots[item])) return item;
      const rules = plan.listRules as ListRules;
      const answer = this.heads.add(batchSlots[item], rules, digests[item << 1], digests[(item << 1) | 1], now);
      if (answer === NO_ROOM) return item;
      answers[item] = answer;
    }
    return count;
  }

  /** Gives a key that is held as an object this one, and gives its entry. */
  setObject(slot: number, filter: Filter): Entry {
    const number = ~this.heads.holderOf(slot);
    const entry = this.objects.values[number] as Entry;
    entry.object = this.filters[number] = filter;
    return entry;
  }

  sweepList(slot: number, now: number): void {
    const plan = this.plans.values[this.heads.holderOf(slot)] as Plan;
    this.heads.sweep(slot, plan.listRules as ListRules, now);
    this.claims.sweep(slot, now);
    this.charge();
  }

  /** Sweeps the lists in a run of slots, and makes no entry for them. Gives the slot to go on from, or 0 after the last. */
  sweepLists(first: number, now: number): number {
    const { heads } = this;
    const end = Math.min(first + PREFETCH_BATCH, heads.slots);
    heads.prefetchHeads(first, end);
    for (let slot = first; slot < end; slot++)
      if (heads.has(slot) && heads.holderOf(slot) >= 0) this.sweepList(slot, now);
    return end < heads.slots ? end : 0;
  }

  /** Walks the keys that are objects. It may miss one that becomes an object meanwhile. */
  *listObjects(): Generator<Entry> {
    const { values } = this.objects;
    for (let number = 0, { length } = values; number < length; number++) {
      const entry = values[number];
      if (entry && !entry.dropped) yield entry;
    }
  }

  expand(slot: number): Filter {
    const entry = this.entryIn(slot) as Entry;
    if (entry.object !== null) return entry.object;
    const filter = entry.copyOfList(this.budget);
    this.letGo(entry);
    this.heads.setRoom(slot, 0);
    this.shrinkable.add(this.holdAsObject(slot, filter));
    return filter;
  }

  /** Makes a list of an object, if a list can hold it. The object must not be used afterwards. */
  shrink(entry: Entry): void {
    const { object: filter, plan, slot } = entry;
    // A snapshot that is part of the way through an object needs it to go on taking every change.
    if (filter === null || !this.canList(plan) || filter.retained) return;
    const list = asClaiming(filter).toList();
    if (list === null || Math.max(list.inserted, list.duplicates, list.expiredClaims) >= MAX_COUNTER) return;
    this.heads.setRoom(slot, list.items.length);
    this.letGo(entry);
    this.holdAsList(slot, plan, filter.createdAt, list);
  }

  setExpiry(slot: number, expiresAt: number): void {
    this.heads.setExpiry(slot, expiresAt);
    this.expiries.set(slot, expiresAt);
  }

  delete({ slot, id }: Entry): void {
    this.names.delete(this.hashIn(slot), slot);
    this.ids.delete(id);
    this.expiries.set(slot, Number.POSITIVE_INFINITY);
    this.letGo(this.entryIn(slot) as Entry);
    this.heads.delete(slot);
    this.charge();
  }

  /** The new name must be missing. */
  rename(slot: number, key: Uint8Array): void {
    this.names.delete(this.hashIn(slot), slot);
    this.cache.forget(slot);
    this.heads.setKey(slot, key);
    this.names.add(this.hashIn(slot), slot);
    this.charge();
  }

  /** Drops every key at once. Its objects stay in the budget until `closeNextObject` has closed them. */
  close(): void {
    this.heads.close();
    this.claims.forgetAll();
    this.budget.used -= this.charged;
    this.charged = 0;
  }

  /** Gives false once none is left. */
  closeNextObject(): boolean {
    const { values } = this.objects;
    const entry = values.pop();
    if (entry) this.closeObject(entry, values.length);
    return entry !== undefined;
  }

  private findByCache(view: DataView, bounds: Int32Array, count: number): void {
    if (this.cache.find(bounds, count)) return;
    for (let item = 0; item < count; item++) {
      if (batchSlots[item] !== NO_SLOT) continue;
      batchHolders[item] = this.findAlone(view, bounds[item << 1], bounds[(item << 1) | 1], item);
      if (batchHolders[item] !== OTHER_KEY) this.cache.keep(item);
    }
  }

  /** Each step is taken for all the keys, so that their cache misses overlap. */
  private findByIndex(view: DataView, bounds: Int32Array, count: number): void {
    const { names, heads } = this;
    let read = 0;
    hashBatch(this.nameHasher, view, bounds, 0, count, nameDigests, 0);
    for (let item = 0; item < count; item++) read ^= names.touch(nameDigests[item << 1]);
    for (let item = 0; item < count; item++) batchSlots[item] = names.guess(nameDigests[item << 1]);
    keepRead(read);
    heads.prefetch(batchSlots, count);
    for (let item = 0; item < count; item++) {
      const start = bounds[item << 1];
      const end = bounds[(item << 1) | 1];
      const guess = batchSlots[item];
      const holder = guess === NO_SLOT ? OTHER_KEY : heads.readIfKey(guess, view, start, end, item);
      batchHolders[item] = holder === OTHER_KEY && guess !== NO_SLOT ? this.findAlone(view, start, end, item) : holder;
    }
  }

  /** Gives the holder of a batch's `item`, or OTHER_KEY if its key is missing. */
  private findAlone(view: DataView, start: number, end: number, item: number): number {
    const slot = this.names.find(this.hashOf(view, start, end), view, start, end);
    if (slot === NO_SLOT) return OTHER_KEY;
    batchSlots[item] = slot;
    return this.heads.readIfKey(slot, view, start, end, item);
  }

  private hashOf(view: DataView, start: number, end: number): number {
    this.nameHasher.hash(view, start, end);
    return this.nameHasher.lo;
  }

  /** The hash of the name in a head. */
  private hashIn(slot: number): number {
    const { heads } = this;
    const start = heads.offsetOf(slot) + KEY;
    return this.hashOf(heads.pageOf(slot), start, start + heads.keyLengthOf(slot));
  }

  private addHead(id: number, key: Uint8Array, secret: Uint8Array, room: number): number {
    const slot = this.heads.createHead(id, key, secret, room);
    this.names.add(this.hashIn(slot), slot);
    this.ids.add(id, slot);
    return slot;
  }

  private holdAsObject(slot: number, filter: Filter): Entry {
    const entry = new Entry(this, slot, this.heads.idOf(slot), filter.plan);
    const number = this.objects.add(entry);
    this.heads.setHolder(slot, ~number);
    this.setObject(slot, filter);
    this.heapBytes[number] = heapBytesOf(filter);
    this.budget.heapUsed += this.heapBytes[number];
    this.budget.used += OBJECT_KEY_BYTES;
    this.charge();
    this.onObject(entry, filter);
    return entry;
  }

  private holdAsList(slot: number, plan: Plan, createdAt: number, list: ItemList): void {
    const use = this.planUses.get(plan) ?? { number: this.plans.add(plan), lists: 0 };
    if (use.lists++ === 0) this.planUses.set(plan, use);
    this.heads.setHolder(slot, use.number);
    this.heads.writeList(slot, createdAt, list);
    this.charge();
  }

  /** Lets go of the key's holder. `entry` is the one that an object keeps, if there is an object. */
  private letGo(entry: Entry): void {
    const holder = this.heads.holderOf(entry.slot);
    this.cache.forget(entry.slot);
    if (holder < 0) {
      this.closeObject(entry, ~holder);
      this.objects.remove(~holder);
      return;
    }
    this.claims.forget(entry.slot);
    const use = this.planUses.get(entry.plan) as { lists: number };
    if (--use.lists > 0) return;
    this.planUses.delete(entry.plan);
    this.plans.remove(holder);
  }

  private closeObject(entry: Entry, number: number): void {
    entry.object?.close();
    entry.object = this.filters[number] = null;
    this.budget.heapUsed -= this.heapBytes[number];
    this.budget.used -= OBJECT_KEY_BYTES;
  }

  private charge(): void {
    const bytes = this.heads.bytes + this.ids.size * INDEX_BYTES;
    this.budget.used += bytes - this.charged;
    this.charged = bytes;
  }
}
