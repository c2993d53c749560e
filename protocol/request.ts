import RedisParser from 'redis-parser';

/** The most frames that are read at a time. */
export const MAX_FRAMES = 64;

const NO_BYTES = Buffer.alloc(0);
const NO_VIEW = new DataView(new ArrayBuffer(0));
const USUAL_OFFSETS = 2048;

let decoded: Buffer[] = [];
const parser = new RedisParser({
  returnBuffers: true,
  returnReply: (reply: Buffer[]): void => {
    decoded = reply;
  },
  returnError: (error: Error): never => {
    throw error;
  },
});

/** One validated frame, described in place. It is good until another frame is selected. */
export interface Request {
  readonly bytes: Buffer;
  /** An offset in `bytes` names the same byte in this view. */
  readonly view: DataView;
  /** The number of arguments, the command's name included. */
  readonly count: number;
  readonly frameStart: number;
  readonly frameEnd: number;
  start(index: number): number;
  end(index: number): number;
  /** An argument with one character for each byte, so that any bytes survive. */
  text(index: number): string;
  /** The first `count` arguments, as `text` gives them. */
  decode(count?: number): string[];
}

/** Whole frames that follow each other in one buffer. As a request, it is the frame that was last selected. */
export class Frames implements Request {
  bytes: Buffer = NO_BYTES;
  view: DataView = NO_VIEW;
  /** The number of frames. */
  length = 0;
  count = 0;
  /** The start and the end of every argument of every frame. */
  offsets: Int32Array = new Int32Array(USUAL_OFFSETS);
  /** By frame: where its arguments begin in `offsets`. One more follows the last frame. */
  private readonly firsts = new Int32Array(MAX_FRAMES + 1);
  private readonly starts = new Int32Array(MAX_FRAMES);
  private frame = 0;
  private first = 0;

  /** Where the arguments of the next frame go in `offsets`. */
  get usedOffsets(): number {
    return this.firsts[this.length];
  }

  get frameStart(): number {
    return this.starts[this.frame];
  }

  get frameEnd(): number {
    return this.end(this.count - 1) + 2;
  }

  begin(bytes: Buffer, view: DataView): void {
    this.bytes = bytes;
    this.view = view;
    this.length = 0;
  }

  /** Takes in a frame whose `count` arguments have been put in `offsets`. */
  push(start: number, count: number): void {
    this.starts[this.length] = start;
    this.firsts[this.length + 1] = this.usedOffsets + count * 2;
    this.length++;
  }

  select(frame: number): Request {
    this.frame = frame;
    this.first = this.firsts[frame];
    this.count = (this.firsts[frame + 1] - this.first) >> 1;
    return this;
  }

  start(index: number): number {
    return this.offsets[this.first + index * 2];
  }

  end(index: number): number {
    return this.offsets[this.first + index * 2 + 1];
  }

  text(index: number): string {
    return this.bytes.toString('latin1', this.start(index), this.end(index));
  }

  /** redis-parser has no limits of its own, so it only ever sees frames that the scanner has passed. */
  decode(count = this.count): string[] {
    parser.execute(this.bytes.subarray(this.frameStart, this.frameEnd));
    const words = decoded.slice(0, count).map((argument) => argument.toString('latin1'));
    decoded = [];
    return words;
  }

  growOffsets(): Int32Array {
    const larger = new Int32Array(this.offsets.length * 2);
    larger.set(this.offsets);
    this.offsets = larger;
    return larger;
  }

  /** Lets go of the bytes and the offsets, which may be large. */
  release(): void {
    this.begin(NO_BYTES, NO_VIEW);
    if (this.offsets.length > USUAL_OFFSETS) this.offsets = new Int32Array(USUAL_OFFSETS);
  }
}
