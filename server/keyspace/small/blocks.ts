/**
 * Small blocks of bytes, one for each key, packed into pages. A block is found by its slot, which never changes. New
 * blocks go at the end of the last page, and the holes that old ones leave are closed by moving their neighbours out.
 */

import { copyWords } from '../../../protocol/bytes.js';
import type { MemoryAccount } from '../../memory/budget.js';
import { CACHE_LINE_BYTES, Prefetcher } from '../../memory/prefetch.js';

const PAGE_BITS = 18;
export const PAGE_BYTES = 1 << PAGE_BITS;
/** Blocks are aligned to 8 bytes, and an address counts in those, so that 31 bits reach 16 GiB. */
const OFFSET_BITS = PAGE_BITS - 3;
const FREE = -1;

/** A round of moves starts when the holes come to a share of the blocks, and empties the pages that have less than a share in use. */
interface Tidiness {
  readonly holes: number;
  readonly inUse: number;
}

const WHEN_IDLE: Tidiness = { holes: 0.12, inUse: 0.9 };
/** Under load it pays to wait, since growing blocks leave their pages by themselves. */
const UNDER_LOAD: Tidiness = { holes: 0.35, inUse: 0.75 };
/** It counts as load if this share of the blocks has been made or has grown from one `compact` to the next. */
const BUSY_SHARE = 0.01;
const SLOTS_AN_ALLOCATION = 16;
const SLOTS_A_STEP = 1024;

/** The first four bytes of a block hold its size. */
export const BLOCK_HEADER_BYTES = 4;

export function blockBytes(bytes: number): number {
  return (bytes + 7) & ~7;
}

const PREFETCHED_BYTES = 6 * CACHE_LINE_BYTES;

/** Where a page lies in its slab. */
interface PagePlace {
  readonly prefetcher: Prefetcher;
  readonly byteOffset: number;
}

const NO_PAGE = new DataView(new ArrayBuffer(0));

export class Blocks {
  /** The bytes of all blocks. */
  bytes = 0;
  private holeBytes = 0;
  /** By slot. */
  private addresses = new Int32Array(16);
  /** Every slot that is in use is below this. Only this class changes it. */
  slots = 0;
  private readonly freeSlots: number[] = [];
  private readonly pages: DataView[] = [];
  private readonly places: (PagePlace | null)[] = [];
  /** By page: the bytes handed out, and those of them that are still in use. */
  private readonly filled: number[] = [];
  private readonly inUse: number[] = [];
  private readonly freePages: number[] = [];
  private lastPage = -1;
  /** The next slot of the round of moves, or -1 between rounds. */
  private cursor = -1;
  private tidiness = WHEN_IDLE;
  private askedBytes = 0;

  constructor(readonly memory: MemoryAccount) {}

  has(slot: number): boolean {
    return slot < this.slots && this.addresses[slot] !== FREE;
  }

  /** This and `offsetOf` are good until the next call that makes or resizes any block. */
  pageOf(slot: number): DataView {
    return this.pages[this.addresses[slot] >> OFFSET_BITS];
  }

  offsetOf(slot: number): number {
    return (this.addresses[slot] << 3) & (PAGE_BYTES - 1);
  }

  sizeOf(slot: number): number {
    return this.pageOf(slot).getInt32(this.offsetOf(slot), true);
  }

  /** Notes the start of a block, as far as a short list goes. */
  prefetch(slot: number): void {
    const page = this.addresses[slot] >> OFFSET_BITS;
    const { prefetcher, byteOffset } = this.places[page] as PagePlace;
    const start = byteOffset + this.offsetOf(slot);
    for (let at = start; at < start + PREFETCHED_BYTES; at += 2 * CACHE_LINE_BYTES)
      prefetcher.note(at, at + CACHE_LINE_BYTES);
  }

  /** Gives the slot of a new block, whose contents are undefined. `size` comes from `blockBytes`. */
  create(size: number): number {
    this.moveSome(SLOTS_AN_ALLOCATION, UNDER_LOAD);
    this.askedBytes += size;
    const address = this.take(size);
    const slot = this.freeSlots.pop() ?? this.slots++;
    if (slot === this.addresses.length) this.addresses = doubled(this.addresses);
    this.addresses[slot] = address;
    return slot;
  }

  /** Keeps as much of the block's contents as fits. */
  resize(slot: number, size: number): void {
    this.moveSome(SLOTS_AN_ALLOCATION, UNDER_LOAD);
    const page = this.addresses[slot] >> OFFSET_BITS;
    const at = this.offsetOf(slot);
    const before = this.sizeOf(slot);
    const isLast = page === this.lastPage && at + before === this.filled[page] && at + size <= PAGE_BYTES;
    if (size > before && !isLast) {
      this.askedBytes += size;
      this.move(slot, size);
      return;
    }
    if (isLast) this.filled[page] = at + size;
    else this.holeBytes += before - size;
    this.inUse[page] += size - before;
    this.charge(size - before);
    this.pages[page].setInt32(at, size, true);
  }

  delete(slot: number): void {
    this.giveBack(this.addresses[slot], this.sizeOf(slot));
    this.addresses[slot] = FREE;
    this.freeSlots.push(slot);
  }

  /** Takes a step towards closing the holes, and says whether there is more to do. */
  compact(): boolean {
    const isBusy = this.askedBytes > this.bytes * BUSY_SHARE;
    this.askedBytes = 0;
    this.moveSome(SLOTS_A_STEP, isBusy ? UNDER_LOAD : WHEN_IDLE);
    return this.cursor >= 0;
  }

  /** Frees every page. No block may be used afterwards. */
  close(): void {
    for (const page of this.pages.splice(0)) if (page !== NO_PAGE) this.memory.slabs.free(page);
    this.slots = this.places.length = 0;
    this.memory.close();
  }

  private charge(bytes: number): void {
    this.bytes += bytes;
    this.memory.charge(bytes);
  }

  private moveSome(slots: number, tidiness: Tidiness): void {
    if (this.cursor < 0) {
      if (this.holeBytes <= this.bytes * tidiness.holes + 2 * PAGE_BYTES) return;
      this.cursor = 0;
      this.tidiness = tidiness;
    }
    const end = Math.min(this.cursor + slots, this.slots);
    for (let slot = this.cursor; slot < end; slot++) {
      const page = this.addresses[slot] >> OFFSET_BITS;
      if (page >= 0 && page !== this.lastPage && this.inUse[page] < this.filled[page] * this.tidiness.inUse)
        this.move(slot, this.sizeOf(slot));
    }
    this.cursor = end < this.slots ? end : -1;
  }

  /** `size` is no less than the block has. */
  private move(slot: number, size: number): void {
    const from = this.pageOf(slot);
    const start = this.offsetOf(slot);
    const before = from.getInt32(start, true);
    const old = this.addresses[slot];
    this.addresses[slot] = this.take(size);
    const to = this.pageOf(slot);
    copyWords(from, start, to, this.offsetOf(slot), before);
    to.setInt32(this.offsetOf(slot), size, true);
    this.giveBack(old, before);
  }

  private take(size: number): number {
    if (this.lastPage < 0 || this.filled[this.lastPage] + size > PAGE_BYTES) this.addPage();
    const page = this.lastPage;
    const at = this.filled[page];
    this.filled[page] += size;
    this.inUse[page] += size;
    this.charge(size);
    this.pages[page].setInt32(at, size, true);
    return (page << OFFSET_BITS) | (at >> 3);
  }

  private addPage(): void {
    if (this.freePages.length === 0 && this.pages.length === 2 ** (31 - OFFSET_BITS))
      throw new RangeError('the keys of one keyspace are limited to 16 GiB');
    const { slabs } = this.memory;
    const previous = this.lastPage;
    const page = this.freePages.at(-1) ?? this.pages.length;
    const relocate = (): void => this.setPage(page, slabs.moved(this.pages[page]));
    this.setPage(page, slabs.allocate(PAGE_BYTES, { relocate }));
    this.freePages.pop();
    this.filled[page] = this.inUse[page] = 0;
    this.lastPage = page;
    if (previous >= 0) this.freeIfEmpty(previous);
  }

  private setPage(page: number, view: DataView): void {
    this.pages[page] = view;
    this.places[page] = { prefetcher: Prefetcher.of(view), byteOffset: view.byteOffset };
  }

  private giveBack(address: number, size: number): void {
    const page = address >> OFFSET_BITS;
    this.inUse[page] -= size;
    this.charge(-size);
    this.holeBytes += size;
    if (page !== this.lastPage) this.freeIfEmpty(page);
  }

  private freeIfEmpty(page: number): void {
    if (this.inUse[page] > 0) return;
    this.holeBytes -= this.filled[page];
    this.memory.slabs.free(this.pages[page]);
    this.pages[page] = NO_PAGE;
    this.places[page] = null;
    this.freePages.push(page);
  }
}

/** A copy with twice the room. */
export function doubled<Numbers extends Int32Array | Float64Array>(array: Numbers): Numbers {
  const larger = new (array.constructor as new (length: number) => Numbers)(array.length * 2);
  larger.set(array);
  return larger;
}
