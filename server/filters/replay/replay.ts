/**
 * REPLAY: seen within exactly TTL? Whole 64-bit digests in order of arrival, as in obfs4's replay filter. It costs
 * the most memory, errs only when two digests collide, and forgets early only under ONFULL evict.
 */
import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { type Values, withDefaults } from '../../../protocol/families/descriptor.js';
import { REPLAY } from '../../../protocol/families/replay.js';
import type { Options } from '../../../protocol/families.js';
import { formatDuration } from '../../../protocol/units.js';
import { FILTER_OVERHEAD, SEGMENT_OVERHEAD } from '../../memory/budget.js';
import type { ListItem } from '../../tables/cuckoo/rebuild.js';
import { EntryLayout, MAX_CAPACITY, MIN_CAPACITY } from '../../tables/exact/layout.js';
import { ABSENT, ExactSegment } from '../../tables/exact/segment.js';
import { ExactTable, NO_CUTOFF } from '../../tables/exact/table.js';
import { defaultShards } from '../../tables/segments.js';
import type { StateReader, StateWriter } from '../../tables/state.js';
import { SegmentedClaimingFilter } from '../claims/segmented.js';
import type { Algorithm, Load, Proposal } from '../core/algorithm.js';
import type { AddAnswer } from '../core/answers.js';
import { FULL, NEW, OUT_OF_MEMORY, SEEN } from '../core/answers.js';
import type { Origin, Plan } from '../core/filter.js';
import { type ItemList, LIST_ITEMS } from '../core/item-list.js';

/**
 * An entry's time is that of its arrival, counted from the filter's creation, and its tag is its order within that millisecond.
 * Any more growth would pass 32 bytes an item.
 */
const LAYOUT = new EntryLayout({
  payloadWords: 0,
  tagBits: 24,
  isOrdered: true,
  growth: 1.42,
  indexLoad: 0.55,
  splitEntries: 4096,
});
const MAX_ORDER = LAYOUT.tagMask - 1;
/** A filter with MAXITEMS gets a shard for about this many. */
const SHARD_ITEMS = 12_288;
/** An entry, its cells at their most, and its share of a segment's overhead. */
const MAX_ENTRY_BYTES = 21.72;

export const replay: Algorithm = { plan: planReplay, propose };

function propose({ items, window }: Load): Proposal {
  return {
    options: { ttl: window },
    bytes: replayBytes(items),
    memory: 'at most; follows the traffic',
    promises: [
      `Remembers an item for exactly ${formatDuration(window)}.`,
      'Takes a new item for seen only if two 64-bit digests collide.',
    ],
  };
}

function planReplay(given: Options): Plan {
  const values = withDefaults(REPLAY, given);
  const shards = values.shards ?? defaultShards(values.maxitems ?? 0, SHARD_ITEMS);
  const { ttl, maxitems = Number.POSITIVE_INFINITY } = values;
  // A list is never at MAXITEMS, and keeps 32 bits of each item's time.
  const listable = shards === 1 && maxitems > LIST_ITEMS && ttl < 2 ** 32 && values.onrepeat === 'keep';
  const plan: Plan = {
    family: REPLAY.name,
    options: { ...values, shards },
    bytes: FILTER_OVERHEAD + shards * SEGMENT_OVERHEAD,
    // With many shards an eviction climbs a tall tree, and each add may expire another segment.
    addWeight: values.onfull === 'evict' ? Math.ceil(shards / 64) : 1,
    listRules: listable ? { loMask: -1, ticks: 1, period: 1, lifetime: ttl } : undefined,
    create: (origin) => new ReplayFilter(plan, origin),
  };
  return plan;
}

/** The memory that `items` take just after growing, which is the most that they take. */
function replayBytes(items: number): number {
  return (
    FILTER_OVERHEAD + LAYOUT.segmentBytes(MIN_CAPACITY) + Math.ceil(items * LAYOUT.options.growth * MAX_ENTRY_BYTES)
  );
}

class ReplayFilter extends SegmentedClaimingFilter<ExactSegment> {
  private ttl = 0;
  private maxItems = 0;
  private evicts = false;
  /** Items of this time and before had expired by the last ALTER, and a longer TTL must not bring them back. */
  private expiredUpTo = -1;
  private readonly table: ExactTable;
  private evicted = 0;
  private lastAddAt = 0;
  /** The place of the last new item among those of its millisecond, so that "oldest" is exact across segments. */
  private order = 0;

  constructor(plan: Plan, origin: Origin) {
    super(
      plan,
      origin,
      { shards: plan.options.shards as number, depth: 0 },
      (place) => new ExactSegment(place, LAYOUT, origin.budget.slabs),
    );
    this.table = new ExactTable(LAYOUT, this.memory, this.segments);
    this.setLimits(plan);
  }

  private setLimits({ options }: Plan): void {
    const { ttl, maxitems, onfull } = options as Values<typeof REPLAY>;
    this.ttl = ttl;
    this.maxItems = maxitems ?? Number.POSITIVE_INFINITY;
    this.evicts = onfull === 'evict';
  }

  override get mayEvict(): boolean {
    return this.evicts;
  }

  add(lo: number, hi: number, now: number): number {
    if (this.check(lo, hi, now) === 1) return this.repeat(lo, hi, now);
    const full = this.isFull(now);
    if (full && !this.canEvict) return FULL;
    const answer = this.insert(lo, hi, now);
    if (full && answer === NEW) this.evictOldest();
    return answer;
  }

  remembers(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    return segment.find(lo, hi) !== ABSENT;
  }

  remember(lo: number, hi: number, now: number): AddAnswer {
    return this.remembers(lo, hi, now) ? SEEN : this.insert(lo, hi, now);
  }

  protected extend(lo: number, hi: number, now: number): void {
    if (!this.remove(lo, hi, now)) return;
    // If the segment cannot grow, the gap that the item has just left makes room.
    const segment = this.table.makeRoom(lo, hi, 0, NO_CUTOFF) as ExactSegment;
    this.table.append(segment, lo, hi, this.order, now - this.createdAt);
  }

  protected takeOptions(plan: Plan, now: number): void {
    this.expiredUpTo = this.cutoffAt(now);
    this.setLimits(plan);
    // A shorter TTL expires more, and a list must not be made with those items in it.
    this.expiredUpTo = this.cutoffAt(now);
  }

  protected override settle(segment: ExactSegment): void {
    if (segment.earliest <= this.expiredUpTo) this.table.sweep(segment, this.expiredUpTo);
  }

  prepare(lo: number, hi: number, now: number): boolean {
    return this.catchUp(this.segments.at(lo, hi), now);
  }

  override prefetch(lo: number, hi: number): void {
    this.segments.at(lo, hi).prefetch(lo, hi);
    this.claims?.entries.segments.at(lo, hi).prefetch(lo, hi);
  }

  override remove(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    const at = segment.find(lo, hi);
    if (at !== ABSENT) this.table.remove(segment, at);
    return at !== ABSENT;
  }

  override redoEvict(lo: number, hi: number, now: number, position: number): void {
    this.evicted++;
    this.redoRemove(lo, hi, now, position);
  }

  override finishLoading(): void {
    super.finishLoading();
    this.table.count = this.segments.sum((segment) => segment.count);
  }

  protected listItems(): Pick<ItemList, 'tick' | 'items'> | null {
    if (this.table.count > LIST_ITEMS || this.evicted > 0) return null;
    const [segment] = this.segments.all;
    const items: ListItem[] = [];
    segment.walk((at) => items.push({ lo: segment.words[at], hi: segment.words[at + 1], tick: segment.timeAt(at) }));
    return { tick: items.at(-1)?.tick ?? 0, items };
  }

  protected takeItems({ items }: ItemList): void {
    const [segment] = this.segments.all;
    if (items.length > 0) this.table.resize(segment, LAYOUT.capacityFor(items.length));
    for (const { lo, hi, tick } of items) {
      this.takeOrder(this.createdAt + tick);
      this.table.append(segment, lo, hi, this.order, tick);
    }
  }

  protected override get grows(): boolean {
    return true;
  }

  override tally(answer: number, now: number): void {
    super.tally(answer, now);
    if (answer === NEW || this.extendsOnRepeat) this.takeOrder(now);
  }

  private takeOrder(now: number): void {
    this.order = now === this.lastAddAt ? Math.min(this.order + 1, MAX_ORDER) : 0;
    this.lastAddAt = now;
  }

  /** Says whether there was anything to do. */
  protected catchUp(segment: ExactSegment, now: number): boolean {
    return this.table.sweep(segment, this.cutoffAt(now));
  }

  private cutoffAt(now: number): number {
    return Math.max(this.expiredUpTo, now - this.createdAt - this.ttl);
  }

  protected estimateError(): number {
    return this.table.count / 2 ** 64;
  }

  protected override details(): InfoFields {
    return { items: this.table.count, evicted: this.evicted };
  }

  protected override saveOwn(out: StateWriter): void {
    out.put(this.evicted, this.lastAddAt, this.order);
  }

  protected override loadOwn(input: StateReader): void {
    this.evicted = input.integer();
    this.lastAddAt = input.time();
    this.order = input.integer(0, MAX_ORDER);
  }

  protected override isFull(now: number): boolean {
    // One expired item is enough to make room, and if the oldest segment has none then no segment has.
    do {
      if (this.table.count + this.claimCount < this.maxItems) return false;
    } while (this.expireOldest(now));
    this.claims?.entries.expireBelow(this.maxItems - this.table.count, now);
    return this.table.count + this.claimCount >= this.maxItems;
  }

  private expireOldest(now: number): boolean {
    const { oldest } = this.table;
    return oldest.earliest <= this.cutoffAt(now) && this.catchUp(oldest, now);
  }

  /** Claims are never evicted. */
  protected override get canEvict(): boolean {
    return this.evicts && this.table.count > 0;
  }

  private insert(lo: number, hi: number, now: number): AddAnswer {
    const segment = this.table.makeRoom(lo, hi, 0, NO_CUTOFF);
    if (segment === null) return this.segments.at(lo, hi).count === MAX_CAPACITY ? FULL : OUT_OF_MEMORY;
    this.tally(NEW, now);
    this.table.append(segment, lo, hi, this.order, now - this.createdAt);
    return NEW;
  }

  protected override evictOldest(): void {
    const { oldest } = this.table;
    const { words, first } = oldest;
    const lo = words[first];
    const hi = words[first + 1];
    this.table.remove(oldest, first);
    this.evicted++;
    this.onEvict?.(lo, hi);
  }
}
