/** A backup file is a header, a checksummed frame for each chunk of parts, and an empty frame that marks its end. */
import { crc32 } from 'node:zlib';
import { ByteWriter } from '../bytes.js';
import { FORMAT_VERSION, NewerFormatError } from '../errors.js';
import {
  FILE_HEADER_BYTES,
  FRAME_HEADER_BYTES,
  fileHeader,
  frameLength,
  readFrameHeader,
  sealFrame,
} from '../frames.js';
import { CANCEL, DATABASE } from './parts.js';

/** The longest argument that a server takes, which a chunk has to be. */
export const MAX_CHUNK_BYTES = 8 * 1024 * 1024;
/** A chunk ends with the part that takes it past this. */
export const CHUNK_BYTES = 1024 * 1024;

const LOOKALIKES: [hex: string, what: string][] = [
  ['1f8b', 'it is compressed with gzip; pipe it through gunzip'],
  ['28b52ffd', 'it is compressed with zstd; pipe it through zstd -d'],
  ['fd377a585a', 'it is compressed with xz; pipe it through xz -d'],
  [
    Buffer.from('ebbd-snp').toString('hex'),
    'it is the snapshot of a data directory; make a backup of that with ebbd backup --dir',
  ],
  [
    Buffer.from('ebbd-log').toString('hex'),
    'it is the log of a data directory; make a backup of that with ebbd backup --dir',
  ],
  [Buffer.from('REDIS').toString('hex'), 'it is a dump of Redis'],
  ['fffe', "it has been saved as text, as PowerShell's > does; give ebbd backup a file name"],
];

export class BackupWriter {
  /** The bytes of all chunks so far. */
  position = 0;
  private readonly out = new ByteWriter();

  header(): Buffer {
    return fileHeader('ebbd-bak');
  }

  /** The frame is good until the next is made. The chunk must not be empty. */
  frame(chunk: Buffer): Buffer {
    const { out } = this;
    out.length = 0;
    out.take(FRAME_HEADER_BYTES);
    out.raw(chunk);
    sealFrame(out, 0, this.position, 0);
    this.position += chunk.length;
    return out.written;
  }

  /** A frame that takes back every chunk from `position` on, since a pipe cannot be rewound. */
  cancelFrom(position: number): Buffer {
    return this.lonePart(CANCEL, position);
  }

  beginDatabase(database: number): Buffer {
    return this.lonePart(DATABASE, database);
  }

  end(): Buffer {
    return this.frame(Buffer.alloc(0));
  }

  private lonePart(kind: number, value: number): Buffer {
    const [part, chunk] = [new ByteWriter(), new ByteWriter()];
    part.byte(kind);
    part.varint(value);
    chunk.blob(part.written);
    return this.frame(chunk.written);
  }
}

/** A place between two frames. */
export interface FilePlace {
  readonly offset: number;
  readonly position: number;
}

export const FIRST_FRAME: FilePlace = { offset: FILE_HEADER_BYTES, position: 0 };

/** Gives the bytes at `offset`, and fewer than `length` only at the end of the file. */
export type ReadAt = (offset: number, length: number) => Buffer;

/** Gives each chunk from `start` on, and throws at the first flaw. `source` names the file in errors. */
export function* chunksOf(read: ReadAt, source: string, start = FIRST_FRAME): Generator<[Buffer, FilePlace]> {
  requireHeader(read(0, FILE_HEADER_BYTES), source);
  for (let { offset, position } = start; ; ) {
    const damage = (problem: string): Error => new Error(`${source} is damaged at offset ${offset}: ${problem}`);
    const cut = (): Error =>
      new Error(`${source} is cut short after offset ${offset}: the backup or the copy did not finish`);
    const header = read(offset, FRAME_HEADER_BYTES);
    if (header.length < FRAME_HEADER_BYTES) throw cut();
    const length = (frameLength(header) ?? 0) - FRAME_HEADER_BYTES;
    if (length < 0) throw damage('the bytes there do not match their checksum');
    if (length > MAX_CHUNK_BYTES) throw damage(`a frame is limited to ${MAX_CHUNK_BYTES} bytes`);
    const stated = readFrameHeader(header);
    if (stated.position !== position) throw damage('a frame is missing or out of order');
    const chunk = read(offset + FRAME_HEADER_BYTES, length);
    if (chunk.length < length) throw cut();
    if (crc32(chunk) !== stated.checksum) throw damage('the bytes there do not match their checksum');
    if (length === 0 && read(offset + FRAME_HEADER_BYTES, 1).length > 0) throw damage('there are bytes after its end');
    if (length === 0) return;
    yield [chunk, { offset, position }];
    offset += FRAME_HEADER_BYTES + length;
    position += length;
  }
}

function requireHeader(header: Buffer, source: string): void {
  if (header.toString('latin1', 0, 8) !== 'ebbd-bak') {
    const known = LOOKALIKES.find(([hex]) => header.toString('hex').startsWith(hex))?.[1];
    const what = header.length === 0 ? 'it is empty' : known;
    throw new Error(`${source} is not an ebbd backup${what ? `: ${what}` : ''}`);
  }
  const version = header.length === FILE_HEADER_BYTES ? header.readUInt32LE(8) : 0;
  if (version === 0 || !fileHeader('ebbd-bak', version).equals(header))
    throw new Error(`${source} is damaged at offset 0: its header is cut short, or does not match its checksum`);
  if (version > FORMAT_VERSION) throw new NewerFormatError(source, version);
}
