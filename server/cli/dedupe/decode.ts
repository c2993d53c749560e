import { InputError } from './lines.js';
import { rejoined, takeStart } from './unpack.js';

/** `auto`, `bytes`, or a name that TextDecoder knows. */
export type Encoding = string;

const START_BYTES = 4;
const MARKS: Record<string, Encoding> = { fffe: 'utf-16le', feff: 'utf-16be' };
const HAS_NUL = 'has NUL bytes, so it may be binary, UTF-16 or NUL-separated';

/** Turns text into UTF-8, mark and all, by `given` or its byte-order mark. With neither, the bytes pass as they are. */
export async function* decode(
  chunks: AsyncIterable<Buffer>,
  given: Encoding,
  warn: (message: string) => void,
): AsyncGenerator<Buffer> {
  if (given === 'bytes') return yield* chunks;
  if (given !== 'auto') return yield* toUtf8(chunks, given);
  const rest = chunks[Symbol.asyncIterator]();
  const start = await takeStart(rest, START_BYTES);
  if (/^(fffe0000|0000feff)/.test(start.toString('hex', 0, START_BYTES))) {
    throw new InputError('this is UTF-32; convert it with iconv -f UTF-32 -t UTF-8, or pass --encoding bytes');
  }
  const marked = MARKS[start.toString('hex', 0, 2)];
  if (marked) return yield* toUtf8(rejoined(start, rest), marked);
  if (start.subarray(0, 2).includes(0))
    throw new InputError(`this ${HAS_NUL}; give --encoding utf-16le, utf-16be or bytes`);
  let hasWarned = false;
  for await (const chunk of rejoined(start, rest)) {
    if (!hasWarned && chunk.includes(0)) {
      hasWarned = true;
      warn(`${HAS_NUL}; it is read as bytes, in lines that end in LF; --encoding settles it`);
    }
    yield chunk;
  }
}

async function* toUtf8(chunks: AsyncIterable<Buffer>, encoding: Encoding): AsyncGenerator<Buffer> {
  // A replacement character would make different lines equal.
  const decoder = new TextDecoder(encoding, { fatal: true, ignoreBOM: true });
  function convert(chunk?: Buffer): Buffer {
    try {
      return Buffer.from(decoder.decode(chunk, { stream: chunk !== undefined }));
    } catch {
      throw new InputError(
        `the text from here on is not all ${encoding}; give another --encoding, or --encoding bytes`,
      );
    }
  }
  for await (const chunk of chunks) yield convert(chunk);
  yield convert();
}
