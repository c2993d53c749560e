import { viewOf } from '../../kernel/siphash.js';
import type { MemoryAccount } from '../../memory/budget.js';
import { EntryLayout, MIN_CAPACITY, PAYLOAD } from '../../tables/exact/layout.js';
import { ABSENT, type ExactSegment } from '../../tables/exact/segment.js';
import { ExactTable, NO_CUTOFF } from '../../tables/exact/table.js';
import { type State, StateError, StateReader, StateWriter } from '../../tables/state.js';
import { type Claim, isParked, type Lease } from './leases.js';

/** An entry's time is the deadline, and its payload is the token's digest. Claims come and go quickly, so they get much room. */
const LAYOUT = new EntryLayout({ payloadWords: 2, tagBits: 0, growth: 2, indexLoad: 0.5, splitEntries: 1536 });

/** A stored claim is the item's digest, the token's digest, and the deadline as a double. */
const STORED_BYTES = 24;
const STORED_DEADLINE = 16;

function leaseAt(segment: ExactSegment, at: number): Lease {
  const { words } = segment;
  return { tokenLo: words[at + PAYLOAD], tokenHi: words[at + PAYLOAD + 1], deadline: segment.timeAt(at) };
}

function isParkedAt({ words }: ExactSegment, at: number): boolean {
  return (words[at + PAYLOAD] | words[at + PAYLOAD + 1]) === 0;
}

function claimsIn(segment: ExactSegment): Claim[] {
  const claims: Claim[] = [];
  segment.walk((at) => claims.push({ lo: segment.words[at], hi: segment.words[at + 1], lease: leaseAt(segment, at) }));
  return claims;
}

/**
 * The claims of one filter. Every change sets or deletes one whole entry, so repeating the changes in order gives the same table
 * from any later state. A snapshot therefore needs no journal position for it, and stores entries and no layout.
 */
export class LeaseTable {
  static readonly INITIAL_BYTES = LAYOUT.segmentBytes(MIN_CAPACITY);

  readonly entries: ExactTable;
  /** The parked items among the entries. */
  parked = 0;

  constructor(private readonly memory: MemoryAccount) {
    this.entries = new ExactTable(LAYOUT, memory);
    this.entries.onDrop = (segment, at) => {
      if (isParkedAt(segment, at)) this.parked--;
    };
  }

  /** Gives the item's lease, or null if it has none or that has run out. */
  get(lo: number, hi: number, now: number): Lease | null {
    const segment = this.entries.segmentOf(lo, hi);
    const at = segment.find(lo, hi);
    const lease = at === ABSENT ? null : leaseAt(segment, at);
    return lease !== null && now < lease.deadline ? lease : null;
  }

  /** It goes past the budget if it must. */
  put(lo: number, hi: number, lease: Lease): void {
    const { entries } = this;
    let segment = entries.segmentOf(lo, hi);
    let at = segment.find(lo, hi);
    if (at === ABSENT) {
      if (segment.room === 0) segment = entries.makeRoom(lo, hi, 0, NO_CUTOFF) ?? this.forceRoom(lo, hi);
      at = entries.append(segment, lo, hi, 0, lease.deadline);
    } else {
      if (isParkedAt(segment, at)) this.parked--;
      entries.setTime(segment, at, lease.deadline);
    }
    segment.words[at + PAYLOAD] = lease.tokenLo;
    segment.words[at + PAYLOAD + 1] = lease.tokenHi;
    if (isParked(lease)) this.parked++;
  }

  delete(lo: number, hi: number): void {
    const segment = this.entries.segmentOf(lo, hi);
    const at = segment.find(lo, hi);
    if (at !== ABSENT) this.entries.remove(segment, at);
  }

  list(): Claim[] {
    return this.entries.segments.all.flatMap(claimsIn);
  }

  /** Lengthens or shortens the life of each parked item that has not expired. */
  moveParkedDeadlines(change: number, now: number): void {
    if (this.parked === 0) return;
    for (const segment of this.entries.segments.all)
      segment.walk((at) => {
        const lease = leaseAt(segment, at);
        if (isParked(lease) && lease.deadline > now)
          this.entries.setTime(segment, at, Math.max(1, lease.deadline + change));
      });
  }

  /** Gives the claims a segment at a time. The table may go on working between one and the next. */
  *save(): Generator<State> {
    for (const segment of this.entries.segments.inOrder()) {
      if (segment.count === 0) continue;
      const stored = new DataView(new ArrayBuffer(segment.count * STORED_BYTES));
      claimsIn(segment).forEach(({ lo, hi, lease }, index) => {
        const at = index * STORED_BYTES;
        stored.setInt32(at, lo, true);
        stored.setInt32(at + 4, hi, true);
        stored.setInt32(at + 8, lease.tokenLo, true);
        stored.setInt32(at + 12, lease.tokenHi, true);
        stored.setFloat64(at + STORED_DEADLINE, lease.deadline, true);
      });
      const out = new StateWriter();
      out.put(segment.count);
      out.putArray(stored);
      yield out;
    }
  }

  load(state: State, timeShift = 0): void {
    const input = new StateReader(state);
    const bytes = input.bytes(input.integer(1) * STORED_BYTES);
    input.require(bytes !== null, 'a list of claims has no contents');
    const stored = viewOf(bytes as Uint8Array);
    for (let at = 0; at < stored.byteLength; at += STORED_BYTES) {
      const saved = stored.getFloat64(at + STORED_DEADLINE, true);
      input.require(Number.isSafeInteger(saved) && saved > 0, 'a claim has no deadline');
      const deadline = Math.min(saved + timeShift, Number.MAX_SAFE_INTEGER);
      const lease = { tokenLo: stored.getInt32(at + 8, true), tokenHi: stored.getInt32(at + 12, true), deadline };
      if (deadline > 0) this.put(stored.getInt32(at, true), stored.getInt32(at + 4, true), lease);
    }
  }

  private forceRoom(lo: number, hi: number): ExactSegment {
    const segment = this.memory.budget.waive(() => this.entries.makeRoom(lo, hi, 0, NO_CUTOFF));
    if (segment === null) throw new StateError('the claims are more uneven than any hash makes them');
    return segment;
  }
}
