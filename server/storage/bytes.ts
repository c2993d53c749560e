/** The stored form of numbers and text. Everything is little-endian. */

import { bytesIn, viewOf } from '../kernel/siphash.js';
import type { State } from '../tables/state.js';

const INITIAL_BYTES = 256;
const MIN_FILLED_BYTES = 256;
/** Up to this many bytes, a loop is quicker than a call into the runtime. */
const MAX_LOOPED_BYTES = 24;
export const MAX_VARINT_BYTES = 8;
/** No state has nearly this many numbers or arrays. */
const MAX_LIST_LENGTH = 4096;

/** Writes a whole number from 0 to 2^53 - 1, seven bits to a byte, and gives its end. It needs room for MAX_VARINT_BYTES. */
export function putVarint(view: DataView, start: number, value: number): number {
  if (value < 2 ** 28) {
    // The ids of many keys have different lengths, so a branch on the length would often be mispredicted.
    const word = value | 0;
    const more = ((127 - word) >>> 31) + ((2 ** 14 - 1 - word) >>> 31) + ((2 ** 21 - 1 - word) >>> 31);
    const spread = (word & 0x7f) | ((word << 1) & 0x7f00) | ((word << 2) & 0x7f0000) | ((word << 3) & 0x7f000000);
    view.setInt32(start, spread | (0x808080 >>> (24 - 8 * more)), true);
    return (start + 1 + more) | 0;
  }
  let at = start;
  let rest = value;
  for (; rest > 0x7fffffff; rest = Math.floor(rest / 128)) view.setUint8(at++, 128 | (rest & 127));
  // Most numbers are small, and integer arithmetic is much quicker.
  let small = rest | 0;
  for (; small >= 128; small >>>= 7) view.setUint8(at++, 128 | (small & 127));
  view.setUint8(at, small);
  return at + 1;
}

/** A buffer that grows as it is written. */
export class ByteWriter {
  bytes: Buffer;
  view: DataView;
  length = 0;

  constructor(capacity = INITIAL_BYTES) {
    this.bytes = Buffer.allocUnsafeSlow(capacity);
    this.view = new DataView(this.bytes.buffer);
  }

  get written(): Buffer {
    return this.bytes.subarray(0, this.length);
  }

  /** Reserves `count` more bytes and gives their offset. It may replace `bytes` and `view`. */
  take(count: number): number {
    const at = this.length;
    if (at + count > this.bytes.length) this.resize(at * 2 + count);
    this.length = at + count;
    return at;
  }

  byte(value: number): void {
    const at = this.take(1);
    this.bytes[at] = value;
  }

  varint(value: number): void {
    const at = this.take(MAX_VARINT_BYTES);
    this.length = putVarint(this.view, at, value);
  }

  double(value: number): void {
    const at = this.take(8);
    this.view.setFloat64(at, value, true);
  }

  raw(bytes: Uint8Array): void {
    const at = this.take(bytes.length);
    const { bytes: target } = this;
    const { length } = bytes;
    if (length <= MAX_LOOPED_BYTES) for (let byte = 0; byte < length; byte++) target[at + byte] = bytes[byte];
    // From shared memory, as a filter's is, `set` would copy a byte at a time.
    else if (length >= MIN_FILLED_BYTES) target.fill(bytes, at, at + length);
    else target.set(bytes, at);
  }

  blob(bytes: Uint8Array): void {
    this.varint(bytes.length);
    this.raw(bytes);
  }

  /** One byte for each character. */
  text(text: string): void {
    this.blob(Buffer.from(text, 'latin1'));
  }

  state({ numbers, arrays }: State): void {
    this.varint(numbers.length);
    for (const number of numbers) this.varint(number);
    this.varint(arrays.length);
    for (const array of arrays) this.blob(array);
  }

  /** Drops the bytes, and any room far beyond what was in use. */
  clear(): void {
    const used = this.length;
    this.length = 0;
    if (this.bytes.length > 65_536 + used * 16) this.resize(INITIAL_BYTES + used * 2);
  }

  private resize(capacity: number): void {
    const bytes = Buffer.allocUnsafeSlow(capacity);
    this.bytes.copy(bytes, 0, 0, this.length);
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer);
  }
}

/** Reads what a ByteWriter wrote, and throws if the bytes run out. */
export class ByteReader {
  at = 0;
  private madeView: DataView | null = null;

  constructor(private readonly bytes: Buffer) {}

  /** A view of all the input. */
  get view(): DataView {
    this.madeView ??= viewOf(this.bytes);
    return this.madeView;
  }

  get done(): boolean {
    return this.at === this.bytes.length;
  }

  byte(): number {
    return this.bytes[this.take(1)];
  }

  int32(): number {
    const { bytes } = this;
    const at = this.take(4);
    return bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24);
  }

  varint(): number {
    let value = 0;
    for (let index = 0, weight = 1; index < MAX_VARINT_BYTES; index++, weight *= 128) {
      const byte = this.byte();
      value += (byte & 127) * weight;
      if (byte < 128 && Number.isSafeInteger(value)) return value;
    }
    throw new Error('a number is too large');
  }

  double(): number {
    const value = this.bytes.readDoubleLE(this.take(8));
    if (Number.isNaN(value)) throw new Error('a number is not a number');
    return value;
  }

  /** The result shares memory with the input. */
  blob(): Buffer {
    return this.bytes.subarray(this.take(this.varint()), this.at);
  }

  /** As `blob`, but quicker, for a caller that needs no Buffer. */
  plainBlob(): Uint8Array {
    return bytesIn(this.view, this.take(this.varint()), this.at);
  }

  /** Passes over these bytes if they come next, and says whether they did. */
  skipIfNext(expected: Uint8Array): boolean {
    const { bytes, at } = this;
    const end = at + expected.length;
    if (end > bytes.length || bytes.compare(expected, 0, expected.length, at, end) !== 0) return false;
    this.at = end;
    return true;
  }

  text(): string {
    return this.blob().toString('latin1');
  }

  /** Its arrays share memory with the input. */
  state(): State {
    return { numbers: this.list(() => this.varint()), arrays: this.list(() => this.blob()) };
  }

  list<T>(readOne: () => T): T[] {
    const items: T[] = [];
    const count = this.varint();
    if (count > MAX_LIST_LENGTH) throw new Error('a list is too long');
    while (items.length < count) items.push(readOne());
    return items;
  }

  /** Passes over so many bytes, and gives their offset. */
  take(count: number): number {
    const { at } = this;
    if (at + count > this.bytes.length) throw new Error('a record is cut short');
    this.at = at + count;
    return at;
  }
}
