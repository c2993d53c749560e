import RedisParser from 'redis-parser';

const NO_BYTES = Buffer.alloc(0);
const NO_VIEW = new DataView(new ArrayBuffer(0));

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

/** A validated frame, described in place. It is good until the next request is read into it. */
export class Request {
  bytes: Buffer = NO_BYTES;
  view: DataView = NO_VIEW;
  frameStart = 0;
  frameEnd = 0;
  /** The number of arguments, the command's name included. */
  count = 0;
  /** How many of the last arguments came from repeats: later requests that differ from this one only in their item and key. */
  repeats = 0;
  /** Whether any repeat names another key. If so, `keys` has the start and the end of this request's key and of each repeat's. */
  hasOtherKeys = false;
  readonly keys = new Int32Array(128);
  /** The start and the end of each argument. */
  offsets: Int32Array;

  /** A request with more arguments than `usualOffsets` has room for gets a larger array. */
  constructor(private readonly usualOffsets: Int32Array = new Int32Array(1024)) {
    this.offsets = usualOffsets;
  }

  start(index: number): number {
    return this.offsets[index * 2];
  }

  end(index: number): number {
    return this.offsets[index * 2 + 1];
  }

  /** An argument with one character for each byte, so that any bytes survive. */
  text(index: number): string {
    return this.bytes.toString('latin1', this.start(index), this.end(index));
  }

  get frame(): Buffer {
    return this.bytes.subarray(this.frameStart, this.frameEnd);
  }

  /** The first `count` arguments, as `text` gives them. redis-parser only ever sees frames that the scanner has passed. */
  decode(count = this.count): string[] {
    parser.execute(this.frame);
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
    this.bytes = NO_BYTES;
    this.view = NO_VIEW;
    this.offsets = this.usualOffsets;
  }
}
