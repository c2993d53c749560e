/** Turns the times that commands give into filter time. */
import { CommandError } from '../../protocol/errors.js';
import type { Request } from '../../protocol/request.js';
import type { Store } from '../keyspace/backend.js';
import { type BatchClock, SKEW_TOLERANCE } from '../keyspace/clock.js';
import { parseInteger } from './arguments.js';

/** A time of up to so many digits cannot overflow, so it is read where it lies. */
const MAX_QUICK_DIGITS = 10;
const ZERO = 48;

/** How a command gives a time: the milliseconds in its unit, and what it counts from. */
export interface TimeForm {
  readonly unit: number;
  readonly from: 'now' | 'epoch';
}

export const SECONDS: TimeForm = { unit: 1000, from: 'now' };
export const MILLISECONDS: TimeForm = { unit: 1, from: 'now' };
export const UNIX_SECONDS: TimeForm = { unit: 1000, from: 'epoch' };
export const UNIX_MILLISECONDS: TimeForm = { unit: 1, from: 'epoch' };

export function invalidExpireTime(command: string): CommandError {
  return new CommandError(`invalid expire time in '${command}' command`);
}

/** The wall clock less filter time. Key expiry is in filter time, so a later step of the wall clock does not move it. */
function wallOffset({ time }: Store, clock: BatchClock): number {
  const offset = Math.round(clock.source.wall()) - time.now;
  // The two clocks are read at slightly different moments, and a time that was set should read back the same.
  return Math.abs(offset - time.skew) <= SKEW_TOLERANCE ? time.skew : offset;
}

/** Gives the filter time that `text` stands for. It refuses what would overflow in Redis, with Redis's words. */
export function parseTime(text: string, form: TimeForm, command: string, store: Store, clock: BatchClock): number {
  parseInteger(text);
  const { now } = store.time;
  const offset = wallOffset(store, clock);
  const milliseconds = BigInt(text) * BigInt(form.unit);
  const unixTime = milliseconds + BigInt(form.from === 'now' ? now + offset : 0);
  if ([milliseconds, unixTime].some((value) => BigInt.asIntN(64, value) !== value)) throw invalidExpireTime(command);
  return Math.min(Number(milliseconds) + (form.from === 'now' ? now : -offset), Number.MAX_SAFE_INTEGER);
}

/** A quicker `parseTime` for an argument that is a short, positive time from now. Gives null for any other. */
export function quickTime(request: Request, index: number, form: TimeForm, { time }: Store): number | null {
  const { bytes } = request;
  const start = request.start(index);
  const end = request.end(index);
  if (form.from !== 'now' || start === end || end - start > MAX_QUICK_DIGITS || bytes[start] === ZERO) return null;
  let value = 0;
  for (let at = start; at < end; at++) {
    const digit = bytes[at] - ZERO;
    if (digit >>> 0 > 9) return null;
    value = value * 10 + digit;
  }
  return time.now + value * form.unit;
}

/** The inverse of `parseTime`. */
export function formatTime(time: number, form: TimeForm, store: Store, clock: BatchClock): number {
  return Math.round((time + (form.from === 'now' ? -store.time.now : wallOffset(store, clock))) / form.unit);
}
