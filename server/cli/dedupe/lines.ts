import { FRAME_LIMITS } from '../../../protocol/limits.js';
import { formatSize } from '../../../protocol/units.js';

/** The longest item that a server takes, so that --url changes no result. */
export const MAX_LINE_BYTES = FRAME_LIMITS.argumentBytes;
export const TOO_LONG = `is longer than ${formatSize(MAX_LINE_BYTES)}`;
export const LF = 0x0a;
const CR = 0x0d;
/** A byte-order mark and a CR, which are not part of the line. */
const MAX_TRIMMED = 4;
export const MAX_BATCH_LINES = 4096;

/** Input that cannot be read any further. It is met in the line after the last one handed out. */
export class InputError extends Error {}

/** Whole lines, without their endings, as ranges of `bytes`. Valid until the next batch is added for. */
export interface Lines {
  readonly bytes: Buffer;
  readonly starts: Int32Array;
  readonly ends: Int32Array;
  readonly count: number;
  /** Where a record may take several lines: how many the batch has taken by the end of each. */
  readonly lineEnds?: Int32Array;
}

/** Hands out each line as soon as its end has come. The source may reuse a chunk's memory for the next. */
export async function* splitLines(
  chunks: AsyncIterable<Buffer>,
  warn: (message: string) => void,
  adviceIfLong = '',
): AsyncGenerator<Lines> {
  const starts = new Int32Array(MAX_BATCH_LINES);
  const ends = new Int32Array(MAX_BATCH_LINES);
  let bytes = Buffer.alloc(0);
  let length = 0;
  let hasFeeds = false;

  function append(chunk: Buffer): void {
    if (length + chunk.length > bytes.length) bytes = Buffer.concat([bytes], 2 * (length + chunk.length));
    length += chunk.copy(bytes, length);
  }

  /** Nothing before `searchFrom` is a line feed. */
  function* takeLines(searchFrom: number): Generator<Lines> {
    const filled = bytes.subarray(0, length);
    let start = 0;
    let count = 0;
    let feed = filled.indexOf(LF, searchFrom);
    hasFeeds ||= feed >= 0;
    for (; feed >= 0; feed = filled.indexOf(LF, start)) {
      // Files joined with cat have a mark at the start of each.
      starts[count] = hasMark(filled, start) ? start + 3 : start;
      ends[count] = feed > start && filled[feed - 1] === CR ? feed - 1 : feed;
      if (ends[count] - starts[count] > MAX_LINE_BYTES) break;
      start = feed + 1;
      if (++count < MAX_BATCH_LINES) continue;
      yield { bytes, starts, ends, count };
      count = 0;
    }
    if (count > 0) yield { bytes, starts, ends, count };
    if (feed >= 0 || length - start > MAX_LINE_BYTES + MAX_TRIMMED) {
      throw new InputError(`the line ${TOO_LONG}${adviceIfLong}`);
    }
    if (start > 0) length = filled.copy(bytes, 0, start);
  }

  for await (const chunk of chunks) {
    append(chunk);
    yield* takeLines(length - chunk.length);
  }
  if (length === 0 || (length === 3 && hasMark(bytes, 0))) return;
  if (!hasFeeds && bytes.subarray(0, length - 1).includes(CR)) {
    warn("has CRs and no LF, and is read as one line; if CR ends its lines, pass it through tr '\\r' '\\n'");
  }
  append(Buffer.of(LF));
  yield* takeLines(length - 1);
}

function hasMark(bytes: Buffer, at: number): boolean {
  return bytes[at] === 0xef && bytes[at + 1] === 0xbb && bytes[at + 2] === 0xbf;
}
