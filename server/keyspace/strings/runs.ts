/** Snapshots and backups hold string keys in runs: so many entries, and then their values in the same order. */
import { MAX_VALUE_BYTES } from '../../../protocol/limits.js';
import { viewOf } from '../../kernel/siphash.js';
import { TIME_LOW } from '../../tables/exact/layout.js';
import { deadlineIn, ENTRY_BYTES, slotIn, TAG, writeEntry } from './entries.js';
import { Value } from './value.js';

/** A run has at most this many entries, so that none takes long to load. */
const MAX_ENTRIES = 8192;
/** A run ends with the value that takes it past this. */
const VALUE_BYTES_A_RUN = 128 * 1024;
const LENGTH_BYTES = 4;
const NO_LENGTH = -1;

/** Format 2 kept no values, so its runs have this. */
export const NO_VALUES = Buffer.alloc(0);

export interface StringRun {
  readonly secret: Buffer;
  readonly entries: Buffer;
  /** For each entry, a length of 32 bits and then the bytes. A key with no value has a length of -1. */
  readonly values: Buffer;
}

/** The value is good until the visitor returns. */
export type EntryVisitor = (lo: number, hi: number, slot: number, deadline: number, value: Value | null) => void;

/** Throws at the first flaw, when it has visited the entries before that. */
export function forEachEntry({ entries, values }: StringRun, visit: EntryVisitor): void {
  const flaw = (): Error => new Error('a run of string keys has an impossible length');
  if (entries.length % ENTRY_BYTES !== 0 || entries.length > MAX_ENTRIES * ENTRY_BYTES) throw flaw();
  const view = viewOf(values);
  const value = new Value();
  let end = 0;
  for (let at = 0; at < entries.length; at += ENTRY_BYTES) {
    let length = NO_LENGTH;
    if (values.length > 0) {
      if (end + LENGTH_BYTES > values.length) throw flaw();
      length = view.getInt32(end, true);
      value.assign(view, end + LENGTH_BYTES, length);
      end = value.start + Math.max(0, length);
      if (length < NO_LENGTH || length > MAX_VALUE_BYTES || end > values.length) throw flaw();
    }
    const tag = entries.readInt32LE(at + TAG * 4);
    const deadline = deadlineIn(entries.readInt32LE(at + TIME_LOW * 4), tag);
    visit(entries.readInt32LE(at), entries.readInt32LE(at + 4), slotIn(tag), deadline, length < 0 ? null : value);
  }
  if (end < values.length) throw flaw();
}

class GrowingBytes {
  private bytes = Buffer.allocUnsafe(32);
  view = viewOf(this.bytes);
  length = 0;

  /** Gives the offset of so many more bytes. It may replace `view`. */
  extend(count: number): number {
    const at = this.length;
    this.length += count;
    if (this.length <= this.bytes.length) return at;
    const larger = Buffer.allocUnsafe(at + this.length);
    this.bytes.copy(larger, 0, 0, at);
    this.bytes = larger;
    this.view = viewOf(larger);
    return at;
  }

  take(): Buffer {
    const { length } = this;
    this.length = 0;
    return this.bytes.subarray(0, length);
  }
}

export class RunBuilder {
  private readonly entries = new GrowingBytes();
  private readonly values = new GrowingBytes();

  constructor(private readonly secret: Buffer) {}

  get isEmpty(): boolean {
    return this.entries.length === 0;
  }

  get isFull(): boolean {
    return this.values.length >= VALUE_BYTES_A_RUN;
  }

  add(lo: number, hi: number, slot: number, deadline: number, value: Value | null): void {
    const { entries, values } = this;
    const entryAt = entries.extend(ENTRY_BYTES);
    writeEntry(entries.view, entryAt, lo, hi, slot, deadline);
    const valueAt = values.extend(LENGTH_BYTES + (value?.length ?? 0));
    values.view.setInt32(valueAt, value?.length ?? NO_LENGTH, true);
    value?.copyTo(values.view, valueAt + LENGTH_BYTES);
  }

  /** Ends the run, which is good until another entry is added. */
  take(): StringRun {
    return { secret: this.secret, entries: this.entries.take(), values: this.values.take() };
  }
}
