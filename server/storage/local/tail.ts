import { ByteWriter } from '../bytes.js';

const PAGE_BYTES = 128 * 1024;
const MAX_SPARE_BYTES = 16 * 1024 * 1024;

/** Spare pages are shared between tails, since each snapshot starts a new log file. */
const spare: ByteWriter[] = [];
let spareBytes = 0;

/** A page is a whole number of PAGE_BYTES, so that appends of nearly the same size can use each other's. */
function takePage(least: number): ByteWriter {
  const page = spare.pop();
  spareBytes -= page?.bytes.length ?? 0;
  return page && page.bytes.length >= least ? page : new ByteWriter(Math.ceil(least / PAGE_BYTES) * PAGE_BYTES);
}

function givePage(page: ByteWriter): void {
  if (spareBytes + page.bytes.length > MAX_SPARE_BYTES) return;
  page.length = 0;
  spareBytes += page.bytes.length;
  spare.push(page);
}

/** The unsynced end of a log. It is kept in pages that are reused: one buffer would be copied whole as it grew. */
export class Tail {
  length = 0;
  private readonly pages: ByteWriter[] = [];

  /** Gives a copy of the bytes. */
  get bytes(): Buffer {
    return Buffer.concat(this.pages.map((page) => page.written));
  }

  append(bytes: Buffer): void {
    const { pages } = this;
    const last = pages.at(-1);
    if (last === undefined || last.length + bytes.length > last.bytes.length) pages.push(takePage(bytes.length));
    pages[pages.length - 1].raw(bytes);
    this.length += bytes.length;
  }

  /** Takes back the last append. */
  retract(count: number): void {
    this.pages[this.pages.length - 1].length -= count;
    this.length -= count;
  }

  /** Drops the first `count` bytes. */
  shift(count: number): void {
    const { pages } = this;
    this.length -= count;
    let left = count;
    while (pages.length > 0 && pages[0].length <= left) {
      const page = pages.shift() as ByteWriter;
      left -= page.length;
      givePage(page);
    }
    if (left === 0) return;
    pages[0].bytes.copyWithin(0, left, pages[0].length);
    pages[0].length -= left;
  }
}
