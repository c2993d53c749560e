/** The names of markers, with their hash slots and digests, one at a time or for a batch. */
import { CRC_TABLES, slotOf } from '../../../protocol/slots.js';
import { hashBatch, showBounds } from '../../filters/core/batch-hashing.js';
import { PREFETCH_BATCH } from '../../filters/core/prefetch.js';
import { viewOfKey } from '../../filters/core/siphash.js';
import { NO_VIEW, NO_WORDS } from '../../filters/core/slabs.js';
import { KERNEL_VIEW, kernel, reserve, reserveWords } from '../../filters/kernel/kernel.js';
import { type MarkerSegment, NO_CELL } from './segment.js';
import type { Digest, MarkerTable } from './table.js';

const digests = reserveWords(PREFETCH_BATCH * 2);
const slots = reserveWords(PREFETCH_BATCH);
const SLOTS = slots.byteOffset;
const TABLES = reserve(CRC_TABLES.byteLength);
new Uint16Array(KERNEL_VIEW.buffer, TABLES).set(CRC_TABLES);

/** A name where it lies in a request, with its hash slot and its digest under the secret key that was last asked for. */
export class MarkerName implements Digest {
  slot = 0;
  lo = 0;
  hi = 0;
  position = 0;
  segment: MarkerSegment | null = null;
  cell = NO_CELL;
  view: DataView = NO_VIEW;
  start = 0;
  end = 0;
  private hashedFor: MarkerTable | null = null;

  /** `key` has one character for each byte. */
  static of(key: string): MarkerName {
    return new MarkerName().assign(viewOfKey(key), 0, key.length);
  }

  assign(view: DataView, start: number, end: number, slot = slotOf(view, start, end)): this {
    this.view = view;
    this.start = start;
    this.end = end;
    this.slot = slot;
    this.hashedFor = null;
    return this;
  }

  hashFor(table: MarkerTable): void {
    if (this.hashedFor === table) return;
    const { hasher } = table;
    hasher.hash(this.view, this.start, this.end);
    this.setDigest(table, hasher.lo, hasher.hi);
  }

  setDigest(table: MarkerTable, lo: number, hi: number): void {
    this.lo = lo;
    this.hi = hi;
    this.hashedFor = table;
    this.segment = null;
  }

  /** Lets go of the request's bytes, which may be large, and of what a prefetch found, which later commands may outdate. */
  release(): void {
    this.view = NO_VIEW;
    this.segment = null;
    this.hashedFor = null;
  }
}

/** Up to PREFETCH_BATCH names that lie in one view. The kernel works out their slots and digests in one call for each kind. */
export class NameBatch {
  readonly names: readonly MarkerName[] = Array.from({ length: PREFETCH_BATCH }, () => new MarkerName());
  count = 0;
  private bounds = NO_WORDS;

  /** `bounds` has the start and the end of each name, and must stay as it is until they have been hashed. */
  assign(view: DataView, bounds: Int32Array, count: number): void {
    this.bounds = bounds;
    this.count = count;
    if (kernel !== null && view === KERNEL_VIEW)
      kernel.slotsOfNames(showBounds(bounds, 0, count), count, TABLES, SLOTS);
    else
      for (let index = 0; index < count; index++) slots[index] = slotOf(view, bounds[index * 2], bounds[index * 2 + 1]);
    for (let index = 0; index < count; index++)
      this.names[index].assign(view, bounds[index * 2], bounds[index * 2 + 1], slots[index]);
  }

  hashFor(table: MarkerTable): void {
    const { names, count } = this;
    hashBatch(table.hasher, names[0].view, this.bounds, 0, count, digests, 0);
    for (let index = 0; index < count; index++)
      names[index].setDigest(table, digests[index * 2], digests[index * 2 + 1]);
  }
}
