import { frameOf, splitInline } from './inline.js';
import type { FrameLimits } from './limits.js';
import type { Frames, Request } from './request.js';
import { FrameScanner, INCOMPLETE, ProtocolError } from './scanner.js';
import { isSmall, offerSpare, takeSpare } from './spare-buffer.js';

const STAR = 42;
const LF = 10;
const CR = 13;
/** The room for an argument is at most this many times what has come of it. */
const MAX_ROOM_FACTOR = 20;
/** Up to this many bytes, a loop copies quicker than a call into the runtime. */
const SHORT_FRAME_BYTES = 256;
const NO_BYTES = Buffer.alloc(0);
const NO_VIEW = new DataView(new ArrayBuffer(0));

function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Turns one connection's bytes into requests. A chunk is read where it lies; only what is left over is copied. */
export class RequestReader {
  private bytes: Buffer = NO_BYTES;
  /** It is replaced when the bytes move. */
  view: DataView = NO_VIEW;
  private owned = false;
  /** Whether its buffer is a small spare one, which may be up to twice as large as was needed. */
  private isRoomy = false;
  private start = 0;
  private end = 0;
  /** Where the last batch began. */
  private batchStart = 0;
  /** Of an incomplete inline line: the bytes known to hold no line feed. */
  private searched = 0;
  private readonly scanner = new FrameScanner();

  get unreadBytes(): number {
    return this.end - this.start;
  }

  get heldBytes(): number {
    return this.owned ? this.bytes.length : 0;
  }

  /** The chunk is borrowed until `keep` is called. */
  push(chunk: Buffer, length = chunk.length, view?: DataView): void {
    if (this.start === this.end) {
      this.use(chunk, view ?? viewOf(chunk), length, false);
      return;
    }
    if (!this.owned || this.end + length > this.bytes.length) this.moveTo(this.roomToGrow() + length, this.isRoomy);
    this.end += chunk.copy(this.bytes, this.end, 0, length);
  }

  /**
   * Copies in the frame of a request that another reader has read, after whatever is unread here. Until one is read,
   * the frames lie from the start of `view`.
   */
  append({ bytes, view, frameStart, frameEnd }: Request): void {
    const length = frameEnd - frameStart;
    if (this.start === this.end) this.start = this.end = 0;
    if (!this.owned || this.end + length > this.bytes.length)
      this.moveTo(this.roomToGrow() + Math.max(length, SHORT_FRAME_BYTES), false);
    const shift = this.end - frameStart;
    this.end += length;
    if (length > SHORT_FRAME_BYTES) {
      bytes.copy(this.bytes, frameStart + shift, frameStart, frameEnd);
      return;
    }
    // Every frame is longer than a word, so the last word may overlap the one before.
    for (let at = frameStart; at < frameEnd - 4; at += 4) this.view.setInt32(at + shift, view.getInt32(at, true), true);
    this.view.setInt32(this.end - 4, view.getInt32(frameEnd - 4, true), true);
  }

  /**
   * Copies what is unread out of a borrowed chunk, and lets go of memory that is no longer needed. Requests that only wait
   * for their turn are `soonRead`, so they may take a spare buffer. An unfinished one may stay long, so it takes its own size.
   */
  keep(soonRead = false): void {
    if (this.start === this.end) this.discard();
    else if (!this.owned || (this.isRoomy && !soonRead) || this.unreadBytes * 2 * MAX_ROOM_FACTOR < this.bytes.length)
      this.moveTo(this.unreadBytes, soonRead);
  }

  discard(): void {
    this.use(NO_BYTES, NO_VIEW, 0, false);
  }

  /** Reads up to `most` requests into `frames`. Gives false if not even one has all come. Throws a ProtocolError. */
  read(frames: Frames, limits: FrameLimits, most: number): boolean {
    frames.begin(this.bytes, this.view);
    this.batchStart = this.start;
    try {
      while (this.start < this.end && frames.length < most && frames.bytes === this.bytes) {
        const end =
          this.bytes[this.start] === STAR
            ? this.scanner.scan(frames, this.start, this.end, limits)
            : this.scanInline(frames, limits);
        if (end === INCOMPLETE) break;
        this.start = end;
      }
    } catch (error) {
      // The requests before a bad one are run first, and the next read meets it again.
      if (frames.length === 0) throw error;
      this.scanner.reset();
    }
    return frames.length > 0;
  }

  /** Puts back the requests just read, from `frame` on. */
  rewindTo(frames: Frames, frame: number): void {
    this.start = frame === 0 ? this.batchStart : frames.select(frame).frameStart;
    this.scanner.reset();
  }

  /** An inline request is written out as a frame elsewhere, so it is a batch by itself. */
  private scanInline(frames: Frames, limits: FrameLimits): number {
    const { bytes, start } = this;
    if (frames.length > 0) return INCOMPLETE;
    const found = bytes.subarray(start, this.end).indexOf(LF, this.searched);
    const lineEnd = found < 0 ? this.end : start + found;
    const textEnd = lineEnd > start && bytes[lineEnd - 1] === CR ? lineEnd - 1 : lineEnd;
    if (textEnd - start > limits.inlineBytes)
      throw new ProtocolError(`too big inline request: the limit is ${limits.inlineBytes} bytes`);
    this.searched = found < 0 ? lineEnd - start : 0;
    if (found < 0) return INCOMPLETE;
    const words = splitInline(bytes.toString('latin1', start, textEnd));
    if (words.length > 0) {
      const frame = frameOf(words);
      frames.begin(frame, viewOf(frame));
      this.scanner.scan(frames, 0, frame.length, limits);
    }
    return lineEnd + 1;
  }

  /**
   * Growing by half keeps the copying linear. A large argument gets all its room in one step, but only once a good part
   * of it has come, so that a client cannot take memory with a length alone.
   */
  private roomToGrow(): number {
    const { awaitedBytes } = this.scanner;
    const isWellBegun = this.unreadBytes * MAX_ROOM_FACTOR >= awaitedBytes;
    return Math.max(Math.ceil(this.unreadBytes * 1.5), isWellBegun ? awaitedBytes : 0);
  }

  private moveTo(capacity: number, mayBeRoomy: boolean): void {
    const bytes = (mayBeRoomy || !isSmall(capacity) ? takeSpare(capacity) : null) ?? Buffer.allocUnsafe(capacity);
    this.use(bytes, viewOf(bytes), this.bytes.copy(bytes, 0, this.start, this.end), true);
    this.isRoomy = mayBeRoomy && isSmall(capacity);
  }

  private use(bytes: Buffer, view: DataView, end: number, owned: boolean): void {
    if (this.owned) offerSpare(this.bytes);
    this.bytes = bytes;
    this.view = view;
    this.start = 0;
    this.end = end;
    this.owned = owned;
    this.isRoomy = false;
  }
}
