import { assert } from '../../../protocol/errors.js';
import { type InfoFields, infoName } from '../../../protocol/families/descriptor.js';
import { FAMILIES, type FamilyName, type Options } from '../../../protocol/families.js';
import { SipHash } from '../../kernel/siphash.js';
import { FILTER_OVERHEAD, MemoryAccount, type MemoryBudget, SEGMENT_OVERHEAD } from '../../memory/budget.js';
import { Prefetcher } from '../../memory/prefetch.js';
import { type Layout, MAX_DEPTH, type Place, type Segment, SegmentMap, segmentCount } from '../../tables/segments.js';
import { type State, StateError, StateReader, StateWriter } from '../../tables/state.js';
import { NEW } from './answers.js';
import { FilterError } from './errors.js';
import type { Hasher } from './hasher.js';
import type { ListRules } from './item-list.js';

/** A filter with more segments than this makes them as they are needed. */
const MAX_EAGER_SEGMENTS = 64;

export const DECAY_CONTROLS = ['stop', 'start', 'step'] as const;
export type DecayControl = (typeof DECAY_CONTROLS)[number];

/** All that a filter takes from outside, besides its options. Times are whole milliseconds and never go back. */
export interface Origin {
  readonly secret: Uint8Array;
  readonly now: number;
  readonly budget: MemoryBudget;
  /** Whether it is to reserve nothing for its CAPACITY, and grow as a filter without one does. */
  readonly startsSmall?: boolean;
  /** Whether a saved state will be loaded into it. */
  readonly isLoading?: boolean;
}

/** What RedisBloom's commands know of a filter that one of them created. */
export interface BloomTraits {
  readonly capacity: number;
  /** This is 0 for NONSCALING. */
  readonly expansion: number;
  /** The number of independent digests that are kept for each item. */
  readonly probes: number;
}

/** A filter whose options and size are worked out, but which is not yet allocated. */
export interface Plan {
  readonly family: FamilyName;
  /** Every option, with the defaults filled in. */
  readonly options: Options;
  /** Given once it has been altered: the value that each changed option had before its last change. */
  readonly former?: Options;
  readonly bloom?: BloomTraits;
  /** Whether it is one of Redis's sets, which only their commands may use. */
  readonly isSet?: boolean;
  /** Whether these are the options that a bare add gives. */
  isDefault?: boolean;
  /** The memory that it starts with. */
  readonly bytes: number;
  /** The memory that it starts with if it starts small, where that is less. */
  readonly leastBytes?: number;
  /** The work of one add, in ordinary adds, if it is more than one. */
  readonly addWeight?: number;
  /** The typed arrays of one segment, if it has more than two. */
  readonly arraysPerSegment?: number;
  /** Given if the filter can be held as a list while it is small. */
  readonly listRules?: ListRules;
  create(origin: Origin): SegmentedFilter;
}

/** What TYPE replies. */
export function typeOf({ family, isSet }: Plan): string {
  return isSet ? 'set' : family;
}

/** For a sweep that is to run to its end. */
export const NO_DEADLINE = { over: false };

/**
 * A deterministic state machine over (time, operation, digest). A digest is an item's 64-bit keyed hash, and is passed as its
 * two halves, `lo` and `hi`.
 */
export interface Filter {
  readonly plan: Plan;
  readonly secret: Uint8Array;
  readonly hasher: Hasher;
  /** The length that items must have, or -1 for any. */
  readonly itemLength: number;
  /** The adds that answered NEW, and all those that were not refused. */
  readonly inserted: number;
  readonly adds: number;
  /** The items that it holds, as of the last sweep. WIN filters and lists give it. */
  readonly items?: number;
  /** The memory that it holds outside its key's block. */
  readonly bytes: number;
  /** Whether a snapshot or a backup is part of the way through it. */
  readonly retained: boolean;
  /** Tests and sets. Gives NEW, SEEN or a refusal; HOT gives the stage. */
  add(lo: number, hi: number, now: number): number;
  /** Gives 1 if probably seen, else 0; HOT gives the count. */
  check(lo: number, hi: number, now: number): number;
  /** Notes for the prefetcher the memory that the digest will need. It changes no answer. */
  prefetch(lo: number, hi: number): void;
  /**
   * Does the overdue work of the digest's segment, and makes resident the memory that an add of it will touch. Says
   * whether there was any such work. Like a sweep, it changes no later answer.
   */
  prepare(lo: number, hi: number, now: number): boolean;
  control(action: DecayControl, now: number): void;
  /**
   * Takes the options of `plan`, which differs from its own only in what ALTER may change. Gives false if there is no memory
   * for that. It must not be retained, since a reader needs all of it under one plan.
   */
  alter(plan: Plan, now: number): boolean;
  /** These repeat what the journal holds at `position`. The budget must be waived. */
  redoAdd(answer: number, lo: number, hi: number, now: number, position: number): void;
  redoRemove(lo: number, hi: number, now: number, position: number): void;
  redoEvict(lo: number, hi: number, now: number, position: number): void;
  /**
   * Does overdue work from segment `first` on, at least for one, until the slice is over. Gives the segment to go on from, or
   * 0 once it has swept the last.
   */
  sweepFrom(first: number, now: number, slice: { readonly over: boolean }): number;
  /** The fields of INFO, as of the last sweep, and so quick on a filter of any size. */
  describe(): InfoFields;
  /** Keeps it readable, and in its present form, until `releaseHold`, even if it is closed meanwhile. */
  retain(): void;
  releaseHold(): void;
  /** Gives the filter in the form that can be saved in parts: itself, or a copy. */
  toSegmented(): SegmentedFilter;
}

/** Fetches what the digests from the pair `first` up to `end` will need, so that their cache misses overlap. */
export function prefetchAll(filter: Filter, digests: Int32Array, first: number, end: number): void {
  for (let item = first; item < end; item++) filter.prefetch(digests[item * 2], digests[item * 2 + 1]);
  Prefetcher.readNoted();
}

/**
 * A filter whose state is a small head (counters, schedule) and many segments. The head follows from the answers alone, and a
 * segment from the head and its own digests, which is what lets a snapshot save them at different moments.
 */
export abstract class SegmentedFilter<S extends Segment = Segment> implements Filter {
  readonly memory: MemoryAccount;
  readonly secret: Uint8Array;
  readonly createdAt: number;
  hasher: Hasher;
  readonly itemLength: number;
  /** The adds that answered NEW. Only the filter itself changes it. */
  inserted = 0;
  protected duplicates = 0;
  /**
   * Told whenever an add forgets something to make room, before that add returns, and given the digest that `redoEvict`
   * needs: that of the item dropped or, if no one item is, that of the item added.
   */
  onEvict: ((lo: number, hi: number) => void) | null = null;
  private readonly layout: Layout;
  protected readonly segments: SegmentMap<S>;
  private holdCount = 0;
  protected closed = false;
  /** Whether some segment may not have taken in the last ALTER yet. */
  private isUnsettled = false;

  protected constructor(
    public plan: Plan,
    origin: Origin,
    layout: Layout,
    createSegment: (place: Place) => S,
  ) {
    this.layout = layout;
    this.itemLength = Number(plan.options[FAMILIES[plan.family].lengthOption ?? ''] ?? -1);
    this.secret = origin.secret;
    this.createdAt = origin.now;
    this.hasher = new SipHash(origin.secret);
    this.segments = new SegmentMap(layout, createSegment);
    this.memory = new MemoryAccount(origin.budget);
    if (this.segments.size > MAX_EAGER_SEGMENTS)
      this.memory.charge((origin.startsSmall && plan.leastBytes) || plan.bytes);
    else this.recount();
  }

  abstract add(lo: number, hi: number, now: number): number;

  abstract check(lo: number, hi: number, now: number): number;

  /** Brings a segment up to `now`. Doing so early, late or often changes no answer. */
  protected abstract catchUp(segment: S, now: number): void;

  /** The false-positive rate of the segments as they stand. */
  protected abstract estimateError(): number;

  protected get decayStopped(): boolean {
    return false;
  }

  /** Whether an add may drop other items, and so call `onEvict`. */
  get mayEvict(): boolean {
    return false;
  }

  /** Whether segments split as it fills. */
  protected get grows(): boolean {
    return false;
  }

  prefetch(_lo: number, _hi: number): void {}

  abstract prepare(lo: number, hi: number, now: number): boolean;

  remove(_lo: number, _hi: number, _now: number): boolean {
    throw new FilterError('this filter cannot delete items');
  }

  control(_action: DecayControl, _now: number): void {
    throw new FilterError('this filter has no decay clock: in MODE stream it forgets as items are added');
  }

  /** Segments take the change in when they are next reached. */
  alter(plan: Plan, now: number): boolean {
    assert(!this.retained, 'a filter must not be altered while it is being saved');
    if (this.isUnsettled) for (const segment of this.segments.all) this.settle(segment);
    this.takeOptions(plan, now);
    this.plan = plan;
    this.isUnsettled = this.segmentCount > 1;
    if (!this.isUnsettled) this.settle(this.segments.nth(0));
    return true;
  }

  /** `this.plan` is still the old one. */
  protected abstract takeOptions(plan: Plan, now: number): void;

  /** Does the work that the last ALTER left for a segment, if there is any. `catchUp` must do that too. */
  protected settle(_segment: S): void {}

  /** Updates the head for an add that answered `answer`. */
  tally(answer: number, _now: number): void {
    if (answer === NEW) this.inserted++;
    else this.duplicates++;
  }

  protected details(): InfoFields {
    return {};
  }

  redoAdd(answer: number, lo: number, hi: number, now: number, position: number): void {
    if (this.needsRecord(lo, hi, position)) this.add(lo, hi, now);
    else this.tally(answer, now);
  }

  redoRemove(lo: number, hi: number, now: number, position: number): void {
    if (this.needsRecord(lo, hi, position)) this.remove(lo, hi, now);
  }

  redoEvict(_lo: number, _hi: number, _now: number, _position: number): void {
    throw new StateError('this filter never evicts');
  }

  /** Whether the digest's segment was saved before the record at `position`, and so does not hold it. */
  protected needsRecord(lo: number, hi: number, position: number): boolean {
    return this.segments.at(lo, hi).savedAt <= position;
  }

  get bytes(): number {
    return this.memory.bytes;
  }

  toSegmented(): SegmentedFilter {
    return this;
  }

  get segmentCount(): number {
    return this.segments.size;
  }

  /** A sweep visits the filter's own segments and then those of its claims. It may lower this count. */
  get segmentsToSweep(): number {
    return this.segmentCount;
  }

  /** Does the overdue work of one segment, so that an idle filter gives memory back and a request finds it done. */
  sweepSegment(index: number, now: number): void {
    this.catchUp(this.segments.nth(index), now);
  }

  sweepFrom(first: number, now: number, slice: { readonly over: boolean }): number {
    let next = first;
    while (next < this.segmentsToSweep) {
      this.sweepSegment(next++, now);
      if (next < this.segmentsToSweep && slice.over) return next;
    }
    return 0;
  }

  sweep(now: number): void {
    this.sweepFrom(0, now, NO_DEADLINE);
  }

  info(now: number): InfoFields {
    this.sweep(now);
    return this.describe();
  }

  get adds(): number {
    return this.inserted + this.duplicates;
  }

  describe(): InfoFields {
    const { family, options, isDefault } = this.plan;
    const info: InfoFields = {
      type: family,
      memory_bytes: this.memory.bytes,
      shards: options.shards as number,
      inserted: this.inserted,
      duplicates: this.duplicates,
      estimated_error: this.estimateError(),
    };
    for (const [name, value] of Object.entries(options)) {
      if (value !== undefined)
        info[infoName(name, FAMILIES[family].options[name])] = typeof value === 'boolean' ? Number(value) : value;
    }
    return Object.assign(info, this.details(), {
      default_options: Number(isDefault ?? false),
      segments: this.segmentCount,
    });
  }

  /** Leaves the budget, and gives its blocks up as soon as nobody retains it. To use it after that throws. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.memory.close();
    if (this.holdCount === 0) this.free();
  }

  retain(): void {
    assert(!this.closed || this.holdCount > 0, 'a filter must be retained before it is freed');
    this.holdCount++;
  }

  releaseHold(): void {
    assert(this.holdCount > 0, 'a filter must be retained before it is released');
    if (--this.holdCount === 0 && this.closed) this.free();
  }

  get retained(): boolean {
    return this.holdCount > 0;
  }

  protected free(): void {
    this.memory.slabs.freeOwners(this.segments.takeAll());
  }

  /** An empty filter to take this one's place. This one is closed. */
  emptied(now: number, startsSmall = false): SegmentedFilter {
    const { budget } = this.memory;
    this.close();
    const next = this.plan.create({ secret: this.secret, now, budget, startsSmall });
    next.hasher = this.hasher;
    next.onEvict = this.onEvict;
    if (this.decayStopped) next.control('stop', now);
    return next;
  }

  saveHead(): State {
    const out = new StateWriter();
    out.put(this.inserted, this.duplicates);
    this.saveOwn(out);
    return out;
  }

  /** Each segment in turn. The filter may go on working between one and the next. */
  *saveSegments(): Generator<State> {
    for (const segment of this.segments.inOrder()) {
      this.settle(segment);
      const out = new StateWriter();
      out.put(segment.place.shard, segment.place.depth, segment.place.prefix);
      segment.save(out);
      yield out;
    }
  }

  saveClaims(): Iterable<State> {
    return [];
  }

  loadClaims(_state: State, _timeShift = 0): void {
    throw new StateError('this filter has no claims');
  }

  /** On a new filter: `loadHead`, then `loadSegment` for each segment, then `finishLoading`. */
  loadHead(state: State, timeShift = 0): void {
    const input = new StateReader(state, timeShift);
    this.inserted = input.integer();
    this.duplicates = input.integer();
    this.loadOwn(input);
    this.loadRest(input);
  }

  /** `position` is where the journal stood when the segment was saved; it is above zero. */
  loadSegment(state: State, position: number): void {
    const input = new StateReader(state);
    const { shards, depth: leastDepth } = this.layout;
    const shard = input.integer(0, shards - 1);
    // No filter that fits in memory has more segments than this; a bound keeps a bad file from exhausting it.
    const deepest = this.grows ? MAX_DEPTH + 2 - Math.ceil(Math.log2(segmentCount({ shards, depth: 0 }))) : leastDepth;
    const depth = input.integer(leastDepth, Math.min(MAX_DEPTH, deepest));
    const countBefore = this.segmentCount;
    const segment = this.segments.carve({ shards, shard, depth, prefix: input.integer(0, 2 ** depth - 1) });
    const bytesBefore = segment.bytes;
    segment.load(input);
    segment.savedAt = Math.max(1, position);
    // `finishLoading` makes this exact.
    this.memory.charge(segment.bytes - bytesBefore + (this.segmentCount - countBefore) * SEGMENT_OVERHEAD);
  }

  finishLoading(): void {
    if (this.segments.all.some((segment) => segment.savedAt === 0)) throw new StateError('a segment is missing');
    if (this.segments.isLopsided) throw new StateError('the segments are more uneven than any hash makes them');
    this.recount();
  }

  protected saveOwn(_out: StateWriter): void {}

  protected loadOwn(_input: StateReader): void {}

  /** Reads what follows the family's own part of the head. */
  protected loadRest(_input: StateReader): void {}

  /** The memory that it holds outside its segments. */
  protected get extraBytes(): number {
    return 0;
  }

  /** Swaps a segment for its halves, in the directory and in the account, and frees it. */
  protected replace(whole: S, halves: readonly S[], bytesBefore: number): void {
    this.segments.split(whole, halves);
    this.memory.charge(halves[0].bytes + halves[1].bytes - bytesBefore);
    whole.free();
  }

  protected recount(): void {
    const bytes = FILTER_OVERHEAD + this.extraBytes + this.segments.sum((segment) => segment.bytes);
    this.memory.charge(bytes - this.memory.bytes);
  }
}
