import { randomBytes } from 'node:crypto';
import { SLOT_COUNT } from '../../../protocol/slots.js';
import { NEW, OUT_OF_MEMORY, SEEN } from '../../filters/core/answers.js';
import { FILTER_OVERHEAD, MemoryAccount, type MemoryBudget } from '../../filters/core/memory.js';
import { halfOf, SegmentMap, splitSize } from '../../filters/core/segments.js';
import { SipHash } from '../../filters/core/siphash.js';
import type { Key } from '../key.js';
import { ENTRY_WORDS, MISSING } from './entries.js';
import { MarkerSegment, TableState } from './segment.js';
import { MAX_CAPACITY, type SegmentSize, segmentBytes, sizeFor } from './sizing.js';

/** A full segment splits if it has from one to two times this many markers. One that grew just before still fits its index. */
const SPLIT_MARKERS = 1700;
/** A sweep rebuilds a segment that deletes have left this many times as large as it needs to be. */
const WORTHWHILE_EXCESS = 1.1;

/** Each run of saved entries is used before the next is made. */
const saved = new Int32Array(MAX_CAPACITY * ENTRY_WORDS);

/**
 * The markers whose names were hashed under one secret key. Every change sets or deletes one whole entry, so repeating
 * the changes in order gives the same table from any later state. A snapshot therefore needs no journal position for it.
 */
export class MarkerTable {
  static readonly INITIAL_BYTES = FILTER_OVERHEAD + segmentBytes(sizeFor(0));

  private static made = 0;
  /** No two tables have the same. */
  readonly serial = ++MarkerTable.made;
  readonly hasher: SipHash;
  readonly state: TableState;
  readonly memory: MemoryAccount;
  /** The markers that were dropped because their time had run out. */
  expired = 0;
  isClosed = false;
  /** It holds no marker of a hash slot outside these. */
  private firstSlot = SLOT_COUNT;
  private lastSlot = -1;
  private readonly segments: SegmentMap<MarkerSegment>;
  private segmentsFreed = 0;

  constructor(
    readonly secret: Buffer,
    budget: MemoryBudget,
  ) {
    this.hasher = new SipHash(secret);
    this.state = new TableState(budget.slabs, randomBytes(12));
    this.memory = new MemoryAccount(budget);
    this.memory.charge(MarkerTable.INITIAL_BYTES);
    this.segments = new SegmentMap(
      { shards: 1, depth: 0 },
      (place) => new MarkerSegment(place, sizeFor(0), this.state),
    );
  }

  get segmentCount(): number {
    return this.segments.size;
  }

  mayHold(slot: number): boolean {
    return slot >= this.firstSlot && slot <= this.lastSlot;
  }

  /** Gives `key` its digest in this table, unless it has that already. */
  hash(key: Key): void {
    if (key.hashedFor === this.serial) return;
    this.hasher.hash(key.view, key.start, key.end);
    key.setDigest(this.serial, this.hasher.lo, this.hasher.hi);
  }

  prefetch(lo: number, hi: number, slot: number): void {
    const position = this.state.positionOf(lo, hi, slot);
    this.segments.at(0, position).noteForPrefetch(position);
  }

  /** Gives the entry's deadline, which may have passed, or MISSING. */
  get(lo: number, hi: number, slot: number): number {
    const position = this.state.positionOf(lo, hi, slot);
    const segment = this.segments.at(0, position);
    return segment.deadlineOf(segment.find(position, lo, hi, slot));
  }

  /**
   * Sets an entry, or with MISSING deletes it, and gives NEW. With `keepsLive`, it gives SEEN for one that has not expired.
   * It gives OUT_OF_MEMORY, with no live marker changed, if the budget does not allow it.
   */
  put(lo: number, hi: number, slot: number, deadline: number, now: number, keepsLive = false): number {
    const position = this.state.positionOf(lo, hi, slot);
    const segment = this.segments.at(0, position);
    const cell = segment.find(position, lo, hi, slot);
    if (segment.isUsed(cell)) {
      if (keepsLive && segment.deadlineOf(cell) > now) return SEEN;
      if (deadline === MISSING) segment.delete(cell);
      else segment.setDeadline(cell, slot, deadline);
    } else if (deadline !== MISSING) {
      if (segment.isFull) return this.makeRoom(segment, now) ? this.put(lo, hi, slot, deadline, now) : OUT_OF_MEMORY;
      segment.append(cell, position, lo, hi, slot, deadline);
      this.noteSlot(slot);
    }
    return NEW;
  }

  /** Drops a segment's expired markers, and gives back the room that it can spare. Gives the markers moved. */
  sweepSegment(index: number, now: number): number {
    const segment = this.segments.nth(index);
    const live = segment.countLive(now);
    const size = sizeFor(live, segment.cells);
    const bytes = segmentBytes(segment);
    if (live === segment.count && bytes <= segmentBytes(size) * WORTHWHILE_EXCESS) return 0;
    this.rebuild(segment, segmentBytes(size) < bytes ? size : segment, live, now);
    return live;
  }

  /** Gives the live entries, a run for each segment. The table may go on working between one and the next, and the runs end if it is closed. */
  *save(time: { readonly now: number }): Generator<Buffer> {
    const segments = this.segments.inOrder();
    while (!this.isClosed) {
      const { done, value: segment } = segments.next();
      if (done) return;
      const bytes = segment.saveTo(saved, time.now) * 4;
      if (bytes > 0) yield Buffer.from(saved.buffer, 0, bytes);
    }
  }

  /** Leaves the budget. `freeNextSegment` then gives the blocks back. */
  close(): void {
    this.isClosed = true;
    this.memory.close();
  }

  /** Gives false once none is left. */
  freeNextSegment(): boolean {
    if (this.segmentsFreed === this.segmentCount) return false;
    this.segments.nth(this.segmentsFreed++).free();
    return true;
  }

  private noteSlot(slot: number): void {
    if (slot < this.firstSlot) this.firstSlot = slot;
    if (slot > this.lastSlot) this.lastSlot = slot;
  }

  private makeRoom(segment: MarkerSegment, now: number): boolean {
    const live = segment.countLive(now);
    const upper = live >= splitSize(segment.place, SPLIT_MARKERS) ? segment.countLiveInUpperHalf(now) : null;
    const sizes = upper === null ? [sizeFor(live, segment.cells)] : [sizeFor(live - upper), sizeFor(upper)];
    const growth = sizes.reduce((sum, size) => sum + segmentBytes(size), -segmentBytes(segment));
    // Only a segment that can split no further fills up, which takes billions of markers.
    if (this.memory.allows(growth) && (upper !== null || live < MAX_CAPACITY)) {
      if (upper === null) this.rebuild(segment, sizes[0], live, now);
      else this.split(segment, sizes, live, now);
      return true;
    }
    if (live === segment.count) return false;
    this.rebuild(segment, segment, live, now);
    return true;
  }

  private rebuild(old: MarkerSegment, size: SegmentSize, live: number, now: number): void {
    const segment = new MarkerSegment(old.place, size, this.state);
    this.moveEntries(old, [segment], live, now);
    this.segments.replace(old, segment);
  }

  private split(whole: MarkerSegment, sizes: readonly SegmentSize[], live: number, now: number): void {
    const halves = sizes.map((size, half) => new MarkerSegment(halfOf(whole.place, half), size, this.state));
    this.moveEntries(whole, halves, live, now);
    this.segments.split(whole, halves);
  }

  private moveEntries(old: MarkerSegment, targets: readonly MarkerSegment[], live: number, now: number): void {
    this.expired += old.count - live;
    old.moveTo(targets, now);
    this.memory.charge(targets.reduce((sum, target) => sum + segmentBytes(target), -segmentBytes(old)));
  }
}
