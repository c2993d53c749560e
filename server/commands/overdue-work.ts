/**
 * A command first has its filter do the overdue work for each of its items, and pauses whenever that has used up its slice. It
 * is then run again from the start. Items that it has passed may fall due while it waits, so each run goes round all of them.
 */
import { TimeSlice } from '../time-slice.js';
import type { ItemCall } from './context.js';

const SLICE_MS = 0.5;
/** A request is scanned again after each pause, so one with more arguments than this gets a longer slice. */
const LONG_REQUEST = 4096;
const LONG_SLICE_MS = 3;
/** After going round its items this many times it pauses no more, so that it runs in the end however fast work falls due. */
const MAX_ROUNDS = 3;

/** Thrown, before any item is applied, by a command that has used up its slice on overdue work. It must be run again. */
export const NOT_READY = new Error('the command met overdue work');

/** Gives the item to prepare at this step of a run. A run goes on from where the last one paused. */
export function itemAtStep({ session }: ItemCall, step: number, items: number): number {
  return (session.preparedItems + step) % items;
}

/** Called after the filter has done overdue work at this step. If there has been much of that, it lets other clients in. */
export function afterOverdueWork(call: ItemCall, step: number, items: number): void {
  call.slice ??= new TimeSlice(call.request.count > LONG_REQUEST ? LONG_SLICE_MS : SLICE_MS);
  const prepared = call.session.preparedItems + step + 1;
  if (!call.mayPause || prepared > items * MAX_ROUNDS || !call.slice.over) return;
  call.session.preparedItems = prepared;
  throw NOT_READY;
}
