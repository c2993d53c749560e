import { SEGMENT_OVERHEAD } from '../../memory/budget.js';
import type { Slabs } from '../../memory/slabs.js';
import type { PlaneSegment } from '../../tables/planes.js';
import { halfFor, halfOf, type Place, Segment, splitSize, startOf } from '../../tables/segments.js';
import type { StateReader, StateWriter } from '../../tables/state.js';
import { DigestSet } from './digest-set.js';

export const SPLIT_DIGESTS = 8192;
const MIN_CAPACITY = 8;

/**
 * A DBF's two generations of digests, in one part of the digest space. Bits cannot be split as digests can, so the halves
 * of a segment share its block of bits. The first segment of a block saves it, counts its memory and frees it.
 */
export class DbfSegment extends Segment {
  older: DigestSet | null = null;
  current: DigestSet | null = null;
  steps = 0;

  constructor(
    place: Place,
    public block: PlaneSegment | null,
    private readonly slabs: Slabs,
  ) {
    super(place);
  }

  get bytes(): number {
    const withoutSets = this.ownBlock?.bytes ?? SEGMENT_OVERHEAD;
    return this.sets.reduce((total, set) => total + (set ? DigestSet.bytesFor(set.capacity) : 0), withoutSets);
  }

  /** The most that `grow` or `split` adds to `bytes`. */
  get bytesToGrow(): number {
    return DigestSet.bytesFor(Math.max(MIN_CAPACITY, this.count * 1.25));
  }

  get shouldSplit(): boolean {
    return this.count >= splitSize(this.place, SPLIT_DIGESTS);
  }

  has(lo: number, hi: number): boolean {
    return this.current?.has(lo, hi) === true || this.older?.has(lo, hi) === true;
  }

  insertIfRoom(lo: number, hi: number): boolean {
    const { current } = this;
    if (current === null || current.count === current.capacity) return false;
    current.insert(lo, hi);
    return true;
  }

  grow(): void {
    const { current } = this;
    const growth = Math.max(1.1, Math.min(2, splitSize(this.place, SPLIT_DIGESTS) / Math.max(1, this.count)));
    this.current = copyOf(current, () => true, growth, this.slabs);
    current?.free();
  }

  /** The block passes to the halves. */
  split(): DbfSegment[] {
    const { block } = this;
    this.block = null;
    return [0, 1].map((half) => {
      const segment = new DbfSegment(halfOf(this.place, half), block, this.slabs);
      const keeps = (hi: number): boolean => halfFor(this.place, hi) === half;
      segment.steps = this.steps;
      segment.older = copyOf(this.older, keeps, 1, this.slabs);
      segment.current = copyOf(this.current, keeps, 2.1, this.slabs);
      return segment;
    });
  }

  /** `steps` must be more than it has taken. */
  advanceTo(steps: number): void {
    if (steps - this.steps > 1) this.freeSets();
    this.older?.free();
    this.older = this.current;
    this.current = null;
    this.steps = steps;
  }

  free(): void {
    this.ownBlock?.free();
    this.freeSets();
  }

  save(out: StateWriter): void {
    this.ownBlock?.save(out);
    out.put(this.steps);
    for (const set of this.sets) {
      out.put(set !== null);
      set?.save(out);
    }
  }

  load(input: StateReader): void {
    const { ownBlock } = this;
    ownBlock?.load(input);
    // In formats 1 and 2, a segment with bits had no digests.
    if (ownBlock !== null && input.done) return;
    this.steps = input.integer();
    this.older = input.flag() ? DigestSet.load(input, this.slabs) : null;
    this.current = input.flag() ? DigestSet.load(input, this.slabs) : null;
  }

  private freeSets(): void {
    for (const set of this.sets) set?.free();
    this.older = this.current = null;
  }

  private get ownBlock(): PlaneSegment | null {
    const { block } = this;
    return block !== null && startOf(block.place) === startOf(this.place) ? block : null;
  }

  private get sets(): (DigestSet | null)[] {
    return [this.older, this.current];
  }

  private get count(): number {
    return this.current?.count ?? 0;
  }
}

/** The digests of `source` that `keeps` accepts, in a set with room for `growth` times as many. */
function copyOf(source: DigestSet | null, keeps: (hi: number) => boolean, growth: number, slabs: Slabs): DigestSet {
  let count = 0;
  source?.forEach((_lo, hi) => {
    if (keeps(hi)) count++;
  });
  const copy = new DigestSet(Math.max(MIN_CAPACITY, Math.ceil(count * growth)), slabs);
  source?.forEach((lo, hi) => {
    if (keeps(hi)) copy.insert(lo, hi);
  });
  return copy;
}
