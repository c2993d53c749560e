import { copyWords } from '../../../protocol/bytes.js';
import type { InfoFields } from '../../../protocol/families/descriptor.js';
import type { ClaimingFilter } from '../../filters/claims/claims.js';
import { park } from '../../filters/claims/claims.js';
import type { Lease } from '../../filters/claims/leases.js';
import type { SegmentedClaimingFilter } from '../../filters/claims/segmented.js';
import type { AddAnswer, ItemRefusal } from '../../filters/core/answers.js';
import { NEW, OUT_OF_MEMORY, SEEN } from '../../filters/core/answers.js';
import { FilterError } from '../../filters/core/errors.js';
import type { Plan, SegmentedFilter } from '../../filters/core/filter.js';
import type { Hasher } from '../../filters/core/hasher.js';
import type { ItemList, ListRules } from '../../filters/core/item-list.js';
import { LIST_CLAIMS, LIST_ITEMS } from '../../filters/core/item-list.js';
import type { SipHash } from '../../kernel/siphash.js';
import type { MemoryBudget } from '../../memory/budget.js';
import { NO_BUDGET } from '../../memory/budget.js';
import {
  ageOf,
  CLAIM_BYTES,
  CLAIM_COUNT,
  CREATED_AT,
  claimCount,
  DEADLINE,
  DUPLICATES,
  endOfBlock,
  endOfItems,
  firstClaim,
  firstItem,
  headBytes,
  INSERTED,
  ITEM_BYTES,
  ITEM_COUNT,
  itemCount,
  readClaims,
  readLease,
  readList,
  SECRET,
  TICK,
  UNENDED,
  writeClaim,
  writeClaims,
  writeItem,
} from './head-layout.js';
import type { Heads } from './heads.js';

/** A head's counters have 31 bits. The margin lets every claim that is held be finished. */
const MAX_COUNTER = 2 ** 31 - 1 - LIST_CLAIMS;
const FIRST_ROOM = 7;
const NOT_FOUND = -1;

/** What a small filter needs from the table that holds its key. */
export interface SmallFilterHome {
  readonly heads: Heads;
  readonly budget: MemoryBudget;
  /** Small filters have no hasher of their own. This one takes the secret key of each in turn. */
  readonly sharedHasher: SipHash;
  /** Whether the budget has room for one more segmented filter. */
  readonly mayPromote: boolean;
  canList(plan: Plan): boolean;
  holdAsList(slot: number, plan: Plan, list: ItemList): void;
  holdAsSegmented(slot: number, filter: SegmentedFilter): void;
}

export function emptyList(createdAt: number): ItemList {
  return { createdAt, inserted: 0, duplicates: 0, unended: 0, tick: 0, items: [], claims: [] };
}

/** Whether a head can hold the list's counters. */
export function fitsHead({ inserted, duplicates, unended }: ItemList): boolean {
  return Math.max(inserted, duplicates, unended) < MAX_COUNTER;
}

/** The room for items that a list of `count` is given. Moving a block costs several cache misses, so it doubles. */
export function roomFor(count: number): number {
  return Math.min(LIST_ITEMS, count < FIRST_ROOM ? FIRST_ROOM : count * 2);
}

/**
 * A WIN or REPLAY filter with so few items that it is a list in its key's block. This object is only a way to reach that
 * block, and one is made whenever the filter is wanted. When the list cannot do something, the filter promotes itself: a
 * segmented filter with the same state takes its place, and does that. This object must not be used afterwards.
 */
export class SmallFilter implements ClaimingFilter {
  constructor(
    private readonly home: SmallFilterHome,
    private readonly slot: number,
    readonly plan: Plan,
  ) {}

  get itemLength(): number {
    return -1;
  }

  get retained(): boolean {
    return false;
  }

  /** All of it lies in the key's block. */
  get bytes(): number {
    return 0;
  }

  /** A view, which is good until the keyspace next changes. */
  get secret(): Uint8Array {
    return this.home.heads.secretOf(this.slot);
  }

  /** It is good until another small filter is asked for its hasher. */
  get hasher(): Hasher {
    this.home.sharedHasher.setKey(this.page, this.at + SECRET);
    return this.home.sharedHasher;
  }

  get inserted(): number {
    return this.counter(INSERTED);
  }

  get adds(): number {
    return this.inserted + this.counter(DUPLICATES);
  }

  get items(): number {
    return itemCount(this.page, this.at);
  }

  get unended(): number {
    return this.counter(UNENDED);
  }

  set unended(count: number) {
    this.page.setInt32(this.at + UNENDED, count, true);
  }

  add(lo: number, hi: number, now: number): AddAnswer {
    if (this.check(lo, hi, now) === 1) return this.repeat(lo, hi, now);
    if (!this.isFull) return this.append(lo, hi);
    return this.home.mayPromote ? (this.promote().add(lo, hi, now) as AddAnswer) : OUT_OF_MEMORY;
  }

  check(lo: number, hi: number, now: number): number {
    return Number(this.remembers(lo, hi, now) || this.leaseOf(lo, hi, now) !== null);
  }

  remembers(lo: number, hi: number, now: number): boolean {
    return this.findItem(lo, hi, now) !== NOT_FOUND;
  }

  remember(lo: number, hi: number, now: number): AddAnswer {
    return this.remembers(lo, hi, now) ? SEEN : this.append(lo, hi);
  }

  repeat(lo: number, hi: number, now: number): AddAnswer {
    if (this.counter(DUPLICATES) >= MAX_COUNTER)
      return this.home.mayPromote ? this.promote().repeat(lo, hi, now) : OUT_OF_MEMORY;
    this.tally(SEEN);
    return SEEN;
  }

  tally(answer: number): void {
    const field = answer === NEW ? INSERTED : DUPLICATES;
    this.page.setInt32(this.at + field, this.counter(field) + 1, true);
  }

  remove(lo: number, hi: number, now: number): boolean {
    const item = this.findItem(lo, hi, now);
    if (item !== NOT_FOUND) dropItems(this.page, this.at, item, item + ITEM_BYTES);
    return item !== NOT_FOUND;
  }

  leaseOf(lo: number, hi: number, now: number): Lease | null {
    const claim = this.findClaim(lo, hi);
    return claim !== NOT_FOUND && now < this.page.getFloat64(claim + DEADLINE, true)
      ? readLease(this.page, claim)
      : null;
  }

  admitLease(_lo: number, _hi: number, now: number): ItemRefusal | null {
    this.dropLapsedClaims(now);
    const hasRoom = this.isFullOfClaims ? this.home.mayPromote : this.home.budget.allows(this.growthFor(CLAIM_BYTES));
    return hasRoom ? null : OUT_OF_MEMORY;
  }

  putLease(lo: number, hi: number, lease: Lease): void {
    const held = this.findClaim(lo, hi);
    if (held !== NOT_FOUND) writeClaim(this.page, held, lo, hi, lease);
    else if (this.isFullOfClaims) this.promote().putLease(lo, hi, lease);
    else {
      this.resizeBy(this.growthFor(CLAIM_BYTES));
      const { page, at } = this;
      page.setUint16(at + CLAIM_COUNT, claimCount(page, at) + 1, true);
      writeClaim(page, firstClaim(page, at), lo, hi, lease);
    }
  }

  deleteLease(lo: number, hi: number): void {
    const claim = this.findClaim(lo, hi);
    if (claim !== NOT_FOUND) dropClaim(this.page, this.at, claim);
  }

  /** A list is saved whole, so it holds no record that comes after its head. */
  redoAdd(answer: number, lo: number, hi: number, now: number, position: number): void {
    this.advance(now);
    if (answer !== NEW) this.repeat(lo, hi, now);
    else if (this.isFull) this.promote().redoAdd(answer, lo, hi, now, position);
    else if (this.remember(lo, hi, now) !== NEW) park(this, lo, hi, now);
  }

  redoRemove(lo: number, hi: number, now: number): void {
    this.remove(lo, hi, now);
  }

  redoEvict(lo: number, hi: number, now: number, position: number): void {
    this.promote().redoEvict(lo, hi, now, position);
  }

  /** It is saved in one step, and cannot get any smaller, so nothing needs to hold it. */
  retain(): void {}

  releaseHold(): void {}

  /** Its block was fetched when its key was found. */
  prefetch(): void {}

  prepare(): boolean {
    return false;
  }

  control(): void {
    throw new FilterError('this filter has no decay clock');
  }

  alter(plan: Plan, now: number): boolean {
    const copy = this.toSegmented();
    copy.alter(plan, now);
    copy.sweep(now);
    const list = this.home.canList(plan) ? copy.toList() : null;
    if (list === null) return this.home.mayPromote && this.promote().alter(plan, now);
    this.home.holdAsList(this.slot, plan, list);
    return true;
  }

  /** Drops what has expired, and gives back the room that the list can spare. */
  sweepFrom(_first: number, now: number): number {
    this.advance(now);
    this.dropLapsedClaims(now);
    const { page, at } = this;
    const count = itemCount(page, at);
    this.resizeBy(Math.min(0, this.growthTo(count === 0 ? 0 : roomFor(count), claimCount(page, at))));
    return 0;
  }

  describe(): InfoFields {
    return { ...this.toSegmented().describe(), memory_bytes: this.home.heads.sizeOf(this.slot) };
  }

  /** Gives a copy. By default that is in no budget, and needs no closing. */
  toSegmented(budget = NO_BUDGET): SegmentedClaimingFilter {
    return segmentedFrom(this.plan, this.secret, this.toList(), budget);
  }

  toList(): ItemList {
    return readList(this.page, this.at);
  }

  private get page(): DataView {
    return this.home.heads.pageOf(this.slot);
  }

  private get at(): number {
    return this.home.heads.offsetOf(this.slot);
  }

  /** Claims count towards MAXITEMS, which is above LIST_ITEMS in any filter that can be a list. */
  private get isFull(): boolean {
    const { page, at } = this;
    return (
      itemCount(page, at) + claimCount(page, at) >= LIST_ITEMS || page.getInt32(at + INSERTED, true) >= MAX_COUNTER
    );
  }

  private get isFullOfClaims(): boolean {
    return this.isFull || claimCount(this.page, this.at) === LIST_CLAIMS || this.unended >= MAX_COUNTER;
  }

  private counter(field: number): number {
    return this.page.getInt32(this.at + field, true);
  }

  private promote(): SegmentedClaimingFilter {
    const filter = this.toSegmented(this.home.budget);
    this.home.holdAsSegmented(this.slot, filter);
    return filter;
  }

  /** The list must be up to date, and must not be full. */
  private append(lo: number, hi: number): AddAnswer {
    const growth = this.growthFor(ITEM_BYTES);
    if (!this.home.budget.allows(growth)) return OUT_OF_MEMORY;
    this.resizeBy(growth);
    const { page, at } = this;
    writeItem(page, endOfItems(page, at), lo & this.rules.loMask, hi, page.getFloat64(at + TICK, true));
    page.setUint16(at + ITEM_COUNT, itemCount(page, at) + 1, true);
    this.tally(NEW);
    return NEW;
  }

  /** How much the block must grow to take one more item or claim, which has these `bytes`. */
  private growthFor(bytes: number): number {
    const { page, at } = this;
    if (endOfItems(page, at) + bytes <= firstClaim(page, at)) return 0;
    return this.growthTo(roomFor(itemCount(page, at)), claimCount(page, at) + Number(bytes === CLAIM_BYTES));
  }

  private growthTo(items: number, claims: number): number {
    const { heads } = this.home;
    return headBytes(heads.keyLengthOf(this.slot), items, claims) - heads.sizeOf(this.slot);
  }

  private resizeBy(growth: number): void {
    if (growth === 0) return;
    const { heads } = this.home;
    const claims = readClaims(this.page, this.at);
    heads.resize(this.slot, heads.sizeOf(this.slot) + growth);
    writeClaims(this.page, this.at, claims);
  }

  private get rules(): ListRules {
    return this.plan.listRules as ListRules;
  }

  private findItem(lo: number, hi: number, now: number): number {
    this.advance(now);
    const { page, at } = this;
    return findDigest(page, firstItem(page, at), endOfItems(page, at), ITEM_BYTES, lo & this.rules.loMask, hi);
  }

  private findClaim(lo: number, hi: number): number {
    const { page, at } = this;
    return findDigest(page, firstClaim(page, at), endOfBlock(page, at), CLAIM_BYTES, lo, hi);
  }

  /** Brings the items up to `now`. */
  private advance(now: number): void {
    const { page, at, rules } = this;
    const before = page.getFloat64(at + TICK, true);
    const scaledAge = (now - page.getFloat64(at + CREATED_AT, true)) * rules.ticks;
    // This spares most adds a division.
    if (scaledAge < (before + 1) * rules.period) return;
    const tick = Math.floor(scaledAge / rules.period);
    page.setFloat64(at + TICK, tick, true);
    const first = firstItem(page, at);
    const end = endOfItems(page, at);
    let kept = first;
    while (kept < end && tick - before + ageOf(page, kept, before) >= rules.lifetime) kept += ITEM_BYTES;
    if (kept > first) dropItems(page, at, first, kept);
  }

  private dropLapsedClaims(now: number): void {
    const { page, at } = this;
    for (let claim = firstClaim(page, at), end = endOfBlock(page, at); claim < end; claim += CLAIM_BYTES)
      if (page.getFloat64(claim + DEADLINE, true) <= now) dropClaim(page, at, claim);
  }
}

export function segmentedFrom(
  plan: Plan,
  secret: Uint8Array,
  list: ItemList,
  budget: MemoryBudget,
): SegmentedClaimingFilter {
  const filter = plan.create({
    secret: new Uint8Array(secret),
    now: list.createdAt,
    budget,
  }) as SegmentedClaimingFilter;
  filter.loadList(list);
  return filter;
}

function findDigest(page: DataView, first: number, end: number, step: number, lo: number, hi: number): number {
  let at = first;
  // Most searches fail, so it first passes four digests in a step.
  for (; at + 4 * step <= end; at += 4 * step) {
    const high = at + 4;
    if (page.getInt32(high, true) === hi || page.getInt32(high + step, true) === hi) break;
    if (page.getInt32(high + 2 * step, true) === hi || page.getInt32(high + 3 * step, true) === hi) break;
  }
  for (; at < end; at += step) if (page.getInt32(at + 4, true) === hi && page.getInt32(at, true) === lo) return at;
  return NOT_FOUND;
}

/** Drops the items from the offset `gap` up to `kept`. */
function dropItems(page: DataView, at: number, gap: number, kept: number): void {
  copyWords(page, kept, page, gap, endOfItems(page, at) - kept);
  page.setUint16(at + ITEM_COUNT, itemCount(page, at) - (kept - gap) / ITEM_BYTES, true);
}

/** The first claim takes its place. */
function dropClaim(page: DataView, at: number, claim: number): void {
  copyWords(page, firstClaim(page, at), page, claim, CLAIM_BYTES);
  page.setUint16(at + CLAIM_COUNT, claimCount(page, at) - 1, true);
}
