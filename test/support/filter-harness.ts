import type { FamilyName } from '../../protocol/families.js';
import { parseOptions } from '../../protocol/options.js';
import { NEW } from '../../server/filters/core/answers.js';
import type { DecayControl, SegmentedFilter } from '../../server/filters/core/filter.js';
import { SECRET_BYTES } from '../../server/kernel/layout.js';
import { viewOf } from '../../server/kernel/siphash.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { planFilter } from '../../server/plans.js';
import type { State } from '../../server/tables/state.js';
import { FakeClock } from './fake-clock.js';
import { PoisonedSlabs } from './poisoned-slabs.js';
import { Random } from './random.js';

/** A number stands for an item of 8 bytes. */
export type Item = number | string;

/** Items from here up are never added, so finding one is a false positive. */
const STRANGERS = 2 ** 40;
const scratch = Buffer.alloc(256);
const scratchView = viewOf(scratch);

/** Plans a filter from a family and its options, such as `win WINDOW 2s`. */
export function planOf(description: string) {
  const [family, ...words] = description.split(' ') as [FamilyName, ...string[]];
  return planFilter(family, parseOptions(family, words));
}

/** A copy that no longer shares memory with the filter. */
export function copyState({ numbers, arrays }: State): State {
  return { numbers: [...numbers], arrays: arrays.map((array) => array.slice()) };
}

/** One filter with its own fake clock and budget, and a secret that follows from `seed`. */
export class FilterHarness {
  readonly clock = new FakeClock();
  readonly slabs = new PoisonedSlabs();
  readonly budget: MemoryBudget;
  filter: SegmentedFilter;

  /** `headroom` is how far the budget lets the filter grow. */
  constructor(description: string, { seed = 1, headroom = Number.POSITIVE_INFINITY } = {}) {
    const plan = planOf(description);
    this.budget = new MemoryBudget(plan.bytes + headroom, undefined, this.slabs);
    this.filter = plan.create({ secret: new Random(seed).bytes(SECRET_BYTES), now: this.now, budget: this.budget });
  }

  get now() {
    return this.clock.wall();
  }

  wait(milliseconds: number) {
    this.clock.advance(milliseconds);
  }

  /** The result is overwritten by the next call. */
  digest(item: Item) {
    const { hasher } = this.filter;
    if (typeof item === 'number') scratchView.setFloat64(0, item);
    hasher.hash(scratchView, 0, typeof item === 'number' ? 8 : scratch.write(item, 'latin1'));
    return hasher;
  }

  add(item: Item) {
    const { lo, hi } = this.digest(item);
    return this.filter.add(lo, hi, this.now);
  }

  check(item: Item) {
    const { lo, hi } = this.digest(item);
    return this.filter.check(lo, hi, this.now);
  }

  remove(item: Item) {
    const { lo, hi } = this.digest(item);
    return this.filter.remove(lo, hi, this.now);
  }

  control(action: DecayControl) {
    this.filter.control(action, this.now);
  }

  info() {
    return this.filter.info(this.now) as Record<string, number>;
  }

  /** Adds `count` numbers from `first` up, and gives those that answered 1. */
  addRange(first: number, count: number) {
    const accepted: number[] = [];
    for (let item = first; item < first + count; item++) if (this.add(item) === NEW) accepted.push(item);
    return accepted;
  }

  countFound(items: readonly Item[]) {
    return items.reduce<number>((found, item) => found + Math.sign(this.check(item)), 0);
  }

  falsePositiveRate(trials: number) {
    let found = 0;
    for (let n = 0; n < trials; n++) found += Math.sign(this.check(STRANGERS + n));
    return found / trials;
  }

  /** Whether a WIN segment has outgrown a table and is letting it drain: it saves one array for each table. */
  hasDrainingTable() {
    return [...this.filter.saveSegments()].some(({ arrays }) => arrays.length > 1);
  }

  save() {
    return { head: copyState(this.filter.saveHead()), segments: Array.from(this.filter.saveSegments(), copyState) };
  }

  /** Puts a filter loaded from `saved` in this one's place. `positions` are the segments' journal positions. */
  load({ head, segments } = this.save(), positions: readonly number[] = []) {
    const { plan, secret, createdAt } = this.filter;
    this.filter.close();
    this.filter = plan.create({ secret, now: createdAt, budget: this.budget });
    this.filter.loadHead(head);
    for (const [index, segment] of segments.entries()) this.filter.loadSegment(segment, positions[index] ?? 1);
    this.filter.finishLoading();
  }
}
