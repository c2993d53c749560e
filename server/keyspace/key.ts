import { sameBytes } from '../../protocol/bytes.js';
import { slotOf } from '../../protocol/slots.js';
import { bytesIn, viewOfKey } from '../kernel/siphash.js';
import { NO_VIEW } from '../memory/slabs.js';
import type { Entry } from './entry.js';

const UNKNOWN = -1;

/**
 * The name of a key where it lies, with whatever has been worked out about it. Each fact says what it was worked out for, so
 * one that has gone out of date is simply not used. That is what lets a pipeline look ahead.
 */
export class Key {
  view: DataView = NO_VIEW;
  start = 0;
  end = 0;
  /** The filter that had the name, or null if none had, when the keyspace's names were at `version` and its ids at `nextId`. */
  entry: Entry | null = null;
  version = UNKNOWN;
  nextId = 0;
  /** The name's digest in a table of string keys, and the serial number of that table. */
  lo = 0;
  hi = 0;
  hashedFor = UNKNOWN;
  private knownSlot = UNKNOWN;

  /** `name` has one character for each byte. */
  static of(name: string): Key {
    return new Key().assign(viewOfKey(name), 0, name.length);
  }

  assign(view: DataView, start: number, end: number): this {
    this.view = view;
    this.start = start;
    this.end = end;
    this.entry = null;
    this.version = this.hashedFor = this.knownSlot = UNKNOWN;
    return this;
  }

  /** Its hash slot in a cluster. */
  get slot(): number {
    if (this.knownSlot === UNKNOWN) this.knownSlot = slotOf(this.view, this.start, this.end);
    return this.knownSlot;
  }

  /** A view of the name. */
  get bytes(): Uint8Array {
    return bytesIn(this.view, this.start, this.end);
  }

  /** Whether its name is also the one from `start` to `end` of its view. */
  isAlsoAt(start: number, end: number): boolean {
    return end - start === this.end - this.start && sameBytes(this.view, this.start, this.view, start, end - start);
  }

  setDigest(table: number, lo: number, hi: number): void {
    this.hashedFor = table;
    this.lo = lo;
    this.hi = hi;
  }
}
