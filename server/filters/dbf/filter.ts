/**
 * DBF: seen in the last one to two periods? It has two generations, of which the older is dropped each period. A
 * generation puts its first items in a Bloom filter, as I2P's DecayingBloomFilter does, and keeps the rest as 64-bit
 * digests, so no load raises its error rate. EXACT has no Bloom filter, and so is I2P's DecayingHashSet.
 */
import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { hasAllBits, setAllBits } from '../../tables/bits.js';
import { PlaneSegment } from '../../tables/planes.js';
import { type Layout, SegmentMap } from '../../tables/segments.js';
import type { StateReader, StateWriter } from '../../tables/state.js';
import { NEW, OUT_OF_MEMORY, SEEN } from '../core/answers.js';
import { type DecayControl, type Origin, type Plan, SegmentedFilter } from '../core/filter.js';
import { ShortItemCipher } from '../core/hasher.js';
import { Schedule } from '../core/schedule.js';
import { DbfSegment } from './segment.js';

const OLDER = 0;
const CURRENT = 1;

/** The Bloom filter of one generation. */
export interface BloomSize {
  readonly bits: number;
  readonly hashes: number;
  /** The items that it holds within its error rate. */
  readonly items: number;
}

export const NO_BLOOM: BloomSize = { bits: 0, hashes: 1, items: 0 };

export class Dbf extends SegmentedFilter<DbfSegment> {
  private readonly schedule: Schedule;
  /** The bits. They keep the first layout while the segments split. */
  private readonly blocks: SegmentMap<PlaneSegment> | null;
  /** The bits of a digest's high half that choose its block. */
  private readonly blockMask: number;
  private readonly collisionFree: boolean;
  private insertedThisPeriod = 0;

  constructor(
    plan: Plan,
    origin: Origin,
    layout: Layout,
    private readonly bloom: BloomSize,
  ) {
    const { slabs } = origin.budget;
    const { bits } = bloom;
    const blocks = bits > 0 ? new SegmentMap(layout, (place) => new PlaneSegment(place, bits, 2, slabs)) : null;
    super(plan, origin, layout, (place) => new DbfSegment(place, blocks?.covering(place) ?? null, slabs));
    this.blocks = blocks;
    this.blockMask = ~(-1 >>> layout.depth);
    this.schedule = new Schedule(plan.options.duration as number, origin.now);
    this.collisionFree = blocks === null && this.itemLength > 0 && this.itemLength <= 8;
    if (this.collisionFree) this.hasher = new ShortItemCipher(origin.secret);
  }

  add(lo: number, hi: number, now: number): number {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    const block = this.openBlockOf(segment);
    let answer: number;
    if (segment.has(lo, hi) || this.blockHolds(segment, OLDER, lo, hi)) answer = SEEN;
    else if (block !== null) answer = this.setBits(block, lo, hi) ? NEW : SEEN;
    else if (this.blockHolds(segment, CURRENT, lo, hi)) answer = SEEN;
    else if (this.keepDigest(lo, hi)) answer = NEW;
    else return OUT_OF_MEMORY;
    this.tally(answer, now);
    return answer;
  }

  check(lo: number, hi: number, now: number): number {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    return Number(this.holds(segment, lo, hi));
  }

  /**
   * Follows the recorded answer. In formats 1 and 2 a generation set bits without limit, so their logs have answers that
   * `add` would not give. Whatever they called new or seen is held afterwards.
   */
  override redoAdd(answer: number, lo: number, hi: number, now: number, position: number): void {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    const block = this.openBlockOf(segment);
    if (answer === NEW && block !== null) {
      // A block is saved with the first of its segments, which may be before this one.
      if (this.needsRecord(lo, hi & this.blockMask, position)) this.setBits(block, lo, hi);
    } else if (this.needsRecord(lo, hi, position)) {
      const isHeld = answer === NEW ? segment.current?.has(lo, hi) : this.holds(segment, lo, hi);
      if (!isHeld) this.keepDigest(lo, hi);
    }
    this.tally(answer, now);
  }

  prepare(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    const { steps } = segment;
    this.catchUp(segment, now);
    return this.openBlockOf(segment)?.prepare(CURRENT) || segment.steps !== steps;
  }

  override control(action: DecayControl, now: number): void {
    this.advance(now);
    if (action === 'step') {
      this.schedule.step(now);
      this.rotateCounters();
    } else {
      this.schedule.setRunning(action === 'start', now);
    }
  }

  protected catchUp(segment: DbfSegment, now: number): void {
    const steps = this.advance(now);
    segment.block?.advanceTo(steps);
    if (steps <= segment.steps) return;
    const before = segment.bytes;
    segment.advanceTo(steps);
    this.memory.charge(segment.bytes - before);
  }

  protected takeOptions({ options }: Plan, now: number): void {
    this.advance(now);
    this.schedule.setPeriod(options.duration as number, now);
  }

  override tally(answer: number, now: number): void {
    super.tally(answer, now);
    if (answer === NEW) this.insertedThisPeriod++;
  }

  protected estimateError(): number {
    const { blocks, bloom } = this;
    const ofDigests = this.collisionFree ? 0 : this.itemsPastBloom / 2 ** 64;
    if (blocks === null) return ofDigests;
    const ofBits = blocks.estimateSum(({ setBits, words }) => {
      const [older, current] = setBits.map((set) => (set / (words * 32)) ** bloom.hashes);
      return older + current - older * current;
    });
    return Math.min(1, ofBits / blocks.size + ofDigests);
  }

  protected override get grows(): boolean {
    return true;
  }

  protected override get decayStopped(): boolean {
    return !this.schedule.running;
  }

  protected override details(): InfoFields {
    const { bits, hashes } = this.bloom;
    const fields = { hashes, decaying: Number(this.schedule.running) };
    return this.blocks === null ? fields : { ...fields, bits, overfull: Number(this.itemsPastBloom > 0) };
  }

  protected override saveOwn(out: StateWriter): void {
    out.put(this.insertedThisPeriod);
    this.schedule.save(out);
  }

  protected override loadOwn(input: StateReader): void {
    this.insertedThisPeriod = input.integer();
    this.schedule.load(input);
  }

  /** Of both generations. */
  private get itemsPastBloom(): number {
    const past = (inserted: number): number => Math.max(0, inserted - this.bloom.items);
    return past(this.insertedThisPeriod) + past(this.inserted - this.insertedThisPeriod);
  }

  /**
   * The segment's block, or null if this generation sets no more bits. The count of the whole filter decides that, since
   * some blocks are fuller than the mean, and none may start to take memory within CAPACITY.
   */
  private openBlockOf(segment: DbfSegment): PlaneSegment | null {
    return this.insertedThisPeriod < this.bloom.items ? segment.block : null;
  }

  private holds(segment: DbfSegment, lo: number, hi: number): boolean {
    return this.blockHolds(segment, CURRENT, lo, hi) || this.blockHolds(segment, OLDER, lo, hi) || segment.has(lo, hi);
  }

  private blockHolds({ block }: DbfSegment, generation: number, lo: number, hi: number): boolean {
    const plane = block?.planes[generation] ?? null;
    return plane !== null && hasAllBits(plane, lo, hi, this.bloom.hashes);
  }

  /** Says whether any of them was clear. */
  private setBits(block: PlaneSegment, lo: number, hi: number): boolean {
    const changed = setAllBits(block.writable(CURRENT), lo, hi, this.bloom.hashes);
    block.setBits[CURRENT] += changed;
    return changed > 0;
  }

  /** Puts a digest in the current generation, which must lack it. Gives false if there is no memory for that. */
  private keepDigest(lo: number, hi: number): boolean {
    const segment = this.segments.at(lo, hi);
    if (segment.insertIfRoom(lo, hi)) return true;
    if (!this.memory.allows(segment.bytesToGrow)) return false;
    const before = segment.bytes;
    if (segment.shouldSplit) {
      this.replace(segment, segment.split(), before);
    } else {
      segment.grow();
      this.memory.charge(segment.bytes - before);
    }
    return this.keepDigest(lo, hi);
  }

  /** Gives the number of rotations so far. */
  private advance(now: number): number {
    const due = this.schedule.advance(now);
    if (due > 0) this.rotateCounters();
    if (due > 1) this.rotateCounters();
    return this.schedule.steps;
  }

  private rotateCounters(): void {
    this.inserted = this.insertedThisPeriod;
    this.insertedThisPeriod = 0;
    this.duplicates = 0;
  }
}
