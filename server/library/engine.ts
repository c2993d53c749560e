import { randomBytes } from 'node:crypto';
import { describe, readOption, requireKnownOptions } from '../../protocol/api/arguments.js';
import { BatchError, EbbdError } from '../../protocol/api/errors.js';
import { type CommonInfo, parseInfo } from '../../protocol/api/info.js';
import { type Item, listOf } from '../../protocol/api/items.js';
import { itemLengthOf, jsName, readChanges, readHandleOptions } from '../../protocol/api/options.js';
import { CommandError } from '../../protocol/errors.js';
import { FAMILIES, FAMILY_OPTIONS, type FamilyName, type Options } from '../../protocol/families.js';
import { requireMatch } from '../../protocol/options.js';
import { formatSize } from '../../protocol/units.js';
import { asClaiming, erase } from '../filters/claims/claims.js';
import { FULL, UNCHANGED } from '../filters/core/answers.js';
import { FilterError } from '../filters/core/errors.js';
import type { DecayControl, Plan, SegmentedFilter } from '../filters/core/filter.js';
import { type Hasher, ShortItemCipher } from '../filters/core/hasher.js';
import { SECRET_BYTES } from '../kernel/layout.js';
import { MemoryBudget } from '../memory/budget.js';
import { UNPOOLED } from '../memory/slabs.js';
import { alteredPlan, planFilter } from '../plans.js';
import { defaultSettings } from '../settings.js';
import type { Beginning } from '../storage/backup/parts.js';
import { TimeSlice } from '../time-slice.js';
import { CallerHasher } from './caller-hasher.js';
import { ItemBuffer } from './item-buffer.js';
import type { AnyFilterOptions } from './options.js';
import { type SavedFilter, saveFilter } from './saved.js';
import { machineClock, type TimeBounds, Timeline } from './timeline.js';

const DEFAULT_MAX_MEMORY = defaultSettings().maxMemory;
const MIN_PAUSE_MS = 100;
const MAX_PAUSE_MS = 30_000;
const SWEEPS_A_PERIOD = 10;

const stoppedClock = (): number => 0;

function readBounds(given: object, ttl: number): TimeBounds {
  requireKnownOptions('addAt', given, ['maxAhead', 'maxBehind']);
  const read = (name: keyof TimeBounds): number | undefined => {
    const value = (given as Record<string, unknown>)[name];
    if (value === undefined) return undefined;
    return readOption(name, { kind: 'duration', min: 0, max: 2 ** 40, summary: '' }, value) as number;
  };
  // An item that is a whole TTL old has been forgotten, so its replay would pass for new.
  return { maxAhead: read('maxAhead'), maxBehind: read('maxBehind') ?? ttl - 1 };
}

/** A filter with what the server would otherwise give it: a secret, a clock, a budget and sweeps. */
export class Engine {
  readonly timeline: Timeline;
  filter: SegmentedFilter;
  private readonly buffer: ItemBuffer;
  private readonly clock: () => number;
  private readonly hasOwnClock: boolean;

  constructor(
    private readonly family: FamilyName,
    given: AnyFilterOptions,
    saved?: SavedFilter,
  ) {
    const specs = Object.entries(FAMILY_OPTIONS[family]).filter(([name]) => name !== 'partitions');
    const names = specs.map(([name, spec]) => jsName(name, spec));
    requireKnownOptions(family.toUpperCase(), given, [...names, 'clock', 'hash', 'maxMemory']);
    const { clock = machineClock(), hash, maxMemory = DEFAULT_MAX_MEMORY, ...own } = given;
    requireFunction('clock', clock);
    this.clock = clock;
    this.hasOwnClock = given.clock !== undefined;
    const { partitions: _, ...options } = readHandleOptions(family, own, 'reject').options;
    const plan = saved
      ? confirmedPlan(family, options, saved.beginning, hash !== undefined)
      : orTypeError(() => planFilter(family, options));
    const limit = readOption('maxMemory', { kind: 'size', min: 1, max: 2 ** 50, summary: '' }, maxMemory) as number;
    if (plan.bytes > limit && !saved) {
      throw new EbbdError('OOM', `the filter needs ${formatSize(plan.bytes)}, and maxMemory is ${formatSize(limit)}`);
    }
    const period = FAMILIES[family].period(plan.options);
    const followed = period === undefined ? stoppedClock : clock;
    this.timeline = new Timeline(followed);
    this.buffer = new ItemBuffer(itemLengthOf(family, plan.options));
    // Nobody closes a library's filter, so its memory is left to the collector.
    const budget = new MemoryBudget(limit, undefined, UNPOOLED);
    const loaded = saved?.load(budget);
    this.filter = loaded?.filter ?? plan.create({ secret: randomBytes(SECRET_BYTES), now: 0, budget });
    if (saved && loaded) this.resume(saved.beginning, loaded.time, followed);
    if (hash !== undefined) {
      requireFunction('hash', hash);
      if (this.filter.hasher instanceof ShortItemCipher) {
        throw new TypeError('hash does not go with exact and an entryBytes of 8 or less, which keep the whole item');
      }
      this.filter.hasher = new CallerHasher(hash, this.filter.hasher);
    }
    if (period !== undefined) sweepWhileAlive(this, period);
  }

  /** The milliseconds that the filter takes to forget something. It is undefined if the filter has no clock. */
  private get period(): number | undefined {
    return FAMILIES[this.family].period(this.filter.plan.options);
  }

  /** Counts the time since the save: by the caller's clock if it had one then and has now, and otherwise by the wall clock. */
  private resume({ clock, reading, wall, time, createdAt }: Beginning, endTime: number, followed: () => number): void {
    const isOwn = clock === 'own' && this.hasOwnClock;
    const elapsed =
      clock === 'given' || followed === stoppedClock ? 0 : isOwn ? this.timeline.reading - reading : Date.now() - wall;
    this.timeline.resume(
      Math.max(endTime, time - createdAt + elapsed),
      followed,
      clock === 'given' ? reading : undefined,
    );
  }

  save(key: Uint8Array): Uint8Array {
    const { filter, timeline } = this;
    const { plan, secret, createdAt, hasher } = filter;
    const time = timeline.now();
    const clock = timeline.followsGivenTimes ? 'given' : this.hasOwnClock ? 'own' : 'machine';
    const times = { createdAt, time, wall: Date.now(), clock, reading: timeline.reading } as const;
    return saveFilter(filter, { keyBytes: key, plan, secret, ...times, hasOwnHash: hasher instanceof CallerHasher });
  }

  alter(given: unknown): void {
    const { filter, timeline, period } = this;
    const plan = orTypeError(() => alteredPlan(filter.plan, readChanges(this.family, given)));
    if (plan !== filter.plan) filter.alter(plan, timeline.now());
    if (period !== undefined || this.period === undefined) return;
    timeline.resume(timeline.now(), this.clock);
    sweepWhileAlive(this, this.period);
  }

  add(item: Item): number {
    const { lo, hi } = this.digest(item);
    return accepted(this.filter.add(lo, hi, this.timeline.stamp()));
  }

  addAt(item: Item, time: number, bounds: object): number {
    const limits = readBounds(bounds, this.period as number);
    const { lo, hi } = this.digest(item);
    return accepted(this.filter.add(lo, hi, this.timeline.stampAt(time, limits)));
  }

  addMany<Answer>(items: Iterable<Item>, read: (answer: number) => Answer): Answer[] {
    const list = listOf(items);
    // All are hashed first, so that a bad item stops the call before any is claimed.
    const digests = new Int32Array(list.length * 2);
    list.forEach((item, at) => {
      const { lo, hi } = this.digest(item);
      digests[at * 2] = lo;
      digests[at * 2 + 1] = hi;
    });
    const now = this.timeline.stamp();
    const refusals: EbbdError[] = [];
    const results = list.map((_item, at) => {
      const answer = this.filter.add(digests[at * 2], digests[at * 2 + 1], now);
      if (answer >= 0) return read(answer);
      refusals[-answer] ??= refusalFor(answer);
      return refusals[-answer];
    });
    if (refusals.length > 0) throw new BatchError(list, results);
    return results as Answer[];
  }

  check(item: Item): number {
    const { lo, hi } = this.digest(item);
    return this.filter.check(lo, hi, this.timeline.now());
  }

  remove(item: Item): boolean {
    const { lo, hi } = this.digest(item);
    return erase(asClaiming(this.filter), lo, hi, this.timeline.now()) !== UNCHANGED;
  }

  control(action: DecayControl): void {
    try {
      this.filter.control(action, this.timeline.now());
    } catch (error) {
      throw error instanceof FilterError ? new EbbdError('ERR', error.message) : error;
    }
  }

  clear(): void {
    const { plan, memory } = this.filter;
    this.filter = this.filter.emptied(this.timeline.now(), plan.bytes > memory.budget.limit);
  }

  info(): CommonInfo {
    return parseInfo(this.family, this.filter.info(this.timeline.now()));
  }

  /** Sweeps for one time slice, from segment `first` on. Returns the next segment to sweep, or 0 after the last. */
  sweepFrom(first: number): number {
    let now: number;
    try {
      now = this.timeline.now();
    } catch {
      // The caller hears of a bad clock from its next call; thrown from a timer, it would end the process.
      return 0;
    }
    return this.filter.sweepFrom(first, now, new TimeSlice());
  }

  /** The digest is in the hasher's fields until its next use. */
  digest(item: Item): Hasher {
    const { hasher, itemLength } = this.filter;
    const length = this.buffer.load(item);
    if (itemLength >= 0 && length !== itemLength) throw wrongLength(this.family, length, itemLength);
    const { view, start } = this.buffer;
    hasher.hash(view, start, start + length);
    return hasher;
  }
}

function wrongLength(family: FamilyName, length: number, required: number): EbbdError {
  const { options, lengthOption } = FAMILIES[family];
  const name = lengthOption === undefined ? 'the required length' : jsName(lengthOption, options[lengthOption]);
  return new EbbdError('ERR', `the item has ${length} bytes, and ${name} is ${required}`);
}

export function refusalFor(answer: number): EbbdError {
  return answer === FULL
    ? new EbbdError('FULL', 'the filter holds all the items that it may')
    : new EbbdError('OOM', 'the filter cannot grow within its memory limit');
}

/** Gives the answer back, unless it is a refusal. */
export function accepted(answer: number): number {
  if (answer < 0) throw refusalFor(answer);
  return answer;
}

/** Gives the plan of a saved filter, if the caller's class and options agree with it. */
function confirmedPlan(family: FamilyName, options: Options, { plan, hasOwnHash }: Beginning, hasHash: boolean): Plan {
  if (plan.family !== family) throw new TypeError(`the saved filter is a ${FAMILIES[plan.family].className}`);
  if (hasOwnHash !== hasHash)
    throw new TypeError(
      `the filter was saved ${hasOwnHash ? 'with its own hash, so load needs the same' : 'without a hash, so load takes none'}`,
    );
  orTypeError(() => requireMatch(options, plan));
  return plan;
}

function orTypeError<Result>(work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    throw error instanceof CommandError ? new TypeError(error.message) : error;
  }
}

function requireFunction(name: string, value: unknown): void {
  if (typeof value !== 'function') throw new TypeError(`${name} must be a function, not ${describe(value)}`);
}

/** Sweeps on a timer, so that an idle filter gives its memory back. The timer keeps neither the process nor the filter alive. */
function sweepWhileAlive(filter: Engine, periodMs: number): void {
  const pause = Math.min(MAX_PAUSE_MS, Math.max(MIN_PAUSE_MS, periodMs / SWEEPS_A_PERIOD));
  schedule(new WeakRef(filter), pause, 0);
}

function schedule(filter: WeakRef<Engine>, pause: number, first: number): void {
  const sweep = (): void => {
    const next = filter.deref()?.sweepFrom(first);
    if (next !== undefined) schedule(filter, pause, next);
  };
  setTimeout(sweep, first === 0 ? pause : 1).unref();
}
