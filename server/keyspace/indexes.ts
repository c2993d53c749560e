/** The three ways to find a key's slot: by its name, by its id, and by when it expires. None has an object for a key. */
import { randomBytes } from 'node:crypto';
import { SECRET_BYTES } from '../kernel/layout.js';
import { SipHash } from '../kernel/siphash.js';
import { doubled } from './small/blocks.js';
import type { Heads } from './small/heads.js';

export const NO_SLOT = -1;

/** The index is cut into this many tables by hash, so that no table takes long to rebuild. */
const TABLE_BITS = 7;
const MIN_CELLS = 8;
const NO_CELLS = new Int32Array(2);

/** Finds slots by the keyed hash of their names, by linear probing. A cell is the hash, then the slot plus one. */
export class NameIndex {
  private readonly tables: Int32Array[] = Array.from({ length: 1 << TABLE_BITS }, () => NO_CELLS);
  private readonly counts = new Int32Array(1 << TABLE_BITS);

  /** It is keyed, so that no client can choose names that collide. A name's hash is the low half of its digest. */
  readonly hasher = new SipHash(randomBytes(SECRET_BYTES));

  constructor(private readonly heads: Heads) {}

  hashOf(view: DataView, start: number, end: number): number {
    this.hasher.hash(view, start, end);
    return this.hasher.lo;
  }

  /** Reads the first cell that a search will need, so that the cache misses of many searches overlap. */
  touch(hash: number): number {
    const cells = this.tableOf(hash);
    return cells[homeOf(cells, hash)];
  }

  /** Notes the block of the first slot with this hash, which is nearly always the key's own. */
  prefetch(hash: number): void {
    const cells = this.tableOf(hash);
    let at = homeOf(cells, hash);
    while (cells[at + 1] !== 0 && cells[at] !== hash) at = nextOf(cells, at);
    if (cells[at + 1] !== 0) this.heads.prefetch(cells[at + 1] - 1);
  }

  find(hash: number, view: DataView, start: number, end: number): number {
    const cells = this.tableOf(hash);
    for (let at = homeOf(cells, hash); cells[at + 1] !== 0; at = nextOf(cells, at)) {
      if (cells[at] === hash && this.heads.keyEquals(cells[at + 1] - 1, view, start, end)) return cells[at + 1] - 1;
    }
    return NO_SLOT;
  }

  add(hash: number, slot: number): void {
    const table = hash >>> (32 - TABLE_BITS);
    const cells = this.tables[table].length / 2;
    if (++this.counts[table] > cells * 0.7) this.rebuild(table, Math.max(MIN_CELLS, cells * 2));
    put(this.tables[table], hash, slot + 1);
  }

  /** Empties the slot's cell, and moves back each later one that a search could no longer reach. */
  delete(hash: number, slot: number): void {
    const table = hash >>> (32 - TABLE_BITS);
    const cells = this.tables[table];
    let hole = homeOf(cells, hash);
    while (cells[hole + 1] !== slot + 1) hole = nextOf(cells, hole);
    for (let at = nextOf(cells, hole); cells[at + 1] !== 0; at = nextOf(cells, at)) {
      const home = homeOf(cells, cells[at]);
      if (hole < at ? home > hole && home <= at : home > hole || home <= at) continue;
      cells.copyWithin(hole, at, at + 2);
      hole = at;
    }
    cells[hole + 1] = 0;
    if (--this.counts[table] * 16 < cells.length && cells.length > MIN_CELLS * 2) this.rebuild(table, cells.length / 4);
  }

  private tableOf(hash: number): Int32Array {
    return this.tables[hash >>> (32 - TABLE_BITS)];
  }

  private rebuild(table: number, size: number): void {
    const old = this.tables[table];
    const cells = new Int32Array(size * 2);
    for (let at = 0; at < old.length; at += 2) if (old[at + 1] !== 0) put(cells, old[at], old[at + 1]);
    this.tables[table] = cells;
  }
}

function homeOf(cells: Int32Array, hash: number): number {
  return (hash << 1) & (cells.length - 1);
}

function nextOf(cells: Int32Array, at: number): number {
  return (at + 2) & (cells.length - 1);
}

function put(cells: Int32Array, hash: number, value: number): void {
  let at = homeOf(cells, hash);
  while (cells[at + 1] !== 0) at = nextOf(cells, at);
  cells[at] = hash;
  cells[at + 1] = value;
}

/** Slots in order of id. A deleted key leaves its id behind, until there are many such. */
export class IdIndex {
  size = 0;
  private ids = new Float64Array(16);
  private slots = new Int32Array(16);
  private length = 0;
  /** Where the last search ended. A walk asks for one id after another. */
  private hint = 0;

  /** The id must be above every other. */
  add(id: number, slot: number): void {
    if (this.length === this.ids.length) {
      this.ids = doubled(this.ids);
      this.slots = doubled(this.slots);
    }
    this.ids[this.length] = id;
    this.slots[this.length++] = slot;
    this.size++;
  }

  delete(id: number): void {
    this.slots[this.indexOf(id)] = NO_SLOT;
    if (this.length > --this.size * 2 + 16) this.closeGaps();
  }

  find(id: number): number {
    const index = this.indexOf(id);
    return index < this.length && this.ids[index] === id ? this.slots[index] : NO_SLOT;
  }

  /** The slot with the least id that is `id` or more. */
  atOrAfter(id: number): number {
    let index = this.indexOf(id);
    while (index < this.length && this.slots[index] === NO_SLOT) index++;
    this.hint = index;
    return index < this.length ? this.slots[index] : NO_SLOT;
  }

  /** After `atOrAfter`, for a walk: at every `count`-th place, gives the slots from there on. Some may be NO_SLOT. */
  slotsAhead(count: number): Int32Array | null {
    const { hint } = this;
    return hint % count === 0 ? this.slots.subarray(hint, Math.min(hint + count, this.length)) : null;
  }

  private indexOf(id: number): number {
    const { ids, length, hint } = this;
    if (length === 0 || id > ids[length - 1]) return length;
    if (hint < length && ids[hint] === id - 1) return hint + 1;
    // Ids rise by at least one, so with few gaps these bounds leave little to search.
    let low = Math.max(0, length - 1 - (ids[length - 1] - id));
    for (let high = Math.min(length, id - ids[0]); low < high; ) {
      const middle = (low + high) >>> 1;
      if (ids[middle] < id) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  private closeGaps(): void {
    const ids = new Float64Array(this.size * 2 + 16);
    const slots = new Int32Array(ids.length);
    let length = 0;
    for (let index = 0; index < this.length; index++) {
      if (this.slots[index] === NO_SLOT) continue;
      ids[length] = this.ids[index];
      slots[length++] = this.slots[index];
    }
    this.ids = ids;
    this.slots = slots;
    this.length = length;
  }
}

/** The slots that have an expiry, as a binary heap with the earliest on top. */
export class ExpiryQueue {
  size = 0;
  private times = new Float64Array(16);
  private slots = new Int32Array(16);
  /** By slot: its place in the heap plus one, or 0. */
  private places = new Int32Array(16);

  /** Gives the slot that expires first, if that is by `now`. */
  due(now: number): number {
    return this.size > 0 && this.times[0] <= now ? this.slots[0] : NO_SLOT;
  }

  /** It visits only those that are due, since they are together at the top. */
  countDue(now: number, place = 0): number {
    if (place >= this.size || this.times[place] > now) return 0;
    return 1 + this.countDue(now, place * 2 + 1) + this.countDue(now, place * 2 + 2);
  }

  /** An infinite time takes the slot out. */
  set(slot: number, time: number): void {
    const place = slot < this.places.length ? this.places[slot] - 1 : -1;
    if (Number.isFinite(time)) {
      while (slot >= this.places.length) this.places = doubled(this.places);
      if (place < 0 && this.size === this.times.length) {
        this.times = doubled(this.times);
        this.slots = doubled(this.slots);
      }
      this.settle(place < 0 ? this.size++ : place, slot, time);
    } else if (place >= 0) {
      this.places[slot] = 0;
      if (place < --this.size) this.settle(place, this.slots[this.size], this.times[this.size]);
    }
  }

  /** Puts the slot where it belongs, up or down from the empty place `start`. */
  private settle(start: number, slot: number, time: number): void {
    const { times, slots, size } = this;
    let place = start;
    for (let parent = (place - 1) >> 1; place > 0 && times[parent] > time; parent = (place - 1) >> 1) {
      this.put(place, slots[parent], times[parent]);
      place = parent;
    }
    for (let child = place * 2 + 1; child < size; child = place * 2 + 1) {
      if (child + 1 < size && times[child + 1] < times[child]) child++;
      if (times[child] >= time) break;
      this.put(place, slots[child], times[child]);
      place = child;
    }
    this.put(place, slot, time);
  }

  private put(place: number, slot: number, time: number): void {
    this.times[place] = time;
    this.slots[place] = slot;
    this.places[slot] = place + 1;
  }
}
