import { SLOT_COUNT } from '../../../protocol/slots.js';
import { NEW, OUT_OF_MEMORY, SEEN } from '../../filters/core/answers.js';
import { SipHash } from '../../kernel/siphash.js';
import { FILTER_OVERHEAD, MemoryAccount, type MemoryBudget } from '../../memory/budget.js';
import { EntryLayout, type LayoutOptions, MIN_CAPACITY } from '../../tables/exact/layout.js';
import { ABSENT } from '../../tables/exact/segment.js';
import { ExactTable } from '../../tables/exact/table.js';
import type { Key } from '../key.js';
import { cutDeadline, MISSING, NEVER, SLOT_BITS } from './entries.js';

/** An entry's time is the deadline, and its tag is the hash slot. A string key takes 19 to 23 bytes. */
const LAYOUT: LayoutOptions = {
  payloadWords: 0,
  tagBits: SLOT_BITS,
  tagIsKey: true,
  isScattered: true,
  growth: 1.15,
  indexLoad: 0.72,
  splitEntries: 1700,
};

/**
 * The string keys whose names were hashed under one secret key. Every change sets or deletes one whole entry, so repeating
 * the changes in order gives the same table from any later state. A snapshot therefore needs no journal position for it.
 */
export class StringTable {
  static readonly INITIAL_BYTES = FILTER_OVERHEAD + new EntryLayout(LAYOUT).segmentBytes(MIN_CAPACITY);

  private static made = 0;
  /** No two tables have the same. */
  readonly serial = ++StringTable.made;
  readonly hasher: SipHash;
  readonly entries: ExactTable;
  readonly memory: MemoryAccount;
  /** The string keys that have no deadline. */
  permanent = 0;
  isClosed = false;
  /** It holds no string key of a hash slot outside these. */
  private firstSlot = SLOT_COUNT;
  private lastSlot = -1;
  private segmentsFreed = 0;

  constructor(
    readonly secret: Buffer,
    budget: MemoryBudget,
  ) {
    this.hasher = new SipHash(secret);
    this.memory = new MemoryAccount(budget);
    this.memory.charge(FILTER_OVERHEAD);
    this.entries = new ExactTable(new EntryLayout(LAYOUT), this.memory);
  }

  get segmentCount(): number {
    return this.entries.segments.size;
  }

  mayHold(slot: number): boolean {
    return slot >= this.firstSlot && slot <= this.lastSlot;
  }

  /** Gives `key` its digest in this table, unless it has that already. */
  hash(key: Key): void {
    if (key.hashedFor === this.serial) return;
    this.hasher.hash(key.view, key.start, key.end);
    key.setDigest(this.serial, this.hasher.lo, this.hasher.hi);
  }

  prefetch(lo: number, hi: number, slot: number): void {
    this.entries.segmentOf(lo, hi, slot).prefetch(lo, hi, slot);
  }

  /** Gives the entry's deadline, which may have passed, or MISSING. */
  get(lo: number, hi: number, slot: number): number {
    const segment = this.entries.segmentOf(lo, hi, slot);
    const at = segment.find(lo, hi, slot);
    return at === ABSENT ? MISSING : segment.timeAt(at);
  }

  /**
   * Sets an entry, or with MISSING deletes it, and gives NEW. With `keepsLive`, it gives SEEN for one that has not expired.
   * It gives OUT_OF_MEMORY, with no live string key changed, if the budget does not allow it.
   */
  put(lo: number, hi: number, slot: number, deadline: number, now: number, keepsLive = false): number {
    const { entries } = this;
    const segment = entries.segmentOf(lo, hi, slot);
    const at = segment.find(lo, hi, slot);
    if (at !== ABSENT) {
      const before = segment.timeAt(at);
      if (keepsLive && before > now) return SEEN;
      if (before === NEVER) this.permanent--;
      if (deadline === MISSING) entries.remove(segment, at);
      else entries.setTime(segment, at, cutDeadline(deadline));
    } else if (deadline !== MISSING) {
      const target = segment.room > 0 ? segment : entries.makeRoom(lo, hi, slot, now);
      if (target === null) return OUT_OF_MEMORY;
      entries.append(target, lo, hi, slot, cutDeadline(deadline));
      this.firstSlot = Math.min(this.firstSlot, slot);
      this.lastSlot = Math.max(this.lastSlot, slot);
    }
    if (deadline === NEVER) this.permanent++;
    return NEW;
  }

  /** Drops a segment's expired string keys, and gives back the room that it can spare. Gives the string keys visited. */
  sweepSegment(index: number, now: number): number {
    const segment = this.entries.segments.nth(index);
    const { count } = segment;
    return this.entries.sweep(segment, now) ? count : 0;
  }

  /** Gives the live entries, a run for each segment. The runs end if the table is closed. */
  *save(time: { readonly now: number }): Generator<Buffer> {
    for (const run of this.entries.save(time)) {
      if (this.isClosed) return;
      yield Buffer.from(run.buffer, 0, run.byteLength);
    }
  }

  /** Leaves the budget. `freeNextSegment` then gives the blocks back. */
  close(): void {
    this.isClosed = true;
    this.memory.close();
  }

  /** Gives false once none is left. */
  freeNextSegment(): boolean {
    if (this.segmentsFreed === this.segmentCount) return false;
    this.entries.segments.nth(this.segmentsFreed++).free();
    return true;
  }
}
