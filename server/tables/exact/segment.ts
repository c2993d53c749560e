import { assert } from '../../../protocol/errors.js';
import { Prefetcher } from '../../memory/prefetch.js';
import { bytesOf, fillFrom, type Holder, NO_VIEW, type Slabs, wordsOf } from '../../memory/slabs.js';
import { pick, scaleFor } from '../bits.js';
import { halfFor, halfOf, type Place, Segment } from '../segments.js';
import type { StateReader, StateWriter } from '../state.js';
import { type EntryLayout, MAX_CAPACITY, STAMP, stampOf, TIME_LOW, timeIn } from './layout.js';

export const ABSENT = -1;

/** Views of a whole slab, which its segments share. Views of its own would cost each segment more cache misses. */
const slabViews = new WeakMap<ArrayBufferLike, [Int32Array, Uint16Array, Prefetcher]>();

function viewsAround(block: DataView): [Int32Array, Uint16Array, Prefetcher] {
  const { buffer } = block;
  if (!slabViews.has(buffer))
    slabViews.set(buffer, [
      new Int32Array(buffer, 0, buffer.byteLength >>> 2),
      new Uint16Array(buffer),
      Prefetcher.of(block),
    ]);
  return slabViews.get(buffer) as [Int32Array, Uint16Array, Prefetcher];
}

const [NO_ENTRIES, NO_CELLS, NO_PREFETCHER] = viewsAround(NO_VIEW);

/**
 * One block: a ring of entries in order of arrival, and then an index over them that is probed linearly.
 *
 *     number   1   2   3   4   5            cell    0   1   2   3   4   5   6   7
 *     ring   [ D | . | A | - | C ]          index [ . | 3 | 5 | . | . | 1 | . | . ]
 *                      ^ head
 *
 * A, B, C and D came in that order, and B was removed. Its gap (-) stays until the head passes it or the segment is resized,
 * so `count` is 3 and `used` is 4. A and C both hash to cell 1. If A goes, the head moves on to C, and the 5 moves back to
 * cell 1, since a search stops at the first empty cell. The bits of a cell that the number does not need hold some of the hash,
 * so a search for a new digest seldom reads the ring.
 *
 * An entry is named by `at`, the place of its first word in `words`. Both are good until the table next makes room or sweeps, or
 * the command ends. Owners read a segment and write payloads; every other change goes through the table.
 */
export class ExactSegment extends Segment implements Holder {
  words = NO_ENTRIES;
  private cells = NO_CELLS;
  private prefetcher = NO_PREFETCHER;
  private firstWord = 0;
  private firstCell = 0;
  private cellCount = 0;
  private numberMask = 0;
  private head = 0;
  private used = 0;
  count = 0;
  capacity = 0;
  /** Bounds on its times. In an ordered table, `earliest` is exact. */
  earliest = Number.POSITIVE_INFINITY;
  latest = 0;
  /** Its place in an `OldestSegment`. */
  leaf = 0;
  private block: DataView = NO_VIEW;

  constructor(
    place: Place,
    private readonly layout: EntryLayout,
    private readonly slabs: Slabs,
  ) {
    super(place);
  }

  get bytes(): number {
    return this.layout.segmentBytes(this.capacity);
  }

  /** The entries that can be appended. */
  get room(): number {
    return this.capacity - this.used;
  }

  /** The entry that came first, which is never a gap. The segment must not be empty. */
  get first(): number {
    return this.entryAt(this.head);
  }

  timeAt(at: number): number {
    return timeIn(this.words[at + TIME_LOW], this.words[at + STAMP], this.layout.tagBits);
  }

  tagAt(at: number): number {
    return this.words[at + STAMP] & this.layout.tagMask;
  }

  /** Gives the entry, whatever its time, or ABSENT. */
  find(lo: number, hi: number, tag = 0): number {
    if (this.count === 0) return ABSENT;
    const { words, layout } = this;
    const hash = layout.hashOf(lo, hi, tag);
    for (let cell = this.match(hash, this.homeOf(hash)); cell !== ABSENT; cell = this.match(hash, this.next(cell))) {
      const at = this.entryIn(cell);
      if (words[at] === lo && words[at + 1] === hi && ((words[at + STAMP] ^ tag) & layout.keyMask) === 0) return at;
    }
    return ABSENT;
  }

  /** Notes the first cell of a search, and the place of the next entry. */
  prefetch(lo: number, hi: number, tag = 0): void {
    if (this.count === 0) return;
    this.prefetcher.note(this.homeOf(this.layout.hashOf(lo, hi, tag)) * 2, this.entryAt(this.head + this.used) * 4);
  }

  /** Notes the entry that a search would read first. Call it once the cells that `prefetch` noted have been read. */
  prefetchEntry(lo: number, hi: number, tag = 0): void {
    if (this.count === 0) return;
    const hash = this.layout.hashOf(lo, hi, tag);
    const cell = this.match(hash, this.homeOf(hash));
    if (cell !== ABSENT) this.prefetcher.note(this.entryIn(cell) * 4, (this.entryIn(cell) + this.layout.width) * 4 - 1);
  }

  /** Visits the entries in order of arrival, until `visit` gives false. It may remove the entry that it is given. */
  walk(visit: (at: number) => unknown): void {
    for (let place = this.head, end = place + this.used; place < end; place++) {
      const at = this.entryAt(place);
      if (this.words[at + STAMP] !== 0 && visit(at) === false) return;
    }
  }

  /** The key must be absent. The caller writes the payload. */
  append(lo: number, hi: number, tag: number, time: number): number {
    assert(this.used < this.capacity, 'room must be made before an entry is appended');
    const place = this.wrap(this.head + this.used++);
    const at = this.entryAt(place);
    this.count++;
    this.enter(this.layout.hashOf(lo, hi, tag), place);
    this.words[at] = lo;
    this.words[at + 1] = hi;
    this.stamp(at, tag, time);
    return at;
  }

  stamp(at: number, tag: number, time: number): void {
    this.words[at + TIME_LOW] = time;
    this.words[at + STAMP] = stampOf(time, tag, this.layout.tagBits);
    if (time < this.earliest) this.earliest = time;
    if (time > this.latest) this.latest = time;
  }

  remove(at: number): void {
    const { words, cells } = this;
    assert(words[at + STAMP] !== 0, 'an entry must not be removed twice');
    let hole = this.homeOf(this.hashAt(at));
    while (this.entryIn(hole) !== at) hole = this.next(hole);
    for (let cell = this.next(hole); cells[cell] !== 0; cell = this.next(cell)) {
      const home = this.homeOf(this.hashAt(this.entryIn(cell)));
      // A search that starts after the hole does not cross it.
      if (hole < cell ? home > hole && home <= cell : home > hole || home <= cell) continue;
      cells[hole] = cells[cell];
      hole = cell;
    }
    cells[hole] = 0;
    words[at + STAMP] = 0;
    this.count--;
    for (; this.used > 0 && words[this.first + STAMP] === 0; this.used--) this.head = this.wrap(this.head + 1);
    if (this.count === 0) this.earliest = Number.POSITIVE_INFINITY;
    else if (this.layout.isOrdered) this.earliest = this.timeAt(this.first);
  }

  /** Moves to a new block, and closes the gaps. */
  resize(capacity: number): void {
    assert(capacity >= this.count, 'a segment must have room for its entries');
    const old = Object.assign(new ExactSegment(this.place, this.layout, this.slabs), this);
    this.allocate(capacity);
    // If every entry keeps its number, an index of the same size holds as it is.
    const keepsNumbers = old.head === 0 && old.used === old.count;
    if (keepsNumbers) this.copyRing(old);
    else old.walk((at) => this.copyEntry(old, at));
    if (keepsNumbers && old.cellCount === this.cellCount) this.copyIndex(old);
    else this.buildIndex();
    this.takeBounds(old);
    old.free();
  }

  /** The number of entries that each half would have. */
  countHalves(): number[] {
    const counts = [0, 0];
    this.walk((at) => counts[this.halfAt(at)]++);
    return counts;
  }

  split(capacities: readonly number[]): ExactSegment[] {
    const halves = capacities.map((capacity, half) => {
      const segment = new ExactSegment(halfOf(this.place, half), this.layout, this.slabs);
      segment.allocate(capacity);
      return segment;
    });
    this.walk((at) => halves[this.halfAt(at)].copyEntry(this, at));
    for (const half of halves) {
      half.buildIndex();
      half.takeBounds(this);
    }
    return halves;
  }

  relocate(): void {
    this.setBlock(this.slabs.moved(this.block));
  }

  /** Leaves it empty. */
  free(): void {
    if (this.block !== NO_VIEW) this.slabs.free(this.block);
    this.allocate(0);
  }

  /** A copy of the entries whose time is after `cutoff`, in order of arrival. */
  entriesAfter(cutoff: number): Int32Array {
    const { words } = this;
    const { width } = this.layout;
    const entries = new Int32Array(this.count * width);
    let length = 0;
    this.walk((at) => {
      if (this.timeAt(at) > cutoff) for (let word = 0; word < width; word++) entries[length++] = words[at + word];
    });
    return entries.subarray(0, length);
  }

  /** The stored form is two runs of entries. Its stamps lack the added one, and there a tag of all ones is a gap. */
  save(out: StateWriter): void {
    const entries = this.entriesAfter(-1);
    for (let at = 0; at < entries.length; at += this.layout.width) entries[at + STAMP] -= 1 << this.layout.tagBits;
    out.put(this.capacity, this.count, 0);
    out.putArray(entries);
    out.putArray(null);
  }

  load(input: StateReader): void {
    const { width, tagBits, tagMask } = this.layout;
    this.allocate(input.integer(0, MAX_CAPACITY));
    const first = input.integer(0, this.capacity);
    for (const length of [first, input.integer(0, this.capacity - first)]) {
      // The copy is aligned, which the saved bytes need not be.
      const run = wordsOf(new Uint8Array(input.bytes(length * width * 4) ?? []));
      for (let from = 0; from < run.length; from += width) {
        const stamp = run[from + STAMP];
        if ((stamp & tagMask) === tagMask) continue;
        const time = (stamp >>> tagBits) * 2 ** 32 + (run[from + TIME_LOW] >>> 0);
        const at = this.append(run[from], run[from + 1], stamp & tagMask, time);
        for (let word = STAMP + 1; word < width; word++) this.words[at + word] = run[from + word];
      }
    }
    this.takeBounds(this);
  }

  /** The caller frees the block that it had. */
  private allocate(capacity: number): void {
    this.capacity = capacity;
    this.cellCount = this.layout.cellsFor(capacity);
    this.numberMask = this.layout.numberMaskFor(this.cellCount);
    this.head = this.used = this.count = this.latest = 0;
    this.earliest = Number.POSITIVE_INFINITY;
    this.setBlock(capacity === 0 ? NO_VIEW : this.slabs.allocate(this.layout.blockBytes(capacity), this));
  }

  private setBlock(block: DataView): void {
    this.block = block;
    [this.words, this.cells, this.prefetcher] = viewsAround(block);
    this.firstWord = block.byteOffset >> 2;
    this.firstCell = (this.firstWord + this.capacity * this.layout.width) * 2;
  }

  /** The first cell from `start` on whose bits agree with the hash, or ABSENT if an empty one comes first. */
  private match(hash: number, start: number): number {
    const { cells, numberMask } = this;
    for (let cell = start; cells[cell] !== 0; cell = this.next(cell))
      if (((cells[cell] ^ hash) & 0xffff) <= numberMask) return cell;
    return ABSENT;
  }

  private enter(hash: number, place: number): void {
    const { cells } = this;
    let cell = this.homeOf(hash);
    while (cells[cell] !== 0) cell = this.next(cell);
    cells[cell] = (hash & ~this.numberMask) | (place + 1);
  }

  /** For a new block, which has no gaps. The index is made afterwards. */
  private copyEntry({ words: source }: ExactSegment, from: number): void {
    const { words } = this;
    const { width } = this.layout;
    const at = this.firstWord + this.count * width;
    for (let word = 0; word < width; word++) words[at + word] = source[from + word];
    this.used = ++this.count;
  }

  private copyRing(source: ExactSegment): void {
    const bytes = source.count * this.layout.width * 4;
    fillFrom(bytesOf(this.block).subarray(0, bytes), bytesOf(source.block).subarray(0, bytes));
    this.count = this.used = source.count;
  }

  private copyIndex(source: ExactSegment): void {
    const start = -2 * this.cellCount;
    fillFrom(bytesOf(this.block).subarray(start), bytesOf(source.block).subarray(start));
  }

  private buildIndex(): void {
    const { count, firstWord } = this;
    const { width } = this.layout;
    for (let place = 0; place < count; place++) this.enter(this.hashAt(firstWord + place * width), place);
  }

  private takeBounds(source: ExactSegment): void {
    if (this.count === 0) return;
    this.earliest = this.layout.isOrdered ? this.timeAt(this.first) : source.earliest;
    this.latest = source.latest;
  }

  private hashAt(at: number): number {
    const { words } = this;
    return this.layout.hashOf(words[at], words[at + 1], words[at + STAMP]);
  }

  private halfAt(at: number): number {
    const { words } = this;
    return halfFor(this.place, this.layout.positionOf(words[at], words[at + 1], words[at + STAMP]));
  }

  private homeOf(hash: number): number {
    return this.firstCell + pick(hash, scaleFor(this.cellCount));
  }

  private next(cell: number): number {
    return cell + 1 === this.firstCell + this.cellCount ? this.firstCell : cell + 1;
  }

  private entryIn(cell: number): number {
    return this.firstWord + ((this.cells[cell] & this.numberMask) - 1) * this.layout.width;
  }

  private entryAt(place: number): number {
    return this.firstWord + this.wrap(place) * this.layout.width;
  }

  private wrap(place: number): number {
    return place >= this.capacity ? place - this.capacity : place;
  }
}
