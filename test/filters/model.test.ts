import fc from 'fast-check';
import { expect, it } from 'vitest';
import { FULL, OUT_OF_MEMORY } from '../../server/filters/core/answers.js';
import type { DecayControl } from '../../server/filters/core/filter.js';
import { SEGMENT_OVERHEAD } from '../../server/memory/budget.js';
import { FilterHarness } from '../support/filter-harness.js';
import { Random } from '../support/random.js';
import { histories, PERIOD, play, type Subject } from './histories.js';
import { DbfModel, HotModel, type Model, ReplayModel, StreamSbfModel, TimeSbfModel, WinModel } from './models.js';

interface Scenario {
  filter: string;
  model: () => Model;
  /** The largest burst. */
  scale: number;
  headroom?: number;
  /** The share of answers that may be false positives. */
  error?: number;
  /** What some run must come to, so that the test cannot pass by staying on easy ground. */
  reaches: string[];
}

/**
 * Runs two filters beside the model. `busy` is read, swept, reloaded and held to a budget. `quiet` sees only the
 * writes that `busy` accepted, so any trace that the rest leaves shows as a difference between them.
 */
class Trial implements Subject {
  private readonly busy: FilterHarness;
  private readonly quiet: FilterHarness;
  private readonly model: Model;
  private readonly random: Random;
  private readonly base: { bytes: number; segments: number };
  private answers = 0;
  private falsePositives = 0;

  constructor(
    private readonly scenario: Scenario,
    seed: number,
    private readonly reached: Set<string>,
  ) {
    this.busy = new FilterHarness(scenario.filter, { seed, headroom: scenario.headroom });
    this.quiet = new FilterHarness(scenario.filter, { seed });
    this.model = scenario.model();
    this.random = new Random(~seed);
    this.base = { bytes: this.busy.budget.used, segments: this.busy.filter.segmentCount };
  }

  add(item: number) {
    const answer = this.busy.add(item);
    const mustRefuse = this.model.full === true && this.model.bounds(item)[1] === 0;
    if ((answer === FULL) !== mustRefuse) this.fail(item, `answered ${answer}, and FULL is ${mustRefuse}`);
    if (answer < 0) {
      this.reached.add(answer === OUT_OF_MEMORY ? 'out of memory' : 'full');
      this.judge(item, 0);
      return;
    }
    if (this.quiet.add(item) !== answer) this.fail(item, 'got different answers from the two filters');
    this.judge(item, this.model instanceof HotModel ? answer - 1 : 1 - answer);
    this.model.added(item, answer);
  }

  remove(item: number) {
    if (!this.model.remove?.(item)) return;
    if (!this.busy.remove(item) || !this.quiet.remove(item)) this.fail(item, 'could not be deleted');
    this.reached.add('delete');
  }

  wait(milliseconds: number) {
    const first = this.random.below(milliseconds);
    this.busy.wait(first);
    this.busy.filter.sweepSegment(this.random.below(this.busy.filter.segmentCount), this.busy.now);
    this.busy.wait(milliseconds - first);
    this.quiet.wait(milliseconds);
    this.model.advanceTo(this.busy.clock.monotonic());
    if (milliseconds > 10 * PERIOD && this.answers > 0) this.reached.add('idle gap');
  }

  control(action: DecayControl) {
    if (!this.model.control) return;
    for (const target of [this.busy, this.quiet, this.model]) target.control?.(action);
    this.reached.add(action);
  }

  disturb(items: number[]) {
    const { busy, random, reached } = this;
    const saved = busy.save();
    if (saved.segments.length > this.base.segments) reached.add('split');
    if (busy.hasDrainingTable()) reached.add('draining table');
    if (busy.budget.used > this.base.bytes) reached.add('growth');
    expect(busy.budget.used).toBeLessThanOrEqual(busy.budget.limit);
    if (random.below(3) === 0) {
      const charged = busy.budget.used;
      busy.load(saved);
      // Loading counts the memory afresh, so this finds any drift in the running account.
      expect(busy.budget.used).toBe(charged);
      reached.add('reload');
    }
    if (random.below(2) === 0) for (const item of items) this.judge(item, busy.check(item));
    if (random.below(3) === 0) expect(busy.info()).toMatchObject(this.model.info());
  }

  finish(used: number) {
    const { busy, quiet, base } = this;
    for (let item = 0; item < used; item++) {
      const held = busy.check(item);
      if (quiet.check(item) !== held) this.fail(item, 'is held by only one of the two filters');
      this.judge(item, held);
    }
    const { error = 0 } = this.scenario;
    expect(this.falsePositives).toBeLessThanOrEqual(error * this.answers + (error > 0 ? 25 : 0));
    expect(quiet.info()).toMatchObject(this.model.info());
    expect(busy.info().estimated_error).toBeCloseTo(quiet.info().estimated_error, 12);
    if (quiet.info().evicted > 0) this.reached.add('eviction');

    this.control('start');
    this.wait(2 * PERIOD);
    const { memory_bytes, segments } = busy.info();
    expect(busy.budget.used).toBe(memory_bytes);
    expect(memory_bytes).toBeLessThanOrEqual(base.bytes + (segments - base.segments) * SEGMENT_OVERHEAD);
  }

  private judge(item: number, held: number) {
    const [least, most] = this.model.bounds(item);
    this.answers++;
    if (held < least) this.fail(item, 'was forgotten early');
    if (held > most && !this.scenario.error) this.fail(item, 'was kept past its bound');
    if (held > most) this.falsePositives++;
  }

  private fail(item: number, problem: string) {
    throw new Error(`at ${this.busy.clock.monotonic()} ms item ${item} ${problem}`);
  }
}

const win = () => new WinModel(PERIOD);
const dbf = () => new DbfModel(PERIOD);
const CONTROLS = ['stop', 'start', 'step'];
const WIN_AT_SCALE = ['split', 'draining table', 'delete'];
const LARGE = 20_000;

const SCENARIOS: Scenario[] = [
  { filter: 'win WINDOW 1s ERROR 1e-9', model: win, scale: 300, reaches: ['growth', 'delete'] },
  { filter: 'win WINDOW 1ms ERROR 1e-9 SHARDS 3', model: () => new WinModel(1), scale: 100, reaches: ['delete'] },
  { filter: 'win WINDOW 1s ERROR 2e-9 CAPACITY 600', model: win, scale: LARGE, reaches: WIN_AT_SCALE },
  {
    filter: 'win WINDOW 1s ERROR 0.002 CAPACITY 600',
    model: win,
    scale: LARGE,
    error: 0.002,
    reaches: WIN_AT_SCALE,
  },
  { filter: 'win WINDOW 1s ERROR 0.1', model: win, scale: LARGE, error: 0.1, reaches: ['split', 'delete'] },
  {
    filter: 'win WINDOW 1s ERROR 2e-9 CAPACITY 600',
    model: win,
    scale: LARGE,
    headroom: 150_000,
    reaches: ['out of memory', 'draining table'],
  },
  { filter: 'win WINDOW 1s ERROR 1e-9 SHARDS 5', model: win, scale: 1000, headroom: 9000, reaches: ['out of memory'] },
  { filter: 'dbf DURATION 1s M 20 SHARDS 3', model: dbf, scale: 300, reaches: CONTROLS },
  { filter: 'dbf DURATION 1s CAPACITY 3000 ERROR 0.05', model: dbf, scale: 500, error: 0.05, reaches: CONTROLS },
  { filter: 'dbf DURATION 1s CAPACITY 500 ERROR 1e-9', model: dbf, scale: LARGE, reaches: ['split'] },
  {
    filter: 'dbf DURATION 1s CAPACITY 50 ERROR 1e-9',
    model: dbf,
    scale: 500,
    headroom: 9000,
    reaches: [...CONTROLS, 'growth', 'out of memory'],
  },
  { filter: 'dbf DURATION 1s EXACT', model: dbf, scale: LARGE, reaches: ['split'] },
  {
    filter: 'dbf DURATION 1s EXACT ENTRYBYTES 8 SHARDS 3',
    model: dbf,
    scale: 500,
    headroom: 9000,
    reaches: [...CONTROLS, 'out of memory'],
  },
  {
    filter: 'sbf INTERVAL 1s DECAY 1 BITS 1000000',
    model: () => new TimeSbfModel(PERIOD, 1),
    scale: 300,
    reaches: CONTROLS,
  },
  {
    filter: 'sbf INTERVAL 1s DECAY 0.2 BITS 600000',
    model: () => new TimeSbfModel(PERIOD, 150),
    scale: 300,
    reaches: CONTROLS,
  },
  {
    filter: 'sbf MODE stream BYTES 16kb CELLBITS 3 ERROR 0.05 SHARDS 2',
    model: () => new StreamSbfModel(),
    scale: 300,
    error: 0.05,
    reaches: [],
  },
  { filter: 'replay TTL 1s', model: () => new ReplayModel(PERIOD), scale: LARGE, reaches: ['split', 'delete'] },
  {
    filter: 'replay TTL 1s SHARDS 3',
    model: () => new ReplayModel(PERIOD),
    scale: 500,
    headroom: 9000,
    reaches: ['out of memory', 'delete'],
  },
  {
    filter: 'replay TTL 1s MAXITEMS 200 SHARDS 5',
    model: () => new ReplayModel(PERIOD, 200),
    scale: 300,
    reaches: ['full', 'delete'],
  },
  {
    filter: 'replay TTL 1s MAXITEMS 200 ONFULL evict SHARDS 5',
    model: () => new ReplayModel(PERIOD, 200, true),
    scale: 300,
    reaches: ['eviction', 'delete'],
  },
  {
    filter: 'hot INTERVAL 1s WIDTH 19 DEPTH 4 DEMOTEAT 0.0005',
    model: () => new HotModel(PERIOD, { width: 19, depth: 4, demoteAt: 0.0005 }),
    scale: 300,
    error: 0.01,
    reaches: [],
  },
];

for (const scenario of SCENARIOS) {
  const budget = scenario.headroom ? ' on a tight budget' : '';
  it(`${scenario.filter}${budget} keeps to its model through reads, sweeps and reloads`, () => {
    const reached = new Set<string>();
    const property = fc.property(histories(scenario.scale), (history) => {
      const trial = new Trial(scenario, history.seed, reached);
      trial.finish(play(history, trial));
    });
    fc.assert(property, { seed: 1, numRuns: scenario.scale === LARGE ? 14 : 50 });
    expect([...reached]).toEqual(expect.arrayContaining([...scenario.reaches, 'reload', 'idle gap']));
  });
}
