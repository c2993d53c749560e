import { ARRAY_OVERHEAD, SEGMENT_OVERHEAD } from '../memory/budget.js';
import { type Holder, makeResident, type Slabs, zero } from '../memory/slabs.js';
import { countBits } from './bits.js';
import { type Place, Segment, shareOf } from './segments.js';
import type { StateReader, StateWriter } from './state.js';

/** A queue of bit arrays: each step drops the first and adds an empty one. DBF's generations and HOT's stages. */
export class PlaneSegment extends Segment implements Holder {
  /** Null until first written, so that creating a large filter is instant. The account is charged from the start. */
  readonly planes: (Int32Array | null)[];
  readonly setBits: number[];
  readonly words: number;
  private steps = 0;

  constructor(
    place: Place,
    filterBits: number,
    planes: number,
    private readonly slabs: Slabs,
  ) {
    super(place);
    this.words = shareOf(place, Math.ceil(filterBits / 32));
    this.planes = new Array(planes).fill(null);
    this.setBits = new Array(planes).fill(0);
  }

  get bytes(): number {
    return SEGMENT_OVERHEAD + this.planes.length * (ARRAY_OVERHEAD + this.words * 4);
  }

  writable(index: number): Int32Array {
    this.planes[index] ??= this.slabs.allocateWords(this.words, this);
    return this.planes[index];
  }

  /** Makes a plane resident. Says whether it was not. */
  prepare(index: number): boolean {
    if (this.planes[index] !== null) return false;
    makeResident(this.writable(index));
    return true;
  }

  relocate(): void {
    this.planes.forEach((plane, index) => {
      this.planes[index] = plane && this.slabs.movedWords(plane);
    });
  }

  free(): void {
    for (const plane of this.planes) if (plane) this.slabs.free(plane);
    this.planes.fill(null);
  }

  /** Says whether it was behind. */
  advanceTo(steps: number): boolean {
    if (steps <= this.steps) return false;
    for (let due = Math.min(steps - this.steps, this.planes.length); due > 0; due--) {
      const dropped = this.planes.shift() ?? null;
      // A plane in use is cleared for reuse; one that stayed empty is let go.
      const reused = dropped !== null && this.setBits[0] > 0;
      if (reused) zero(dropped);
      else if (dropped) this.slabs.free(dropped);
      this.planes.push(reused ? dropped : null);
      this.setBits.shift();
      this.setBits.push(0);
    }
    this.steps = steps;
    return true;
  }

  save(out: StateWriter): void {
    out.put(this.steps);
    this.planes.forEach((plane, index) => {
      out.putArray(this.setBits[index] > 0 ? plane : null);
    });
  }

  load(input: StateReader): void {
    this.steps = input.integer();
    for (let index = 0; index < this.planes.length; index++) {
      const plane = input.words(this.words, this.slabs, this);
      this.planes[index] = plane;
      this.setBits[index] = plane ? countBits(plane) : 0;
    }
  }
}
