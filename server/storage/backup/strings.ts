/** The part of a backup that holds a run of string keys. Unlike a filter's parts, each stands alone and can be loaded twice. */
import { SECRET_BYTES } from '../../kernel/layout.js';
import { ENTRY_BYTES, requireWholeEntries, slotIn, TAG } from '../../keyspace/strings/entries.js';
import { StateError } from '../../tables/state.js';
import { ByteReader, ByteWriter } from '../bytes.js';
import { STRINGS } from './parts.js';

export interface SavedStrings {
  /** The filter time and the wall clock at one moment. */
  readonly time: number;
  readonly wall: number;
  readonly secret: Buffer;
  readonly entries: Buffer;
}

export function stringPart({ time, wall, secret, entries }: SavedStrings, out = new ByteWriter()): Buffer {
  out.length = 0;
  out.byte(STRINGS);
  out.varint(time);
  out.double(wall);
  out.blob(secret);
  out.blob(entries);
  return out.written;
}

/** The secret key and the entries are views of the part. */
export function readStringPart(part: Buffer): SavedStrings {
  const input = new ByteReader(part);
  if (input.byte() !== STRINGS) throw new StateError('this part holds no SET NX keys');
  const saved = { time: input.varint(), wall: input.double(), secret: input.blob(), entries: input.blob() };
  if (!Number.isSafeInteger(saved.wall) || saved.secret.length !== SECRET_BYTES || !input.done)
    throw new StateError('a run of SET NX keys has an impossible form');
  requireWholeEntries(saved.entries);
  return saved;
}

export function countOf({ entries }: SavedStrings): number {
  return entries.length / ENTRY_BYTES;
}

/** Sorts the string keys by the slot group that each belongs to. */
export function byGroup(saved: SavedStrings, groupOf: (slot: number) => number): Map<number, SavedStrings> {
  const { entries } = saved;
  const groups = new Map<number, ByteWriter>();
  for (let at = 0; at < entries.length; at += ENTRY_BYTES) {
    const group = groupOf(slotIn(entries.readInt32LE(at + TAG * 4)));
    const out = groups.get(group) ?? new ByteWriter();
    if (out.length === 0) groups.set(group, out);
    const to = out.take(ENTRY_BYTES);
    for (let word = 0; word < ENTRY_BYTES; word += 4)
      out.view.setInt32(to + word, entries.readInt32LE(at + word), true);
  }
  return new Map(Array.from(groups, ([group, out]) => [group, { ...saved, entries: out.written }]));
}
