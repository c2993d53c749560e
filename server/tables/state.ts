import { type Holder, type Slabs, wordsOf } from '../memory/slabs.js';

/** The saved form of a filter's head or of one segment: numbers, then arrays. Storage decides how it is written. */
export interface State {
  numbers: number[];
  /** Views of live memory when saving, so copy them before the filter next changes. Little-endian. */
  arrays: Uint8Array[];
}

export class StateError extends Error {}

export class StateWriter implements State {
  readonly numbers: number[] = [];
  readonly arrays: Uint8Array[] = [];

  put(...values: (number | boolean)[]): void {
    this.numbers.push(...values.map(Number));
  }

  putArray(array: ArrayBufferView | null): void {
    this.arrays.push(array ? new Uint8Array(array.buffer, array.byteOffset, array.byteLength) : new Uint8Array(0));
  }
}

/** Reads a state back, refusing any value that a filter could not have held. */
export class StateReader {
  private nextNumber = 0;
  private nextArray = 0;

  /** `timeShift` is added to each time, for a state that comes from a keyspace with another filter time. */
  constructor(
    private readonly state: State,
    private readonly timeShift = 0,
  ) {}

  /** Whether every number has been read. */
  get done(): boolean {
    return this.nextNumber === this.state.numbers.length;
  }

  integer(min = 0, max = Number.MAX_SAFE_INTEGER): number {
    const value = this.state.numbers[this.nextNumber++];
    this.require(Number.isInteger(value) && value >= min && value <= max, `${value} is not from ${min} to ${max}`);
    // Numbers read from storage are doubles; small integers must not be, or every field they reach slows down.
    return value === (value | 0) ? value | 0 : value;
  }

  time(): number {
    const time = Math.max(0, this.integer() + this.timeShift);
    this.require(Number.isSafeInteger(time), 'a time is too late');
    return time;
  }

  flag(): boolean {
    return this.integer(0, 1) === 1;
  }

  /** The next array, which must have `byteLength` bytes; null if it was saved as null. It is not a copy. */
  bytes(byteLength: number): Uint8Array | null {
    const saved = this.state.arrays[this.nextArray++];
    this.require(saved?.length === 0 || saved?.length === byteLength, `an array should have ${byteLength} bytes`);
    return saved.length === 0 ? null : saved;
  }

  /** A copy of the next array, in a block for `holder`. */
  words(count: number, slabs: Slabs, holder: Holder): Int32Array | null {
    const saved = this.bytes(count * 4);
    return saved && wordsOf(slabs.copy(saved, holder));
  }

  require(condition: boolean, problem: string): void {
    if (!condition) throw new StateError(`impossible filter state: ${problem}`);
  }
}
