/** A best-fit allocator over slabs. It joins free neighbours, and uses memory that is resident before any that is not. */

/** glibc maps a request of this size by itself, so pages cost nothing until they are touched, and all go back with it. */
const SLAB_BYTES = 32 * 2 ** 20;
/** The first slab is small, so that a server with little in it reserves little. */
const FIRST_SLAB_BYTES = 2 ** 20;
/** A remainder below this stays with its block, since to track it would cost more. */
const MIN_HOLE = 64;
/** Holes are listed by size, in 2^BIN_BITS bins for each doubling. */
const BIN_BITS = 4;
const BINS = 32 << BIN_BITS;
const MAX_HOLES_TRIED = 8;

/** The owner of blocks that may be moved. */
export interface Holder {
  /** Replaces each of its views with what `Slabs.moved` or `Slabs.movedWords` gives for it. */
  relocate(): void;
}

/** A run of a slab's bytes: a block in use, or a hole. */
export class Extent {
  isHole = false;
  holder: Holder | null = null;
  /** Its neighbours in the slab. */
  before: Extent | null = null;
  after: Extent | null = null;
  /** A hole's neighbours in its bin. */
  previous: Extent | null = null;
  next: Extent | null = null;

  constructor(
    readonly slab: Slab,
    readonly offset: number,
    public size: number,
  ) {}
}

export class Slab {
  /** The blocks in use, by offset. */
  readonly blocks = new Map<number, Extent>();
  liveBytes = 0;
  /** The bytes from here on have never been given out, so they are zero and not resident. */
  top = 0;
  last: Extent | null = null;
  /** Whether it is being emptied. Its holes are then in no bin. */
  draining = false;
  readonly view: DataView;

  constructor(
    readonly arena: Arena,
    readonly buffer: ArrayBufferLike,
  ) {
    this.view = new DataView(buffer);
  }
}

/** V8 starts a full collection for every 64 MB or less of new ArrayBuffers, but does not count shared ones. */
function reserve(least: number, first: boolean): ArrayBufferLike {
  if (first && least <= FIRST_SLAB_BYTES) return new ArrayBuffer(FIRST_SLAB_BYTES);
  try {
    return new SharedArrayBuffer(Math.max(least, SLAB_BYTES));
  } catch {
    // Address space is short, or shared memory is turned off.
    return new ArrayBuffer(Math.max(least, FIRST_SLAB_BYTES));
  }
}

function binOf(size: number): number {
  const power = 31 - Math.clz32(size);
  return power < BIN_BITS ? 0 : (power << BIN_BITS) | ((size >>> (power - BIN_BITS)) & ((1 << BIN_BITS) - 1));
}

export class Arena {
  readonly slabs: Slab[] = [];
  private readonly bins: (Extent | null)[] = new Array(BINS).fill(null);
  /** No bin above this one holds a hole. */
  private highestBin = -1;

  /** Gives a block of memory that was used before, or null if no hole is large enough. */
  reuse(size: number): Extent | null {
    const hole = this.findHole(size);
    if (hole === null) return null;
    this.unlist(hole);
    if (hole.size - size >= MIN_HOLE) {
      const rest = new Extent(hole.slab, hole.offset + size, hole.size - size);
      hole.size = size;
      link(rest, hole.after);
      link(hole, rest);
      this.list(rest);
    }
    return occupy(hole);
  }

  /** Gives a block of memory that was never used. */
  extend(size: number): Extent {
    let slab = this.slabs.findLast(({ draining, top, buffer }) => !draining && top + size <= buffer.byteLength);
    if (slab === undefined) {
      slab = new Slab(this, reserve(size, this.slabs.length === 0));
      this.slabs.push(slab);
    }
    const block = new Extent(slab, slab.top, size);
    if (slab.last) link(slab.last, block);
    slab.last = block;
    slab.top += size;
    return occupy(block);
  }

  free(block: Extent): void {
    const { slab, before, after } = block;
    slab.blocks.delete(block.offset);
    slab.liveBytes -= block.size;
    block.holder = null;
    if (slab.draining) return;
    if (after?.isHole) {
      this.unlist(after);
      block.size += after.size;
      link(block, after.after);
    }
    if (before?.isHole) {
      this.unlist(before);
      before.size += block.size;
      link(before, block.after);
      this.list(before);
    } else {
      this.list(block);
    }
  }

  /** Gives out no more of a slab. */
  drain(slab: Slab): void {
    slab.draining = true;
    for (let extent = slab.last; extent !== null; extent = extent.before) if (extent.isHole) this.unlist(extent);
  }

  private findHole(size: number): Extent | null {
    const own = binOf(size);
    let hole = this.bins[own];
    for (let tried = 0; hole !== null && tried < MAX_HOLES_TRIED; tried++, hole = hole.next) {
      if (hole.size >= size) return hole;
    }
    for (let bin = own + 1; bin <= this.highestBin; bin++) if (this.bins[bin] !== null) return this.bins[bin];
    this.highestBin = Math.min(this.highestBin, own);
    return null;
  }

  private list(hole: Extent): void {
    const bin = binOf(hole.size);
    hole.isHole = true;
    hole.next = this.bins[bin];
    if (hole.next) hole.next.previous = hole;
    this.bins[bin] = hole;
    this.highestBin = Math.max(this.highestBin, bin);
  }

  private unlist(hole: Extent): void {
    if (hole.previous) hole.previous.next = hole.next;
    else this.bins[binOf(hole.size)] = hole.next;
    if (hole.next) hole.next.previous = hole.previous;
    hole.isHole = false;
    hole.previous = hole.next = null;
  }
}

function link(first: Extent, second: Extent | null): void {
  first.after = second;
  if (second) second.before = first;
  else first.slab.last = first;
}

function occupy(block: Extent): Extent {
  block.slab.blocks.set(block.offset, block);
  block.slab.liveBytes += block.size;
  return block;
}
