/**
 * WIN: seen in the last WINDOW? Cuckoo tables (Fan and others, 2014) of digest prefixes, each stamped with the
 * tick in which it came. It trades a bounded false-positive rate for a few bytes an item, and never forgets early.
 */
import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { withDefaults } from '../../../protocol/families/descriptor.js';
import { WIN } from '../../../protocol/families/win.js';
import type { Options } from '../../../protocol/families.js';
import { formatDuration, formatOdds } from '../../../protocol/units.js';
import { ClaimingFilter } from '../claims/claiming-filter.js';
import type { Algorithm, Load, Proposal } from '../core/algorithm.js';
import { type Filters, FULL, NEW, NOT_PLAIN, type Origin, OUT_OF_MEMORY, type Plan, SEEN } from '../core/filter.js';
import type { ItemList } from '../core/item-list.js';
import { FILTER_OVERHEAD, SEGMENT_OVERHEAD } from '../core/memory.js';
import { keepRead, type LocatedBatch, PREFETCH_BATCH } from '../core/prefetch.js';
import { defaultShards, type Layout, layoutFor, segmentCount } from '../core/segments.js';
import { type Slabs, UNPOOLED } from '../core/slabs.js';
import { KEY_MASK, keyHigh, keyLow, WinSegment, type WinSettings } from './segment.js';
import { fullPrecision, leanShape, type Shape, SPLIT_ITEMS, TICKS_PER_WINDOW } from './sizing.js';
import { fetchSpots, locateNoted } from './spots.js';
import { MAX_PRECISION, STAMPS, secondOf, Table, tableBytes } from './table.js';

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
  return { window, error, createdAt, hint: startsSmall ? null : hint, listable, extendsOnRepeat, keepsDigests, slabs };
}

/** It takes no add. Standing in for null, it spares the loops over a batch a test for each item. */
const NO_TABLE = new Table(1, MAX_PRECISION, UNPOOLED);

/** By item of the last batch of one key: its index in the filter's shortcuts. To store a table would cost a write barrier. */
const indexes = new Int32Array(new ArrayBuffer(PREFETCH_BATCH * 4));

/** By item of the last batch across keys: its table, or NO_TABLE if it has none that is up to date. */
const tables = new Array<Table>(PREFETCH_BATCH).fill(NO_TABLE);

/** A table leads to its server's slabs, so the last batch would keep all the filters of a stopped server in memory. */
export function forgetLastBatch(): void {
  tables.fill(NO_TABLE);
}

/** Every item must have been noted, in a table from these slabs. The loops are so short that their cache misses overlap. */
function locateAndFetch(count: number, { onlySlab }: Slabs, shortcuts: readonly Table[] | null): void {
  let read = 0;
  locateNoted(count);
  if (onlySlab !== null) read = fetchSpots(onlySlab, count);
  else if (shortcuts === null) for (let item = 0; item < count; item++) read ^= tables[item].fetch(item);
  else for (let item = 0; item < count; item++) read ^= shortcuts[indexes[item]].fetch(item);
  keepRead(read);
}

function noteNoTable(item: number): Table {
  NO_TABLE.note(item, 0, 0);
  return NO_TABLE;
}

class WinFilter extends ClaimingFilter<WinSegment> {
  /** `inserted`, less the entries in the segments. It gives their number with no walk, and an ordinary add leaves it as it is. */
  private absent = 0;
  /**
   * By index of the directory: the table that a batch last found there. It is used only while it says that it is current, and
   * spares an item of a large filter the cache misses of its segment.
   */
  private shortcuts: Table[] | null = null;

  constructor(plan: Plan, origin: Origin, layout: Layout) {
    const settings = settingsFor(plan, origin.now, origin.budget.slabs, origin.startsSmall);
    super(plan, origin, layout, (place) => new WinSegment(place, settings));
  }

  add(lo: number, hi: number, now: number): number {
    const answer = this.hasEntry(lo, hi, now) ? SEEN : this.remember(lo, hi, now);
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

  /** A NEW comes here only from a record that its segment holds already. */
  protected override tally(answer: number, now: number): void {
    super.tally(answer, now);
    if (answer === NEW) this.absent++;
  }

  protected override keepParked(lo: number, hi: number, now: number): void {
    super.keepParked(lo, hi, now);
    this.absent++;
  }

  protected override recount(): void {
    super.recount();
    this.absent = this.inserted - this.segments.sum((segment) => segment.count);
  }

  protected remember(lo: number, hi: number, now: number): number {
    const segment = this.segments.at(lo, hi);
    if (now >= segment.dueAt) this.catchUp(segment, now);
    const answer = segment.tryAdd(lo, hi);
    if (answer === NEW) this.inserted++;
    return answer === NOT_PLAIN ? this.rememberSlowly(segment, lo, hi, now) : answer;
  }

  private rememberSlowly(segment: WinSegment, lo: number, hi: number, now: number): number {
    if (segment.has(lo, hi)) return SEEN;
    if (!segment.hasRoom) return this.growAndAdd(segment, lo, hi, now);
    segment.insertMissing(this.memory);
    this.inserted++;
    return NEW;
  }

  protected remembers(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    return segment.has(lo, hi);
  }

  prepare(lo: number, hi: number, now: number): boolean {
    const { segments, shortcuts } = this;
    if (shortcuts?.length === segments.indexes && shortcuts[segments.indexAt(lo, hi)].isCurrent(secondOf(now)))
      return false;
    const segment = segments.at(lo, hi);
    const overdue = now >= segment.dueAt;
    if (overdue) this.catchUp(segment, now);
    return segment.prepare() || overdue;
  }

  override prefetch(digests: Int32Array, count: number): void {
    this.locate(digests, count, 0);
  }

  override locate(digests: Int32Array, count: number, now: number): LocatedBatch {
    const { segments } = this;
    if (this.shortcuts?.length !== segments.indexes) this.shortcuts = new Array<Table>(segments.indexes).fill(NO_TABLE);
    const { shortcuts } = this;
    const second = secondOf(now);
    let isPrepared = true;
    for (let item = 0; item < count; item++) {
      const lo = digests[item << 1];
      const hi = digests[(item << 1) | 1];
      const index = segments.indexAt(lo, hi);
      const shortcut = shortcuts[index];
      indexes[item] = index;
      if (shortcut.isCurrent(second)) {
        shortcut.note(item, keyHigh(lo, hi, shortcut.depth), keyLow(lo, shortcut.depth));
        continue;
      }
      const table = segments.at(lo, hi).note(item, lo, hi, now);
      shortcuts[index] = table ?? noteNoTable(item);
      if (table === null) isPrepared = false;
    }
    locateAndFetch(count, this.memory.slabs, shortcuts);
    return {
      isPrepared,
      addWhilePlain: (first, end, answers) => this.addWhilePlain(shortcuts, digests, first, end, answers),
    };
  }

  override locateAcross(filters: Filters, digests: Int32Array, now: number): LocatedBatch {
    const count = filters.length;
    let isPrepared = true;
    let read = 0;
    for (let item = 0; item < count; item++) {
      const filter = filters[item];
      tables[item] = (filter === null ? null : (filter.shortcut as Table | null)) ?? NO_TABLE;
    }
    for (let item = 0; item < count; item++) read ^= tables[item].touch();
    keepRead(read);
    const second = secondOf(now);
    for (let item = 0; item < count; item++) {
      const lo = digests[item << 1];
      const hi = digests[(item << 1) | 1];
      if (tables[item].isCurrent(second)) {
        tables[item].note(item, keyHigh(lo, hi, 0), keyLow(lo, 0));
        continue;
      }
      const filter = filters[item];
      const table = filter instanceof WinFilter ? filter.noteBySegment(item, lo, hi, now) : null;
      tables[item] = table ?? noteNoTable(item);
      if (table === null && filter !== null) isPrepared = false;
    }
    locateAndFetch(count, this.memory.slabs, null);
    return { isPrepared, addWhilePlain: (first, end, answers) => this.addAcross(filters, first, end, answers) };
  }

  /** The shortcut is the young or prepared table of a filter's only segment. The table itself knows whether it takes adds. */
  private noteBySegment(item: number, lo: number, hi: number, now: number): Table | null {
    const table = this.segments.at(lo, hi).note(item, lo, hi, now);
    this.shortcut = this.segmentCount === 1 && this.claims === null ? table : null;
    return table;
  }

  private addWhilePlain(
    shortcuts: readonly Table[],
    digests: Int32Array,
    first: number,
    end: number,
    answers: Int32Array,
  ): number {
    if (this.claims !== null) return first;
    let inserted = 0;
    let item = first;
    while (item < end) {
      const table = shortcuts[indexes[item]];
      const answer = table.tryAdd(item);
      if (answer === NOT_PLAIN) {
        if (this.takePrepared(table, digests[item << 1], digests[(item << 1) | 1])) continue;
        break;
      }
      if (answer === NEW) inserted++;
      else if (this.extendsOnRepeat) break;
      answers[item++] = answer;
    }
    this.inserted += inserted;
    this.duplicates += item - first - inserted;
    return item;
  }

  /**
   * The first adds to a large CAPACITY are each the first of their segment. By the slow way, which V8 has not yet compiled then,
   * a command of many would be a long step. The filter is closed if it has become a list since the batch was located.
   */
  private takePrepared(table: Table, lo: number, hi: number): boolean {
    return !this.closed && this.segments.at(lo, hi).takePrepared(table);
  }

  private addAcross(filters: Filters, first: number, end: number, answers: Int32Array): number {
    for (let item = first; item < end; item++) {
      const table = tables[item];
      if (table === NO_TABLE) return item;
      const filter = filters[item] as WinFilter;
      // A filter with a shortcut has no claims, and the shortcut is in a cache line that has been fetched.
      const answer = filter.shortcut === table || filter.claims === null ? table.tryAdd(item) : NOT_PLAIN;
      if (answer === NEW) filter.inserted++;
      else if (answer === NOT_PLAIN || filter.extendsOnRepeat) return item;
      else filter.duplicates++;
      answers[item] = answer;
    }
    return end;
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
    return { items: this.inserted - this.absent };
  }

  /** A refusal must change nothing, since it leaves no record; so a split reserves room for both halves to grow. */
  private growAndAdd(segment: WinSegment, lo: number, hi: number, now: number): number {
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
