/**
 * WIN: seen in the last WINDOW? Cuckoo tables (Fan and others, 2014) of digest prefixes, each stamped with the
 * tick in which it came. It trades a bounded false-positive rate for a few bytes an item, and never forgets early.
 */
import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { withDefaults } from '../../../protocol/families/descriptor.js';
import { WIN } from '../../../protocol/families/win.js';
import type { Options } from '../../../protocol/families.js';
import { formatDuration, formatOdds } from '../../../protocol/units.js';
import { FILTER_OVERHEAD, SEGMENT_OVERHEAD } from '../../memory/budget.js';
import type { Slabs } from '../../memory/slabs.js';
import { STAMPS, tableBytes } from '../../tables/cuckoo/table.js';
import { defaultShards, type Layout, layoutFor, segmentCount } from '../../tables/segments.js';
import { SegmentedClaimingFilter } from '../claims/segmented.js';
import type { Algorithm, Load, Proposal } from '../core/algorithm.js';
import type { AddAnswer } from '../core/answers.js';
import { FULL, NEW, OUT_OF_MEMORY, SEEN } from '../core/answers.js';
import type { Origin, Plan } from '../core/filter.js';
import type { ItemList } from '../core/item-list.js';
import { KEY_MASK, WinSegment, type WinSettings } from './segment.js';
import { fullPrecision, GROWTH, leanShape, SET_GROWTH, type Shape, SPLIT_ITEMS, TICKS_PER_WINDOW } from './sizing.js';

export const win: Algorithm = { plan: planWin, propose };

function propose({ items, window, error }: Load): Proposal {
  return {
    options: { window, error, capacity: items },
    memory: 'follows the traffic',
    promises: [
      `Remembers an item for ${formatDuration(window)}, and at most a tenth longer. Start with this one.`,
      `Takes a new item for seen at most ${formatOdds(error)}, at any load.`,
    ],
  };
}

export interface WinPlan extends Plan {
  /** Whether it shortens its digests even at the lowest ERROR. BF filters do, and those that formats 1 and 2 stored. */
  readonly isLean?: boolean;
}

export function planWin(given: Options, isLean = false): WinPlan {
  const values = withDefaults(WIN, given);
  const shards = values.shards ?? defaultShards(peakOf(values), SPLIT_ITEMS * 2);
  const options = { ...values, shards };
  const { layout, hint, listable } = designFor({ options, isLean });
  const leastBytes = FILTER_OVERHEAD + segmentCount(layout) * SEGMENT_OVERHEAD;
  const { window } = values;
  const plan: WinPlan = {
    family: WIN.name,
    options,
    isLean,
    bytes: leastBytes + (hint ? segmentCount(layout) * tableBytes(hint.buckets, hint.precision) : 0),
    leastBytes,
    listRules: listable ? { loMask: KEY_MASK, ticks: TICKS_PER_WINDOW, period: window, lifetime: STAMPS } : undefined,
    // A filter whose CAPACITY was raised still has the segments that it had, which may be fewer than the plan's.
    create: (origin) => new WinFilter(plan, origin, origin.isLoading && plan.former ? { shards, depth: 0 } : layout),
  };
  return plan;
}

/** The most entries that the CAPACITY comes to, since an item outlives its window by up to a tick. */
function peakOf({ capacity }: Options): number {
  return (Number(capacity ?? 0) * STAMPS) / TICKS_PER_WINDOW;
}

type Design = Pick<WinSettings, 'hint' | 'listable' | 'extendsOnRepeat' | 'keepsDigests'> & { layout: Layout };

function designFor({ options, isLean }: Pick<WinPlan, 'options' | 'isLean'>): Design {
  const peak = peakOf(options);
  const layout = layoutFor(options.shards as number, peak, SPLIT_ITEMS * 2);
  const place = { ...layout, shard: 0, prefix: 0 };
  const segments = segmentCount(layout);
  const extendsOnRepeat = options.onrepeat === 'extend';
  const keepsDigests = !isLean && options.error === WIN.options.error.min;
  const lean = peak > 0 ? leanShape(place, peak / segments, Number(options.error) / 2, fullPrecision(place)) : null;
  const hint: Shape | null =
    lean && (extendsOnRepeat || keepsDigests) ? { ...lean, precision: fullPrecision(place) } : lean;
  const listable = segments === 1 && hint === null && !extendsOnRepeat;
  return { layout, hint, listable, extendsOnRepeat, keepsDigests };
}

function settingsFor(plan: WinPlan, createdAt: number, slabs: Slabs, startsSmall = false): WinSettings {
  const { hint, listable, extendsOnRepeat, keepsDigests } = designFor(plan);
  const { window, error } = plan.options as Record<string, number>;
  const growth = plan.isSet ? SET_GROWTH : GROWTH;
  return {
    window,
    error,
    createdAt,
    growth,
    hint: startsSmall ? null : hint,
    listable,
    extendsOnRepeat,
    keepsDigests,
    slabs,
  };
}

class WinFilter extends SegmentedClaimingFilter<WinSegment> {
  /** `inserted`, less the entries in the segments. It gives their number with no walk, and an ordinary add leaves it as it is. */
  private absent = 0;

  constructor(plan: Plan, origin: Origin, layout: Layout) {
    const settings = settingsFor(plan, origin.now, origin.budget.slabs, origin.startsSmall);
    super(plan, origin, layout, (place) => new WinSegment(place, settings));
  }

  get items(): number {
    return this.inserted - this.absent;
  }

  add(lo: number, hi: number, now: number): number {
    const answer = this.leaseOf(lo, hi, now) !== null ? SEEN : this.remember(lo, hi, now);
    return answer === SEEN ? this.repeat(lo, hi, now) : answer;
  }

  protected extend(lo: number, hi: number, now: number): void {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    segment.extend(lo, hi);
  }

  protected takeOptions(plan: Plan, now: number): void {
    const settings = settingsFor(plan, this.createdAt, this.memory.slabs);
    for (const segment of this.segments.all) segment.alter(settings, now);
  }

  protected override settle(segment: WinSegment): void {
    const { bytes, count } = segment;
    segment.settle();
    this.noteChange(segment, bytes, count);
  }

  private noteChange(segment: WinSegment, bytesBefore: number, countBefore: number): void {
    this.memory.charge(segment.bytes - bytesBefore);
    this.absent += countBefore - segment.count;
  }

  /** A NEW comes here only for an item that is parked, or from a record that its segment holds already. */
  override tally(answer: number, now: number): void {
    super.tally(answer, now);
    if (answer === NEW) this.absent++;
  }

  protected override recount(): void {
    super.recount();
    this.absent = this.inserted - this.segments.sum((segment) => segment.count);
  }

  remember(lo: number, hi: number, now: number): AddAnswer {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    const answer = segment.add(lo, hi, this.memory);
    if (answer === NEW) this.inserted++;
    return answer ?? this.growAndAdd(segment, lo, hi, now);
  }

  remembers(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    return segment.has(lo, hi);
  }

  prepare(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    const overdue = now >= segment.dueAt;
    if (overdue) this.catchUp(segment, now);
    return segment.prepare() || overdue;
  }

  override prefetch(lo: number, hi: number): void {
    this.segments.at(lo, hi).prefetch(lo, hi);
    this.claims?.entries.segments.at(lo, hi).prefetch(lo, hi);
  }

  override remove(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    const removed = segment.remove(lo, hi);
    if (removed) this.absent++;
    return removed;
  }

  protected listItems(): Pick<ItemList, 'tick' | 'items'> | null {
    return this.segments.all[0].listItems();
  }

  protected takeItems(list: ItemList): void {
    this.segments.all[0].takeItems(list);
  }

  protected override get grows(): boolean {
    return true;
  }

  protected catchUp(segment: WinSegment, now: number): void {
    if (now < segment.dueAt) return;
    const { bytes, count } = segment;
    segment.advance(now);
    this.noteChange(segment, bytes, count);
  }

  protected estimateError(): number {
    return this.segments.mean((segment) => segment.error);
  }

  protected override details(): InfoFields {
    return { items: this.items };
  }

  /** A refusal must change nothing, since it leaves no record; so a split reserves room for both halves to grow. */
  private growAndAdd(segment: WinSegment, lo: number, hi: number, now: number): AddAnswer {
    if (segment.outgrowsList) {
      if (!segment.insertPastList(lo, hi, this.memory)) return OUT_OF_MEMORY;
      this.inserted++;
      return NEW;
    }
    if (segment.exhausted) return FULL;
    if (!segment.shouldSplit) return segment.grow(this.memory) ? this.remember(lo, hi, now) : OUT_OF_MEMORY;
    const before = segment.bytes;
    if (!this.memory.allows(before * 2)) return OUT_OF_MEMORY;
    this.replace(segment, segment.split(), before);
    return this.memory.budget.waive(() => this.remember(lo, hi, now));
  }
}
