/**
 * REPLAY: seen within exactly TTL? Whole 64-bit digests in order of arrival, as in obfs4's replay filter. It costs
 * the most memory, errs only when two digests collide, and forgets early only under ONFULL evict.
 */
import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { type Values, withDefaults } from '../../../protocol/families/descriptor.js';
import { REPLAY } from '../../../protocol/families/replay.js';
import type { Options } from '../../../protocol/families.js';
import { formatDuration } from '../../../protocol/units.js';
import { SegmentedClaimingFilter } from '../claims/segmented.js';
import type { Algorithm, Load, Proposal } from '../core/algorithm.js';
import type { AddAnswer } from '../core/answers.js';
import { FULL, NEW, OUT_OF_MEMORY, SEEN } from '../core/answers.js';
import type { Origin, Plan } from '../core/filter.js';
import { type ItemList, LIST_ITEMS } from '../core/item-list.js';
import { FILTER_OVERHEAD, SEGMENT_OVERHEAD } from '../core/memory.js';
import { defaultShards, splitSize } from '../core/segments.js';
import type { StateReader, StateWriter } from '../core/state.js';
import { OldestSegment } from './oldest.js';
import { MAX_CAPACITY, MAX_ORDER, ReplaySegment } from './segment.js';

const SPLIT_ITEMS = 12_288;
/** Room to grow is this much of the items held; any more would pass 32 bytes an item. */
const GROWTH = 1.42;
const MIN_CAPACITY = 4;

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
  const shards = values.shards ?? defaultShards(values.maxitems ?? 0, SPLIT_ITEMS);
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
  return FILTER_OVERHEAD + SEGMENT_OVERHEAD + ReplaySegment.bytesFor(capacityFor(items));
}

function capacityFor(count: number): number {
  return Math.max(MIN_CAPACITY, Math.ceil(count * GROWTH) + 1);
}

class ReplayFilter extends SegmentedClaimingFilter<ReplaySegment> {
  private ttl = 0;
  private maxItems = 0;
  private evicts = false;
  /** Items of this time and before had expired by the last ALTER, and a longer TTL must not bring them back. */
  private expiredUpTo = -1;
  /** Expired items count until their segment catches up. */
  private held = 0;
  private evicted = 0;
  /** Made when the filter is first at MAXITEMS, and again after a split. */
  private oldest: OldestSegment | null = null;
  private lastAddAt = 0;
  /** The place of the last new item among those of its millisecond, so that "oldest" is exact across segments. */
  private order = 0;

  constructor(plan: Plan, origin: Origin) {
    super(
      plan,
      origin,
      { shards: plan.options.shards as number, depth: 0 },
      (place) => new ReplaySegment(place, origin.budget.slabs),
    );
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
    return segment.has(lo, hi);
  }

  remember(lo: number, hi: number, now: number): AddAnswer {
    return this.remembers(lo, hi, now) ? SEEN : this.insert(lo, hi, now);
  }

  protected extend(lo: number, hi: number, now: number): void {
    if (!this.remembers(lo, hi, now)) return;
    const before = this.segments.at(lo, hi);
    if (!before.hasRoom && capacityFor(before.count) <= MAX_CAPACITY) this.grow(before);
    const segment = this.segments.at(lo, hi);
    segment.remove(lo, hi);
    // If it could not grow, closing the gap that the item has just left makes room.
    if (!segment.hasRoom) segment.resize(segment.capacity);
    segment.append(lo, hi, now - this.createdAt, this.order);
    this.oldest?.update(segment);
  }

  protected takeOptions(plan: Plan, now: number): void {
    this.expiredUpTo = this.cutoffAt(now);
    this.setLimits(plan);
    // A shorter TTL expires more, and a list must not be made with those items in it.
    this.expiredUpTo = this.cutoffAt(now);
  }

  protected override settle(segment: ReplaySegment): void {
    if (segment.oldestTime <= this.expiredUpTo) this.expireUpTo(segment, this.expiredUpTo);
  }

  prepare(lo: number, hi: number, now: number): boolean {
    return this.catchUp(this.segments.at(lo, hi), now);
  }

  override prefetch(lo: number, hi: number): void {
    this.segments.at(lo, hi).noteForPrefetch(lo, hi);
  }

  override remove(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    const removed = segment.remove(lo, hi);
    if (removed) this.held--;
    this.oldest?.update(segment);
    return removed;
  }

  override redoEvict(lo: number, hi: number, now: number, position: number): void {
    this.evicted++;
    this.redoRemove(lo, hi, now, position);
  }

  override finishLoading(): void {
    super.finishLoading();
    this.held = this.segments.sum((segment) => segment.count);
  }

  protected listItems(): Pick<ItemList, 'tick' | 'items'> | null {
    if (this.held > LIST_ITEMS || this.evicted > 0) return null;
    const items = this.segments.all[0].listItems();
    return { tick: items.at(-1)?.tick ?? 0, items };
  }

  protected takeItems({ items }: ItemList): void {
    const [segment] = this.segments.all;
    if (items.length > 0) segment.resize(capacityFor(items.length));
    for (const { lo, hi, tick } of items) {
      this.takeOrder(this.createdAt + tick);
      segment.append(lo, hi, tick, this.order);
    }
    this.held = items.length;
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
  protected catchUp(segment: ReplaySegment, now: number): boolean {
    if (!this.isBehind(segment, now)) return false;
    this.expireUpTo(segment, this.cutoffAt(now));
    return true;
  }

  /** Whether it has items to expire, or room to give back. */
  private isBehind(segment: ReplaySegment, now: number): boolean {
    return segment.oldestTime <= this.cutoffAt(now) || segment.count * 2 + 2 < segment.capacity;
  }

  private cutoffAt(now: number): number {
    return Math.max(this.expiredUpTo, now - this.createdAt - this.ttl);
  }

  private expireUpTo(segment: ReplaySegment, cutoff: number): void {
    const { bytes, count } = segment;
    segment.expire(cutoff);
    if (segment.count * 2 + 2 < segment.capacity) segment.resize(segment.count === 0 ? 0 : capacityFor(segment.count));
    this.held -= count - segment.count;
    this.memory.charge(segment.bytes - bytes);
    this.oldest?.update(segment);
  }

  protected override free(): void {
    super.free();
    this.oldest = null;
  }

  protected estimateError(): number {
    return this.held / 2 ** 64;
  }

  protected override details(): InfoFields {
    return { items: this.held, evicted: this.evicted };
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
      if (this.held + (this.claims?.count ?? 0) < this.maxItems) return false;
    } while (this.expireOldest(now));
    this.claims?.expireBelow(this.maxItems - this.held, now);
    return this.held + (this.claims?.count ?? 0) >= this.maxItems;
  }

  private get oldestSegment(): ReplaySegment {
    this.oldest ??= new OldestSegment(this.segments.all);
    return this.oldest.segment;
  }

  private expireOldest(now: number): boolean {
    const segment = this.oldestSegment;
    return segment.oldestTime <= this.cutoffAt(now) && this.catchUp(segment, now);
  }

  /** Claims are never evicted. */
  protected override get canEvict(): boolean {
    return this.evicts && this.held > 0;
  }

  private insert(lo: number, hi: number, now: number): AddAnswer {
    const segment = this.segments.at(lo, hi);
    if (!segment.hasRoom) {
      if (capacityFor(segment.count) > MAX_CAPACITY) return FULL;
      return this.grow(segment) ? this.insert(lo, hi, now) : OUT_OF_MEMORY;
    }
    this.tally(NEW, now);
    segment.append(lo, hi, now - this.createdAt, this.order);
    if (segment.count === 1) this.oldest?.update(segment);
    this.held++;
    return NEW;
  }

  private grow(segment: ReplaySegment): boolean {
    const before = segment.bytes;
    const capacity = capacityFor(segment.count);
    const limit = splitSize(segment.place, SPLIT_ITEMS);
    const splits = segment.count >= limit;
    // A second segment brings its own overheads, and its own rounding up.
    const second = splits ? SEGMENT_OVERHEAD + ReplaySegment.bytesFor(2 * MIN_CAPACITY) : 0;
    if (!this.memory.allows(SEGMENT_OVERHEAD + ReplaySegment.bytesFor(capacity) + second - before)) return false;
    if (splits) {
      this.replace(segment, segment.split(capacityFor), before);
      this.oldest = null;
    } else {
      // Stopping near the split size keeps segments out of step, so that they do not all grow at once.
      segment.resize(Math.min(capacity, Math.max(limit, Math.ceil(segment.count * 1.05) + 1)));
      this.memory.charge(segment.bytes - before);
    }
    return true;
  }

  protected override evictOldest(): void {
    const oldest = this.oldestSegment;
    const { oldestLo, oldestHi } = oldest;
    oldest.remove(oldestLo, oldestHi);
    this.oldest?.update(oldest);
    this.held--;
    this.evicted++;
    this.onEvict?.(oldestLo, oldestHi);
  }
}
