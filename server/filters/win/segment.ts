import { type MemoryAccount, SEGMENT_OVERHEAD } from '../../memory/budget.js';
import type { Slabs } from '../../memory/slabs.js';
import type { ListItem } from '../../tables/cuckoo/rebuild.js';
import { fromItems, fullKey, halved, itemsOf, rescued, resized, sortedWith } from '../../tables/cuckoo/rebuild.js';
import type { Spot } from '../../tables/cuckoo/table.js';
import { MAX_PRECISION, STAMPS, Table, tableBytes } from '../../tables/cuckoo/table.js';
import { halfOf, type Place, Segment, splitSize, startOf } from '../../tables/segments.js';
import type { StateReader, StateWriter } from '../../tables/state.js';
import type { Verdict } from '../core/answers.js';
import { NEW, SEEN } from '../core/answers.js';
import { type ItemList, LIST_ITEMS } from '../core/item-list.js';
import {
  bucketsToHold,
  fullPrecision,
  GROWTH,
  leanShape,
  loadLimit,
  minPrecision,
  type Shape,
  SPLIT_ITEMS,
  TICKS_PER_WINDOW,
} from './sizing.js';

export interface WinSettings {
  readonly window: number;
  readonly error: number;
  readonly createdAt: number;
  readonly growth: number;
  /** The first table of each initial segment, from the CAPACITY hint. */
  readonly hint: Shape | null;
  /** Whether the filter may be held as a list while it is small. */
  readonly listable: boolean;
  /** Whether repeats extend items. Such an item may stay for ever, so its table must never have to be left to drain. */
  readonly extendsOnRepeat: boolean;
  /** Whether it spends memory to stay far below ERROR: it gives up no precision, and regains what splits have cost. */
  readonly keepsDigests: boolean;
  readonly slabs: Slabs;
}

/** An item lives at most 15 ticks of the 15.4 that 1.1 windows allow. The rest staggers the segments' ticks. */
const MAX_PHASE = 0.4;
const MAX_TABLES = 16;
/** A rebuild has to save at least this share of a table's memory. */
const WORTHWHILE_SAVING = 0.15;
/** The same for a table that keeps its digests, whose slots are larger. */
const WORTHWHILE_WIDE_SAVING = 0.06;
/** A steady table that should keep its digests is replaced if its error is above this, and a new one would do better. */
const STEADY_ERROR = 1e-11;
/** The bits of a digest's low half that are in the key of a segment which has never split. */
export const KEY_MASK = ~0xfff;
const BUCKETS_PAST_LIST = bucketsToHold(LIST_ITEMS * GROWTH);
const NO_TABLES: readonly Table[] = [];

function phaseOf(place: Place, { window }: WinSettings): number {
  return Math.floor(startOf(place) * MAX_PHASE * window);
}

/** A key is the 52 digest bits that follow a segment's prefix. These give its first 32 and its last 20. */
function keyHigh(lo: number, hi: number, depth: number): number {
  return (hi << depth) | ((lo >>> 1) >>> (31 - depth));
}

function keyLow(lo: number, depth: number): number {
  return (lo << depth) >>> 12;
}

/**
 * The items of one part of the digest space. One table, the young one, takes new items and is rebuilt larger as it fills.
 * A table's precision is the number of digest bits that it keeps for an item.
 * When it holds as many as its precision allows, it is left to drain and a more precise one takes over.
 * The n-th table in use may spend ERROR / 2^n, so together they never reach ERROR.
 */
export class WinSegment extends Segment {
  /** The time at which the next tick begins. */
  dueAt = 0;
  private young: Table | null = null;
  private readonly depth: number = this.place.depth;
  /** Oldest first. */
  private draining = NO_TABLES;
  /** The young table may spend ERROR / 2^level. */
  private level = 1;
  /** Whether the young table was sized for a known load, by the hint or by a whole window of traffic. */
  private steady = false;
  private hinted: boolean;
  /** The hinted table, if `prepare` has made it and no add has yet taken it. */
  private prepared: Table | null = null;
  private limit = 0;
  /** The count at which the young table outgrows a list, or -1 if no list could hold this segment. */
  private listLimit = -1;
  private tick = 0;
  private stamp = 1;
  private grownAtTick = 0;
  private phase: number;
  /** An ALTER that it has not taken in yet. */
  private alteration: { readonly settings: WinSettings; readonly at: number } | null = null;

  constructor(
    place: Place,
    private settings: WinSettings,
  ) {
    super(place);
    this.hinted = settings.hint !== null;
    this.phase = phaseOf(place, settings);
    this.setTick(0);
  }

  get bytes(): number {
    let bytes = SEGMENT_OVERHEAD + this.reservedBytes + (this.young?.bytes ?? 0);
    for (let i = 0; i < this.draining.length; i++) bytes += this.draining[i].bytes;
    return bytes;
  }

  get count(): number {
    let count = 0;
    for (let i = 0; i < this.draining.length; i++) count += this.draining[i].count;
    return count + (this.young?.count ?? 0);
  }

  get error(): number {
    let error = 0;
    for (let i = 0; i < this.draining.length; i++) error += this.draining[i].error;
    return error + (this.young?.error ?? 0);
  }

  get outgrowsList(): boolean {
    return this.young?.count === this.listLimit;
  }

  get shouldSplit(): boolean {
    return this.young !== null && this.count >= splitSize(this.place, SPLIT_ITEMS) && !this.outOfPrecision;
  }

  has(lo: number, hi: number): boolean {
    const { young } = this;
    return this.drainingHas(lo, hi) || (young?.holds(this.spotIn(young, lo, hi)) ?? false);
  }

  /** Gives null, with nothing changed, if the item is new and there is no room for it. */
  add(lo: number, hi: number, memory: MemoryAccount): Verdict | null {
    const { young } = this;
    if (this.drainingHas(lo, hi)) return SEEN;
    if (young === null) return null;
    const spot = this.spotIn(young, lo, hi);
    if (young.holds(spot)) return SEEN;
    if (young.count >= this.limit || young.count === this.listLimit) return null;
    if (!young.insert(spot, this.stamp)) this.rescue(young, memory);
    return NEW;
  }

  prefetch(lo: number, hi: number): void {
    this.young?.prefetch(this.spotIn(this.young, lo, hi));
  }

  /**
   * Adds the first item that a list could not hold, and gives false if the budget does not allow it. The table is built
   * afresh, so that what follows does not depend on whether, or when, the filter was held as a list.
   */
  insertPastList(lo: number, hi: number, memory: MemoryAccount): boolean {
    const old = this.young as Table;
    if (!memory.allows(tableBytes(BUCKETS_PAST_LIST, MAX_PRECISION) - old.bytes)) return false;
    const young = sortedWith(old, fullKey(lo, hi), this.stamp, BUCKETS_PAST_LIST);
    memory.charge(young.bytes - old.bytes);
    this.grownAtTick = this.tick;
    this.setYoung(young, false);
    return true;
  }

  listItems(): { tick: number; items: ListItem[] } | null {
    const { young, tick } = this;
    if (young === null) return this.draining.length === 0 ? { tick, items: [] } : null;
    return young.count <= this.listLimit ? { tick, items: itemsOf(young, tick) } : null;
  }

  takeItems({ tick, items }: ItemList): void {
    this.setTick(tick);
    this.grownAtTick = tick;
    if (items.length > 0) this.setYoung(fromItems(items, bucketsToHold(items.length + 1), this.settings.slabs), false);
  }

  /** The oldest match goes: an item that answered 1 matched nothing older, so a younger match is not its own. */
  remove(lo: number, hi: number): boolean {
    return this.tables.some((table) => table.remove(this.spotIn(table, lo, hi), this.stamp));
  }

  /** Starts the lifetime of every entry that matches again. */
  extend(lo: number, hi: number): void {
    for (const table of this.tables) table.restamp(this.spotIn(table, lo, hi), this.stamp);
  }

  /** The change is taken in by `settle`, which the next `advance` calls. */
  alter(settings: WinSettings, at: number): void {
    this.alteration = { settings, at };
    this.dueAt = 0;
  }

  settle(): void {
    if (this.alteration === null) return;
    const { settings, at } = this.alteration;
    this.alteration = null;
    this.advance(at);
    const { tick, settings: old } = this;
    // A hint that has lapsed or changed is not reserved for, so it must not come back.
    this.hinted &&= this.reservedBytes > 0 && JSON.stringify(settings.hint) === JSON.stringify(old.hint);
    this.settings = settings;
    this.phase = phaseOf(this.place, settings);
    if (settings.window !== old.window) {
      this.setTick(Math.max(0, this.tickAt(at)));
      this.grownAtTick = this.tick;
      this.restamp(tick, old.window / settings.window);
    }
    if (this.young) this.setYoung(this.young, this.steady);
    if (this.reservedBytes === 0) this.freePrepared();
  }

  /** Whether even a new table could not take a useful number of items within the error left. */
  get exhausted(): boolean {
    const level = this.level + 1;
    return this.outOfPrecision && (level > MAX_TABLES || this.errorLimit(fullPrecision(this.place), level) < 64);
  }

  /** Makes room without splitting. Gives false, with nothing changed, if the budget does not allow it. */
  grow(memory: MemoryAccount): boolean {
    const { young, outOfPrecision } = this;
    const before = this.bytes;
    const hint = this.reservedBytes > 0 ? this.settings.hint : null;
    const enlarging = young !== null && !outOfPrecision;
    const { buckets, precision } = enlarging
      ? { buckets: this.grownBuckets(this.place, young.count, young.buckets + 1), precision: young.precision }
      : (hint ?? { buckets: bucketsToHold((young?.count ?? 0) / 4), precision: fullPrecision(this.place) });
    const freed = enlarging ? young.bytes : this.reservedBytes;
    if (!memory.allows(tableBytes(buckets, precision) - freed)) return false;
    const table = enlarging
      ? resized(young, buckets, precision)
      : (this.prepared ?? new Table(buckets, precision, this.settings.slabs));
    if (young && outOfPrecision) this.retire(young);
    this.prepared = null;
    this.hinted = false;
    this.grownAtTick = this.tick;
    this.setYoung(table, hint !== null);
    memory.charge(this.bytes - before);
    return true;
  }

  /** Makes the hinted table ahead of the first add. Says whether it did. */
  prepare(): boolean {
    if (!this.hinted || this.prepared !== null) return false;
    const { hint, slabs } = this.settings;
    if (hint === null || this.reservedBytes === 0) return false;
    this.prepared = new Table(hint.buckets, hint.precision, slabs);
    this.prepared.makeResident();
    return true;
  }

  free(): void {
    this.freePrepared();
    this.young?.free();
    this.young = null;
    for (const table of this.draining) table.free();
    this.setDraining(NO_TABLES);
  }

  /** Needs `shouldSplit`. Gives the two halves; this segment must not be used again. */
  split(): WinSegment[] {
    const halves = [0, 1].map((half) => new WinSegment(halfOf(this.place, half), this.settings));
    const young = halved(this.young as Table, (half, count) => this.grownBuckets(halves[half].place, count, 1));
    const draining = this.draining.map((table) => halved(table, (_half, count) => bucketsToHold(count)));
    halves.forEach((segment, half) => {
      segment.draining = draining.length > 0 ? draining.map((pair) => pair[half]) : NO_TABLES;
      segment.level = this.level;
      segment.hinted = false;
      segment.grownAtTick = this.tick;
      segment.setTick(this.tick);
      segment.setYoung(young[half], false);
    });
    return halves;
  }

  /** Works through each missed tick as if it had come on time, so that the result does not depend on when this runs. */
  advance(now: number): void {
    this.settle();
    const target = this.tickAt(now);
    if (target - this.tick >= STAMPS) this.free();
    while (this.tick < target && (this.young || this.draining.length > 0)) this.nextTick();
    this.setTick(Math.max(target, this.tick));
    if (this.reservedBytes === 0) this.freePrepared();
  }

  save(out: StateWriter): void {
    out.put(
      this.tick,
      this.grownAtTick,
      this.level,
      this.steady,
      this.hinted,
      this.draining.length,
      this.young !== null,
    );
    for (const table of this.tables) table.save(out);
  }

  load(input: StateReader): void {
    this.setTick(input.integer());
    this.grownAtTick = input.integer(0, this.tick);
    this.level = input.integer(1, MAX_TABLES);
    const steady = input.flag();
    this.hinted = input.flag() && this.settings.hint !== null;
    const draining = input.integer(0, MAX_TABLES);
    const hasYoung = input.flag();
    const loadTable = (): Table => Table.load(input, minPrecision(this.place), this.settings.slabs);
    while (this.draining.length < draining) this.draining = [...this.draining, loadTable()];
    if (hasYoung) this.setYoung(loadTable(), steady);
  }

  private spotIn(table: Table, lo: number, hi: number): Spot {
    return table.find(keyHigh(lo, hi, this.depth), keyLow(lo, this.depth));
  }

  private drainingHas(lo: number, hi: number): boolean {
    const { draining } = this;
    for (let i = 0; i < draining.length; i++) if (draining[i].holds(this.spotIn(draining[i], lo, hi))) return true;
    return false;
  }

  private tickAt(now: number): number {
    const { window, createdAt } = this.settings;
    return Math.floor(((now - createdAt) * TICKS_PER_WINDOW - this.phase) / window);
  }

  /** An entry that is n ticks old came at least n - 1 whole ticks ago. It gets that age, in new ticks, rounded down. */
  private restamp(oldTick: number, newTicksInOld: number): void {
    const stamps = new Array<number>(STAMPS + 1).fill(0);
    for (let age = 0; age < STAMPS; age++) {
      const newAge = Math.floor(Math.max(0, age - 1) * newTicksInOld);
      if (newAge < STAMPS)
        stamps[((oldTick + STAMPS - age) % STAMPS) + 1] = ((this.tick + STAMPS - newAge) % STAMPS) + 1;
    }
    for (const table of this.tables) table.restampAll(stamps);
  }

  /** Leaves the young table to drain. */
  private retire(young: Table): void {
    this.draining = [...this.draining, young];
    this.young = null;
    this.level++;
  }

  private freePrepared(): void {
    this.prepared?.free();
    this.prepared = null;
  }

  private rescue(young: Table, memory: MemoryAccount): void {
    // Rare, and an entry is in hand that must not be dropped, so the budget is not asked.
    const larger = rescued(young);
    memory.charge(larger.bytes - young.bytes);
    this.setYoung(larger, this.steady);
  }

  private get tables(): readonly Table[] {
    return this.young ? [...this.draining, this.young] : this.draining;
  }

  /** The hinted table is charged for before it exists, until a window has passed with no use for it. Then the hint lapses. */
  private get reservedBytes(): number {
    const { hint } = this.settings;
    return hint && this.hinted && this.tick < STAMPS ? tableBytes(hint.buckets, hint.precision) : 0;
  }

  private get outOfPrecision(): boolean {
    return this.young !== null && this.young.count >= this.errorLimit(this.young.precision, this.level);
  }

  private errorLimit(precision: number, level: number): number {
    return Math.floor(this.settings.error * 2 ** (precision - level));
  }

  /** A steady table that overflows was nearly right, so it grows a little; others multiply, up to the next split. */
  private grownBuckets(place: Place, count: number, least: number): number {
    const wanted = this.steady ? count * 1.25 : Math.min(count * this.settings.growth, splitSize(place, SPLIT_ITEMS));
    return Math.max(least, bucketsToHold(Math.max(wanted, count * 1.1 + 1)));
  }

  private setYoung(table: Table, steady: boolean): void {
    this.young = table;
    this.steady = steady;
    const exact = this.depth === 0 && table.precision === MAX_PRECISION && this.draining.length === 0;
    this.listLimit = this.settings.listable && exact ? LIST_ITEMS : -1;
    this.limit = Math.min(loadLimit(table.buckets, steady), this.errorLimit(table.precision, this.level));
  }

  private setDraining(tables: readonly Table[]): void {
    this.draining = tables.length > 0 ? tables : NO_TABLES;
    if (tables.length === 0) this.level = 1;
  }

  private setTick(tick: number): void {
    const { window, createdAt } = this.settings;
    this.tick = tick;
    this.stamp = ((tick % STAMPS) + 1) | 0;
    this.dueAt = createdAt + Math.ceil(((tick + 1) * window + this.phase) / TICKS_PER_WINDOW);
  }

  /** The new tick's stamp is that of the entries which now expire, so a stamp never looks young again. */
  private nextTick(): void {
    const peak = this.young?.count ?? 0;
    this.setTick(this.tick + 1);
    // Every idle filter ticks, so the usual case builds no array: collecting them would be most of an idle server's work.
    if (this.draining.length > 0) this.drain();
    this.young?.expire(this.stamp);
    if (this.young?.count === 0) {
      this.young.free();
      this.young = null;
    }
    if (this.young) this.fit(this.young, peak);
  }

  private drain(): void {
    for (const table of this.draining) {
      table.expire(this.stamp);
      if (table.count === 0) table.free();
    }
    this.setDraining(
      this.draining
        .filter((table) => table.count > 0)
        .map((table) => {
          const buckets = bucketsToHold(table.count);
          return buckets * 2 < table.buckets ? resized(table, buckets, table.precision) : table;
        }),
    );
  }

  /** After a window without growth the load is known, and the table gives up the room and precision that it can spare. */
  private fit(young: Table, peak: number): void {
    const { error, extendsOnRepeat, keepsDigests } = this.settings;
    this.setYoung(young, this.steady);
    if (this.tick - this.grownAtTick <= STAMPS) return;
    const isCoarse = young.error > STEADY_ERROR && young.precision < fullPrecision(this.place);
    if (keepsDigests && isCoarse && !extendsOnRepeat && this.draining.length === 0) {
      this.retire(young);
      return;
    }
    const lean = leanShape(this.place, peak, error / 2 ** this.level, young.precision);
    const { precision } = extendsOnRepeat || keepsDigests ? young : lean;
    const saving = keepsDigests ? WORTHWHILE_WIDE_SAVING : WORTHWHILE_SAVING;
    if (tableBytes(lean.buckets, precision) < young.bytes * (1 - saving))
      this.setYoung(resized(young, lean.buckets, precision), true);
  }
}
