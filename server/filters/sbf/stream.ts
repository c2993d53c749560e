/**
 * SBF, stream mode: the stable Bloom filter of Deng and Rafiei (SIGMOD 2006). Each add wears down random cells, so
 * the false-positive rate settles at a bound however long the stream is. In return it misses real repeats.
 */

import type { InfoFields } from '../../../protocol/families/descriptor.js';
import { SipHash } from '../../kernel/siphash.js';
import { ARRAY_OVERHEAD, SEGMENT_OVERHEAD } from '../../memory/budget.js';
import { type Holder, makeResident, type Slabs } from '../../memory/slabs.js';
import { GOLDEN, mix, pick, probe, scaleFor } from '../../tables/bits.js';
import { type Layout, type Place, Segment, shareOf } from '../../tables/segments.js';
import type { StateReader, StateWriter } from '../../tables/state.js';
import { NEW, SEEN } from '../core/answers.js';
import { type Origin, type Plan, SegmentedFilter } from '../core/filter.js';
import { seedFor } from '../core/hasher.js';

export interface StreamShape {
  readonly cells: number;
  readonly cellBits: number;
  readonly hashes: number;
  readonly decrements: number;
}

/** The share of zero cells at which the filter settles. */
export function stablePoint({ cells, cellBits, hashes, decrements }: StreamShape): number {
  return (1 + 1 / (decrements * (1 / hashes - 1 / cells))) ** -(2 ** cellBits - 1);
}

class CellSegment extends Segment implements Holder {
  nonZero = 0;
  private view: DataView | null = null;
  /** False while the cells are only prepared, and so are not saved. */
  private written = false;
  private readonly cells: number;
  private readonly max: number;

  constructor(
    place: Place,
    private readonly shape: StreamShape,
    private random: number,
    private readonly slabs: Slabs,
  ) {
    super(place);
    this.cells = shareOf(place, shape.cells);
    this.max = (1 << shape.cellBits) - 1;
  }

  get bytes(): number {
    return SEGMENT_OVERHEAD + ARRAY_OVERHEAD + this.byteLength;
  }

  has(lo: number, hi: number): boolean {
    const { view } = this;
    if (!view) return false;
    const scale = scaleFor(this.cells);
    for (let n = 0; n < this.shape.hashes; n++) if (this.read(view, probe(lo, hi, n, scale)) === 0) return false;
    return true;
  }

  add(lo: number, hi: number): void {
    this.view ??= this.slabs.allocate(this.byteLength, this);
    this.written = true;
    const { view, max } = this;
    const scale = scaleFor(this.cells);
    for (let n = 0; n < this.shape.decrements; n++) {
      this.random = (this.random + GOLDEN) | 0;
      const cell = pick(mix(this.random), scale);
      const value = this.read(view, cell);
      if (value > 0) this.change(view, cell, -1);
      if (value === 1) this.nonZero--;
    }
    for (let n = 0; n < this.shape.hashes; n++) {
      const cell = probe(lo, hi, n, scale);
      const value = this.read(view, cell);
      this.change(view, cell, max - value);
      if (value === 0) this.nonZero++;
    }
  }

  prepare(): boolean {
    if (this.view !== null) return false;
    this.view = this.slabs.allocate(this.byteLength, this);
    makeResident(this.view);
    return true;
  }

  relocate(): void {
    this.view &&= this.slabs.moved(this.view);
  }

  free(): void {
    if (this.view) this.slabs.free(this.view);
    this.view = null;
  }

  save(out: StateWriter): void {
    out.put(this.random >>> 0, this.nonZero);
    out.putArray(this.written ? this.view : null);
  }

  load(input: StateReader): void {
    this.random = input.integer(0, 2 ** 32 - 1) | 0;
    this.nonZero = input.integer(0, this.cells);
    const saved = input.bytes(this.byteLength);
    this.view = saved && this.slabs.copy(saved, this);
    this.written = saved !== null;
  }

  /** A cell may straddle two bytes, so cells are read 16 bits at a time and there is one byte to spare. */
  private get byteLength(): number {
    return Math.ceil((this.cells * this.shape.cellBits) / 8) + 1;
  }

  private read(view: DataView, cell: number): number {
    const bit = cell * this.shape.cellBits;
    return (view.getUint16(bit >>> 3, true) >>> (bit & 7)) & this.max;
  }

  private change(view: DataView, cell: number, by: number): void {
    const bit = cell * this.shape.cellBits;
    view.setUint16(bit >>> 3, view.getUint16(bit >>> 3, true) + (by << (bit & 7)), true);
  }
}

export class StreamSbf extends SegmentedFilter<CellSegment> {
  constructor(
    plan: Plan,
    origin: Origin,
    layout: Layout,
    private readonly shape: StreamShape,
  ) {
    const seeds = new SipHash(origin.secret);
    super(plan, origin, layout, (place) => new CellSegment(place, shape, seedFor(seeds, place), origin.budget.slabs));
  }

  /** None of its options can be altered. */
  protected takeOptions(): void {}

  add(lo: number, hi: number, now: number): number {
    const segment = this.segments.at(lo, hi);
    const answer = segment.has(lo, hi) ? SEEN : NEW;
    segment.add(lo, hi);
    this.tally(answer, now);
    return answer;
  }

  check(lo: number, hi: number): number {
    return this.segments.at(lo, hi).has(lo, hi) ? 1 : 0;
  }

  prepare(lo: number, hi: number): boolean {
    return this.segments.at(lo, hi).prepare();
  }

  protected catchUp(): void {
    // It has no clock.
  }

  protected estimateError(): number {
    return (this.segments.estimateSum((segment) => segment.nonZero) / this.shape.cells) ** this.shape.hashes;
  }

  protected override details(): InfoFields {
    const { cells, decrements } = this.shape;
    return { cells, decrements, stable_point: stablePoint(this.shape) };
  }
}
