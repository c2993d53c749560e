/**
 * A command first has its filter do the overdue work for each of its items, and pauses whenever that has used up its slice. It
 * is then run again from the start. Items that it has passed may fall due while it waits, so each run goes round all of them.
 */

import { type Filter, SegmentedFilter } from '../filters/core/filter.js';
import { TimeSlice } from '../time-slice.js';
import type { Call } from './context.js';

const SLICE_MS = 0.5;
/** A request is scanned again after each pause, so one with more arguments than this gets a longer slice. */
const LONG_REQUEST = 4096;
const LONG_SLICE_MS = 3;
/** After going round its items this many times it pauses no more, so that it runs in the end however fast work falls due. */
const MAX_ROUNDS = 3;
/** To make this much memory resident takes a few milliseconds. */
const MAX_UNPAUSED_BYTES = 8 * 1024 * 1024;

/** Thrown, before any item is applied, by a command that has used up its slice on overdue work. It must be run again. */
export const NOT_READY = new Error('the command met overdue work');

/** Goes on from where the last run of the command paused. */
export function prepareItems(call: Call, filter: Filter, digests: Int32Array, count: number, now: number): void {
  const { preparedItems } = call.session;
  for (let step = 0; step < count; step++) {
    const item = preparedItems === 0 ? step : (preparedItems + step) % count;
    if (filter.prepare(digests[item * 2], digests[item * 2 + 1], now) && !isNewAndSmall(filter, now))
      pauseIfDue(call, preparedItems + step + 1, count);
  }
}

/** The command may have made the filter. If it paused and were then refused, it would leave that behind, empty. */
function isNewAndSmall(filter: Filter, now: number): boolean {
  return filter instanceof SegmentedFilter && filter.createdAt === now && filter.bytes <= MAX_UNPAUSED_BYTES;
}

function pauseIfDue(call: Call, prepared: number, count: number): void {
  call.slice ??= new TimeSlice(call.request.count > LONG_REQUEST ? LONG_SLICE_MS : SLICE_MS);
  if (!call.mayPause || prepared > count * MAX_ROUNDS || !call.slice.over) return;
  call.session.preparedItems = prepared;
  throw NOT_READY;
}
