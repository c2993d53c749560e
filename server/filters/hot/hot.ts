/**
 * HOT: how many times seen lately? Stages of one bit an item, as in erayd/hotfilter: a touch marks the first stage
 * that lacks the item, and a demotion drops the first stage. Items that share a bit share a count, so it errs high.
 */
import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { withDefaults } from '../../../protocol/families/descriptor.js';
import { HOT } from '../../../protocol/families/hot.js';
import type { Options } from '../../../protocol/families.js';
import { formatDuration, formatOdds } from '../../../protocol/units.js';
import { probe, scaleFor } from '../../tables/bits.js';
import { PlaneSegment } from '../../tables/planes.js';
import type { Layout } from '../../tables/segments.js';
import type { StateReader, StateWriter } from '../../tables/state.js';
import type { Algorithm, Load, Proposal } from '../core/algorithm.js';
import { NEW } from '../core/answers.js';
import { fixedBytes, layoutForBits, shardsForBits } from '../core/bloom-sizing.js';
import { FilterError } from '../core/errors.js';
import { type Origin, type Plan, SegmentedFilter } from '../core/filter.js';
import { Schedule } from '../core/schedule.js';

const PROPOSED_ERROR = 0.01;

export const hot: Algorithm = { plan: planHot, propose };

/** With one bit an item, a small ERROR would take absurd memory, so HOT keeps its own. */
function propose({ items, window }: Load): Proposal {
  const width = Math.ceil(Math.log2(items / -Math.log1p(-PROPOSED_ERROR)));
  const { max } = HOT.options.width;
  if (width > max) throw new FilterError(`it would need WIDTH ${width}, and the most is ${max}`);
  return {
    options: { width, interval: window },
    memory: 'fixed',
    promises: [
      `Counts sightings up to 3, and takes one from every count each ${formatDuration(window)}, sooner above this load.`,
      `Counts a new item as seen about ${formatOdds(PROPOSED_ERROR)} or less, whatever --error is.`,
    ],
  };
}

function planHot(given: Options): Plan {
  const values = withDefaults(HOT, given);
  const { width, depth } = values;
  const shards = shardsForBits(given, 2 ** width);
  const layout = layoutForBits(shards, 2 ** width);
  const plan: Plan = {
    family: HOT.name,
    options: { ...values, shards },
    arraysPerSegment: depth,
    bytes: fixedBytes(layout, Math.max(32, 2 ** width), depth, 'WIDTH and DEPTH'),
    create: (origin) => new HotFilter(plan, origin, layout),
  };
  return plan;
}

class HotFilter extends SegmentedFilter<PlaneSegment> {
  private readonly schedule: Schedule;
  private readonly bits: number;
  private demoteAfter: number;
  private newSinceDemotion = 0;

  constructor(plan: Plan, origin: Origin, layout: Layout) {
    const { width, depth, demoteat, interval } = plan.options as Record<string, number>;
    super(plan, origin, layout, (place) => new PlaneSegment(place, 2 ** width, depth, origin.budget.slabs));
    this.schedule = new Schedule(interval ?? Number.POSITIVE_INFINITY, origin.now);
    this.bits = 2 ** width;
    this.demoteAfter = itemsToFill(this.bits, demoteat);
  }

  add(lo: number, hi: number, now: number): number {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    const bit = this.bitOf(segment, lo, hi);
    const held = stagesHolding(segment, bit);
    if (held < segment.planes.length) {
      segment.writable(held)[bit >>> 5] |= 1 << bit;
      segment.setBits[held]++;
    }
    this.tally(held + 1, now);
    return held + 1;
  }

  check(lo: number, hi: number, now: number): number {
    const segment = this.segments.at(lo, hi);
    this.catchUp(segment, now);
    return stagesHolding(segment, this.bitOf(segment, lo, hi));
  }

  prepare(lo: number, hi: number, now: number): boolean {
    const segment = this.segments.at(lo, hi);
    this.advance(now);
    const demoted = segment.advanceTo(this.schedule.steps);
    if (!segment.planes.includes(null)) return demoted;
    const held = stagesHolding(segment, this.bitOf(segment, lo, hi));
    return (held < segment.planes.length && segment.prepare(held)) || demoted;
  }

  protected takeOptions({ options }: Plan, now: number): void {
    this.advance(now);
    this.schedule.setPeriod((options.interval as number | undefined) ?? Number.POSITIVE_INFINITY, now);
    this.demoteAfter = itemsToFill(this.bits, options.demoteat as number);
  }

  override tally(answer: number, now: number): void {
    this.advance(now);
    super.tally(answer, now);
    if (answer === NEW && ++this.newSinceDemotion >= this.demoteAfter) {
      this.schedule.step(now);
      this.newSinceDemotion = 0;
    }
  }

  protected catchUp(segment: PlaneSegment, now: number): void {
    this.advance(now);
    segment.advanceTo(this.schedule.steps);
  }

  protected estimateError(): number {
    return this.segments.estimateSum((segment) => segment.setBits[0]) / this.bits;
  }

  protected override details(): InfoFields {
    return { demotions: this.schedule.steps };
  }

  protected override saveOwn(out: StateWriter): void {
    out.put(this.newSinceDemotion);
    this.schedule.save(out);
  }

  protected override loadOwn(input: StateReader): void {
    this.newSinceDemotion = input.integer();
    this.schedule.load(input);
  }

  private advance(now: number): void {
    if (this.schedule.advance(now) > 0) this.newSinceDemotion = 0;
  }

  /** The same in every stage, since stages move up. */
  private bitOf(segment: PlaneSegment, lo: number, hi: number): number {
    return probe(lo, hi, 1, scaleFor(Math.min(this.bits, segment.words * 32)));
  }
}

function itemsToFill(bits: number, share: number): number {
  return Math.ceil(-Math.log1p(-share) * bits);
}

function stagesHolding({ planes }: PlaneSegment, bit: number): number {
  let held = 0;
  while (held < planes.length && ((planes[held]?.[bit >>> 5] ?? 0) & (1 << bit)) !== 0) held++;
  return held;
}
