import { assert } from '../../protocol/errors.js';
import { StateError, type StateReader, type StateWriter } from './state.js';

/** How many times a shard can be halved. */
export const MAX_DEPTH = 20;
const MAX_DEFAULT_SHARDS = 16;
const MAX_INITIAL_SEGMENTS = 65_536;
const MAX_SAMPLED_SEGMENTS = 256;

/** A part of the digest space: the digests of `shard` whose top `depth` bits are `prefix`. */
export interface Place {
  readonly shards: number;
  readonly shard: number;
  readonly depth: number;
  readonly prefix: number;
}

export interface Layout {
  readonly shards: number;
  readonly depth: number;
}

/** Where a place begins, from 0 to 1. Used to stagger work, so that segments do not all do it at once. */
export function startOf(place: Place): number {
  return (place.shard + place.prefix / (1 << place.depth)) / place.shards;
}

export function halfOf(place: Place, half: number): Place {
  return { shards: place.shards, shard: place.shard, depth: place.depth + 1, prefix: place.prefix * 2 + half };
}

/** Which half of `place` a digest falls in. */
export function halfFor(place: Place, hi: number): number {
  return (hi >>> (31 - place.depth)) & 1;
}

/** The size at which a growing segment splits: from `base` to twice that, so splits spread over a doubling. */
export function splitSize(place: Place, base: number): number {
  return place.depth < MAX_DEPTH ? Math.round(base * 2 ** startOf(place)) : Number.POSITIVE_INFINITY;
}

export function defaultShards(size: number, segmentSize: number): number {
  return Math.max(1, Math.min(MAX_DEFAULT_SHARDS, 2 ** Math.ceil(Math.log2(size / segmentSize))));
}

/** Halves each shard until its segments hold `segmentSize` or less. */
export function layoutFor(shards: number, size: number, segmentSize: number): Layout {
  const wanted = Math.ceil(Math.log2(size / shards / segmentSize));
  return { shards, depth: Math.max(0, Math.min(wanted, Math.floor(Math.log2(MAX_INITIAL_SEGMENTS / shards)))) };
}

export function segmentCount(layout: Layout): number {
  return layout.shards * (1 << layout.depth);
}

/** A segment's part of `total` units, such that the parts add up exactly. */
export function shareOf(place: Place, total: number): number {
  const count = segmentCount(place);
  const index = place.shard * (1 << place.depth) + place.prefix;
  return (Math.floor(total / count) + (index < total % count ? 1 : 0)) | 0;
}

/**
 * The unit of work: small enough to rebuild, clear, decay or save without a pause that anyone notices.
 * Its state depends only on the operations that reached it and on the filter's head, never on other segments.
 */
export abstract class Segment {
  /** After a load: the journal position at which it was saved. Earlier records are already in it. */
  savedAt = 0;

  constructor(readonly place: Place) {}

  /** Frees its blocks. It must not be used again. */
  abstract free(): void;

  abstract get bytes(): number;
  abstract save(out: StateWriter): void;
  abstract load(input: StateReader): void;
}

/**
 * Finds the segment of a digest: an extendible-hashing directory for each shard, in one array. A large filter starts with
 * thousands of segments, which would take too long to make in one step, so each is made when it is first needed.
 */
export class SegmentMap<S extends { readonly place: Place; readonly savedAt?: number }> {
  /** Every segment. Those of the first layout come first, in order, and are null until they are made. */
  private readonly list: (S | null)[];
  private readonly shards: number;
  private directory: (S | null)[];
  private depth: number;
  private unmade: number;
  /** Set while there is just one segment. With many small filters, each step to it would be a cache miss. */
  private only: S | null = null;

  constructor(
    private readonly layout: Layout,
    private readonly create: (place: Place) => S,
  ) {
    this.shards = layout.shards;
    this.depth = layout.depth;
    this.unmade = segmentCount(layout);
    this.list = new Array(this.unmade).fill(null);
    this.directory = this.list.slice();
  }

  get size(): number {
    return this.list.length;
  }

  /** Every segment, in no particular order. This makes those that are not made yet. */
  get all(): readonly S[] {
    for (let index = 0; this.unmade > 0; index++) this.nth(index);
    return this.list as S[];
  }

  /** Whether the directory is so much larger than the list that its memory, which is not charged for, would matter. */
  get isLopsided(): boolean {
    return this.directory.length > 4096 + 64 * this.list.length;
  }

  nth(index: number): S {
    return this.list[index] ?? this.make(index);
  }

  at(lo: number, hi: number): S {
    return this.only ?? this.entry(this.indexAt(lo, hi));
  }

  /** The segment in which `place` begins. */
  covering(place: Place): S {
    return this.entry(this.indexOf(place));
  }

  /** The size of the directory. An index from `indexAt` means the same digests for as long as this stays the same. */
  get indexes(): number {
    return this.directory.length;
  }

  indexAt(lo: number, hi: number): number {
    const { shards, depth } = this;
    // A division is slow, and most filters have one shard.
    const shard = shards === 1 ? 0 : (lo & 0x7fffffff) % shards;
    // Two shifts, because a shift by 32 does nothing.
    return (shard << depth) | ((hi >>> 1) >>> (31 - depth));
  }

  /** Puts two halves in the place of `whole`. */
  split(whole: S, halves: readonly S[]): void {
    if (whole.place.depth === this.depth) {
      const doubled: (S | null)[] = [];
      for (const segment of this.directory) doubled.push(segment, segment);
      this.directory = doubled;
      this.depth++;
    }
    for (const half of halves) this.enter(half);
    this.list[this.list.indexOf(whole)] = halves[0];
    this.list.push(halves[1]);
  }

  /** Puts a segment in the place of `old`, which has the same place. */
  replace(old: S, segment: S): void {
    this.list[this.list.indexOf(old)] = segment;
    this.enter(segment);
  }

  /** Walks the digest space in order. Segments may split between steps; each digest is still covered once. */
  *inOrder(): Generator<S> {
    for (let shard = 0; shard < this.shards; shard++) {
      for (let prefix = 0; prefix < 1 << MAX_DEPTH; ) {
        const segment = this.entry((shard << this.depth) | (prefix >>> (MAX_DEPTH - this.depth)));
        prefix += 1 << (MAX_DEPTH - segment.place.depth);
        yield segment;
      }
    }
  }

  /** Splits empty segments until one has exactly `place`, and gives it. */
  carve(place: Place): S {
    for (;;) {
      const segment = this.covering(place);
      if (segment.savedAt || segment.place.depth > place.depth) throw new StateError('two segments overlap');
      if (segment.place.depth === place.depth) return segment;
      this.split(segment, [this.create(halfOf(segment.place, 0)), this.create(halfOf(segment.place, 1))]);
    }
  }

  /** Forgets every segment, so that to look for one throws. Gives them, with null for each that was never made. */
  takeAll(): (S | null)[] {
    this.unmade = 0;
    this.directory = [];
    this.only = null;
    return this.list.splice(0);
  }

  sum(measure: (segment: S) => number): number {
    let total = 0;
    for (const segment of this.all) total += measure(segment);
    return total;
  }

  /** As `sum`, for segments that never split, but estimated as `mean` is. */
  estimateSum(measure: (segment: S) => number): number {
    return this.size > MAX_SAMPLED_SEGMENTS ? this.mean(measure) * this.size : this.sum(measure);
  }

  /**
   * The mean of `measure` over the digest space. The hash fills that evenly, so in a large filter an even sample stands for
   * all of it, and the work has a bound.
   */
  mean(measure: (segment: S) => number): number {
    if (this.size <= MAX_SAMPLED_SEGMENTS) return this.sum((segment) => measure(segment) / segmentCount(segment.place));
    let total = 0;
    for (let sample = 0; sample < MAX_SAMPLED_SEGMENTS; sample++)
      total += measure(this.entry(Math.floor((sample * this.directory.length) / MAX_SAMPLED_SEGMENTS)));
    return total / MAX_SAMPLED_SEGMENTS;
  }

  private entry(index: number): S {
    return this.directory[index] ?? this.make(index >> (this.depth - this.layout.depth));
  }

  private make(index: number): S {
    assert(this.list[index] === null, 'a filter must not be used after it is freed');
    const { shards, depth } = this.layout;
    const segment = this.create({ shards, shard: index >> depth, depth, prefix: index & ((1 << depth) - 1) });
    this.list[index] = segment;
    this.unmade--;
    this.enter(segment);
    return segment;
  }

  private enter(segment: S): void {
    const first = this.indexOf(segment.place);
    this.only = this.directory.length === 1 ? segment : null;
    this.directory.fill(segment, first, first + (1 << (this.depth - segment.place.depth)));
  }

  private indexOf(place: Place): number {
    return (place.shard << this.depth) | Math.floor(place.prefix * 2 ** (this.depth - place.depth));
  }
}
