import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { FAMILIES } from '../../../protocol/families.js';
import type { Segment } from '../../tables/segments.js';
import { type State, type StateReader, StateWriter } from '../../tables/state.js';
import type { AddAnswer, ItemRefusal } from '../core/answers.js';
import { FULL, NEW, OUT_OF_MEMORY, SEEN } from '../core/answers.js';
import { type Plan, SegmentedFilter } from '../core/filter.js';
import type { ItemList } from '../core/item-list.js';
import { LIST_CLAIMS, LIST_ITEMS } from '../core/item-list.js';
import type { ClaimingFilter } from './claims.js';
import { park, parkedLease } from './claims.js';
import { LeaseTable } from './lease-table.js';
import type { Lease } from './leases.js';
import { isParked } from './leases.js';

/** A claiming filter whose segments hold the done items, and whose claims are in a table beside them. */
export abstract class SegmentedClaimingFilter<S extends Segment = Segment>
  extends SegmentedFilter<S>
  implements ClaimingFilter
{
  /** Null while there are none, so that an add pays one branch for them. */
  protected claims: LeaseTable | null = null;
  unended = 0;
  protected extendsOnRepeat = this.plan.options.onrepeat === 'extend';

  abstract remembers(lo: number, hi: number, now: number): boolean;

  abstract remember(lo: number, hi: number, now: number): AddAnswer;

  /** Starts the item's lifetime again, if the segments hold it. It is never refused. */
  protected abstract extend(lo: number, hi: number, now: number): void;

  /** The done items of its one segment, or null if they do not fit a list. */
  protected abstract listItems(): Pick<ItemList, 'tick' | 'items'> | null;

  /** Fills its one, empty segment. */
  protected abstract takeItems(list: ItemList): void;

  /** Whether it is at a limit on the number of items and claims together. */
  protected isFull(_now: number): boolean {
    return false;
  }

  /** Whether it may make room at that limit by dropping its oldest done item. */
  protected get canEvict(): boolean {
    return false;
  }

  protected evictOldest(): void {}

  /** The claims and parked items. One that has lapsed counts until it is swept. */
  protected get claimCount(): number {
    return this.claims?.entries.count ?? 0;
  }

  check(lo: number, hi: number, now: number): number {
    return this.leaseOf(lo, hi, now) !== null || this.remembers(lo, hi, now) ? 1 : 0;
  }

  leaseOf(lo: number, hi: number, now: number): Lease | null {
    return this.claims === null ? null : this.claims.get(lo, hi, now);
  }

  admitLease(lo: number, hi: number, now: number): ItemRefusal | null {
    const full = this.isFull(now);
    if (full && !this.canEvict) return FULL;
    const hasRoom = this.claims
      ? this.claims.entries.makeRoom(lo, hi, 0, now) !== null
      : this.memory.allows(LeaseTable.INITIAL_BYTES);
    if (!hasRoom) return OUT_OF_MEMORY;
    if (full) this.evictOldest();
    return null;
  }

  putLease(lo: number, hi: number, lease: Lease): void {
    this.makeClaims().put(lo, hi, lease);
  }

  deleteLease(lo: number, hi: number): void {
    this.claims?.delete(lo, hi);
  }

  /** Only the answer is repeated: the claims and the other segments, which decided it, may be ahead of this record. */
  override redoAdd(answer: number, lo: number, hi: number, now: number, position: number): void {
    if (answer !== NEW) this.repeat(lo, hi, now, position);
    else if (!this.needsRecord(lo, hi, position)) this.tally(answer, now);
    // A server of format 1 sized small tables otherwise, so an item that was new there may be a false positive here.
    else if (this.remember(lo, hi, now) !== NEW) park(this, lo, hi, now);
  }

  override alter(plan: Plan, now: number): boolean {
    const { period } = FAMILIES[plan.family];
    const change = (period(plan.options) as number) - (period(this.plan.options) as number);
    super.alter(plan, now);
    this.extendsOnRepeat = plan.options.onrepeat === 'extend';
    if (change !== 0) this.claims?.moveParkedDeadlines(change, now);
    return true;
  }

  /** Gives its whole state as a list, or null if a list cannot hold that. */
  toList(): ItemList | null {
    const { claimCount } = this;
    const held = this.plan.listRules && this.segmentCount === 1 && claimCount <= LIST_CLAIMS ? this.listItems() : null;
    if (held === null || held.items.length + claimCount > LIST_ITEMS) return null;
    const { createdAt, inserted, duplicates, unended } = this;
    return { createdAt, inserted, duplicates, unended, ...held, claims: this.claims?.list() ?? [] };
  }

  /** Takes the state of a list into a new filter. */
  loadList(list: ItemList): void {
    this.inserted = list.inserted;
    this.duplicates = list.duplicates;
    this.unended = list.unended;
    this.takeItems(list);
    for (const { lo, hi, lease } of list.claims) this.putLease(lo, hi, lease);
    this.recount();
  }

  override get segmentsToSweep(): number {
    return this.segmentCount + (this.claims?.entries.segments.size ?? 0);
  }

  override sweepSegment(index: number, now: number): void {
    const { claims, segmentCount } = this;
    if (claims === null || index < segmentCount) {
      super.sweepSegment(index, now);
      return;
    }
    const { entries } = claims;
    entries.sweep(entries.segments.nth(index - segmentCount), now);
    if (entries.count > 0) return;
    this.memory.charge(-entries.bytes);
    entries.free();
    this.claims = null;
  }

  override describe(): InfoFields {
    const info = super.describe();
    const parked = this.claims?.parked ?? 0;
    const claims = this.claimCount - parked;
    return { ...info, items: Number(info.items) + parked, claims, claims_expired: Math.max(0, this.unended - claims) };
  }

  /** A filter that never had a claim saves nothing for them, and so its head is that of format 1. */
  override saveHead(): State {
    const out = new StateWriter();
    out.put(...super.saveHead().numbers);
    if (this.unended > 0) out.put(this.unended);
    return out;
  }

  override saveClaims(): Iterable<State> {
    return this.claims?.save() ?? [];
  }

  override loadClaims(state: State, timeShift = 0): void {
    this.makeClaims().load(state, timeShift);
  }

  protected override free(): void {
    super.free();
    this.claims?.entries.free();
  }

  protected override loadRest(input: StateReader): void {
    if (!input.done) this.unended = input.integer();
  }

  protected override get extraBytes(): number {
    return this.claims?.entries.bytes ?? 0;
  }

  /** `position` is that of the record, if this is a replay. */
  repeat(lo: number, hi: number, now: number, position = Number.POSITIVE_INFINITY): AddAnswer {
    this.tally(SEEN, now);
    if (!this.extendsOnRepeat) return SEEN;
    const held = this.claims?.get(lo, hi, now);
    if (held && isParked(held)) this.putLease(lo, hi, parkedLease(this.plan, now));
    if (this.needsRecord(lo, hi, position)) this.extend(lo, hi, now);
    return SEEN;
  }

  private makeClaims(): LeaseTable {
    this.claims ??= new LeaseTable(this.memory);
    return this.claims;
  }
}
