/**
 * The entry of a string key is four words: the two halves of its name's digest, the low 32 bits of its deadline, and a tag
 * that holds the deadline's other bits and the name's hash slot. The slot lets a restore send the key to the right node
 * without its name. Memory, records, snapshots and backups all use this form, and keep the value after it.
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

export const SLOT_BITS = 14;

export function cutDeadline(deadline: number): number {
  return deadline === NEVER ? NEVER : Math.min(deadline, LAST_DEADLINE);
}

export function writeEntry(view: DataView, at: number, lo: number, hi: number, slot: number, deadline: number): void {
  view.setInt32(at, lo, true);
  view.setInt32(at + 4, hi, true);
  view.setInt32(at + TIME_LOW * 4, cutDeadline(deadline) | 0, true);
  view.setInt32(at + TAG * 4, stampOf(cutDeadline(deadline), slot, SLOT_BITS), true);
}

export function slotIn(tag: number): number {
  return tag & (SLOT_COUNT - 1);
}

export function deadlineIn(low: number, tag: number): number {
  return Math.max(MISSING, timeIn(low, tag, SLOT_BITS));
}
