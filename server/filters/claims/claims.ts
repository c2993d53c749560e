/**
 * An item is free, claimed until a lease runs out, or done. These functions move it between the three. A small filter may
 * promote itself in `add`, `repeat` or `putLease`, and must not be used afterwards, so each of those comes last.
 */

import { FAMILIES } from '../../../protocol/families.js';
import { StateError } from '../../tables/state.js';
import type { AddAnswer, ClaimAnswer, ClaimChange } from '../core/answers.js';
import { CLAIMED, FINISHED, NEW, PARKED, RELEASED, REMOVED, RENEWED, UNCHANGED, UNPARKED } from '../core/answers.js';
import type { Filter, Plan } from '../core/filter.js';
import type { Claim, Lease, Leases } from './leases.js';
import { isParked, sameToken } from './leases.js';

export interface ClaimingFilter extends Filter, Leases {
  /** Whether the item is done, and not merely parked. */
  remembers(lo: number, hi: number, now: number): boolean;
  /** Keeps the item as done and counts it, unless it is remembered already. It does not look at the leases. */
  remember(lo: number, hi: number, now: number): AddAnswer;
  /** Counts an item that was seen again, and gives SEEN. */
  repeat(lo: number, hi: number, now: number): AddAnswer;
  /** Counts an answer, and keeps no item. */
  tally(answer: number, now: number): void;
  /** Says whether it remembered the item. */
  remove(lo: number, hi: number, now: number): boolean;
}

export function asClaiming(filter: Filter): ClaimingFilter {
  if ('leaseOf' in filter) return filter as ClaimingFilter;
  throw new StateError('this filter has no claims');
}

/** Gives CLAIMED or RENEWED, UNCHANGED if another token holds the item, SEEN if it is done, or a refusal. */
export function claim(filter: ClaimingFilter, lo: number, hi: number, lease: Lease, now: number): ClaimAnswer {
  const held = filter.leaseOf(lo, hi, now);
  if (held && !isParked(held)) return sameToken(held, lease) ? changeLease(filter, RENEWED, lo, hi, lease) : UNCHANGED;
  if (held || filter.remembers(lo, hi, now)) return filter.repeat(lo, hi, now);
  return filter.admitLease(lo, hi, now) ?? changeLease(filter, CLAIMED, lo, hi, lease);
}

/** Marks an item done. Gives FINISHED or PARKED if it was claimed, UNCHANGED if it was done, or else as `add` does. */
export function finish(filter: ClaimingFilter, lo: number, hi: number, now: number): ClaimAnswer {
  const held = filter.leaseOf(lo, hi, now);
  if (!held) return filter.remembers(lo, hi, now) ? UNCHANGED : (filter.add(lo, hi, now) as AddAnswer);
  if (isParked(held)) return UNCHANGED;
  // The lease goes first, because in a small filter the item takes its room.
  changeLease(filter, FINISHED, lo, hi, held);
  // SEEN here is a false positive, and the item that caused it may expire first, so the item is parked then too.
  return filter.remember(lo, hi, now) === NEW ? FINISHED : park(filter, lo, hi, now);
}

/** Gives RELEASED if the token of `lease` held the item, or else UNCHANGED. */
export function release(filter: ClaimingFilter, lo: number, hi: number, lease: Lease, now: number): ClaimAnswer {
  const held = filter.leaseOf(lo, hi, now);
  return held && sameToken(held, lease) ? changeLease(filter, RELEASED, lo, hi, held) : UNCHANGED;
}

/** Frees an item, whether it is claimed or done. Gives RELEASED, UNPARKED, REMOVED or UNCHANGED. */
export function erase(filter: ClaimingFilter, lo: number, hi: number, now: number): ClaimAnswer {
  const held = filter.leaseOf(lo, hi, now);
  if (held) return changeLease(filter, isParked(held) ? UNPARKED : RELEASED, lo, hi, held);
  return filter.remove(lo, hi, now) ? REMOVED : UNCHANGED;
}

/** Repeats a change that the journal holds at `position`. */
export function redoClaim(
  filter: ClaimingFilter,
  change: ClaimChange,
  { lo, hi, lease }: Claim,
  now: number,
  position: number,
): void {
  changeLease(filter, change, lo, hi, lease);
  if (change === PARKED) park(filter, lo, hi, now);
  if (change === FINISHED) filter.redoAdd(NEW, lo, hi, now, position);
}

/** Keeps a done item as a lease that nobody holds. */
export function park(filter: ClaimingFilter, lo: number, hi: number, now: number): typeof PARKED {
  filter.tally(NEW, now);
  filter.putLease(lo, hi, parkedLease(filter.plan, now));
  return PARKED;
}

export function parkedLease({ family, options }: Plan, now: number): Lease {
  return { tokenLo: 0, tokenHi: 0, deadline: now + (FAMILIES[family].period(options) as number) };
}

function changeLease(filter: Leases, change: ClaimChange, lo: number, hi: number, lease: Lease): ClaimChange {
  if (change === CLAIMED) filter.unended++;
  else if (change !== RENEWED && change !== UNPARKED) filter.unended--;
  if (change === CLAIMED || change === RENEWED) filter.putLease(lo, hi, lease);
  else filter.deleteLease(lo, hi);
  return change;
}
