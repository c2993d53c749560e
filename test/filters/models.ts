/** What each family promises, written as plainly as possible with exact sets. */
import type { DecayControl } from '../../server/filters/core/filter.js';

export interface Model {
  /** Milliseconds since the filter was created. */
  advanceTo(time: number): void;
  /** The least and the most that a check may answer, false positives aside. */
  bounds(item: number): [number, number];
  /** An add that was not refused. */
  added(item: number, answer: number): void;
  /** Whether a new item must be refused with FULL. */
  readonly full?: boolean;
  /** Forgets the item if DEL is safe for it, and says whether it was. */
  remove?(item: number): boolean;
  control?(action: DecayControl): void;
  /** INFO fields whose values the model knows. */
  info(): Record<string, number>;
}

const exactly = (held: boolean): [number, number] => (held ? [1, 1] : [0, 0]);

abstract class CountingModel {
  protected time = 0;
  protected readonly counters = { inserted: 0, duplicates: 0 };

  advanceTo(time: number) {
    this.time = time;
  }

  added(_item: number, answer: number) {
    this.counters[answer === 1 ? 'inserted' : 'duplicates']++;
  }

  info(): Record<string, number> {
    return this.counters;
  }
}

/** Takes a step each `period`, one at a time. */
abstract class SteppingModel extends CountingModel {
  protected steps = 0;
  protected running = true;
  private periodStart = 0;

  constructor(private period: number) {
    super();
  }

  override advanceTo(time: number) {
    super.advanceTo(time);
    for (; this.running && time - this.periodStart >= this.period; this.periodStart += this.period) this.step();
  }

  /** As ALTER does: a period that has already lasted longer ends at once. */
  setPeriod(period: number) {
    this.period = period;
    if (this.running && this.time - this.periodStart >= period) this.obey('step');
  }

  protected step() {
    this.steps++;
  }

  protected obey(action: DecayControl) {
    if (action === 'step' || (action === 'start' && !this.running)) this.periodStart = this.time;
    if (action === 'step') this.step();
    else this.running = action === 'start';
  }
}

export class WinModel extends CountingModel implements Model {
  private readonly addedAt = new Map<number, number>();

  constructor(private readonly window: number) {
    super();
  }

  bounds(item: number): [number, number] {
    const age = this.time - (this.addedAt.get(item) ?? Number.NEGATIVE_INFINITY);
    return [Number(age <= this.window), Number(age * 10 < this.window * 11)];
  }

  override added(item: number, answer: number) {
    super.added(item, answer);
    if (answer === 1) this.addedAt.set(item, this.time);
  }

  remove(item: number) {
    return this.bounds(item)[0] === 1 && this.addedAt.delete(item);
  }
}

export class DbfModel extends SteppingModel implements Model {
  private older = new Set<number>();
  private current = new Set<number>();
  control = this.obey;

  bounds(item: number) {
    return exactly(this.older.has(item) || this.current.has(item));
  }

  override added(item: number, answer: number) {
    super.added(item, answer);
    if (answer === 1) this.current.add(item);
  }

  override info() {
    return { ...this.counters, inserted: this.older.size + this.current.size, decaying: Number(this.running) };
  }

  protected override step() {
    [this.older, this.current] = [this.current, new Set()];
    this.counters.duplicates = 0;
  }
}

/** An item is certain until the next step, and gone after `stepsToForget` of them. */
export class TimeSbfModel extends SteppingModel implements Model {
  private readonly addedAtStep = new Map<number, number>();
  control = this.obey;

  constructor(
    interval: number,
    private readonly stepsToForget: number,
  ) {
    super(interval);
  }

  bounds(item: number): [number, number] {
    const age = this.steps - (this.addedAtStep.get(item) ?? Number.NEGATIVE_INFINITY);
    return [Number(age === 0), Number(age < this.stepsToForget)];
  }

  override added(item: number, answer: number) {
    super.added(item, answer);
    this.addedAtStep.set(item, this.steps);
  }
}

/** Only the latest item is certain. */
export class StreamSbfModel extends CountingModel implements Model {
  private readonly ever = new Set<number>();
  private latest = -1;

  bounds(item: number): [number, number] {
    return [Number(item === this.latest), Number(this.ever.has(item))];
  }

  override added(item: number, answer: number) {
    super.added(item, answer);
    this.ever.add(item);
    this.latest = item;
  }
}

export class ReplayModel extends CountingModel implements Model {
  private readonly held = new Map<number, { item: number; time: number }>();
  private readonly arrivals: { item: number; time: number }[] = [];
  private departed = 0;
  private evicted = 0;

  constructor(
    private readonly ttl: number,
    private readonly maxItems = Number.POSITIVE_INFINITY,
    private readonly evicts = false,
  ) {
    super();
  }

  get full() {
    return !this.evicts && this.held.size >= this.maxItems;
  }

  override advanceTo(time: number) {
    super.advanceTo(time);
    while (time - this.arrivals[this.departed]?.time >= this.ttl) this.dropFirstArrival();
  }

  bounds(item: number) {
    return exactly(this.held.has(item));
  }

  override added(item: number, answer: number) {
    super.added(item, answer);
    if (answer !== 1) return;
    const arrival = { item, time: this.time };
    this.arrivals.push(arrival);
    this.held.set(item, arrival);
    if (this.held.size > this.maxItems) this.evicted++;
    while (this.held.size > this.maxItems) this.dropFirstArrival();
  }

  remove(item: number) {
    return this.held.delete(item);
  }

  override info() {
    return { ...this.counters, items: this.held.size, evicted: this.evicted };
  }

  private dropFirstArrival() {
    const arrival = this.arrivals[this.departed++];
    if (this.held.get(arrival.item) === arrival) this.held.delete(arrival.item);
  }
}

export class HotModel extends SteppingModel implements Model {
  private readonly counts = new Map<number, { count: number; step: number }>();
  private newItems = 0;

  constructor(
    interval: number,
    private readonly shape: { width: number; depth: number; demoteAt: number },
  ) {
    super(interval);
  }

  bounds(item: number): [number, number] {
    const { count, step } = this.counts.get(item) ?? { count: 0, step: 0 };
    const left = Math.max(0, count - (this.steps - step));
    return [left, left];
  }

  override added(item: number, answer: number) {
    super.added(item, answer);
    const { width, depth, demoteAt } = this.shape;
    this.counts.set(item, { count: Math.min(depth, this.bounds(item)[0] + 1), step: this.steps });
    if (answer === 1 && 1 - Math.exp(-++this.newItems / 2 ** width) >= demoteAt) this.obey('step');
  }

  override info() {
    return { ...this.counters, demotions: this.steps };
  }

  protected override step() {
    super.step();
    this.newItems = 0;
  }
}
