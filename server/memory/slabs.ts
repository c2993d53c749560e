import { assert } from '../../protocol/errors.js';
import { Arena, type Extent, type Holder, type Slab } from './arena.js';
import { SPARE_BYTES, WasteTimer } from './waste-timer.js';

export type { Holder };

const PAGE_BYTES = 4096;
/** A new ArrayBuffer of this size makes V8 start an incremental collection. It is never touched, so it costs no memory. */
const BALLAST_BYTES = 96 * 2 ** 20;
const MAX_COLLECTIONS = 3;
const MS_BETWEEN_COLLECTIONS = 10_000;
/** So many owners can be freed in one step. */
const OWNERS_AT_ONCE = 64;
/** Owners that wait to be freed take room in the heap that is in no budget. This is twice the segments that a filter can start with. */
export const MAX_WAITING_OWNERS = 131_072;

const ZEROS = new Uint8Array(4096);

/** What a holder keeps in the place of a freed block, so that a stray use cannot reach another's memory. */
export const NO_VIEW = new DataView(new ArrayBuffer(0));
export const NO_WORDS: Int32Array = new Int32Array(0);

export function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}

export function wordsOf(view: ArrayBufferView): Int32Array {
  return new Int32Array(view.buffer, view.byteOffset, view.byteLength >>> 2);
}

/**
 * Copies `source` to the start of `target`, again and again until that is full. Slabs are shared memory, which a typed
 * array's own methods copy a byte at a time unless both ends are aligned alike. A Buffer's `fill` uses memcpy.
 */
export function fillFrom(target: ArrayBufferView, source: Uint8Array): void {
  const bytes = Buffer.from(target.buffer, target.byteOffset, target.byteLength);
  if (source.length > 0) bytes.fill(source);
}

export function zero(view: ArrayBufferView): void {
  fillFrom(view, ZEROS);
}

/** Takes the page faults of a block that is still all zeros. */
export function makeResident(view: ArrayBufferView): void {
  const bytes = bytesOf(view);
  for (let at = 0; at < bytes.length; at += PAGE_BYTES) bytes[at] = 0;
  bytes[bytes.length - 1] = 0;
}

/** Something that has blocks, such as a segment. */
export interface BlockOwner {
  free(): void;
}

/**
 * Blocks of memory, cut from a few large buffers. A buffer for each table would drive V8's full collections, and malloc
 * would keep the memory afterwards. A block must be freed by hand, and its view must not be used after that.
 */
export class Slabs {
  /** The bytes of the blocks in use. */
  liveBytes = 0;
  /** Blocks that cannot move have slabs of their own, so that they do not keep the others from being emptied. */
  private readonly fixed = new Arena();
  private readonly movable = new Arena();
  private readonly byBuffer = new Map<ArrayBufferLike, Slab>();
  private draining: { slab: Slab; blocks: Iterator<Extent> } | null = null;
  private waiting: (BlockOwner | null)[] = [];
  private readonly wasteTimer = new WasteTimer();
  /** The resident bytes of the slabs that were dropped, and that the collector has not yet taken. */
  private droppedBytes = 0;
  private readonly dropped = new FinalizationRegistry<number>((bytes) => {
    this.droppedBytes -= bytes;
  });
  private collectionsLeft = 0;
  private collectedAt = Number.NEGATIVE_INFINITY;

  /** If it is not `pooled`, each block is a buffer of its own, which the collector frees. */
  constructor(private readonly pooled = true) {}

  /** The most that its slabs can have resident. */
  get residentBytes(): number {
    let bytes = 0;
    for (const slab of this.byBuffer.values()) bytes += slab.top;
    return bytes;
  }

  /** Gives a block of zeros, aligned to 8 bytes. With a `holder`, `compact` may move it. */
  allocate(bytes: number, holder: Holder | null = null): DataView {
    if (!this.pooled) return new DataView(new ArrayBuffer(bytes));
    const arena = holder ? this.movable : this.fixed;
    const size = Math.max(8, Math.ceil(bytes / 8) * 8) | 0;
    assert(size >= bytes, 'a block must be smaller than 2 GiB');
    let reused = arena.reuse(size);
    for (let freed = 0; reused === null && freed < OWNERS_AT_ONCE && this.freeNextOwner(); freed++)
      reused = arena.reuse(size);
    const block = reused ?? arena.extend(size);
    const { slab } = block;
    if (block.offset === 0) this.byBuffer.set(slab.buffer, slab);
    block.holder = holder;
    this.liveBytes += block.size;
    const view = new DataView(slab.buffer, block.offset, bytes);
    if (reused) zero(view);
    return view;
  }

  allocateWords(count: number, holder: Holder | null = null): Int32Array {
    return wordsOf(this.allocate(count * 4, holder));
  }

  /** A view of the whole buffer that a block is in. Blocks share it, so unlike their own it stays in the processor's cache. */
  viewAround(block: DataView): DataView {
    return this.byBuffer.get(block.buffer)?.view ?? block;
  }

  /** Gives a block with these contents. */
  copy(contents: Uint8Array, holder: Holder | null): DataView {
    const view = this.allocate(contents.length, holder);
    fillFrom(view, contents);
    return view;
  }

  /** Takes any view that starts where the block does. */
  free(view: ArrayBufferView): void {
    if (!this.pooled) return;
    const block = this.blockOf(view);
    this.liveBytes -= block.size;
    block.slab.arena.free(block);
  }

  /**
   * Has each owner free its blocks. To do so for many would be a long step, so those wait for `compact`, or for an allocation
   * that finds no other memory to reuse.
   */
  freeOwners(owners: readonly (BlockOwner | null)[]): void {
    if (owners.length <= OWNERS_AT_ONCE) for (const owner of owners) owner?.free();
    else if (this.pooled) this.waiting = this.waiting.concat(owners);
    while (this.waiting.length > MAX_WAITING_OWNERS) this.freeNextOwner();
  }

  /** For `Holder.relocate`: gives the view to use from now on. */
  moved(view: DataView): DataView {
    return this.copyOut(view) ?? view;
  }

  movedWords(words: Int32Array): Int32Array {
    const copy = this.copyOut(words);
    return copy ? wordsOf(copy) : words;
  }

  /**
   * Gives memory back to the system, by emptying the slabs that have the most of it free. Call it about once a second,
   * between commands, with a clock in milliseconds. A busy process keeps free memory for longer. Gives true if the slice
   * ended with work left.
   */
  compact(now: number, slice: { readonly over: boolean }, isBusy = false): boolean {
    // These go first, or else the allocation for a block's move could free the owner of that block.
    while (this.freeNextOwner()) if (slice.over) return true;
    for (;;) {
      this.draining ??= this.startDraining(now, isBusy);
      if (this.draining === null) break;
      const { slab, blocks } = this.draining;
      const next = blocks.next();
      if (next.done) this.drop(slab);
      else next.value.holder?.relocate();
      if (slice.over) return true;
    }
    this.collect(now);
    return false;
  }

  /** Says whether one was waiting. */
  private freeNextOwner(): boolean {
    if (this.waiting.length === 0) return false;
    this.waiting.pop()?.free();
    return true;
  }

  private blockOf(view: ArrayBufferView): Extent {
    const block = this.byBuffer.get(view.buffer)?.blocks.get(view.byteOffset);
    assert(block !== undefined, 'a block must be in use');
    return block as Extent;
  }

  private copyOut(view: ArrayBufferView): DataView | null {
    const { slab, holder } = this.blockOf(view);
    if (!slab.draining) return null;
    const copy = this.copy(bytesOf(view), holder);
    this.free(view);
    return copy;
  }

  private startDraining(now: number, isBusy: boolean): { slab: Slab; blocks: Iterator<Extent> } | null {
    const slab = this.mostWasteful(now, isBusy);
    if (slab === null) return null;
    slab.arena.drain(slab);
    return { slab, blocks: slab.blocks.values() };
  }

  private mostWasteful(now: number, isBusy: boolean): Slab | null {
    const slabs = [...this.movable.slabs, ...this.fixed.slabs.filter((slab) => slab.liveBytes === 0)];
    const waste = slabs.reduce((total, slab) => total + wasteOf(slab), 0);
    if (!this.wasteTimer.isDue(now, waste, this.liveBytes, isBusy)) return null;
    return slabs.reduce((worst, other) => (wasteOf(other) > wasteOf(worst) ? other : worst));
  }

  private drop(slab: Slab): void {
    this.draining = null;
    slab.arena.slabs.splice(slab.arena.slabs.indexOf(slab), 1);
    assert(slab.blocks.size === 0, 'a holder must move all of its blocks');
    this.byBuffer.delete(slab.buffer);
    this.droppedBytes += slab.top;
    this.dropped.register(slab.buffer, slab.top);
    this.collectionsLeft = MAX_COLLECTIONS;
  }

  /** Only a full collection unmaps a dropped slab, and an idle server would never have one. */
  private collect(now: number): void {
    if (this.droppedBytes < SPARE_BYTES || this.collectionsLeft === 0) return;
    if (now - this.collectedAt < MS_BETWEEN_COLLECTIONS) return;
    this.collectedAt = now;
    // A later try is larger, in case the runtime has a higher threshold.
    const bytes = BALLAST_BYTES * 2 ** (MAX_COLLECTIONS - this.collectionsLeft--);
    try {
      new ArrayBuffer(bytes);
    } catch {
      // V8 collects before it refuses an allocation, so the purpose is served.
    }
  }
}

/** For memory that nobody will free by hand. */
export const UNPOOLED = new Slabs(false);

function wasteOf(slab: Slab): number {
  return slab.top - slab.liveBytes;
}
