/** The part of a backup that holds a run of string keys. Unlike a filter's parts, each stands alone and can be loaded twice. */

import { SECRET_BYTES } from '../../kernel/layout.js';
import { ENTRY_BYTES } from '../../keyspace/strings/entries.js';
import { forEachEntry, RunBuilder, type StringRun } from '../../keyspace/strings/runs.js';
import { StateError } from '../../tables/state.js';
import { ByteReader, ByteWriter } from '../bytes.js';
import { readRun, writeRun } from '../string-runs.js';
import { STRINGS } from './parts.js';

export interface SavedStrings extends StringRun {
  /** The filter time and the wall clock at one moment. */
  readonly time: number;
  readonly wall: number;
}

export function stringPart({ time, wall, ...run }: SavedStrings, out = new ByteWriter()): Buffer {
  out.length = 0;
  out.byte(STRINGS);
  out.varint(time);
  out.double(wall);
  writeRun(out, run);
  return out.written;
}

/** The secret key, the entries and the values are views of the part. */
export function readStringPart(part: Buffer): SavedStrings {
  const input = new ByteReader(part);
  if (input.byte() !== STRINGS) throw new StateError('this part holds no string keys');
  const saved = { time: input.varint(), wall: input.double(), ...readRun(input) };
  if (!Number.isSafeInteger(saved.wall) || saved.secret.length !== SECRET_BYTES || !input.done)
    throw new StateError('a run of string keys has an impossible form');
  // This finds any flaw before a key is loaded.
  forEachEntry(saved, () => undefined);
  return saved;
}

export function countOf({ entries }: SavedStrings): number {
  return entries.length / ENTRY_BYTES;
}

/** Sorts the string keys by the slot group that each belongs to. */
export function byGroup(saved: SavedStrings, groupOf: (slot: number) => number): Map<number, SavedStrings> {
  const groups = new Map<number, RunBuilder>();
  forEachEntry(saved, (lo, hi, slot, deadline, value) => {
    const group = groupOf(slot);
    const run = groups.get(group) ?? new RunBuilder(saved.secret);
    if (run.isEmpty) groups.set(group, run);
    run.add(lo, hi, slot, deadline, value);
  });
  return new Map(Array.from(groups, ([group, run]) => [group, { ...saved, ...run.take() }]));
}
