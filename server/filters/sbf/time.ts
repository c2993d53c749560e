/**
 * SBF, time mode: one Bloom filter whose set bits are each cleared with chance DECAY every INTERVAL, as in
 * Alfex4936/sbf-go. Memory is fixed. It errs both ways: an item is forgotten as soon as any one of its bits goes.
 * Past its size it decays early, so that a heavy load costs missed repeats and not false positives.
 */

import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { SBF } from '../../../protocol/families/sbf.js';
import { BATCH_ITEMS } from '../../kernel/layout.js';
import { SipHash } from '../../kernel/siphash.js';
import { ARRAY_OVERHEAD, SEGMENT_OVERHEAD } from '../../memory/budget.js';
import { type Holder, makeResident, type Slabs } from '../../memory/slabs.js';
import { countBits, GOLDEN, hasAllBits, mix, setAllBits } from '../../tables/bits.js';
import { type Layout, type Place, Segment, shareOf } from '../../tables/segments.js';
import type { StateReader, StateWriter } from '../../tables/state.js';
import { FULL, NEW, SEEN } from '../core/answers.js';
import { type DecayControl, type Origin, type Plan, SegmentedFilter } from '../core/filter.js';
import { seedFor } from '../core/hasher.js';
import { Schedule } from '../core/schedule.js';
import { RankedBits } from './ranks.js';

/** A bit that survives with a chance under e^-64 does not survive: there is no need to play out the steps. */
const LOG_CERTAINLY_GONE = -64;

/** More steps than this, as after a very long stop, are played as one step with the same chance of survival. */
const MAX_STEPS_PLAYED = 2 ** 20;

/** With this many set bits in each 32, it is quicker to visit bits that may be clear than to look for set ones. */
const DENSE_BITS_A_WORD = 2;

/** The false-positive rate stays under ERROR times this. The gap keeps early decay away from a filter at its CAPACITY. */
const MAX_ERROR_FACTOR = 2;

/** An early decay keeps at most this share of the set bits, so that it makes room for many adds. */
const MAX_EARLY_SURVIVAL = 0.99;

function logOfUniform(counter: number): number {
  return Math.log(((mix(counter) >>> 0) + 0.5) / 2 ** 32);
}

class DecayingSegment extends Segment implements Holder {
  bits: Int32Array | null = null;
  setBits = 0;
  steps = 0;
  readonly words: number;

  constructor(
    place: Place,
    filterBits: number,
    private readonly seed: number,
    private readonly slabs: Slabs,
  ) {
    super(place);
    this.words = shareOf(place, filterBits / 32);
  }

  get bytes(): number {
    return SEGMENT_OVERHEAD + ARRAY_OVERHEAD + this.words * 4;
  }

  writable(): Int32Array {
    this.bits ??= this.slabs.allocateWords(this.words, this);
    return this.bits;
  }

  relocate(): void {
    this.bits &&= this.slabs.movedWords(this.bits);
  }

  free(): void {
    if (this.bits) this.slabs.free(this.bits);
    this.bits = null;
  }

  /** `logSurvival` is ln(1 - DECAY). */
  advanceTo(steps: number, logSurvival: number): void {
    if ((steps - this.steps) * logSurvival < LOG_CERTAINLY_GONE) this.setBits = 0;
    if (steps - this.steps > MAX_STEPS_PLAYED) {
      const all = (steps - this.steps) * logSurvival;
      this.steps = steps - 1;
      this.advanceTo(steps, all);
    } else if (this.bits && this.setBits > 0 && logSurvival < 0) {
      let step = this.steps + 1;
      for (; step <= steps && this.setBits >= this.words * DENSE_BITS_A_WORD; step++) {
        this.decayDense(this.bits, step, logSurvival);
      }
      if (step <= steps) {
        // Ranked once for all the steps, so that catching up after a long stop costs little more than the bits it clears.
        const ranked = new RankedBits(this.bits);
        for (; step <= steps && this.setBits > 0; step++) this.decaySparse(ranked, step, logSurvival);
      }
    }
    if (this.setBits === 0) this.free();
    this.steps = steps;
  }

  /** Clears set bits at random until at most `most` are left. The same `seed` clears the same bits. */
  decayTo(most: number, seed: number): void {
    for (let round = 0; this.setBits > most; round++) {
      const survival = Math.min(MAX_EARLY_SURVIVAL, most / this.setBits);
      this.decayDense(this.writable(), mix(seed ^ this.setBits) + round, Math.log(survival));
    }
  }

  /** Jumps from one victim to the next among all the bits, by geometric gaps. Seeded by the step, so it replays. */
  private decayDense(bits: Int32Array, step: number, logSurvival: number): void {
    const end = bits.length * 32;
    let counter = mix(this.seed ^ mix(step | 0));
    let cleared = 0;
    for (let bit = 0; ; bit++) {
      counter = (counter + GOLDEN) | 0;
      const gap = logOfUniform(counter) / logSurvival;
      if (gap >= end - bit) break;
      bit += gap | 0;
      const word = bits[bit >>> 5];
      cleared += (word >>> bit) & 1;
      bits[bit >>> 5] = word & ~(1 << bit);
    }
    this.setBits -= cleared;
  }

  /** The same among the set bits only, which are slower to find. */
  private decaySparse(ranked: RankedBits, step: number, logSurvival: number): void {
    let counter = mix(this.seed ^ mix(step | 0));
    for (let survivors = 0; ; this.setBits--) {
      counter = (counter + GOLDEN) | 0;
      const gap = logOfUniform(counter) / logSurvival;
      if (gap >= this.setBits - survivors) return;
      survivors += gap | 0;
      ranked.clear(survivors);
    }
  }

  save(out: StateWriter): void {
    out.put(this.steps);
    out.putArray(this.setBits > 0 ? this.bits : null);
  }

  load(input: StateReader): void {
    this.steps = input.integer();
    this.bits = input.words(this.words, this.slabs, this);
    this.setBits = this.bits ? countBits(this.bits) : 0;
  }
}

export class TimeSbf extends SegmentedFilter<DecayingSegment> {
  private readonly schedule: Schedule;
  private readonly hashes: number;
  /** This is 0 if it was sized by BITS. */
  private readonly capacity: number;
  private readonly error: number;
  /** The share of a segment's bits that may be set. */
  private readonly maxFill: number;
  private logSurvival: number;
  /** The steps before the last ALTER, and the decay that they had. */
  private former = { steps: 0, logSurvival: 0 };

  constructor(plan: Plan, origin: Origin, layout: Layout) {
    const { bits, hashes, decay, interval, capacity = 0 } = plan.options as Record<string, number>;
    const seeds = new SipHash(origin.secret);
    super(
      plan,
      origin,
      layout,
      (place) => new DecayingSegment(place, bits, seedFor(seeds, place), origin.budget.slabs),
    );
    this.schedule = new Schedule(interval, origin.now);
    this.hashes = hashes;
    this.capacity = capacity;
    this.error = SBF.allowedError(plan.options) as number;
    this.maxFill = (MAX_ERROR_FACTOR * this.error) ** (1 / hashes);
    this.logSurvival = Math.log1p(-decay);
  }

  add(lo: number, hi: number, now: number): number {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    const isCrowded = this.inserted >= this.capacity && segment.setBits > this.mostBitsBeforeAdd(segment);
    if (isCrowded && !hasAllBits(segment.writable(), lo, hi, this.hashes)) {
      if (!this.isDecaying) return FULL;
      segment.decayTo(this.mostBitsBeforeAdd(segment), lo);
      this.onEvict?.(lo, hi);
    }
    return this.setBits(segment, lo, hi, now);
  }

  /** An early decay has a record of its own. Formats 1 and 2 had none, so their logs replay without losing an item. */
  override redoAdd(answer: number, lo: number, hi: number, now: number, position: number): void {
    if (!this.needsRecord(lo, hi, position)) {
      this.tally(answer, now);
      return;
    }
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    this.setBits(segment, lo, hi, now);
  }

  override redoEvict(lo: number, hi: number, now: number, position: number): void {
    if (!this.needsRecord(lo, hi, position)) return;
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    segment.decayTo(this.mostBitsBeforeAdd(segment), lo);
  }

  /** It is asked once for a batch of adds. */
  override get mayEvict(): boolean {
    return this.isDecaying && this.inserted + BATCH_ITEMS > this.capacity;
  }

  check(lo: number, hi: number, now: number): number {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    return segment.bits && hasAllBits(segment.bits, lo, hi, this.hashes) ? 1 : 0;
  }

  prepare(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    const { steps } = segment;
    this.catchUp(segment, now);
    if (segment.bits !== null) return segment.steps !== steps;
    makeResident(segment.writable());
    return true;
  }

  override control(action: DecayControl, now: number): void {
    this.schedule.advance(now);
    if (action === 'step') this.schedule.step(now);
    else this.schedule.setRunning(action === 'start', now);
  }

  protected catchUp(segment: DecayingSegment, now: number): void {
    this.schedule.advance(now);
    if (segment.steps >= this.schedule.steps) return;
    this.settle(segment);
    segment.advanceTo(this.schedule.steps, this.logSurvival);
  }

  protected takeOptions({ options }: Plan, now: number): void {
    this.schedule.advance(now);
    this.schedule.setPeriod(options.interval as number, now);
    this.former = { steps: this.schedule.steps, logSurvival: this.logSurvival };
    this.logSurvival = Math.log1p(-(options.decay as number));
  }

  protected override settle(segment: DecayingSegment): void {
    if (segment.steps < this.former.steps) segment.advanceTo(this.former.steps, this.former.logSurvival);
  }

  protected estimateError(): number {
    return (
      (this.segments.estimateSum((segment) => segment.setBits) / (this.plan.options.bits as number)) ** this.hashes
    );
  }

  protected override get decayStopped(): boolean {
    return !this.schedule.running;
  }

  protected override details(): InfoFields {
    // Within its capacity, a tiny filter's estimate passes the rate by chance alone.
    const isOverfull = this.inserted > this.capacity && this.estimateError() > this.error;
    return { decaying: Number(this.schedule.running), overfull: Number(isOverfull) };
  }

  protected override saveOwn(out: StateWriter): void {
    this.schedule.save(out);
  }

  protected override loadOwn(input: StateReader): void {
    this.schedule.load(input);
  }

  private get isDecaying(): boolean {
    return this.schedule.running && this.logSurvival < 0;
  }

  /** Leaves room for every bit of one more item. */
  private mostBitsBeforeAdd({ words }: DecayingSegment): number {
    if (this.maxFill >= 1) return words * 32;
    return Math.max(0, Math.floor(words * 32 * this.maxFill) - this.hashes);
  }

  private setBits(segment: DecayingSegment, lo: number, hi: number, now: number): number {
    const changed = setAllBits(segment.writable(), lo, hi, this.hashes);
    segment.setBits += changed;
    const answer = changed > 0 ? NEW : SEEN;
    this.tally(answer, now);
    return answer;
  }
}
