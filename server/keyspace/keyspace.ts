import { randomFillSync } from 'node:crypto';
import { CommandError } from '../../protocol/errors.js';
import { formatSize } from '../../protocol/units.js';
import { asClaiming, claim, erase, finish, release } from '../filters/claims/claims.js';
import type { Lease } from '../filters/claims/leases.js';
import type { ClaimAnswer } from '../filters/core/answers.js';
import { FREE, isRefusal, NEW, OUT_OF_MEMORY, REMOVED, SEEN, UNCHANGED } from '../filters/core/answers.js';
import type { DecayControl, Plan, SegmentedFilter } from '../filters/core/filter.js';
import { SECRET_BYTES } from '../kernel/layout.js';
import { viewOf } from '../kernel/siphash.js';
import type { MemoryBudget } from '../memory/budget.js';
import { TimeSlice } from '../time-slice.js';
import { Arrivals } from './arrivals.js';
import type { ChangeLog, DatabasesLog } from './change-log.js';
import type { Entry, Identity } from './entry.js';
import type { NameIndex } from './indexes.js';
import { Key } from './key.js';
import { KeyTable } from './key-table.js';
import type { Heads } from './small/heads.js';
import type { SavedList } from './small/saved-list.js';
import { emptyList, segmentedFrom } from './small/small-filter.js';
import { Strings } from './strings/strings.js';

/** At this many, growing an index still takes only milliseconds. */
export const MAX_KEYS = 8_000_000;

const DROPS_BETWEEN_CLOCK_CHECKS = 16;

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

/** Named filters, and string keys. Every change goes through here, and so reaches `changes`. */
export class Keyspace {
  log: DatabasesLog | null = null;
  /** Each snapshot in progress puts a map here. It is given, by id, the first name of each filter that is renamed. */
  readonly formerNames = new Set<Map<number, Buffer>>();
  readonly arrivals = new Arrivals(this);
  nextId = 1;
  expired = 0;
  /** The time spent on changes and on forgetting since the last snapshot began. A restart would have to spend it again. */
  replayMs = 0;
  readonly strings: Strings;
  private table: KeyTable;
  /** It changes whenever a filter loses its name. */
  private version = 0;
  /** The tables that `dropAll` has let go, while they still hold objects. */
  private closing: KeyTable[] = [];
  /** The time of the change in hand, for the evictions that it causes. */
  private changeTime = 0;

  constructor(
    readonly budget: MemoryBudget,
    private readonly newSecret: () => Uint8Array = randomSecret,
    readonly database = 0,
  ) {
    this.table = this.newTable();
    this.strings = new Strings(budget, newSecret, this);
  }

  static forDatabase(database: number, budget: MemoryBudget): Keyspace {
    return new Keyspace(budget, randomSecret, database);
  }

  get changes(): ChangeLog | null {
    return this.log === null ? null : this.log.in(this.database);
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
    return this.table.bytes + this.strings.bytes;
  }

  /** `key` has one character for each byte. */
  find(key: string, now: number): Entry | null {
    return this.findKey(Key.of(key), { now });
  }

  /** An expired key counts as missing. Dropping it is left to a write, so that reads change nothing. */
  findKey(key: Key, time: { readonly now: number }): Entry | null {
    // A server that holds only string keys is spared the hash of each name.
    if (this.size === 0) return null;
    if (key.version !== this.version || (key.entry === null && key.nextId !== this.nextId))
      this.lookUp(key, this.names.hashOf(key.view, key.start, key.end));
    const { entry } = key;
    return entry !== null && (this.expiring === 0 || time.now < entry.expiresAt) ? entry : null;
  }

  /** Tells `key` which filter has its name, given the name's hash in `names`. */
  lookUp(key: Key, hash: number): void {
    key.entry = this.table.entryIn(this.names.find(hash, key.view, key.start, key.end));
    key.version = this.version;
    key.nextId = this.nextId;
  }

  get names(): NameIndex {
    return this.table.names;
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
    const entry = this.addKey(identity);
    this.changes?.created(identity, now);
    return entry;
  }

  /** Takes in a new filter from the journal. Ids must rise. The key is taken only if a repair lost the record of its drop. */
  adopt(identity: Identity): Entry {
    this.makeWayFor(identity.id, identity.keyBytes, identity.createdAt);
    return this.addKey(identity);
  }

  adoptList({ id, keyBytes, plan, secret, list, expiresAt }: SavedList): void {
    const { table } = this;
    this.makeWayFor(id, keyBytes, list.createdAt);
    const { slot } = table.canList(plan)
      ? table.addList(id, keyBytes, plan, secret, list)
      : table.addSegmented(id, keyBytes, segmentedFrom(plan, secret, list, this.budget));
    table.setExpiry(slot, expiresAt);
  }

  /** Gives a filter from a snapshot or a backup its name, in the place of any that has it. It records nothing. */
  adoptSegmented(id: number, key: Uint8Array, filter: SegmentedFilter, expiresAt: number, now: number): Entry {
    this.makeWayFor(id, key, now);
    const entry = this.table.addSegmented(id, key, filter);
    this.table.setExpiry(entry.slot, expiresAt);
    return entry;
  }

  add(entry: Entry, lo: number, hi: number, now: number): number {
    this.changeTime = now;
    let answer: number;
    do answer = entry.filter.add(lo, hi, now);
    while (this.reclaimsFor(entry, answer));
    if (!isRefusal(answer)) this.changes?.added(entry, answer, lo, hi, now);
    return answer;
  }

  claim(entry: Entry, lo: number, hi: number, lease: Lease, now: number): ClaimAnswer {
    this.changeTime = now;
    let answer: ClaimAnswer;
    do answer = claim(asClaiming(entry.filter), lo, hi, lease, now);
    while (this.reclaimsFor(entry, answer));
    return this.record(entry, answer, lo, hi, now, lease);
  }

  finish(entry: Entry, lo: number, hi: number, now: number): ClaimAnswer {
    this.changeTime = now;
    let answer: ClaimAnswer;
    do answer = finish(asClaiming(entry.filter), lo, hi, now);
    while (this.reclaimsFor(entry, answer));
    return this.record(entry, answer, lo, hi, now);
  }

  release(entry: Entry, lo: number, hi: number, lease: Lease, now: number): ClaimAnswer {
    return this.record(entry, release(asClaiming(entry.filter), lo, hi, lease, now), lo, hi, now);
  }

  /** Frees an item, whether it is claimed or done. */
  erase(entry: Entry, lo: number, hi: number, now: number): ClaimAnswer {
    return this.record(entry, erase(asClaiming(entry.filter), lo, hi, now), lo, hi, now);
  }

  /** The filter must not be retained. Throws OOM if a small filter cannot stay small, and has no room to be promoted. */
  alter(entry: Entry, plan: Plan, now: number): void {
    while (!entry.filter.alter(plan, now)) {
      if (!this.reclaimsFor(entry, OUT_OF_MEMORY))
        throw new CommandError('with these options the filter needs more memory than is free', 'OOM');
    }
    this.changes?.altered(entry, now);
  }

  /** Whether there is room for the filter as it was when new, with all that its CAPACITY reserves. */
  hasRoomToClear(entry: Entry): boolean {
    const { table, budget } = this;
    while (!table.canList(entry.plan) && !budget.allows(entry.plan.bytes - entry.filter.bytes))
      if (!budget.reclaim()) return false;
    return true;
  }

  clear(entry: Entry, now: number, startsSmall = false): void {
    this.table.clear(entry.slot, now, startsSmall);
    this.changes?.cleared(entry, now, startsSmall);
  }

  control(entry: Entry, action: DecayControl, now: number): void {
    entry.filter.control(action, now);
    this.changes?.controlled(entry, action, now);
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
    this.version++;
    this.changes?.renamed(entry, now);
  }

  setExpiry(entry: Entry, expiresAt: number, now: number): void {
    this.table.setExpiry(entry.slot, expiresAt);
    this.changes?.expirySet(entry, now);
  }

  drop(entry: Entry, now: number): void {
    this.table.delete(entry);
    this.version++;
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
    this.version++;
    this.closing.push(this.table);
    this.table = this.newTable();
    this.strings.dropAll();
    this.changes?.droppedAll(now);
    this.dropInSlices();
  }

  /** Frees one of the objects or segments that `dropAll` left to be freed later, and says whether there was one. */
  finishDropping(): boolean {
    while (this.closing.length > 0) {
      if (this.closing[0].closeNext()) return true;
      this.closing.shift();
    }
    return this.strings.finishDropping();
  }

  /** Gives its memory back, and records nothing. */
  close(): void {
    this.log = null;
    this.arrivals.abandonAll(0);
    this.dropAll(0);
  }

  /** Does the overdue work of a key as `Filter.sweepFrom` does, and then makes its filter small if it can be. */
  sweepFrom(entry: Entry, first: number, now: number, slice: { readonly over: boolean }): number {
    const next = entry.filter.sweepFrom(first, now, slice);
    if (next === 0) this.demote(entry);
    return next;
  }

  demote(entry: Entry): void {
    this.table.demote(entry.slot);
  }

  /** With `listSegmented`, this reaches every key, and much sooner than `list` does where most are small. */
  sweepSmall(first: number, now: number): number {
    return this.table.sweepSmall(first, now);
  }

  listSegmented(): Generator<Entry> {
    return this.table.listSegmented();
  }

  /** For a snapshot, which saves small filters as they lie. */
  get heads(): Heads {
    return this.table.heads;
  }

  /** Takes a step towards giving back the memory between the keys' blocks, and says whether there is more to do. */
  compact(): boolean {
    return this.table.heads.compact() || this.strings.compact();
  }

  /** Unlike `find`, this gives a key that has expired too. */
  private holderOf(key: Uint8Array): Entry | null {
    return this.table.find(viewOf(key), 0, key.length);
  }

  private makeWayFor(id: number, key: Uint8Array, now: number): void {
    if (id < this.nextId) throw new Error(`filter ${id} is created twice`);
    const older = this.holderOf(key);
    if (older) this.drop(older, now);
    this.nextId = id + 1;
  }

  private dropInSlices(): void {
    const slice = new TimeSlice();
    for (let count = 1; this.finishDropping(); count++) {
      if (count % DROPS_BETWEEN_CLOCK_CHECKS === 0 && slice.over) return void setImmediate(() => this.dropInSlices());
    }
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

  private newTable(): KeyTable {
    return new KeyTable(this.budget, (entry, lo, hi) => this.changes?.evicted(entry, lo, hi, this.changeTime));
  }

  private addKey({ id, keyBytes, plan, secret, createdAt }: Identity): Entry {
    const { table, budget } = this;
    this.nextId = id + 1;
    if (table.canList(plan)) return table.addList(id, keyBytes, plan, secret, emptyList(createdAt));
    return table.addSegmented(id, keyBytes, plan.create({ secret: new Uint8Array(secret), now: createdAt, budget }));
  }

  /** Says whether an operation that gave `answer` lacked memory, and some has now been freed. */
  private reclaimsFor(entry: Entry, answer: number): boolean {
    if (answer !== OUT_OF_MEMORY) return false;
    // To demote the filter itself would count as memory freed, and the attempts would never end.
    const { filter } = entry;
    filter.retain();
    const reclaimed = this.budget.reclaim();
    filter.releaseHold();
    return reclaimed;
  }

  private record(entry: Entry, answer: ClaimAnswer, lo: number, hi: number, now: number, lease?: Lease): ClaimAnswer {
    if (isRefusal(answer) || answer === UNCHANGED || answer === FREE) return answer;
    if (answer === REMOVED) this.changes?.removed(entry, lo, hi, now);
    else if (answer === NEW || answer === SEEN) this.changes?.added(entry, answer, lo, hi, now);
    else this.changes?.claimChanged(entry, answer, lo, hi, now, lease);
    return answer;
  }

  private dropExpired(entry: Entry, now: number): void {
    this.drop(entry, now);
    this.expired++;
  }
}
