import { mix } from '../../filters/core/bits.js';
import { Prefetcher } from '../../filters/core/prefetch.js';
import { halfFor, type Place } from '../../filters/core/segments.js';
import { bytesOf, fillFrom, type Holder, NO_VIEW, type Slabs } from '../../filters/core/slabs.js';
import {
  DEADLINE_LOW,
  deadlineIn,
  ENTRY_BYTES,
  ENTRY_WORDS,
  lowWordOf,
  MISSING,
  NEVER,
  slotIn,
  TAG,
  tagOf,
} from './entries.js';
import { blockBytes, NUMBER_BITS, NUMBER_MASK, type SegmentSize } from './sizing.js';

/** Views of a whole buffer, which all its segments share. With views of its own, each segment would cost four more cache misses. */
interface SharedViews {
  readonly words: Int32Array;
  readonly cells: Uint16Array;
  readonly prefetcher: Prefetcher;
}

const sharedViews = new WeakMap<ArrayBufferLike, SharedViews>();

function sharedViewsOf(block: DataView): SharedViews {
  const { buffer } = block;
  if (!sharedViews.has(buffer)) {
    const prefetcher = Prefetcher.of(block);
    sharedViews.set(buffer, { words: new Int32Array(buffer), cells: new Uint16Array(buffer), prefetcher });
  }
  return sharedViews.get(buffer) as SharedViews;
}

/** What the segments of one table share. */
export class TableState {
  /** The entries held. One that has expired counts until its segment is rebuilt. */
  count = 0;
  /** Those of them that have no deadline. */
  permanent = 0;
  private readonly loFactor: number;
  private readonly hiFactor: number;
  private readonly slotFactor: number;

  constructor(
    readonly slabs: Slabs,
    random: Buffer,
  ) {
    this.loFactor = random.readInt32LE(0) | 1;
    this.hiFactor = random.readInt32LE(4) | 1;
    this.slotFactor = random.readInt32LE(8) | 1;
  }

  /**
   * An entry's position decides its segment and its cell. It is random for each table and never stored, so that neither
   * a forged backup nor the order of a snapshot can crowd entries together.
   */
  positionOf(lo: number, hi: number, slot: number): number {
    return mix((Math.imul(lo, this.loFactor) + Math.imul(hi, this.hiFactor) + Math.imul(slot, this.slotFactor)) | 0);
  }
}

function checkBitsOf(position: number): number {
  return (position << NUMBER_BITS) & 0xffff;
}

/**
 * The markers in one range of positions: their entries, with no gaps, and an index over them that is probed linearly. A
 * search for a new name mostly reads only the index, which is small enough to stay in the processor's cache.
 */
export class MarkerSegment implements Holder, SegmentSize {
  count = 0;
  readonly capacity: number;
  readonly cells: number;
  private readonly depth: number;
  private views = sharedViewsOf(NO_VIEW);
  /** An entry is named by its first word in the shared views, and a cell by its place there. The cells follow the entries. */
  private firstEntry = 0;
  private firstCell = 0;
  /** No deadline in it is earlier than this. */
  private earliest = NEVER;
  private permanent = 0;
  private block: DataView = NO_VIEW;

  constructor(
    readonly place: Place,
    size: SegmentSize,
    private readonly table: TableState,
  ) {
    this.depth = place.depth;
    this.capacity = size.capacity;
    this.cells = size.cells;
    this.setBlock(table.slabs.allocate(blockBytes(size), this));
  }

  get isFull(): boolean {
    return this.count === this.capacity;
  }

  /** Notes the first cell of a search, and the place of the next entry. */
  noteForPrefetch(position: number): void {
    this.views.prefetcher.note(this.homeOf(position) * 2, this.endOfEntries * 4);
  }

  /** Gives the cell of the index that leads to the entry, or the empty one where it belongs. */
  find(position: number, lo: number, hi: number, slot: number): number {
    const { words, cells } = this.views;
    const check = checkBitsOf(position);
    let cell = this.homeOf(position);
    for (; cells[cell] !== 0; cell = this.next(cell)) {
      if ((cells[cell] & ~NUMBER_MASK) !== check) continue;
      const at = this.entryOf(cell);
      if (words[at] === lo && words[at + 1] === hi && slotIn(words[at + TAG]) === slot) break;
    }
    return cell;
  }

  isUsed(cell: number): boolean {
    return this.views.cells[cell] !== 0;
  }

  deadlineOf(cell: number): number {
    return this.isUsed(cell) ? this.deadlineAt(this.entryOf(cell)) : MISSING;
  }

  /** The cell must be the empty one that a search gave, and the segment must not be full. */
  append(cell: number, position: number, lo: number, hi: number, slot: number, deadline: number): void {
    const { words, cells } = this.views;
    const at = this.endOfEntries;
    cells[cell] = checkBitsOf(position) | (this.count + 1);
    words[at] = lo;
    words[at + 1] = hi;
    this.writeDeadline(at, slot, deadline);
  }

  /** The cell must be in use. */
  setDeadline(cell: number, slot: number, deadline: number): void {
    this.tally(this.deadlineOf(cell), -1);
    this.writeDeadline(this.entryOf(cell), slot, deadline);
  }

  /** Removes the cell's entry. The last entry takes its place. */
  delete(cell: number): void {
    const { words, cells } = this.views;
    const at = this.entryOf(cell);
    const last = this.endOfEntries - ENTRY_WORDS;
    const lastCell = this.find(this.positionAt(last), words[last], words[last + 1], slotIn(words[last + TAG]));
    this.tally(this.deadlineAt(at), -1);
    copyEntry(words, last, words, at);
    cells[lastCell] = (cells[lastCell] & ~NUMBER_MASK) | (cells[cell] & NUMBER_MASK);
    // Each later cell that a search could no longer reach moves back.
    let hole = cell;
    for (let later = this.next(hole); cells[later] !== 0; later = this.next(later)) {
      const home = this.homeOf(this.positionAt(this.entryOf(later)));
      if (hole < later ? home > hole && home <= later : home > hole || home <= later) continue;
      cells[hole] = cells[later];
      hole = later;
    }
    cells[hole] = 0;
  }

  countLive(now: number): number {
    if (now < this.earliest) return this.count;
    let live = 0;
    for (let at = this.firstEntry, end = this.endOfEntries; at < end; at += ENTRY_WORDS)
      live += Number(this.deadlineAt(at) > now);
    return live;
  }

  countLiveInUpperHalf(now: number): number {
    let live = 0;
    const allLive = now < this.earliest;
    for (let at = this.firstEntry, end = this.endOfEntries; at < end; at += ENTRY_WORDS)
      if (allLive || this.deadlineAt(at) > now) live += halfFor(this.place, this.positionAt(at));
    return live;
  }

  /** Moves the live entries to new segments, which are one for the same place or two for its halves, and frees this one. */
  moveTo(targets: readonly MarkerSegment[], now: number): void {
    if (targets.length === 1 && now < this.earliest) targets[0].takeAll(this);
    else if (now < this.earliest && this.permanent === 0) this.shareAll(targets);
    else this.moveLive(targets, now);
    this.free();
  }

  /** Writes the live entries to `out`, which must have room for `count` of them. Gives the words written. */
  saveTo(out: Int32Array, now: number): number {
    const { words } = this.views;
    const allLive = now < this.earliest;
    let length = 0;
    for (let at = this.firstEntry, end = this.endOfEntries; at < end; at += ENTRY_WORDS) {
      if (!allLive && this.deadlineAt(at) <= now) continue;
      copyEntry(words, at, out, length);
      length += ENTRY_WORDS;
    }
    return length;
  }

  relocate(): void {
    this.setBlock(this.table.slabs.moved(this.block));
  }

  free(): void {
    this.table.count -= this.count;
    this.table.permanent -= this.permanent;
    this.table.slabs.free(this.block);
    this.setBlock(NO_VIEW);
  }

  private setBlock(block: DataView): void {
    this.block = block;
    this.views = sharedViewsOf(block);
    this.firstEntry = block.byteOffset >> 2;
    this.firstCell = (block.byteOffset + this.capacity * ENTRY_BYTES) >> 1;
  }

  private moveLive(targets: readonly MarkerSegment[], now: number): void {
    const { words } = this.views;
    for (let at = this.firstEntry, end = this.endOfEntries; at < end; at += ENTRY_WORDS) {
      const deadline = this.deadlineAt(at);
      if (deadline <= now) continue;
      const position = this.positionAt(at);
      const target = targets[targets.length === 1 ? 0 : halfFor(this.place, position)];
      target.copyIn(words, at, position);
      target.tally(deadline, 1);
    }
  }

  /** The usual split, in which no deadline needs to be read. */
  private shareAll(halves: readonly MarkerSegment[]): void {
    const { words } = this.views;
    for (let at = this.firstEntry, end = this.endOfEntries; at < end; at += ENTRY_WORDS) {
      const position = this.positionAt(at);
      const half = halves[halfFor(this.place, position)];
      half.copyIn(words, at, position);
      half.count++;
    }
    for (const half of halves) half.earliest = this.earliest;
    this.table.count += this.count;
  }

  /** The caller counts the entry. */
  private copyIn(words: Int32Array, at: number, position: number): void {
    copyEntry(words, at, this.views.words, this.endOfEntries);
    this.enter(this.count, position);
  }

  private takeAll(source: MarkerSegment): void {
    const length = source.count * ENTRY_WORDS;
    const entriesOf = ({ views, firstEntry }: MarkerSegment): Int32Array =>
      views.words.subarray(firstEntry, firstEntry + length);
    const indexOf = ({ views, firstCell, cells }: MarkerSegment): Uint16Array =>
      views.cells.subarray(firstCell, firstCell + cells);
    fillFrom(entriesOf(this), bytesOf(entriesOf(source)));
    this.count = source.count;
    this.permanent = source.permanent;
    this.earliest = source.earliest;
    this.table.count += this.count;
    this.table.permanent += this.permanent;
    if (this.cells === source.cells) fillFrom(indexOf(this), bytesOf(indexOf(source)));
    else
      for (let entry = 0; entry < this.count; entry++)
        this.enter(entry, this.positionAt(this.firstEntry + entry * ENTRY_WORDS));
  }

  /** Puts the entry of this number in the index. */
  private enter(entry: number, position: number): void {
    const { cells } = this.views;
    let cell = this.homeOf(position);
    while (cells[cell] !== 0) cell = this.next(cell);
    cells[cell] = checkBitsOf(position) | (entry + 1);
  }

  private writeDeadline(at: number, slot: number, deadline: number): void {
    const { words } = this.views;
    words[at + DEADLINE_LOW] = lowWordOf(deadline);
    words[at + TAG] = tagOf(deadline, slot);
    this.tally(deadline, 1);
  }

  private tally(deadline: number, change: number): void {
    this.count += change;
    this.table.count += change;
    if (deadline < this.earliest) this.earliest = deadline;
    if (deadline !== NEVER) return;
    this.permanent += change;
    this.table.permanent += change;
  }

  private get endOfEntries(): number {
    return this.firstEntry + this.count * ENTRY_WORDS;
  }

  /** The cell at which a search begins follows from the 16 bits after those that chose the segment. */
  private homeOf(position: number): number {
    return this.firstCell + (Math.imul((position << this.depth) >>> 16, this.cells) >>> 16);
  }

  private entryOf(cell: number): number {
    return this.firstEntry + ((this.views.cells[cell] & NUMBER_MASK) - 1) * ENTRY_WORDS;
  }

  private deadlineAt(at: number): number {
    const { words } = this.views;
    return deadlineIn(words[at + DEADLINE_LOW], words[at + TAG]);
  }

  private positionAt(at: number): number {
    const { words } = this.views;
    return this.table.positionOf(words[at], words[at + 1], slotIn(words[at + TAG]));
  }

  private next(cell: number): number {
    return cell + 1 === this.firstCell + this.cells ? this.firstCell : cell + 1;
  }
}

function copyEntry(source: Int32Array, from: number, target: Int32Array, to: number): void {
  target[to] = source[from];
  target[to + 1] = source[from + 1];
  target[to + DEADLINE_LOW] = source[from + DEADLINE_LOW];
  target[to + TAG] = source[from + TAG];
}
