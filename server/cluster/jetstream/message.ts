/** The messages of a slot group's stream. docs/internals/storage-format.md has the layout. */
import { crc32 } from 'node:zlib';
import { DamageError, FORMAT_VERSION, NewerFormatError } from '../../storage/errors.js';
import type { Nats } from './connection.js';

/** Announces a new owner, and cancels the parts of any unfinished batch. */
export const TAKEOVER = 1;
/** Records that count only once the BATCH that ends them is in the stream. */
export const PART = 2;
export const BATCH = 3;
/** Names the current snapshot. */
export const SNAPSHOT = 4;
/** Closes a history that NATS has cut short. A snapshot from memory is about to replace it. */
export const CLOSED = 5;

const MAX_PART_BYTES = 256 * 1024;

export const WRITER_BYTES = 8;
const VERSION = 4;
const KIND = 5;
const WRITER = 6;
const POSITION = WRITER + WRITER_BYTES;
const HEADER_BYTES = POSITION + 8;

/** A place between two batches: the last message before it, and the records before it. */
export interface Mark {
  readonly seq: number;
  readonly position: number;
}

/** The payload of a SNAPSHOT message. */
export interface Pointer extends Mark {
  readonly object: string;
}

export interface Message {
  readonly kind: number;
  readonly position: number;
  readonly payload: Buffer;
}

/** `writer` is random for each claim, so that no two owners ever send the same bytes. */
export function encodeMessage({ kind, position, payload }: Message, writer: Buffer): Buffer {
  const bytes = Buffer.allocUnsafe(HEADER_BYTES + payload.length);
  bytes[VERSION] = FORMAT_VERSION;
  bytes[KIND] = kind;
  bytes.set(writer, WRITER);
  bytes.writeDoubleLE(position, POSITION);
  bytes.set(payload, HEADER_BYTES);
  bytes.writeUInt32LE(crc32(bytes.subarray(VERSION)));
  return bytes;
}

/** The largest payload that a message may have. It is read back as base64 inside JSON. */
export function maxPartBytes({ connection }: Nats): number {
  return Math.min(MAX_PART_BYTES, Math.floor((connection.info?.max_payload ?? MAX_PART_BYTES) / 2));
}

export function writerOf(bytes: Buffer): string {
  return bytes.toString('hex', WRITER, POSITION);
}

export function decodeMessage(bytes: Buffer, source: string): Message {
  if (bytes.length < HEADER_BYTES || bytes.readUInt32LE() !== crc32(bytes.subarray(VERSION))) {
    throw new DamageError(`${source} does not match its checksum`);
  }
  if (bytes[VERSION] > FORMAT_VERSION) throw new NewerFormatError(source, bytes[VERSION]);
  if (bytes[KIND] < TAKEOVER || bytes[KIND] > CLOSED) throw new DamageError(`${source} is of an unknown kind`);
  return {
    kind: bytes[KIND],
    position: bytes.readDoubleLE(POSITION),
    payload: bytes.subarray(HEADER_BYTES),
  };
}
