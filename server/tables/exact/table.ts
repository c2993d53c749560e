import { assert } from '../../../protocol/errors.js';
import type { MemoryAccount } from '../../memory/budget.js';
import { SegmentMap, splitSize } from '../segments.js';
import type { EntryLayout } from './layout.js';
import { OldestSegment } from './oldest.js';
import { ExactSegment } from './segment.js';

/** A cutoff by which nothing has expired. */
export const NO_CUTOFF = -1;

/**
 * A table of whole entries: a 64-bit digest, a time, a tag and a payload. It is cut into segments, so no step grows with its size.
 * An entry has expired if its time is at or before the cutoff that the owner passes. To keep a number for a minute:
 *
 *     const segment = table.makeRoom(lo, hi, 0, now);              // null if the budget refuses
 *     const at = table.append(segment, lo, hi, 0, now + 60_000);
 *     segment.words[at + PAYLOAD] = 42;
 *
 * `table.segmentOf(lo, hi).find(lo, hi)` then finds it until it is dropped, which may be well after its time. So a reader checks
 * `timeAt`, or sweeps the segment first.
 */
export class ExactTable {
  /** The entries held. One that has expired counts until it is dropped. */
  count = 0;
  /** The entries that were dropped because they had expired. */
  expired = 0;
  /** Told of each entry that is removed or expires, while it can still be read. It must not change the table. `free` tells it nothing. */
  onDrop: ((segment: ExactSegment, at: number) => void) | null = null;
  readonly segments: SegmentMap<ExactSegment>;
  /** No time in it is earlier than this. */
  private earliest = 0;
  /** Made when it is first needed, and again after a split. */
  private tournament: OldestSegment | null = null;

  /** A filter that stores the segments as its own passes them in, and has charged for them. */
  constructor(
    private readonly layout: EntryLayout,
    private readonly memory: MemoryAccount,
    segments?: SegmentMap<ExactSegment>,
  ) {
    this.segments =
      segments ?? new SegmentMap({ shards: 1, depth: 0 }, (place) => new ExactSegment(place, layout, memory.slabs));
    if (!segments) memory.charge(this.bytes);
  }

  get bytes(): number {
    return this.segments.sum((segment) => segment.bytes);
  }

  /** The segment whose first entry is the oldest of all. */
  get oldest(): ExactSegment {
    assert(this.layout.isOrdered, 'only an ordered table knows its oldest entry');
    this.tournament ??= new OldestSegment(
      this.segments.all,
      new ExactSegment(this.segments.nth(0).place, this.layout, this.memory.slabs),
    );
    return this.tournament.segment;
  }

  segmentOf(lo: number, hi: number, tag = 0): ExactSegment {
    return this.segments.at(lo, this.layout.positionOf(lo, hi, tag));
  }

  /** Gives the key's segment with room for one more entry, or null if the budget does not allow that. */
  makeRoom(lo: number, hi: number, tag: number, cutoff: number): ExactSegment | null {
    for (;;) {
      const segment = this.segmentOf(lo, hi, tag);
      if (segment.room > 0) return segment;
      this.expire(segment, cutoff);
      if (!this.grow(segment)) return null;
    }
  }

  /** The key must be absent, and the segment the one that `makeRoom` gave for it. Gives the entry. */
  append(segment: ExactSegment, lo: number, hi: number, tag: number, time: number): number {
    const at = segment.append(lo, hi, tag, time);
    this.count++;
    if (time < this.earliest) this.earliest = time;
    if (segment.count === 1) this.tournament?.update(segment);
    return at;
  }

  setTime(segment: ExactSegment, at: number, time: number): void {
    assert(!this.layout.isOrdered, 'an entry of an ordered table must be removed and appended again');
    segment.stamp(at, segment.tagAt(at), time);
    if (time < this.earliest) this.earliest = time;
  }

  remove(segment: ExactSegment, at: number): void {
    this.onDrop?.(segment, at);
    segment.remove(at);
    this.count--;
    this.tournament?.update(segment);
  }

  /** Drops a segment's expired entries, and gives back the room that it can spare. Says whether there was anything to do. */
  sweep(segment: ExactSegment, cutoff: number): boolean {
    if (segment.earliest > cutoff && !this.isRoomy(segment)) return false;
    this.expire(segment, cutoff);
    if (this.isRoomy(segment)) this.resize(segment, segment.count === 0 ? 0 : this.layout.capacityFor(segment.count));
    return true;
  }

  /** Drops expired entries until fewer than `count` are held, or none has expired. */
  expireBelow(count: number, cutoff: number): void {
    if (cutoff < this.earliest) return;
    let earliest = Number.POSITIVE_INFINITY;
    for (const segment of this.segments.all) {
      if (this.count < count) return;
      this.expire(segment, cutoff);
      earliest = Math.min(earliest, segment.earliest);
    }
    this.earliest = earliest;
  }

  /** It does not ask the budget. */
  resize(segment: ExactSegment, capacity: number): void {
    this.memory.charge(this.layout.segmentBytes(capacity) - segment.bytes);
    segment.resize(capacity);
  }

  /** Gives the entries that have not expired, a segment at a time. The table may go on working between one run and the next. */
  *save(time: { readonly now: number }): Generator<Int32Array> {
    for (const segment of this.segments.inOrder()) {
      const entries = segment.entriesAfter(time.now);
      if (entries.length > 0) yield entries;
    }
  }

  free(): void {
    // A save that is under way may finish on an empty table. On any other it must throw, and not leave entries out.
    this.memory.slabs.freeOwners(this.count > 0 ? this.segments.takeAll() : this.segments.all);
  }

  private isRoomy({ count, capacity }: ExactSegment): boolean {
    return capacity > (count === 0 ? 0 : this.layout.capacityFor(count) * this.layout.options.growth);
  }

  private expire(segment: ExactSegment, cutoff: number): void {
    if (segment.earliest > cutoff) return;
    const { count } = segment;
    if (segment.latest <= cutoff && this.onDrop === null) {
      this.memory.charge(this.layout.segmentBytes(0) - segment.bytes);
      segment.free();
    } else {
      this.dropEach(segment, cutoff);
    }
    this.count -= count - segment.count;
    this.expired += count - segment.count;
    this.tournament?.update(segment);
  }

  private dropEach(segment: ExactSegment, cutoff: number): void {
    let earliest = Number.POSITIVE_INFINITY;
    segment.walk((at) => {
      const time = segment.timeAt(at);
      if (time > cutoff) {
        earliest = Math.min(earliest, time);
        return !this.layout.isOrdered;
      }
      this.onDrop?.(segment, at);
      segment.remove(at);
      return true;
    });
    segment.earliest = earliest;
  }

  /** Resizes or splits a segment that was full. Gives false if no room can be made in it. */
  private grow(segment: ExactSegment): boolean {
    const { layout, memory } = this;
    const { count } = segment;
    const limit = splitSize(segment.place, layout.options.splitEntries);
    // Stopping near the split size keeps segments out of step, so that they do not all grow at once.
    const capacity = Math.min(layout.capacityFor(count), Math.max(limit, Math.ceil(count * 1.05) + 1));
    // Expiry may have made enough room. With only a little, the segment would be scanned again too soon.
    if (segment.room * 2 > capacity - count) return true;
    const capacities = count < limit ? [capacity] : segment.countHalves().map((half) => layout.capacityFor(half));
    const bytes = capacities.reduce((sum, each) => sum + layout.segmentBytes(each), -segment.bytes);
    if (!memory.allows(bytes) || (count < limit && capacity === count)) {
      if (segment.room === 0 && count < segment.capacity) segment.resize(segment.capacity);
      return segment.room > 0;
    }
    memory.charge(bytes);
    if (count < limit) {
      segment.resize(capacity);
    } else {
      this.segments.split(segment, segment.split(capacities));
      segment.free();
      this.tournament = null;
    }
    return true;
  }
}
