import type { ItemRefusal } from '../core/answers.js';

/** Who holds an item, and until when. A token of two zeros marks a parked item, which is one that is done. */
export interface Lease {
  readonly tokenLo: number;
  readonly tokenHi: number;
  /** The first filter time at which the item is free again. It is above zero. */
  readonly deadline: number;
}

export interface Claim {
  readonly lo: number;
  readonly hi: number;
  readonly lease: Lease;
}

/** Where a filter keeps its claims, by the item's digest. */
export interface Leases {
  /** The claims that began and that nobody ended. Those of them which are not held now have expired. */
  unended: number;
  /** Gives null if the item has no lease, or that has run out. */
  leaseOf(lo: number, hi: number, now: number): Lease | null;
  /** Gives the reason why the item cannot have a new lease, or null if it can. */
  admitLease(lo: number, hi: number, now: number): ItemRefusal | null;
  /** It does not ask the budget. */
  putLease(lo: number, hi: number, lease: Lease): void;
  deleteLease(lo: number, hi: number): void;
}

/** The lease that a token asks for. `token` is the token's digest. */
export function leaseFor(token: { readonly lo: number; readonly hi: number }, deadline: number): Lease {
  // Two zeros would mark the item as parked.
  return { tokenLo: (token.lo | token.hi) === 0 ? 1 : token.lo, tokenHi: token.hi, deadline };
}

export function sameToken(a: Lease, b: Lease): boolean {
  return a.tokenLo === b.tokenLo && a.tokenHi === b.tokenHi;
}

export function isParked({ tokenLo, tokenHi }: Lease): boolean {
  return (tokenLo | tokenHi) === 0;
}
