/**
 * The claims on small filters. To make an object of a list for each message, and a list of it again, would take several times
 * as long as the commands. Each operation gives what the object's would. If it gives NO_ROOM, it has changed nothing, and is for
 * the object to do.
 */
import { CLAIMED, FINISHED, RELEASED, REMOVED, RENEWED, UNCHANGED } from '../filters/claims/claiming-filter.js';
import { type Claim, type Lease, sameToken } from '../filters/claims/table.js';
import { NEW, OUT_OF_MEMORY, type Plan } from '../filters/core/filter.js';
import { LIST_ITEMS, type ListRules } from '../filters/core/item-list.js';
import type { MemoryBudget } from '../filters/core/memory.js';
import { type Heads, MAX_COUNTER, NO_ROOM } from './heads.js';

/** With more claims than this, an object is smaller. */
const MAX_LIST_CLAIMS = 8;
/** What a claim takes of the heap, if it is its list's only one. */
const CLAIM_BYTES = 256;
const NO_CLAIMS: readonly Claim[] = [];

/** A key whose filter is a list. */
export interface ListKey {
  readonly slot: number;
  readonly plan: Plan;
}

/** What the claims need from the table that holds their keys. */
interface Lists {
  readonly heads: Heads;
  /** What to give for an operation that needs an object: NO_ROOM, or OUT_OF_MEMORY if there is no memory for one. */
  readonly needsObject: number;
  addToList(key: ListKey, lo: number, hi: number, now: number): number;
  setRoom(slot: number, items: number): void;
}

export class ListClaims {
  /** What the budget has been charged. */
  bytes = 0;
  /** No array is empty. A claim that has lapsed stays until its list is next reached. */
  private readonly bySlot = new Map<number, readonly Claim[]>();

  constructor(
    private readonly lists: Lists,
    private readonly budget: MemoryBudget,
  ) {}

  has(slot: number): boolean {
    return this.bytes > 0 && this.bySlot.has(slot);
  }

  of(slot: number): readonly Claim[] {
    return (this.bytes > 0 && this.bySlot.get(slot)) || NO_CLAIMS;
  }

  bytesOf(slot: number): number {
    return this.of(slot).length * CLAIM_BYTES;
  }

  check(key: ListKey, lo: number, hi: number, now: number): number {
    return Number(this.isDone(key, lo, hi, now) || this.find(key.slot, lo, hi, now) !== null);
  }

  add(key: ListKey, lo: number, hi: number, now: number): number {
    const { lists } = this;
    if (!this.has(key.slot)) return lists.addToList(key, lo, hi, now);
    if (this.check(key, lo, hi, now) === 1) return lists.heads.countDuplicate(key.slot);
    return this.isFull(key.slot) ? lists.needsObject : lists.addToList(key, lo, hi, now);
  }

  claim(key: ListKey, lo: number, hi: number, lease: Lease, now: number): number {
    const held = this.find(key.slot, lo, hi, now);
    if (held !== null) return sameToken(held.lease, lease) ? this.renew(key.slot, held, lease) : UNCHANGED;
    if (this.isDone(key, lo, hi, now)) return this.lists.heads.countDuplicate(key.slot);
    return this.begin(key.slot, lo, hi, lease);
  }

  finish(key: ListKey, lo: number, hi: number, now: number): number {
    const { lists } = this;
    const held = this.find(key.slot, lo, hi, now);
    // A claimed item that matches a done one has to be parked.
    if (this.isDone(key, lo, hi, now)) return held === null ? UNCHANGED : NO_ROOM;
    if (held === null) return this.add(key, lo, hi, now);
    let answer = lists.addToList(key, lo, hi, now);
    if (answer === OUT_OF_MEMORY) {
      // A claimed item is never refused, and room for just one more takes less than its claim gives back.
      lists.setRoom(key.slot, lists.heads.countOf(key.slot) + 1);
      answer = lists.addToList(key, lo, hi, now);
    }
    return answer === NEW ? this.end(key.slot, held, FINISHED) : NO_ROOM;
  }

  release({ slot }: ListKey, lo: number, hi: number, lease: Lease, now: number): number {
    const held = this.find(slot, lo, hi, now);
    return held !== null && sameToken(held.lease, lease) ? this.end(slot, held, RELEASED) : UNCHANGED;
  }

  erase({ slot, plan }: ListKey, lo: number, hi: number, now: number): number {
    const held = this.find(slot, lo, hi, now);
    if (held !== null) return this.end(slot, held, RELEASED);
    return this.lists.heads.remove(slot, plan.listRules as ListRules, lo, hi, now) ? REMOVED : UNCHANGED;
  }

  /** Repeats a change to the claims that the journal holds. If it gives less than zero, the object must do that. */
  redo(key: ListKey, change: number, lo: number, hi: number, lease: Lease, now: number): number {
    const held = this.find(key.slot, lo, hi, now);
    if (held === null) return change === CLAIMED ? this.begin(key.slot, lo, hi, lease) : NO_ROOM;
    if (change === RENEWED) return this.renew(key.slot, held, lease);
    if (change === RELEASED) return this.end(key.slot, held, RELEASED);
    return change === FINISHED ? this.finish(key, lo, hi, now) : NO_ROOM;
  }

  /** Drops a list's lapsed claims, and gives the rest. */
  sweep(slot: number, now: number): readonly Claim[] {
    const claims = this.of(slot);
    if (claims.length === 0 || claims.every(({ lease }) => now < lease.deadline)) return claims;
    const live = claims.filter(({ lease }) => now < lease.deadline);
    return this.set(slot, claims, live);
  }

  /** The key is gone, or its object has the claims. */
  forget(slot: number): void {
    this.set(slot, this.of(slot), NO_CLAIMS);
  }

  forgetAll(): void {
    this.bySlot.clear();
    // A negative zero would turn the budget's counts into doubles, and V8 would compile all that reads them again.
    this.charge(0 - this.bytes);
  }

  private isDone({ slot, plan }: ListKey, lo: number, hi: number, now: number): boolean {
    return this.lists.heads.check(slot, plan.listRules as ListRules, lo, hi, now) === 1;
  }

  private find(slot: number, lo: number, hi: number, now: number): Claim | null {
    for (const claim of this.sweep(slot, now)) if (claim.lo === lo && claim.hi === hi) return claim;
    return null;
  }

  /** Claims count towards MAXITEMS, which is above LIST_ITEMS in any filter that can be a list. */
  private isFull(slot: number): boolean {
    return this.lists.heads.countOf(slot) + this.of(slot).length >= LIST_ITEMS;
  }

  private begin(slot: number, lo: number, hi: number, lease: Lease): number {
    const { heads } = this.lists;
    const claims = this.of(slot);
    if (claims.length === MAX_LIST_CLAIMS || this.isFull(slot) || heads.unendedOf(slot) === MAX_COUNTER)
      return this.lists.needsObject;
    if (!this.budget.heapHasRoom || !this.budget.allows(CLAIM_BYTES)) return OUT_OF_MEMORY;
    heads.countUnended(slot, 1);
    const claim = { lo, hi, lease };
    // `concat` is a call into the runtime, but a spread would leave the array with spare room.
    this.set(slot, claims, claims.length === 0 ? [claim] : claims.concat(claim));
    return CLAIMED;
  }

  private renew(slot: number, held: Claim, lease: Lease): number {
    const claims = this.of(slot);
    this.set(slot, claims, claims.with(claims.indexOf(held), { ...held, lease }));
    return RENEWED;
  }

  private end(slot: number, held: Claim, change: number): number {
    const claims = this.of(slot);
    this.lists.heads.countUnended(slot, -1);
    this.set(slot, claims, claims.length === 1 ? NO_CLAIMS : claims.filter((claim) => claim !== held));
    return change;
  }

  private set(slot: number, old: readonly Claim[], claims: readonly Claim[]): readonly Claim[] {
    if (claims.length > 0) this.bySlot.set(slot, claims);
    else if (old.length > 0) this.bySlot.delete(slot);
    this.charge((claims.length - old.length) * CLAIM_BYTES);
    return claims;
  }

  private charge(bytes: number): void {
    this.bytes += bytes;
    this.budget.used += bytes;
    this.budget.heapUsed += bytes;
  }
}
