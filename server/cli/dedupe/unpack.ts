import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { messageOf } from '../../../protocol/errors.js';
import { InputError, LF } from './lines.js';

/** A tar archive has its signature this far in. */
const SNIFF_BYTES = 265;
const GZIP = '\x1f\x8b';
/** Each is a format's first bytes in hex, its name, and the way to get text out of it. */
const REFUSED = [
  [/^(28b52ffd|5.2a4d18)/, 'zstd', 'pipe it through zstd -dc'],
  [/^fd377a585a00/, 'xz', 'pipe it through xz -dc'],
  [/^425a683.(314159265359|177245385090)/, 'bzip2', 'pipe it through bzip2 -dc'],
  [/^04224d18/, 'lz4', 'pipe it through lz4 -dc'],
  [/^1f9d/, 'a .Z file', 'pipe it through gzip -dc'],
  [/^377abcaf271c/, 'a 7z archive', 'pipe it through 7z x -so'],
  [/^526172211a07/, 'a rar archive', 'pipe it through unrar p -inul'],
  [/^504b0(304|506)/, 'a zip archive or an xlsx workbook', 'pipe it through unzip -p, or xlsx2csv for a workbook'],
  [/^d0cf11e0a1b11ae1/, 'an xls workbook', 'save it as CSV, or pipe it through xls2csv'],
  [/^5041523115/, 'Parquet', 'export it as CSV or JSON Lines'],
  [/^53514c69746520666f726d6174203300/, 'an SQLite database', 'pipe a query from sqlite3 -csv -header'],
  [/^255044462d3.2e/, 'a PDF', 'pipe it through pdftotext - -'],
  [/^.{514}7573746172(00|202000)/, 'a tar archive', 'pipe it through tar -xOf -, with -z if it is compressed'],
] as const;

export async function takeStart(rest: AsyncIterator<Buffer>, length: number): Promise<Buffer> {
  let start = Buffer.alloc(0);
  // A line's end is never waited past, so that a slow source gets prompt output.
  while (start.length < length && !start.includes(LF)) {
    const next = await rest.next();
    if (next.done) break;
    start = Buffer.concat([start, next.value]);
  }
  return start;
}

/** Gives the chunks that were taken from `rest`, and then the others. */
export async function* rejoined(start: Buffer, rest: AsyncIterator<Buffer>): AsyncGenerator<Buffer> {
  try {
    yield start;
    for (let next = await rest.next(); !next.done; next = await rest.next()) yield next.value;
  } finally {
    await rest.return?.();
  }
}

/** Gives the contents of gzip, refuses other formats that are not text, and passes the rest as it is. */
export async function* unpack(chunks: AsyncIterable<Buffer>, depth = 0): AsyncGenerator<Buffer> {
  const rest = chunks[Symbol.asyncIterator]();
  const start = await takeStart(rest, SNIFF_BYTES);
  const hex = start.toString('hex', 0, SNIFF_BYTES);
  const refused = REFUSED.find(([signature]) => signature.test(hex));
  if (refused) throw new InputError(`this is ${refused[1]}, not text; ${refused[2]}`);
  if (start.toString('latin1', 0, GZIP.length) !== GZIP) return yield* rejoined(start, rest);
  if (depth === 3) throw new InputError('this is gzip more than three times over; pipe it through gzip -dc');
  yield* unpack(gunzip(rejoined(start, rest)), depth + 1);
}

async function* gunzip(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  // The stream reads ahead, and the source reuses its memory.
  async function* copies(): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) yield Buffer.from(chunk);
  }
  try {
    yield* pipeline(Readable.from(copies()), createGunzip({ chunkSize: 65_536 }), () => undefined);
  } catch (error) {
    throw error instanceof InputError ? error : new InputError(`the gzip data is damaged (${messageOf(error)})`);
  }
}
