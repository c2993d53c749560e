/** The claims of one filter: a hash table from an item's digest to the digest of a token and a deadline. */

import { ARRAY_OVERHEAD, type MemoryAccount, SEGMENT_OVERHEAD } from '../core/memory.js';
import { halfFor, halfOf, MAX_DEPTH, type Place, SegmentMap } from '../core/segments.js';
import { viewOf } from '../core/siphash.js';
import { bytesOf, type Holder, NO_VIEW, type Slabs } from '../core/slabs.js';
import { type State, StateReader, StateWriter } from '../core/state.js';
import type { Claim, Lease } from './leases.js';
import { isParked } from './leases.js';

/** A slot is the item's digest, the token's digest and the deadline. A deadline of zero marks an empty slot. */
const SLOT_BYTES = 24;
const TOKEN = 8;
const DEADLINE = 16;

const MIN_SLOTS = 8;
/** A segment of this many slots splits, so that no rebuild or sweep takes long. */
const MAX_SLOTS = 4096;
const MAX_LOAD = 0.75;

function segmentBytes(slots: number): number {
  return SEGMENT_OVERHEAD + ARRAY_OVERHEAD + slots * SLOT_BYTES;
}

function leaseAt(view: DataView, at: number): Lease {
  return {
    tokenLo: view.getInt32(at + TOKEN, true),
    tokenHi: view.getInt32(at + TOKEN + 4, true),
    deadline: view.getFloat64(at + DEADLINE, true),
  };
}

/** The claims in one part of the digest space, found by linear probing. A position is the byte offset of a slot. */
class ClaimSegment implements Holder {
  count = 0;
  parked = 0;
  /** No deadline in it is earlier than this. */
  earliest = Number.POSITIVE_INFINITY;
  view: DataView;

  /** `slots` is a power of two. */
  constructor(
    readonly place: Place,
    public slots: number,
    private readonly slabs: Slabs,
  ) {
    this.view = this.slabs.allocate(slots * SLOT_BYTES, this);
  }

  get full(): boolean {
    return this.count >= this.slots * MAX_LOAD;
  }

  /** Gives the position that holds the digest, or the empty one where it belongs. */
  find(lo: number, hi: number): number {
    const { view } = this;
    let at = this.homeOf(lo);
    while (this.isUsed(at) && (view.getInt32(at, true) !== lo || view.getInt32(at + 4, true) !== hi))
      at = this.next(at);
    return at;
  }

  isUsed(at: number): boolean {
    return this.view.getFloat64(at + DEADLINE, true) !== 0;
  }

  put(lo: number, hi: number, lease: Lease): void {
    const { view } = this;
    const at = this.find(lo, hi);
    if (this.isUsed(at)) this.parked -= Number(isParked(leaseAt(view, at)));
    else this.count++;
    this.parked += Number(isParked(lease));
    this.earliest = Math.min(this.earliest, lease.deadline);
    view.setInt32(at, lo, true);
    view.setInt32(at + 4, hi, true);
    view.setInt32(at + TOKEN, lease.tokenLo, true);
    view.setInt32(at + TOKEN + 4, lease.tokenHi, true);
    view.setFloat64(at + DEADLINE, lease.deadline, true);
  }

  /** Empties a slot, and moves back each later entry that a probe could no longer reach. */
  deleteAt(position: number): void {
    const { view } = this;
    this.count--;
    this.parked -= Number(isParked(leaseAt(view, position)));
    let hole = position;
    for (let at = this.next(hole); this.isUsed(at); at = this.next(at)) {
      const home = this.homeOf(view.getInt32(at, true));
      if (hole < at ? home > hole && home <= at : home > hole || home <= at) continue;
      for (let word = 0; word < SLOT_BYTES; word += 4) view.setInt32(hole + word, view.getInt32(at + word));
      hole = at;
    }
    view.setFloat64(hole + DEADLINE, 0, true);
  }

  expire(now: number): void {
    if (now < this.earliest) return;
    const { view } = this;
    this.earliest = Number.POSITIVE_INFINITY;
    for (let at = 0; at < view.byteLength; at += SLOT_BYTES) {
      while (this.isUsed(at) && view.getFloat64(at + DEADLINE, true) <= now) this.deleteAt(at);
      if (this.isUsed(at)) this.earliest = Math.min(this.earliest, view.getFloat64(at + DEADLINE, true));
    }
  }

  resize(slots: number): void {
    const old = this.view;
    this.view = this.slabs.allocate(slots * SLOT_BYTES, this);
    this.slots = slots;
    this.count = this.parked = 0;
    forEachEntry(old, (lo, hi, lease) => this.put(lo, hi, lease));
    this.slabs.free(old);
  }

  relocate(): void {
    this.view = this.slabs.moved(this.view);
  }

  free(): void {
    this.slabs.free(this.view);
    this.view = NO_VIEW;
  }

  private homeOf(lo: number): number {
    return (lo & (this.slots - 1)) * SLOT_BYTES;
  }

  private next(at: number): number {
    return at + SLOT_BYTES === this.view.byteLength ? 0 : at + SLOT_BYTES;
  }
}

function forEachEntry(view: DataView, visit: (lo: number, hi: number, lease: Lease) => void): void {
  for (let at = 0; at < view.byteLength; at += SLOT_BYTES) {
    const lease = leaseAt(view, at);
    if (lease.deadline !== 0) visit(view.getInt32(at, true), view.getInt32(at + 4, true), lease);
  }
}

/**
 * Every change sets or deletes one whole entry, so repeating the changes in order gives the same table from any later
 * state. A snapshot therefore needs no journal position for it, and stores entries and no layout.
 */
export class ClaimTable {
  static readonly INITIAL_BYTES = segmentBytes(MIN_SLOTS);

  /** The entries held. One that has lapsed counts until it is swept. */
  count = 0;
  /** The parked items among them. */
  parked = 0;
  /** No deadline in it is earlier than this. */
  private earliest = Number.POSITIVE_INFINITY;
  private readonly segments: SegmentMap<ClaimSegment>;

  constructor(private readonly memory: MemoryAccount) {
    this.segments = new SegmentMap(
      { shards: 1, depth: 0 },
      (place) => new ClaimSegment(place, MIN_SLOTS, memory.slabs),
    );
    memory.charge(ClaimTable.INITIAL_BYTES);
  }

  get bytes(): number {
    return this.segments.sum((segment) => segmentBytes(segment.slots));
  }

  get segmentCount(): number {
    return this.segments.all.length;
  }

  /** Gives the item's lease, or null if it has none or that has run out. */
  get(lo: number, hi: number, now: number): Lease | null {
    const segment = this.segments.at(lo, hi);
    const at = segment.find(lo, hi);
    return now < segment.view.getFloat64(at + DEADLINE, true) ? leaseAt(segment.view, at) : null;
  }

  /** Says whether the budget allows an entry for a new item, once the lapsed entries near it have gone. */
  hasRoomFor(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    if (segment.full) this.expire(segment, now);
    return !segment.full || this.memory.allows(segmentBytes(segment.slots));
  }

  /** It does not ask the budget. */
  put(lo: number, hi: number, lease: Lease): void {
    let segment = this.segments.at(lo, hi);
    while (segment.full && !segment.isUsed(segment.find(lo, hi))) {
      this.grow(segment);
      segment = this.segments.at(lo, hi);
    }
    this.addCounts(segment, -1);
    segment.put(lo, hi, lease);
    this.addCounts(segment, 1);
    this.earliest = Math.min(this.earliest, lease.deadline);
  }

  delete(lo: number, hi: number): void {
    const segment = this.segments.at(lo, hi);
    const at = segment.find(lo, hi);
    if (!segment.isUsed(at)) return;
    this.addCounts(segment, -1);
    segment.deleteAt(at);
    this.addCounts(segment, 1);
  }

  /** Drops a segment's lapsed entries, and gives back the room that it can spare. */
  sweepSegment(index: number, now: number): void {
    const segment = this.segments.all[index];
    this.expire(segment, now);
    const slots = Math.max(MIN_SLOTS, 2 ** Math.ceil(Math.log2(segment.count * 4)));
    if (slots < segment.slots) this.resize(segment, slots);
  }

  /** Drops lapsed entries until fewer than `count` are held, or none is lapsed. */
  expireBelow(count: number, now: number): void {
    if (now < this.earliest) return;
    let earliest = Number.POSITIVE_INFINITY;
    for (const segment of this.segments.all) {
      if (this.count < count) return;
      this.expire(segment, now);
      earliest = Math.min(earliest, segment.earliest);
    }
    this.earliest = earliest;
  }

  list(): Claim[] {
    const claims: Claim[] = [];
    for (const { view } of this.segments.all) forEachEntry(view, (lo, hi, lease) => claims.push({ lo, hi, lease }));
    return claims;
  }

  free(): void {
    // A save that is under way may finish on an empty table. On any other it must throw, and not leave claims out.
    this.memory.slabs.freeOwners(this.count > 0 ? this.segments.takeAll() : this.segments.all);
  }

  /** Gives the entries a segment at a time. The table may go on working between one and the next. */
  *save(): Generator<State> {
    for (const { view, count } of this.segments.inOrder()) {
      if (count === 0) continue;
      const slots = bytesOf(view);
      const entries = new Uint8Array(count * SLOT_BYTES);
      for (let at = 0, to = 0; at < slots.length; at += SLOT_BYTES) {
        if (view.getFloat64(at + DEADLINE, true) === 0) continue;
        entries.set(slots.subarray(at, at + SLOT_BYTES), to);
        to += SLOT_BYTES;
      }
      const out = new StateWriter();
      out.put(count);
      out.putArray(entries);
      yield out;
    }
  }

  load(state: State, timeShift = 0): void {
    const input = new StateReader(state);
    const entries = input.bytes(input.integer(1) * SLOT_BYTES);
    input.require(entries !== null, 'a list of claims has no contents');
    forEachEntry(viewOf(entries as Uint8Array), (lo, hi, lease) => {
      input.require(Number.isSafeInteger(lease.deadline) && lease.deadline > 0, 'a claim has no deadline');
      const deadline = Math.min(lease.deadline + timeShift, Number.MAX_SAFE_INTEGER);
      if (deadline > 0) this.put(lo, hi, { ...lease, deadline });
    });
  }

  /** Lengthens or shortens the life of each parked item that has not expired. */
  moveParkedDeadlines(change: number, now: number): void {
    for (const segment of this.segments.all) {
      if (segment.parked === 0) continue;
      forEachEntry(segment.view, (lo, hi, lease) => {
        if (isParked(lease) && lease.deadline > now)
          this.put(lo, hi, { ...lease, deadline: Math.max(1, lease.deadline + change) });
      });
    }
  }

  private addCounts(segment: ClaimSegment, sign: number): void {
    this.count += sign * segment.count;
    this.parked += sign * segment.parked;
  }

  private expire(segment: ClaimSegment, now: number): void {
    this.addCounts(segment, -1);
    segment.expire(now);
    this.addCounts(segment, 1);
  }

  private resize(segment: ClaimSegment, slots: number): void {
    this.memory.charge((slots - segment.slots) * SLOT_BYTES);
    segment.resize(slots);
  }

  private grow(whole: ClaimSegment): void {
    const { place, slots } = whole;
    if (slots < MAX_SLOTS || place.depth === MAX_DEPTH) {
      this.resize(whole, slots * 2);
      return;
    }
    const halves = [0, 1].map((half) => new ClaimSegment(halfOf(place, half), slots, this.memory.slabs));
    forEachEntry(whole.view, (lo, hi, lease) => halves[halfFor(place, hi)].put(lo, hi, lease));
    this.segments.split(whole, halves);
    whole.free();
    this.memory.charge(segmentBytes(slots));
  }
}
