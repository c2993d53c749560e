/**
 * A string key is a key that SET NX made. It is kept as an entry of four words: the two halves of its name's digest, the low
 * 32 bits of its deadline, and a tag that holds the deadline's other bits and the name's hash slot. The slot lets a
 * restore send the string key to the right node without its name. Memory, records, snapshots and backups all use this form.
 */
import { SLOT_COUNT } from '../../../protocol/slots.js';
import { STAMP, stampOf, TIME_LOW, timeIn } from '../../tables/exact/layout.js';

export const ENTRY_BYTES = 16;
export const TAG = STAMP;

/** The deadline of a string key that is not there. In a record, it deletes the string key. */
export const MISSING = 0;
export const NEVER = Number.POSITIVE_INFINITY;
/** A later deadline is cut to this one, which is in the year 19,809. */
export const LAST_DEADLINE = 2 ** 49;

/** A run of saved entries has at most this many, so that none takes long to load. */
const MAX_SAVED_ENTRIES = 8192;

export const SLOT_BITS = 14;

export function cutDeadline(deadline: number): number {
  return deadline === NEVER ? NEVER : Math.min(deadline, LAST_DEADLINE);
}

export function lowWordOf(deadline: number): number {
  return cutDeadline(deadline) | 0;
}

export function tagOf(deadline: number, slot: number): number {
  return stampOf(cutDeadline(deadline), slot, SLOT_BITS);
}

export function slotIn(tag: number): number {
  return tag & (SLOT_COUNT - 1);
}

export function deadlineIn(low: number, tag: number): number {
  return Math.max(MISSING, timeIn(low, tag, SLOT_BITS));
}

export type EntryVisitor = (lo: number, hi: number, slot: number, deadline: number) => void;

export function requireWholeEntries({ length }: Uint8Array): void {
  if (length % ENTRY_BYTES !== 0 || length > MAX_SAVED_ENTRIES * ENTRY_BYTES)
    throw new Error('a run of SET NX keys has an impossible length');
}

export function forEachEntry(entries: Buffer, visit: EntryVisitor): void {
  requireWholeEntries(entries);
  for (let at = 0; at < entries.length; at += ENTRY_BYTES) {
    const tag = entries.readInt32LE(at + TAG * 4);
    const deadline = deadlineIn(entries.readInt32LE(at + TIME_LOW * 4), tag);
    visit(entries.readInt32LE(at), entries.readInt32LE(at + 4), slotIn(tag), deadline);
  }
}
