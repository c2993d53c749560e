import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { FAMILIES } from '../../../protocol/families.js';
import { Filter, FULL, NEW, OUT_OF_MEMORY, type Plan, SEEN } from '../core/filter.js';
import type { ItemList } from '../core/item-list.js';
import type { Segment } from '../core/segments.js';
import { type State, StateError, type StateReader, StateWriter } from '../core/state.js';
import { type Claim, ClaimTable, isParked, type Lease, sameToken } from './table.js';

// What an operation did, besides SEEN, NEW and the refusals of an add. The first six are changes to the claims.
/** A free item was claimed. */
export const CLAIMED = 2;
/** The holder started its lease again. */
export const RENEWED = 3;
/** A claim ended, and the item is free. */
export const RELEASED = 4;
/** A claim ended, and the item went into the filter's segments. */
export const FINISHED = 5;
/** A claim ended, and the item stays in the claim's slot, as done, because the segments could not take it. */
export const PARKED = 6;
/** A parked item was deleted. */
export const UNPARKED = 7;
/** An item was deleted from the segments. */
export const REMOVED = 8;
export const UNCHANGED = 9;

/** The lease that a token asks for. `token` is the token's digest. */
export function leaseFor(token: { readonly lo: number; readonly hi: number }, deadline: number): Lease {
  // Two zeros would mark the item as parked.
  return { tokenLo: (token.lo | token.hi) === 0 ? 1 : token.lo, tokenHi: token.hi, deadline };
}

/** A filter in which an item is free, claimed until a lease runs out, or done. Its segments hold the done items. */
export abstract class ClaimingFilter<S extends Segment = Segment> extends Filter<S> {
  /** Null while there are none, so that an add pays one branch for them. */
  protected claims: ClaimTable | null = null;
  /** The claims that began and that nobody ended. Those of them which are not held now have expired. */
  private unended = 0;
  protected extendsOnRepeat = this.plan.options.onrepeat === 'extend';

  /** Whether the segments hold the item. */
  protected abstract remembers(lo: number, hi: number, now: number): boolean;

  /** Puts the item in the segments and counts it, unless they hold it. Gives NEW, SEEN or a refusal. */
  protected abstract remember(lo: number, hi: number, now: number): number;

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

  check(lo: number, hi: number, now: number): number {
    return this.hasEntry(lo, hi, now) || this.remembers(lo, hi, now) ? 1 : 0;
  }

  /** Gives CLAIMED or RENEWED, UNCHANGED if another token holds the item, SEEN if it is done, or a refusal. */
  claim(lo: number, hi: number, lease: Lease, now: number): number {
    const held = this.claims?.get(lo, hi, now);
    if (held && !isParked(held)) return sameToken(held, lease) ? this.changeClaim(RENEWED, lo, hi, lease) : UNCHANGED;
    if (held || this.remembers(lo, hi, now)) return this.repeat(lo, hi, now);
    const full = this.isFull(now);
    if (full && !this.canEvict) return FULL;
    if (!(this.claims?.hasRoomFor(lo, hi, now) ?? this.memory.allows(ClaimTable.INITIAL_BYTES))) return OUT_OF_MEMORY;
    if (full) this.evictOldest();
    return this.changeClaim(CLAIMED, lo, hi, lease);
  }

  /** Marks an item done. Gives FINISHED or PARKED if it was claimed, UNCHANGED if it was done, or else as `add` does. */
  finish(lo: number, hi: number, now: number): number {
    const held = this.claims?.get(lo, hi, now);
    if (!held) return this.remembers(lo, hi, now) ? UNCHANGED : this.add(lo, hi, now);
    if (isParked(held)) return UNCHANGED;
    // SEEN here is a false positive, and the item that caused it may expire first, so the item is parked then too.
    return this.remember(lo, hi, now) === NEW ? this.changeClaim(FINISHED, lo, hi, held) : this.park(lo, hi, now);
  }

  /** Gives RELEASED if the token of `lease` held the item, or else UNCHANGED. */
  release(lo: number, hi: number, lease: Lease, now: number): number {
    const held = this.claims?.get(lo, hi, now);
    return held && sameToken(held, lease) ? this.changeClaim(RELEASED, lo, hi, held) : UNCHANGED;
  }

  /** Frees an item, whether it is claimed or done. Gives RELEASED, UNPARKED, REMOVED or UNCHANGED. */
  erase(lo: number, hi: number, now: number): number {
    const held = this.claims?.get(lo, hi, now);
    if (held) return this.changeClaim(isParked(held) ? UNPARKED : RELEASED, lo, hi, held);
    return this.remove(lo, hi, now) ? REMOVED : UNCHANGED;
  }

  /** Only the answer is repeated: the claims and the other segments, which decided it, may be ahead of this record. */
  override redoAdd(answer: number, lo: number, hi: number, now: number, position: number): void {
    if (answer !== NEW) this.repeat(lo, hi, now, position);
    else if (!this.needsRecord(lo, hi, position)) this.tally(answer, now);
    // A server of format 1 sized small tables otherwise, so an item that was new there may be a false positive here.
    else if (this.remember(lo, hi, now) !== NEW) this.keepParked(lo, hi, now);
  }

  /** Repeats a change to the claims that the journal holds at `position`. */
  redoClaim(change: number, lo: number, hi: number, lease: Lease, now: number, position: number): void {
    if (change === PARKED) this.park(lo, hi, now);
    else this.changeClaim(change, lo, hi, lease);
    if (change === FINISHED) this.redoAdd(NEW, lo, hi, now, position);
  }

  override alter(plan: Plan, now: number): void {
    const { period } = FAMILIES[plan.family];
    const change = (period(plan.options) as number) - (period(this.plan.options) as number);
    super.alter(plan, now);
    this.extendsOnRepeat = plan.options.onrepeat === 'extend';
    if (change !== 0) this.claims?.moveParkedDeadlines(change, now);
  }

  /** Gives its whole state as a list, or null if a list cannot hold that. */
  toList(): ItemList | null {
    const fits = this.plan.listRules !== undefined && this.segmentCount === 1 && (this.claims?.count ?? 0) === 0;
    const held = fits ? this.listItems() : null;
    const { inserted, duplicates, unended } = this;
    return held && { inserted, duplicates, expiredClaims: Math.max(0, unended), ...held };
  }

  /** Takes the state of a list, and the claims on it, into a new filter. */
  loadList(list: ItemList, claims: readonly Claim[] = []): void {
    this.inserted = list.inserted;
    this.duplicates = list.duplicates;
    this.unended = list.expiredClaims;
    this.takeItems(list);
    for (const { lo, hi, lease } of claims) this.makeClaims().put(lo, hi, lease);
    this.recount();
  }

  override get segmentsToSweep(): number {
    return this.segmentCount + (this.claims?.segmentCount ?? 0);
  }

  override sweepSegment(index: number, now: number): void {
    const { claims, segmentCount } = this;
    if (claims === null || index < segmentCount) {
      super.sweepSegment(index, now);
      return;
    }
    claims.sweepSegment(index - segmentCount, now);
    if (claims.count > 0) return;
    this.memory.charge(-claims.bytes);
    claims.free();
    this.claims = null;
  }

  override describe(): InfoFields {
    const info = super.describe();
    const { count = 0, parked = 0 } = this.claims ?? {};
    const claims = count - parked;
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

  loadClaims(state: State, timeShift = 0): void {
    this.makeClaims().load(state, timeShift);
  }

  protected override free(): void {
    super.free();
    this.claims?.free();
  }

  protected override loadRest(input: StateReader): void {
    if (!input.done) this.unended = input.integer();
  }

  protected override get extraBytes(): number {
    return this.claims?.bytes ?? 0;
  }

  /** Whether the item is claimed or parked. */
  protected hasEntry(lo: number, hi: number, now: number): boolean {
    return this.claims !== null && this.claims.get(lo, hi, now) !== null;
  }

  /** Counts an item that was seen again, and gives SEEN. `position` is that of the record, if this is a replay. */
  protected repeat(lo: number, hi: number, now: number, position = Number.POSITIVE_INFINITY): number {
    this.tally(SEEN, now);
    if (!this.extendsOnRepeat) return SEEN;
    const held = this.claims?.get(lo, hi, now);
    if (held && isParked(held)) this.putParked(lo, hi, now);
    if (this.needsRecord(lo, hi, position)) this.extend(lo, hi, now);
    return SEEN;
  }

  protected keepParked(lo: number, hi: number, now: number): void {
    this.inserted++;
    this.putParked(lo, hi, now);
  }

  private park(lo: number, hi: number, now: number): number {
    this.unended--;
    this.keepParked(lo, hi, now);
    return PARKED;
  }

  /** No add may go by the shortcut while there are claims, since it must look at them first. */
  private makeClaims(): ClaimTable {
    this.shortcut = null;
    this.claims ??= new ClaimTable(this.memory);
    return this.claims;
  }

  private putParked(lo: number, hi: number, now: number): void {
    const lifetime = FAMILIES[this.plan.family].period(this.plan.options) as number;
    this.makeClaims().put(lo, hi, { tokenLo: 0, tokenHi: 0, deadline: now + lifetime });
  }

  private changeClaim(change: number, lo: number, hi: number, lease: Lease): number {
    if (change === CLAIMED) this.unended++;
    else if (change !== RENEWED && change !== UNPARKED) this.unended--;
    if (change === CLAIMED || change === RENEWED) {
      this.makeClaims().put(lo, hi, lease);
    } else {
      this.claims?.delete(lo, hi);
    }
    return change;
  }
}

export function asClaiming(filter: Filter): ClaimingFilter {
  if (filter instanceof ClaimingFilter) return filter;
  throw new StateError('this filter has no claims');
}
