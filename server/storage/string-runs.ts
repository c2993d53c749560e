/** The stored form of a run of string keys, which ends a part of a snapshot or of a backup. */
import { NO_VALUES, type StringRun } from '../keyspace/strings/runs.js';
import type { ByteReader, ByteWriter } from './bytes.js';

export function writeRun(out: ByteWriter, { secret, entries, values }: StringRun): void {
  for (const bytes of [secret, entries, values]) out.blob(bytes);
}

/** The result shares memory with the input. A part of format 2 ends after the entries. */
export function readRun(input: ByteReader): StringRun {
  return { secret: input.blob(), entries: input.blob(), values: input.done ? NO_VALUES : input.blob() };
}
