import { SegmentedClaimingFilter } from '../filters/claims/segmented.js';
import type { Filter, Plan, SegmentedFilter } from '../filters/core/filter.js';
import { NO_DEADLINE } from '../filters/core/filter.js';
import type { ItemList } from '../filters/core/item-list.js';
import { BATCH_ITEMS, SECRET_BYTES } from '../kernel/layout.js';
import { SipHash } from '../kernel/siphash.js';
import type { MemoryBudget } from '../memory/budget.js';
import { ARRAY_OVERHEAD, FILTER_OVERHEAD, MemoryAccount, SEGMENT_OVERHEAD } from '../memory/budget.js';
import { Prefetcher } from '../memory/prefetch.js';
import type { EntryOwner } from './entry.js';
import { Entry, INDEX_BYTES } from './entry.js';
import { ExpiryQueue, IdIndex, NameIndex, NO_SLOT } from './indexes.js';
import { headBytes, KEY, writeList } from './small/head-layout.js';
import { Heads } from './small/heads.js';
import type { SmallFilterHome } from './small/small-filter.js';
import { emptyList, fitsHead, roomFor, SmallFilter } from './small/small-filter.js';

/** Plans are not charged for, so with more different ones than this, a filter is segmented from the start. */
const MAX_LIST_PLANS = 4096;
/** No small filter takes more than this once it is promoted. */
const PROMOTED_BYTES = 12_288;

/** The part of a new filter that is on the JavaScript heap: all but the contents of its arrays. */
function heapBytesOf(filter: SegmentedFilter): number {
  return (
    FILTER_OVERHEAD + filter.segmentCount * (SEGMENT_OVERHEAD + (filter.plan.arraysPerSegment ?? 2) * ARRAY_OVERHEAD)
  );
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
 * Holds the keys of a keyspace, and alone knows which form each filter has. The holder in a head is the number of a plan if
 * the filter is small, and otherwise the complement of the number of a segmented filter.
 */
export class KeyTable implements EntryOwner, SmallFilterHome {
  readonly heads: Heads;
  formVersion = 0;
  readonly ids = new IdIndex();
  readonly expiries = new ExpiryQueue();
  readonly sharedHasher = new SipHash(new Uint8Array(SECRET_BYTES));
  readonly names: NameIndex;
  private readonly segmented = new Numbering<SegmentedFilter>();
  /** By the number of a segmented filter. */
  private readonly slots: number[] = [];
  private readonly heapBytes: number[] = [];
  private readonly plans = new Numbering<Plan>();
  private readonly planUses = new Map<Plan, { number: number; lists: number }>();

  constructor(
    readonly budget: MemoryBudget,
    private readonly onEvict: (entry: Entry, lo: number, hi: number) => void,
  ) {
    this.heads = new Heads(new MemoryAccount(budget));
    this.names = new NameIndex(this.heads);
  }

  /** It takes time in proportion to the segmented filters. */
  get bytes(): number {
    return this.segmented.values.reduce((sum, filter) => sum + (filter?.bytes ?? 0), this.heads.memory.bytes);
  }

  get mayPromote(): boolean {
    return this.budget.allows(PROMOTED_BYTES) && this.budget.heapHasRoom;
  }

  find(view: DataView, start: number, end: number): Entry | null {
    return this.entryIn(this.names.find(this.names.hashOf(view, start, end), view, start, end));
  }

  /** Blocks that have moved lie in no order, so a walk fetches the next heads together. */
  atOrAfter(id: number): Entry | null {
    const slot = this.ids.atOrAfter(id);
    const ahead = this.ids.slotsAhead(BATCH_ITEMS);
    for (const later of ahead ?? []) if (later !== NO_SLOT) this.heads.prefetch(later);
    Prefetcher.readNoted();
    return this.entryIn(slot);
  }

  entryIn(slot: number): Entry | null {
    return slot === NO_SLOT ? null : new Entry(this, slot, this.heads.idOf(slot));
  }

  filterIn(slot: number): Filter {
    const holder = this.heads.holderOf(slot);
    return holder < 0
      ? (this.segmented.values[~holder] as Filter)
      : new SmallFilter(this, slot, this.plans.values[holder] as Plan);
  }

  canList(plan: Plan): boolean {
    return plan.listRules !== undefined && (this.planUses.size < MAX_LIST_PLANS || this.planUses.has(plan));
  }

  /** The memory that a new key would take. */
  bytesFor(keyLength: number, plan: Plan): number {
    return INDEX_BYTES + (this.canList(plan) ? headBytes(keyLength, roomFor(0)) : headBytes(keyLength) + plan.bytes);
  }

  /** The key must be missing. */
  addSegmented(id: number, key: Uint8Array, filter: SegmentedFilter): Entry {
    const entry = this.addHead(id, key, filter.secret, headBytes(key.length));
    this.putSegmented(entry.slot, filter);
    return entry;
  }

  /** The key must be missing, and `canList` must allow the plan. */
  addList(id: number, key: Uint8Array, plan: Plan, secret: Uint8Array, list: ItemList): Entry {
    // A filter is mostly created by an add, so an empty one gets room for the items that follow.
    const isEmpty = list.items.length + list.claims.length + list.tick === 0;
    const entry = this.addHead(
      id,
      key,
      secret,
      isEmpty ? headBytes(key.length, roomFor(0)) : listBytes(key.length, list),
    );
    this.putList(entry.slot, plan, list);
    return entry;
  }

  holdAsList(slot: number, plan: Plan, list: ItemList): void {
    this.letGo(slot);
    this.heads.resize(slot, listBytes(this.heads.keyLengthOf(slot), list));
    this.putList(slot, plan, list);
  }

  holdAsSegmented(slot: number, filter: SegmentedFilter): void {
    this.letGo(slot);
    this.heads.resize(slot, headBytes(this.heads.keyLengthOf(slot)));
    this.putSegmented(slot, filter);
  }

  /** Makes a segmented filter small again, if a list can hold it. */
  demote(slot: number): void {
    const filter = this.filterIn(slot);
    // A snapshot that is part of the way through a filter needs it to go on taking every change.
    if (!(filter instanceof SegmentedClaimingFilter) || !this.canList(filter.plan) || filter.retained) return;
    const list = filter.toList();
    if (list !== null && fitsHead(list)) this.holdAsList(slot, filter.plan, list);
  }

  clear(slot: number, now: number, startsSmall: boolean): void {
    const { plan } = this.filterIn(slot);
    if (this.canList(plan)) this.holdAsList(slot, plan, emptyList(now));
    else this.holdAsSegmented(slot, this.filterIn(slot).toSegmented().emptied(now, startsSmall));
  }

  /** Sweeps the small filters in a run of slots. Gives the slot to go on from, or 0 after the last. */
  sweepSmall(first: number, now: number): number {
    const { heads } = this;
    const end = Math.min(first + BATCH_ITEMS, heads.slots);
    for (let slot = first; slot < end; slot++)
      if (heads.has(slot) && heads.holderOf(slot) >= 0) this.filterIn(slot).sweepFrom(0, now, NO_DEADLINE);
    return end < heads.slots ? end : 0;
  }

  /** It may miss a filter that is promoted meanwhile. */
  *listSegmented(): Generator<Entry> {
    const { values } = this.segmented;
    for (let number = 0, { length } = values; number < length; number++)
      if (values[number] && this.heads.has(this.slots[number])) yield this.entryIn(this.slots[number]) as Entry;
  }

  setExpiry(slot: number, expiresAt: number): void {
    this.heads.setExpiry(slot, expiresAt);
    this.expiries.set(slot, expiresAt);
  }

  delete({ slot, id }: Entry): void {
    this.names.delete(this.hashIn(slot), slot);
    this.ids.delete(id);
    this.expiries.set(slot, Number.POSITIVE_INFINITY);
    this.letGo(slot);
    this.heads.delete(slot);
    this.heads.memory.charge(-INDEX_BYTES);
  }

  /** The new name must be missing. */
  rename(slot: number, key: Uint8Array): void {
    const filter = this.filterIn(slot);
    const list = filter instanceof SmallFilter ? filter.toList() : null;
    this.names.delete(this.hashIn(slot), slot);
    this.heads.setKey(slot, key);
    if (list !== null) this.holdAsList(slot, filter.plan, list);
    this.names.add(this.hashIn(slot), slot);
  }

  /** Drops every key at once. Its segmented filters stay in the budget until `closeNext` has closed them. */
  close(): void {
    this.heads.close();
  }

  /** Gives false once none is left. */
  closeNext(): boolean {
    const { values } = this.segmented;
    if (values.length === 0) return false;
    this.closeSegmented(values.length - 1);
    values.pop();
    return true;
  }

  /** The hash of the name in a head. */
  private hashIn(slot: number): number {
    const { heads } = this;
    const start = heads.offsetOf(slot) + KEY;
    return this.names.hashOf(heads.pageOf(slot), start, start + heads.keyLengthOf(slot));
  }

  private addHead(id: number, key: Uint8Array, secret: Uint8Array, size: number): Entry {
    const slot = this.heads.createHead(id, key, secret, size);
    this.names.add(this.hashIn(slot), slot);
    this.ids.add(id, slot);
    this.heads.memory.charge(INDEX_BYTES);
    return new Entry(this, slot, id);
  }

  private putSegmented(slot: number, filter: SegmentedFilter): void {
    const number = this.segmented.add(filter);
    const entry = this.entryIn(slot) as Entry;
    this.heads.setHolder(slot, ~number);
    this.slots[number] = slot;
    this.heapBytes[number] = heapBytesOf(filter);
    this.budget.heapUsed += this.heapBytes[number];
    filter.onEvict = (lo, hi) => this.onEvict(entry, lo, hi);
  }

  private putList(slot: number, plan: Plan, list: ItemList): void {
    const use = this.planUses.get(plan) ?? { number: this.plans.add(plan), lists: 0 };
    if (use.lists++ === 0) this.planUses.set(plan, use);
    this.heads.setHolder(slot, use.number);
    writeList(this.heads.pageOf(slot), this.heads.offsetOf(slot), list);
  }

  /** Lets go of the key's holder. */
  private letGo(slot: number): void {
    this.formVersion++;
    const holder = this.heads.holderOf(slot);
    if (holder < 0) {
      this.closeSegmented(~holder);
      this.segmented.remove(~holder);
      return;
    }
    const plan = this.plans.values[holder] as Plan;
    if (--(this.planUses.get(plan) as { lists: number }).lists > 0) return;
    this.planUses.delete(plan);
    this.plans.remove(holder);
  }

  private closeSegmented(number: number): void {
    const filter = this.segmented.values[number];
    if (filter === null) return;
    filter.close();
    this.budget.heapUsed -= this.heapBytes[number];
  }
}

function listBytes(keyLength: number, { items, claims }: ItemList): number {
  return headBytes(keyLength, items.length, claims.length);
}
