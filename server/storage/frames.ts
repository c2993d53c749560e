/** Logs, snapshots and backups are all a file header and then checksummed frames. docs/internals/storage-format.md has the layout. */
import { crc32 } from 'node:zlib';
import type { ByteWriter } from './bytes.js';
import { type FlawHandler, FORMAT_VERSION, NewerFormatError } from './errors.js';

export type FileKind = 'ebbd-log' | 'ebbd-snp' | 'ebbd-bak';

export const FILE_HEADER_BYTES = 16;
const VERSION = 8;
const FILE_HEADER_CRC = 12;

export const FRAME_HEADER_BYTES = 26;
const MAGIC = Buffer.from([0xeb, 0xbd]);
const LENGTH = 2;
const POSITION = 6;
const UNSYNCED = 14;
const PAYLOAD_CRC = 18;
const HEADER_CRC = 22;

export interface Frame {
  /** Where it begins in its file. */
  readonly offset: number;
  /** The payload bytes of all frames before it. */
  readonly position: number;
  /** How many of those had not been synced when it was written. */
  readonly unsynced: number;
  readonly payload: Buffer;
}

export function endOf(frame: Frame): number {
  return frame.offset + FRAME_HEADER_BYTES + frame.payload.length;
}

export function fileHeader(kind: FileKind, version = FORMAT_VERSION): Buffer {
  const header = Buffer.alloc(FILE_HEADER_BYTES);
  header.write(kind, 'latin1');
  header.writeUInt32LE(version, VERSION);
  header.writeUInt32LE(crc32(header.subarray(0, FILE_HEADER_CRC)), FILE_HEADER_CRC);
  return header;
}

/** Fills in the header at `start`, for a payload that runs from there to the end of `out`. */
export function sealFrame(out: ByteWriter, start: number, position: number, unsynced: number): void {
  const { bytes, view } = out;
  const payload = bytes.subarray(start + FRAME_HEADER_BYTES, out.length);
  bytes[start] = MAGIC[0];
  bytes[start + 1] = MAGIC[1];
  view.setUint32(start + LENGTH, payload.length, true);
  view.setFloat64(start + POSITION, position, true);
  view.setUint32(start + UNSYNCED, unsynced, true);
  view.setUint32(start + PAYLOAD_CRC, crc32(payload), true);
  view.setUint32(start + HEADER_CRC, crc32(bytes.subarray(start, start + HEADER_CRC)), true);
}

/**
 * Finds the frames of one file whose checksums match, and skips anything else. The caller detects lost frames by a gap
 * in the positions.
 */
export class FrameReader {
  /** The bytes pushed so far. */
  size = 0;
  /** What a sound file header said, or 0. */
  format = 0;
  private parts: Buffer[] = [];
  /** Where `parts` begin in the file. */
  private offset = 0;
  private needed = FILE_HEADER_BYTES;

  constructor(
    private readonly kind: FileKind,
    private readonly source: string,
    private readonly onFlaw: FlawHandler,
  ) {}

  /** The chunk must not change afterwards. */
  push(chunk: Buffer): Frame[] {
    this.parts.push(chunk);
    this.size += chunk.length;
    if (this.size - this.offset < this.needed) return [];
    const bytes = this.parts.length === 1 ? chunk : Buffer.concat(this.parts);
    const frames: Frame[] = [];
    let at = this.offset === 0 ? this.passFileHeader(bytes) : 0;
    this.needed = FRAME_HEADER_BYTES;
    while (at + FRAME_HEADER_BYTES <= bytes.length) {
      if (!isFrameHeader(bytes, at)) {
        const next = bytes.indexOf(MAGIC, at + 1);
        at = next < 0 ? bytes.length - 1 : next;
        continue;
      }
      const end = at + FRAME_HEADER_BYTES + bytes.readUInt32LE(at + LENGTH);
      if (end > bytes.length) {
        this.needed = end - at;
        break;
      }
      const payload = bytes.subarray(at + FRAME_HEADER_BYTES, end);
      if (crc32(payload) === bytes.readUInt32LE(at + PAYLOAD_CRC)) {
        const position = bytes.readDoubleLE(at + POSITION);
        frames.push({ offset: this.offset + at, position, unsynced: bytes.readUInt32LE(at + UNSYNCED), payload });
      }
      at = end;
    }
    this.offset += at;
    this.parts = at < bytes.length ? [bytes.subarray(at)] : [];
    return frames;
  }

  /** Call at the end of the file. */
  finish(): void {
    if (this.offset === 0) this.onFlaw({ source: this.source, offset: this.size, problem: 'its header is cut short' });
  }

  private passFileHeader(bytes: Buffer): number {
    const version = bytes.readUInt32LE(VERSION);
    if (version === 0 || !fileHeader(this.kind, version).equals(bytes.subarray(0, FILE_HEADER_BYTES))) {
      const problem = `its header is not that of an ${this.kind} file`;
      this.onFlaw({ source: this.source, offset: 0, problem });
    } else if (version > FORMAT_VERSION) {
      throw new NewerFormatError(`${this.source}, at offset ${VERSION},`, version);
    } else {
      this.format = version;
    }
    return FILE_HEADER_BYTES;
  }
}

/** The length of the frame that `bytes` begin, or null if they do not begin with a sound header. */
export function frameLength(bytes: Buffer): number | null {
  const sound = bytes.length >= FRAME_HEADER_BYTES && isFrameHeader(bytes, 0);
  return sound ? FRAME_HEADER_BYTES + bytes.readUInt32LE(LENGTH) : null;
}

export function readFrameHeader(header: Buffer): { position: number; checksum: number } {
  return { position: header.readDoubleLE(POSITION), checksum: header.readUInt32LE(PAYLOAD_CRC) };
}

function isFrameHeader(bytes: Buffer, at: number): boolean {
  if (bytes[at] !== MAGIC[0] || bytes[at + 1] !== MAGIC[1]) return false;
  if (crc32(bytes.subarray(at, at + HEADER_CRC)) !== bytes.readUInt32LE(at + HEADER_CRC)) return false;
  return Number.isSafeInteger(bytes.readDoubleLE(at + POSITION));
}
