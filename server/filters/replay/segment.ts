import { GOLDEN } from '../core/bits.js';
import type { ListItem } from '../core/item-list.js';
import { ARRAY_OVERHEAD, SEGMENT_OVERHEAD } from '../core/memory.js';
import { Prefetcher } from '../core/prefetch.js';
import { halfFor, halfOf, type Place, Segment } from '../core/segments.js';
import { type Holder, NO_WORDS, type Slabs, wordsOf } from '../core/slabs.js';
import type { StateReader, StateWriter } from '../core/state.js';

/** An entry is four words: the digest, then 40 bits of time and 24 bits of order within the millisecond. */
const ENTRY = 4;
const TIME_LOW = 2;
const TIME_HIGH_AND_ORDER = 3;
export const MAX_ORDER = 2 ** 24 - 2;
/** The order of an entry that was deleted and waits to leave the ring. */
const DELETED = MAX_ORDER + 1;

/** Ring positions and index slots must each fit 16 bits. */
export const MAX_CAPACITY = 45_000;
const INDEX_LOAD = 0.7;

function hashOf(lo: number, hi: number): number {
  return (Math.imul(lo, GOLDEN) ^ hi) >>> 16;
}

function homeOf(index: Int32Array, hash: number): number {
  return Math.imul(hash, index.length) >>> 16;
}

function nextSlot(index: Int32Array, slot: number): number {
  return slot + 1 === index.length ? 0 : slot + 1;
}

function freeSlot(index: Int32Array, hash: number): number {
  let slot = homeOf(index, hash);
  while (index[slot] !== 0) slot = nextSlot(index, slot);
  return slot;
}

/**
 * Digests in order of arrival (a ring), with a linear-probing index over them. An index word is 16 bits of hash
 * and the ring position plus one, so that a probe or a deletion seldom has to read the ring.
 */
export class ReplaySegment extends Segment implements Holder {
  count = 0;
  capacity = 0;
  /** The time of the oldest entry, or infinity. */
  oldestTime = Number.POSITIVE_INFINITY;
  /** Its place in an `OldestSegment`. */
  leaf = 0;
  /** The ring starts the segment's one block, and the index follows it. */
  private ring = NO_WORDS;
  private index = NO_WORDS;
  private prefetcher: Prefetcher | null = null;
  /** That of the block. V8 would not inline the ring's own getter. */
  private byteOffset = 0;
  private head = 0;
  /** Ring positions in use, deleted entries included. The one at `head` is never deleted. */
  private used = 0;

  constructor(
    place: Place,
    private readonly slabs: Slabs,
  ) {
    super(place);
  }

  static bytesFor(capacity: number): number {
    return capacity === 0 ? 0 : 2 * ARRAY_OVERHEAD + capacity * ENTRY * 4 + Math.ceil(capacity / INDEX_LOAD) * 4;
  }

  get bytes(): number {
    return SEGMENT_OVERHEAD + ReplaySegment.bytesFor(this.capacity);
  }

  get hasRoom(): boolean {
    return this.used < this.capacity;
  }

  get oldestLo(): number {
    return this.ring[this.head * ENTRY];
  }

  get oldestHi(): number {
    return this.ring[this.head * ENTRY + 1];
  }

  startsBefore(other: ReplaySegment): boolean {
    if (this.oldestTime !== other.oldestTime) return this.oldestTime < other.oldestTime;
    return this.count > 0 && this.orderAt(this.head) < other.orderAt(other.head);
  }

  has(lo: number, hi: number): boolean {
    return this.find(lo, hi) >= 0;
  }

  /** Notes the first word of a search, and the place of the next entry. */
  noteForPrefetch(lo: number, hi: number): void {
    if (this.count === 0) return;
    this.prefetcher ??= Prefetcher.of(this.ring);
    this.prefetcher.note(
      this.byteOffset + (this.capacity * ENTRY + homeOf(this.index, hashOf(lo, hi))) * 4,
      this.byteOffset + this.wrap(this.head + this.used) * ENTRY * 4,
    );
  }

  /** Needs `hasRoom`. `slot` is the free one at which a search for the digest ends. */
  append(lo: number, hi: number, time: number, order: number, slot = freeSlot(this.index, hashOf(lo, hi))): void {
    const { ring } = this;
    const position = this.wrap(this.head + this.used);
    const at = position << 2;
    ring[at | TIME_HIGH_AND_ORDER] = ((time * 2 ** -32) << 24) | order;
    ring[at | TIME_LOW] = time;
    ring[at | 1] = hi;
    ring[at] = lo;
    this.index[slot] = (hashOf(lo, hi) << 16) | (position + 1);
    this.count++;
    if (this.used++ === 0) this.oldestTime = this.timeAt(position);
  }

  remove(lo: number, hi: number): boolean {
    const slot = this.find(lo, hi);
    if (slot < 0) return false;
    this.ring[((this.index[slot] & 0xffff) - 1) * ENTRY + TIME_HIGH_AND_ORDER] |= DELETED;
    this.unindex(slot);
    this.count--;
    while (this.used > 0 && this.orderAt(this.head) === DELETED) {
      this.head = this.wrap(this.head + 1);
      this.used--;
    }
    this.oldestTime = this.used > 0 ? this.timeAt(this.head) : Number.POSITIVE_INFINITY;
    return true;
  }

  /** Drops the entries of time `cutoff` and before. */
  expire(cutoff: number): void {
    if (this.used > 0 && this.timeAt(this.wrap(this.head + this.used - 1)) <= cutoff) this.free();
    while (this.oldestTime <= cutoff) this.remove(this.oldestLo, this.oldestHi);
  }

  resize(capacity: number): void {
    const { ring, head, used } = this;
    this.allocate(capacity);
    this.pushAll(ring, head, used, null, 0);
    if (ring !== NO_WORDS) this.slabs.free(ring);
  }

  relocate(): void {
    const { ring, index } = this;
    this.setBlock(this.slabs.movedWords(new Int32Array(ring.buffer, ring.byteOffset, ring.length + index.length)));
  }

  free(): void {
    if (this.ring !== NO_WORDS) this.slabs.free(this.ring);
    this.allocate(0);
  }

  emptyTwin(): ReplaySegment {
    return new ReplaySegment(this.place, this.slabs);
  }

  split(capacityFor: (count: number) => number): ReplaySegment[] {
    let upper = 0;
    for (let n = 0; n < this.used; n++) {
      const position = this.wrap(this.head + n);
      if (this.orderAt(position) !== DELETED) upper += halfFor(this.place, this.ring[position * ENTRY + 1]);
    }
    return [this.count - upper, upper].map((count, half) => {
      const segment = new ReplaySegment(halfOf(this.place, half), this.slabs);
      segment.allocate(capacityFor(count));
      segment.pushAll(this.ring, this.head, this.used, this.place, half);
      return segment;
    });
  }

  /** Oldest first. A tick is a millisecond. */
  listItems(): ListItem[] {
    const { ring } = this;
    return Array.from({ length: this.used }, (_position, n) => this.wrap(this.head + n))
      .filter((position) => this.orderAt(position) !== DELETED)
      .map((position) => ({ lo: ring[position * ENTRY], hi: ring[position * ENTRY + 1], tick: this.timeAt(position) }));
  }

  /** The ring is saved in its two runs; the index is rebuilt on loading. */
  save(out: StateWriter): void {
    const first = Math.min(this.used, this.capacity - this.head);
    out.put(this.capacity, first, this.used - first);
    out.putArray(this.ring.subarray(this.head * ENTRY, (this.head + first) * ENTRY));
    out.putArray(this.ring.subarray(0, (this.used - first) * ENTRY));
  }

  load(input: StateReader): void {
    this.allocate(input.integer(0, MAX_CAPACITY));
    const first = input.integer(0, this.capacity);
    for (const length of [first, input.integer(0, this.capacity - first)]) {
      const run = input.bytes(length * ENTRY * 4);
      // The copy is aligned, which the saved bytes need not be.
      if (run) this.pushAll(wordsOf(new Uint8Array(run)), 0, length, null, 0);
    }
  }

  private setBlock(block: Int32Array): void {
    this.prefetcher = null;
    this.byteOffset = block.byteOffset;
    this.ring = block === NO_WORDS ? block : block.subarray(0, this.capacity * ENTRY);
    this.index = block === NO_WORDS ? block : block.subarray(this.capacity * ENTRY);
  }

  /** The caller frees the block that it had. */
  private allocate(capacity: number): void {
    const words = capacity * ENTRY + Math.ceil(capacity / INDEX_LOAD);
    const block = capacity === 0 ? NO_WORDS : this.slabs.allocateWords(words, this);
    this.capacity = capacity;
    this.setBlock(block);
    this.head = 0;
    this.used = 0;
    this.count = 0;
    this.oldestTime = Number.POSITIVE_INFINITY;
  }

  /** Copies the live entries of another ring; with `whole`, only those that fall in its `half`. Its own must start at 0. */
  private pushAll(from: Int32Array, head: number, used: number, whole: Place | null, half: number): void {
    const { ring, index } = this;
    let position = this.used;
    for (let left = used, at = head * ENTRY; left > 0; left--, at = at + ENTRY === from.length ? 0 : at + ENTRY) {
      const timeHighAndOrder = from[at | TIME_HIGH_AND_ORDER];
      const hi = from[at | 1];
      if ((timeHighAndOrder & DELETED) === DELETED || (whole !== null && halfFor(whole, hi) !== half)) continue;
      const lo = from[at];
      const to = position << 2;
      ring[to | TIME_HIGH_AND_ORDER] = timeHighAndOrder;
      ring[to | TIME_LOW] = from[at | TIME_LOW];
      ring[to | 1] = hi;
      ring[to] = lo;
      position = (position + 1) | 0;
      const hash = hashOf(lo, hi);
      index[freeSlot(index, hash)] = (hash << 16) | position;
    }
    this.count = this.used = position;
    if (position > 0) this.oldestTime = this.timeAt(0);
  }

  private find(lo: number, hi: number): number {
    return this.count === 0 ? -1 : this.search(lo, hi);
  }

  /** Gives the digest's slot, or else the complement of the free slot that it would take. The capacity must not be zero. */
  search(lo: number, hi: number): number {
    const { ring, index } = this;
    const hash = hashOf(lo, hi);
    for (let slot = homeOf(index, hash); ; slot = nextSlot(index, slot)) {
      const word = index[slot];
      if (word === 0) return ~slot;
      if (word >>> 16 !== hash) continue;
      const at = ((word & 0xffff) - 1) * ENTRY;
      if (ring[at] === lo && ring[at + 1] === hi) return slot;
    }
  }

  /** Empties a slot, and moves back each later word that could no longer be reached. */
  private unindex(emptied: number): void {
    const { index } = this;
    let hole = emptied;
    for (let slot = nextSlot(index, hole); index[slot] !== 0; slot = nextSlot(index, slot)) {
      const home = homeOf(index, index[slot] >>> 16);
      if (hole < slot ? home > hole && home <= slot : home > hole || home <= slot) continue;
      index[hole] = index[slot];
      hole = slot;
    }
    index[hole] = 0;
  }

  private wrap(position: number): number {
    return position >= this.capacity ? position - this.capacity : position;
  }

  private timeAt(position: number): number {
    const at = position * ENTRY;
    return (this.ring[at + TIME_HIGH_AND_ORDER] >>> 24) * 2 ** 32 + (this.ring[at + TIME_LOW] >>> 0);
  }

  private orderAt(position: number): number {
    return this.ring[position * ENTRY + TIME_HIGH_AND_ORDER] & DELETED;
  }
}
