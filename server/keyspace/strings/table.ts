import { SLOT_COUNT } from '../../../protocol/slots.js';
import { NEW, OUT_OF_MEMORY, SEEN } from '../../filters/core/answers.js';
import { SipHash } from '../../kernel/siphash.js';
import { FILTER_OVERHEAD, MemoryAccount, type MemoryBudget } from '../../memory/budget.js';
import { EntryLayout, type LayoutOptions, MIN_CAPACITY, PAYLOAD, STAMP, TIME_LOW } from '../../tables/exact/layout.js';
import { ABSENT, type ExactSegment } from '../../tables/exact/segment.js';
import { ExactTable } from '../../tables/exact/table.js';
import type { Key } from '../key.js';
import { cutDeadline, deadlineIn, MISSING, NEVER, SLOT_BITS, slotIn } from './entries.js';
import { RunBuilder, type StringRun } from './runs.js';
import type { Value } from './value.js';
import { NO_ROOM, NO_VALUE, ValueStore } from './value-store.js';

/** An entry's time is the deadline, its tag is the hash slot, and its payload is the value's handle. It takes 23 to 27 bytes. */
const LAYOUT: LayoutOptions = {
  payloadWords: 1,
  tagBits: SLOT_BITS,
  tagIsKey: true,
  isScattered: true,
  growth: 1.15,
  indexLoad: 0.72,
  splitEntries: 1700,
};

const ENTRY_WORDS = PAYLOAD + LAYOUT.payloadWords;

/**
 * The string keys whose names were hashed under one secret key. Every record sets, deletes or retimes one entry, whatever it held, so
 * repeating the records in order gives the same table from any later state. A snapshot therefore needs no journal position for it.
 */
export class StringTable {
  static readonly INITIAL_BYTES = FILTER_OVERHEAD + new EntryLayout(LAYOUT).segmentBytes(MIN_CAPACITY);

  private static made = 0;
  /** No two tables have the same. */
  readonly serial = ++StringTable.made;
  readonly hasher: SipHash;
  readonly entries: ExactTable;
  readonly memory: MemoryAccount;
  readonly values: ValueStore;
  /** The handle of the value that `get` last found. */
  private found = NO_VALUE;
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
    this.values = new ValueStore(this.memory);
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

  prefetchEntry(lo: number, hi: number, slot: number): void {
    this.entries.segmentOf(lo, hi, slot).prefetchEntry(lo, hi, slot);
  }

  /** Gives the entry's deadline, which may have passed, or MISSING. */
  get(lo: number, hi: number, slot: number): number {
    const segment = this.entries.segmentOf(lo, hi, slot);
    const at = segment.find(lo, hi, slot);
    if (at === ABSENT) return MISSING;
    this.found = segment.words[at + PAYLOAD];
    return segment.timeAt(at);
  }

  /** The value of the entry that `get` has just found, or null if format 2 stored it. It is good until the table is next used. */
  get foundValue(): Value | null {
    return this.values.read(this.found);
  }

  /** The memory of that entry, and of its value unless that is shared. */
  get foundBytes(): number {
    return ENTRY_WORDS * 4 + this.values.ownBytes(this.found);
  }

  /**
   * Sets an entry, and gives NEW. With `keepsLive`, it gives SEEN for one that has not expired. It gives OUT_OF_MEMORY, with no
   * live key changed, if the budget does not allow it. The value must not lie in this table.
   */
  put(
    lo: number,
    hi: number,
    slot: number,
    deadline: number,
    value: Value | null,
    now: number,
    keepsLive = false,
  ): number {
    const { entries } = this;
    const home = entries.segmentOf(lo, hi, slot);
    let at = home.find(lo, hi, slot);
    if (keepsLive && at !== ABSENT && home.timeAt(at) > now) return SEEN;
    const segment = at !== ABSENT || home.room > 0 ? home : entries.makeRoom(lo, hi, slot, now);
    if (segment === null) return OUT_OF_MEMORY;
    const handle = this.values.store(value, at === ABSENT ? NO_VALUE : segment.words[at + PAYLOAD]);
    if (handle === NO_ROOM) return OUT_OF_MEMORY;
    // Until a value holds memory, a segment that has all expired can be dropped unread.
    if (ValueStore.holdsMemory(handle)) entries.onDrop = this.releaseValue;
    if (at === ABSENT) {
      at = entries.append(segment, lo, hi, slot, cutDeadline(deadline));
      this.firstSlot = Math.min(this.firstSlot, slot);
      this.lastSlot = Math.max(this.lastSlot, slot);
      if (deadline === NEVER) this.permanent++;
    } else {
      this.retimeAt(segment, at, deadline);
    }
    segment.words[at + PAYLOAD] = handle;
    return NEW;
  }

  /** Changes an entry's deadline if it is there, or with MISSING deletes it. It needs no memory. */
  retime(lo: number, hi: number, slot: number, deadline: number): void {
    const segment = this.entries.segmentOf(lo, hi, slot);
    const at = segment.find(lo, hi, slot);
    if (at !== ABSENT) this.retimeAt(segment, at, deadline);
  }

  hasLiveKey(now: number): boolean {
    return this.entries.segments.all.some((segment) => {
      let isLive = false;
      if (segment.latest > now)
        segment.walk((at) => {
          isLive = segment.timeAt(at) > now;
          return !isLive;
        });
      return isLive;
    });
  }

  /** Drops a segment's expired string keys, and gives back the room that it can spare. Gives the string keys visited. */
  sweepSegment(index: number, now: number): number {
    const segment = this.entries.segments.nth(index);
    const { count } = segment;
    return this.entries.sweep(segment, now) ? count : 0;
  }

  /** Gives the live entries, in one or more runs for each segment. The runs end if the table is closed. */
  *save(time: { readonly now: number }): Generator<StringRun> {
    const run = new RunBuilder(this.secret);
    for (const words of this.entries.save(time)) {
      let isCurrent = true;
      for (let at = 0; at < words.length; at += ENTRY_WORDS) {
        if (this.isClosed) return;
        const slot = slotIn(words[at + STAMP]);
        // The table may have changed since the last run, and then the handle in `words` names another key's value.
        this.found = words[at + PAYLOAD];
        const deadline = isCurrent
          ? deadlineIn(words[at + TIME_LOW], words[at + STAMP])
          : this.get(words[at], words[at + 1], slot);
        if (deadline !== MISSING) run.add(words[at], words[at + 1], slot, deadline, this.foundValue);
        if (!run.isFull) continue;
        yield run.take();
        isCurrent = false;
      }
      if (!run.isEmpty) yield run.take();
    }
  }

  /** Leaves the budget, and frees the values. `freeNextSegment` then gives the entries' blocks back. */
  close(): void {
    this.isClosed = true;
    this.values.close();
  }

  /** Gives false once none is left. */
  freeNextSegment(): boolean {
    if (this.segmentsFreed === this.segmentCount) return false;
    this.entries.segments.nth(this.segmentsFreed++).free();
    return true;
  }

  private retimeAt(segment: ExactSegment, at: number, deadline: number): void {
    this.permanent += Number(deadline === NEVER) - Number(segment.timeAt(at) === NEVER);
    if (deadline === MISSING) this.entries.remove(segment, at);
    else this.entries.setTime(segment, at, cutDeadline(deadline));
  }

  private readonly releaseValue = (segment: ExactSegment, at: number): void =>
    this.values.release(segment.words[at + PAYLOAD]);
}
