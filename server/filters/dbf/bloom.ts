/**
 * DBF: seen in the last one to two periods? Two Bloom filters, of which the older is dropped each period, as in
 * I2P's DecayingBloomFilter. Memory is fixed, so past its capacity the false-positive rate climbs. It never forgets early.
 */
import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { hasAllBits, setAllBits } from '../core/bits.js';
import { QUICK_TO_CLEAR_BYTES } from '../core/bloom-sizing.js';
import { NEW, type Origin, type Plan, SEEN } from '../core/filter.js';
import { PlaneSegment } from '../core/plane-segment.js';
import type { Layout } from '../core/segments.js';
import { GenerationalFilter } from './generational.js';

const OLDER = 0;
const CURRENT = 1;

export class BloomDbf extends GenerationalFilter<PlaneSegment> {
  constructor(
    plan: Plan,
    origin: Origin,
    layout: Layout,
    private readonly bits: number,
    private readonly hashes: number,
  ) {
    super(plan, origin, layout, (place) => new PlaneSegment(place, bits, 2, origin.budget.slabs));
  }

  add(lo: number, hi: number, now: number): number {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    const changed = this.holds(segment, OLDER, lo, hi) ? 0 : setAllBits(segment.writable(CURRENT), lo, hi, this.hashes);
    segment.setBits[CURRENT] += changed;
    const answer = changed > 0 ? NEW : SEEN;
    this.tally(answer, now);
    return answer;
  }

  check(lo: number, hi: number, now: number): number {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    return this.holds(segment, CURRENT, lo, hi) || this.holds(segment, OLDER, lo, hi) ? 1 : 0;
  }

  override needsPreparing(): boolean {
    return this.memory.bytes > QUICK_TO_CLEAR_BYTES;
  }

  prepare(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    const rotated = segment.advanceTo(this.advance(now));
    return segment.prepare(CURRENT) || rotated;
  }

  protected catchUp(segment: PlaneSegment, now: number): void {
    segment.advanceTo(this.advance(now));
  }

  protected estimateError(): number {
    return this.segments.estimateSum((segment) => {
      const older = (segment.setBits[OLDER] / (segment.words * 32)) ** this.hashes;
      const current = (segment.setBits[CURRENT] / (segment.words * 32)) ** this.hashes;
      return (older + current - older * current) / this.segmentCount;
    });
  }

  protected override details(): InfoFields {
    return { ...super.details(), hashes: this.hashes, bits: this.bits };
  }

  private holds(segment: PlaneSegment, generation: number, lo: number, hi: number): boolean {
    const plane = segment.planes[generation];
    return plane !== null && hasAllBits(plane, lo, hi, this.hashes);
  }
}
