import { randomFillSync } from 'node:crypto';
import { CommandError } from '../../protocol/errors.js';
import { formatSize } from '../../protocol/units.js';
import { asClaiming, CLAIMED, REMOVED, UNCHANGED } from '../filters/claims/claiming-filter.js';
import type { Lease } from '../filters/claims/table.js';
import { type DecayControl, type Filter, NEW, OUT_OF_MEMORY, type Plan } from '../filters/core/filter.js';
import { SECRET_BYTES } from '../filters/core/hasher.js';
import type { ItemList, ListRules } from '../filters/core/item-list.js';
import type { MemoryBudget } from '../filters/core/memory.js';
import type { LocatedBatch } from '../filters/core/prefetch.js';
import { viewOf, viewOfKey } from '../filters/core/siphash.js';
import { TimeSlice } from '../time-slice.js';
import { Arrivals } from './arrivals.js';
import { type ChangeLog, type Entry, type Identity, type Items, UNANSWERED } from './entry.js';
import { type Heads, NO_ROOM } from './heads.js';
import { batchIds, batchSlots, type KeyBatch } from './key-batch.js';
import { KeyTable } from './key-table.js';
import { Markers } from './markers/markers.js';

/** At this many, growing an index still takes only milliseconds. */
export const MAX_KEYS = 8_000_000;

const DROPS_BETWEEN_CLOCK_CHECKS = 16;

const EMPTY_LIST: ItemList = { inserted: 0, duplicates: 0, expiredClaims: 0, tick: 0, items: [] };

/** To copy a short key here is quicker than to make a view of it. */
const shortKey = new DataView(new ArrayBuffer(64));

/** Secret keys are drawn many at a time, since each call to the generator costs more than the rest of a new key. */
const secretBytes = new Uint8Array(256 * SECRET_BYTES);
const secrets = Array.from({ length: 256 }, (_secret, n) =>
  secretBytes.subarray(n * SECRET_BYTES, (n + 1) * SECRET_BYTES),
);
let secretsLeft = 0;

function randomSecret(): Uint8Array {
  if (secretsLeft === 0) secretsLeft = randomFillSync(secretBytes).length / SECRET_BYTES;
  return secrets[--secretsLeft];
}

/** Named filters, and the markers that SET NX makes. Every change goes through here, and so reaches `changes`. */
export class Keyspace {
  changes: ChangeLog | null = null;
  /** Each snapshot in progress puts a map here. It is given, by id, the first name of each filter that is renamed. */
  readonly formerNames = new Set<Map<number, Buffer>>();
  readonly arrivals = new Arrivals(this);
  nextId = 1;
  expired = 0;
  /** The time spent on changes and on forgetting since the last snapshot began. A restart would have to spend it again. */
  replayMs = 0;
  readonly markers: Markers;
  private table: KeyTable;
  /** The tables that `dropAll` has let go, while they still hold objects. */
  private closing: KeyTable[] = [];
  /** The time of the change in hand, for the evictions that it causes. */
  private changeTime = 0;

  constructor(
    readonly budget: MemoryBudget,
    private readonly newSecret: () => Uint8Array = randomSecret,
  ) {
    this.table = this.newTable();
    this.markers = new Markers(budget, newSecret, this);
  }

  /** The number of filters. */
  get size(): number {
    return this.table.ids.size;
  }

  /** Unlike `size`, this leaves out the keys that have expired and are not yet dropped. */
  liveKeys(now: number): number {
    return this.size - this.table.expiries.countDue(now);
  }

  get expiring(): number {
    return this.table.expiries.size;
  }

  get bytes(): number {
    return this.table.bytes + this.markers.bytes;
  }

  /** `key` has one character for each byte. */
  find(key: string, now: number): Entry | null {
    return this.findBytes(viewOfKey(key), 0, key.length, now);
  }

  /** An expired key counts as missing. Dropping it is left to a write, so that reads change nothing. */
  findBytes(view: DataView, start: number, end: number, now: number): Entry | null {
    // A server that holds only SET NX keys is spared the hash of each name.
    const entry = this.size > 0 ? this.table.find(view, start, end) : null;
    return entry !== null && now < entry.expiresAt ? entry : null;
  }

  /**
   * Does `findBytes` for up to PREFETCH_BATCH keys, each given in `bounds` by its start and its end. It also gives each item
   * its filter's secret key, for `hashUnderSecrets`.
   */
  findMany(view: DataView, bounds: Int32Array, count: number, now: number): KeyBatch {
    const keys = this.table.findMany(view, bounds, count);
    if (!this.hasExpiredKeys(now)) return keys;
    for (let item = 0; item < count; item++)
      if (keys.plans[item] !== null && now >= this.table.heads.expiryOf(batchSlots[item])) keys.forget(item);
    return keys;
  }

  entryOf(keys: KeyBatch, item: number): Entry | null {
    return keys.plans[item] === null ? null : this.table.entryIn(batchSlots[item]);
  }

  /** The entry with the least id that is `id` or more. */
  atOrAfter(id: number): Entry | null {
    return this.table.atOrAfter(id);
  }

  withId(id: number): Entry | null {
    return this.table.entryIn(this.table.ids.find(id));
  }

  /** Walks, in order of id, the keys that exist when it starts and are still there when it reaches them. */
  *list(): Generator<Entry> {
    const { nextId } = this;
    for (let entry = this.atOrAfter(0); entry && entry.id < nextId; entry = this.atOrAfter(entry.id + 1)) yield entry;
  }

  /** The key must be missing or expired. */
  create(key: string | Uint8Array, plan: Plan, now: number): Entry {
    const keyBytes = typeof key === 'string' ? Buffer.from(key, 'latin1') : key;
    const stale = this.hasExpiredKeys(now) && this.holderOf(keyBytes);
    if (stale) this.dropExpired(stale, now);
    this.requireRoom(keyBytes.length, plan);
    const identity = { id: this.nextId, keyBytes, plan, secret: this.newSecret(), createdAt: now };
    const entry = this.addKey(identity, EMPTY_LIST);
    this.changes?.created(identity, now);
    return entry;
  }

  /**
   * Takes in a filter from storage: empty, or with the state of `list`, or with null as an object that is still to be
   * loaded. Ids must rise. The key is taken already only if a repair lost the record of its drop.
   */
  adopt(identity: Identity, list: ItemList | null = EMPTY_LIST): Entry {
    this.makeWayFor(identity.id, identity.keyBytes, identity.createdAt);
    return this.addKey(identity, list);
  }

  /** Gives a restored filter its name, in the place of any that has it. It records nothing. */
  adoptObject(id: number, key: Uint8Array, filter: Filter, expiresAt: number, now: number): void {
    this.makeWayFor(id, key, now);
    this.nextId = id + 1;
    const entry = this.table.addObject(id, key, filter);
    this.table.setExpiry(entry.slot, expiresAt);
    this.mayShrink(entry);
  }

  add(entry: Entry, lo: number, hi: number, now: number): number {
    let answer = this.addOnce(entry, lo, hi, now);
    while (answer === OUT_OF_MEMORY && this.budget.reclaim()) answer = this.addOnce(entry, lo, hi, now);
    return answer;
  }

  /** Does `LocatedBatch.addWhilePlain` for a batch of one key. It adds nothing that it could not then record. */
  addWhilePlain(entry: Entry, located: LocatedBatch, items: Items, first: number, now: number): number {
    if (this.changes?.makeRoomForAdds(items.count) === false) return first;
    const stop = located.addWhilePlain(first, items.count, items.answers);
    if (stop > first) this.changes?.addedRun(entry, items, first, stop, now);
    return stop;
  }

  /** The same for an object that locates nothing. It stops at a refusal, and at an item that has its answer already. */
  addWhileTaken(entry: Entry, items: Items, first: number, now: number): number {
    const filter = entry.asObject;
    // An eviction has to be recorded between the adds.
    if (filter === null || filter.mayEvict || this.changes?.makeRoomForAdds(items.count) === false) return first;
    const { count, digests, answers } = items;
    let item = first;
    try {
      for (; item < count && answers[item] === UNANSWERED; item++) {
        const answer = filter.add(digests[item << 1], digests[(item << 1) | 1], now);
        if (answer < 0) break;
        answers[item] = answer;
      }
    } finally {
      // An add throws if the system has no memory for it, and those before it have been made.
      if (item > first) this.changes?.addedRun(entry, items, first, item, now);
    }
    return item;
  }

  /** The same for a batch in which each item has its own key, whose filter may be a list. */
  addAcrossWhilePlain(keys: KeyBatch, located: LocatedBatch | null, items: Items, first: number, now: number): number {
    if (keys.plans[first] === null || this.changes?.makeRoomForAdds(items.count) === false) return first;
    let stop = first;
    for (let from = -1; stop > from && stop < items.count; ) {
      from = stop;
      if (keys.filters[from] === null) stop = this.table.addToListsWhilePlain(keys, items, from, now);
      else if (located !== null) stop = located.addWhilePlain(from, items.count, items.answers);
    }
    if (stop > first) this.changes?.addedAcross(batchIds, items, first, stop, now);
    return stop;
  }

  /** Repeats an add that the journal holds at `position`. The budget must be waived. */
  redoAdd(entry: Entry, answer: number, lo: number, hi: number, now: number, position: number): void {
    const { table } = this;
    if (entry.asObject === null) {
      const redone = answer === NEW ? table.addToList(entry, lo, hi, now) : table.heads.countDuplicate(entry.slot);
      // A list also refuses when the heap is full, but what was acknowledged must load.
      if (redone >= 0) return;
    }
    entry.filter.redoAdd(answer, lo, hi, now, position);
  }

  /** The same for a change to the claims. */
  redoClaim(entry: Entry, change: number, lo: number, hi: number, lease: Lease, now: number, position: number): void {
    if (entry.asObject === null && this.table.claims.redo(entry, change, lo, hi, lease, now) >= 0) return;
    asClaiming(entry.filter).redoClaim(change, lo, hi, lease, now, position);
  }

  redoRemove(entry: Entry, lo: number, hi: number, now: number, position: number): void {
    if (entry.asObject === null) this.table.heads.remove(entry.slot, entry.plan.listRules as ListRules, lo, hi, now);
    else entry.filter.redoRemove(lo, hi, now, position);
  }

  /** Frees an item, whether it is claimed or done. */
  remove(entry: Entry, lo: number, hi: number, now: number): boolean {
    const filter = entry.asObject;
    const outcome = filter ? asClaiming(filter).erase(lo, hi, now) : this.table.claims.erase(entry, lo, hi, now);
    return this.record(entry, outcome, lo, hi, now) !== UNCHANGED;
  }

  claim(entry: Entry, lo: number, hi: number, lease: Lease, now: number): number {
    this.changeTime = now;
    let outcome: number;
    do {
      outcome = entry.asObject === null ? this.table.claims.claim(entry, lo, hi, lease, now) : NO_ROOM;
      if (outcome === NO_ROOM) outcome = asClaiming(entry.filter).claim(lo, hi, lease, now);
    } while (outcome === OUT_OF_MEMORY && this.reclaimFor(entry.asObject));
    return this.record(entry, outcome, lo, hi, now, lease);
  }

  finish(entry: Entry, lo: number, hi: number, now: number): number {
    this.changeTime = now;
    let outcome: number;
    do {
      outcome = entry.asObject === null ? this.table.claims.finish(entry, lo, hi, now) : NO_ROOM;
      if (outcome === NO_ROOM) outcome = asClaiming(entry.filter).finish(lo, hi, now);
    } while (outcome === OUT_OF_MEMORY && this.reclaimFor(entry.asObject));
    return this.record(entry, outcome, lo, hi, now);
  }

  releaseClaim(entry: Entry, lo: number, hi: number, lease: Lease, now: number): number {
    const filter = entry.asObject;
    const outcome = filter
      ? asClaiming(filter).release(lo, hi, lease, now)
      : this.table.claims.release(entry, lo, hi, lease, now);
    return this.record(entry, outcome, lo, hi, now);
  }

  control(entry: Entry, action: DecayControl, now: number): void {
    entry.filter.control(action, now);
    this.changes?.controlled(entry, action, now);
  }

  /** The filter must not be retained. */
  alter(entry: Entry, plan: Plan, now: number): void {
    entry.filter.alter(plan, now);
    const kept = this.table.entryIn(entry.slot) as Entry;
    kept.plan = plan;
    entry.plan = plan;
    this.mayShrink(kept);
    this.changes?.altered(kept, now);
  }

  /** Whether there is room for the filter as it was when new, with all that its CAPACITY reserves. */
  hasRoomToClear(entry: Entry): boolean {
    const growth = (): number => entry.plan.bytes - (entry.asObject?.memory.bytes ?? entry.plan.bytes);
    while (!this.budget.allows(growth())) if (!this.budget.reclaim()) return false;
    return true;
  }

  clear(entry: Entry, now: number, startsSmall = false): void {
    const emptied = entry.filter.emptied(now, startsSmall);
    this.mayShrink(this.table.setObject(entry.slot, emptied));
    this.changes?.cleared(entry, now, startsSmall);
  }

  /** Any filter that has the new name is dropped. */
  rename(entry: Entry, key: Uint8Array, now: number): void {
    const { table } = this;
    const other = this.holderOf(key);
    if (other?.id === entry.id) return;
    if (other === null) this.requireBytes('the name', key.length - entry.keyBytes.length);
    else this.drop(other, now);
    for (const names of this.formerNames) if (!names.has(entry.id)) names.set(entry.id, Buffer.from(entry.keyBytes));
    table.rename(entry.slot, key);
    this.changes?.renamed(entry, now);
  }

  setExpiry(entry: Entry, expiresAt: number, now: number): void {
    this.table.setExpiry(entry.slot, expiresAt);
    this.changes?.expirySet(entry, now);
  }

  drop(entry: Entry, now: number): void {
    this.table.delete(entry);
    this.changes?.dropped(entry, now);
  }

  /** Drops the key that expired first, and says whether there was one. */
  dropNextExpired(now: number): boolean {
    const entry = this.table.entryIn(this.table.expiries.due(now));
    if (entry) this.dropExpired(entry, now);
    return entry !== null;
  }

  dropAll(now: number): void {
    this.table.close();
    this.closing.push(this.table);
    this.table = this.newTable();
    this.markers.dropAll();
    this.changes?.droppedAll(now);
    this.dropInSlices();
  }

  /** Frees one of the objects or segments that `dropAll` left to be freed later, and says whether there was one. */
  finishDropping(): boolean {
    while (this.closing.length > 0) {
      if (this.closing[0].closeNextObject()) return true;
      this.closing.shift();
    }
    return this.markers.finishDropping();
  }

  /** Gives its memory back, and records nothing. */
  close(): void {
    this.changes = null;
    this.arrivals.abandonAll(0);
    this.dropAll(0);
  }

  /** Does the overdue work of a key as `Filter.sweepFrom` does, and then makes its filter a list if it can be one. */
  sweepFrom(entry: Entry, first: number, now: number, slice: { readonly over: boolean }): number {
    const filter = entry.asObject;
    const next = filter?.sweepFrom(first, now, slice) ?? 0;
    if (filter === null) this.table.sweepList(entry.slot, now);
    else if (next === 0) this.table.shrink(entry);
    return next;
  }

  /** With `listObjects`, this reaches every key, and much sooner than `list` does where most are lists. */
  sweepLists(first: number, now: number): number {
    return this.table.sweepLists(first, now);
  }

  listObjects(): Generator<Entry> {
    return this.table.listObjects();
  }

  /** Notes that an object has lost items or claims, for `shrink`. */
  mayShrink(entry: Entry): void {
    if (entry.object?.segmentCount === 1 && entry.plan.listRules !== undefined) this.table.shrinkable.add(entry);
  }

  /** Makes lists again of the objects that recent changes needed or emptied. No caller may be holding such an object. */
  shrink(): void {
    const { table } = this;
    if (table.shrinkable.size === 0) return;
    for (const entry of table.shrinkable) table.shrink(entry);
    table.shrinkable.clear();
  }

  /** Takes a step towards giving back the memory between the keys' blocks, and says whether there is more to do. */
  compact(): boolean {
    return this.table.heads.compact();
  }

  /** For a snapshot, which saves lists as they lie. */
  get heads(): Pick<Heads, 'savedBytesOf' | 'save'> {
    return this.table.heads;
  }

  private addOnce(entry: Entry, lo: number, hi: number, now: number): number {
    let answer = entry.asObject === null ? this.table.claims.add(entry, lo, hi, now) : NO_ROOM;
    if (answer === NO_ROOM) {
      this.changeTime = now;
      answer = entry.filter.add(lo, hi, now);
    }
    if (answer >= 0) this.changes?.added(entry, answer, lo, hi, now);
    return answer;
  }

  /** If reclaiming made a list of the filter, that would count as memory freed, and the attempts would never end. */
  private reclaimFor(filter: Filter | null): boolean {
    filter?.retain();
    const reclaimed = this.budget.reclaim();
    filter?.releaseHold();
    return reclaimed;
  }

  /** Unlike `find`, this gives a key that has expired too. */
  private holderOf(key: Uint8Array): Entry | null {
    if (key.length > shortKey.byteLength) return this.table.find(viewOf(key), 0, key.length);
    for (let at = 0; at < key.length; at++) shortKey.setUint8(at, key[at]);
    return this.table.find(shortKey, 0, key.length);
  }

  private makeWayFor(id: number, key: Uint8Array, now: number): void {
    if (id < this.nextId) throw new Error(`filter ${id} is created twice`);
    const older = this.holderOf(key);
    if (older) this.drop(older, now);
  }

  private dropInSlices(): void {
    const slice = new TimeSlice();
    for (let count = 1; this.finishDropping(); count++) {
      if (count % DROPS_BETWEEN_CLOCK_CHECKS === 0 && slice.over) return void setImmediate(() => this.dropInSlices());
    }
  }

  private newTable(): KeyTable {
    return new KeyTable(this.budget, (entry: Entry, filter: Filter) => {
      filter.onEvict = (lo, hi) => this.changes?.evicted(entry, lo, hi, this.changeTime);
    });
  }

  private hasExpiredKeys(now: number): boolean {
    return this.table.expiries.due(now) >= 0;
  }

  requireBytes(what: string, needed: number): void {
    const { budget } = this;
    if (budget.makeRoomFor(needed)) return;
    const free = formatSize(Math.max(0, budget.limit - budget.used));
    throw new CommandError(
      `${what} needs ${formatSize(needed)}, and ${free} of maxmemory (${formatSize(budget.limit)}) is free`,
      'OOM',
    );
  }

  /** Throws OOM unless a new key fits. */
  requireRoom(keyLength: number, plan: Plan, startsSmall = false): void {
    const { budget, table } = this;
    this.requireBytes(
      'the filter',
      table.bytesFor(keyLength, plan) - (startsSmall ? plan.bytes - (plan.leastBytes ?? plan.bytes) : 0),
    );
    const isFull = (): boolean => this.size >= MAX_KEYS || (!table.canList(plan) && !budget.heapHasRoom);
    while (isFull() && budget.reclaim());
    if (this.size >= MAX_KEYS) throw new CommandError(`a server holds at most ${MAX_KEYS} filters`, 'OOM');
    if (!table.canList(plan) && !budget.heapHasRoom) {
      throw new CommandError("Node's heap has no room for more filters; raise its --max-old-space-size", 'OOM');
    }
  }

  private addKey({ id, keyBytes, plan, secret, createdAt }: Identity, list: ItemList | null): Entry {
    const { table, budget } = this;
    this.nextId = id + 1;
    if (list !== null && table.canList(plan)) return table.addList(id, keyBytes, plan, secret, createdAt, list);
    const filter = plan.create({ secret: new Uint8Array(secret), now: createdAt, budget, isLoading: list === null });
    if (list !== null && list !== EMPTY_LIST) asClaiming(filter).loadList(list);
    return table.addObject(id, keyBytes, filter);
  }

  private dropExpired(entry: Entry, now: number): void {
    this.drop(entry, now);
    this.expired++;
  }

  private record(entry: Entry, outcome: number, lo: number, hi: number, now: number, lease?: Lease): number {
    if (outcome < 0 || outcome === UNCHANGED) return outcome;
    if (outcome === REMOVED) this.changes?.removed(entry, lo, hi, now);
    else if (outcome < CLAIMED) this.changes?.added(entry, outcome, lo, hi, now);
    else this.changes?.claimChanged(entry, outcome, lo, hi, now, lease);
    if (lease === undefined) this.mayShrink(entry);
    return outcome;
  }
}
