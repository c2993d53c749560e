/**
 * The block of a key starts with a head, which has the key's id, name, expiry and secret. A small filter has the rest of its
 * state there too, so that it needs no object and one add touches one run of memory:
 *
 *     | head | name | items, oldest first | spare room | claims |
 *
 * It is saved in this same layout, so a change to it needs a new format version.
 */

import type { Claim, Lease } from '../../filters/claims/leases.js';
import type { ItemList } from '../../filters/core/item-list.js';
import { BLOCK_HEADER_BYTES, blockBytes } from './blocks.js';

export const KEY_LENGTH = BLOCK_HEADER_BYTES;
export const ID = 8;
export const EXPIRES_AT = 16;
/** Says where the plan of a small filter is, or a segmented filter. */
export const HOLDER = 24;
export const SECRET = 28;
export const CREATED_AT = 44;
export const TICK = 52;
/** These two have 16 bits. */
export const ITEM_COUNT = 60;
export const CLAIM_COUNT = 62;
export const INSERTED = 64;
export const DUPLICATES = 68;
export const UNENDED = 72;
export const KEY = 76;

/** An item is its digest and the low 32 bits of its tick. */
export const ITEM_BYTES = 12;
const ITEM_TICK = 8;
/** A claim is the item's digest, the token's digest and the deadline. */
export const CLAIM_BYTES = 24;
const TOKEN = 8;
export const DEADLINE = 16;

export function headBytes(keyLength: number, items = 0, claims = 0): number {
  return blockBytes(KEY + keyLength + items * ITEM_BYTES) + claims * CLAIM_BYTES;
}

export function itemCount(page: DataView, at: number): number {
  return page.getUint16(at + ITEM_COUNT, true);
}

export function claimCount(page: DataView, at: number): number {
  return page.getUint16(at + CLAIM_COUNT, true);
}

export function firstItem(page: DataView, at: number): number {
  return at + KEY + page.getInt32(at + KEY_LENGTH, true);
}

export function endOfItems(page: DataView, at: number): number {
  return firstItem(page, at) + itemCount(page, at) * ITEM_BYTES;
}

export function endOfBlock(page: DataView, at: number): number {
  return at + page.getInt32(at, true);
}

export function firstClaim(page: DataView, at: number): number {
  return endOfBlock(page, at) - claimCount(page, at) * CLAIM_BYTES;
}

/** `tick` is the list's own, at which every item is younger than 2^32 ticks. */
export function ageOf(page: DataView, item: number, tick: number): number {
  return (tick - page.getInt32(item + ITEM_TICK, true)) >>> 0;
}

export function writeItem(page: DataView, item: number, lo: number, hi: number, tick: number): void {
  page.setInt32(item, lo, true);
  page.setInt32(item + 4, hi, true);
  page.setInt32(item + ITEM_TICK, tick, true);
}

export function readLease(page: DataView, claim: number): Lease {
  return {
    tokenLo: page.getInt32(claim + TOKEN, true),
    tokenHi: page.getInt32(claim + TOKEN + 4, true),
    deadline: page.getFloat64(claim + DEADLINE, true),
  };
}

export function writeClaim(page: DataView, claim: number, lo: number, hi: number, lease: Lease): void {
  page.setInt32(claim, lo, true);
  page.setInt32(claim + 4, hi, true);
  page.setInt32(claim + TOKEN, lease.tokenLo, true);
  page.setInt32(claim + TOKEN + 4, lease.tokenHi, true);
  page.setFloat64(claim + DEADLINE, lease.deadline, true);
}

export function readClaims(page: DataView, at: number): Claim[] {
  const claims = [];
  for (let claim = firstClaim(page, at); claim < endOfBlock(page, at); claim += CLAIM_BYTES)
    claims.push({ lo: page.getInt32(claim, true), hi: page.getInt32(claim + 4, true), lease: readLease(page, claim) });
  return claims;
}

export function writeClaims(page: DataView, at: number, claims: readonly Claim[]): void {
  page.setUint16(at + CLAIM_COUNT, claims.length, true);
  for (const [index, { lo, hi, lease }] of claims.entries())
    writeClaim(page, firstClaim(page, at) + index * CLAIM_BYTES, lo, hi, lease);
}

export function readList(page: DataView, at: number): ItemList {
  const tick = page.getFloat64(at + TICK, true);
  const items = [];
  for (let item = firstItem(page, at), end = endOfItems(page, at); item < end; item += ITEM_BYTES)
    items.push({
      lo: page.getInt32(item, true),
      hi: page.getInt32(item + 4, true),
      tick: tick - ageOf(page, item, tick),
    });
  return {
    createdAt: page.getFloat64(at + CREATED_AT, true),
    inserted: page.getInt32(at + INSERTED, true),
    duplicates: page.getInt32(at + DUPLICATES, true),
    unended: page.getInt32(at + UNENDED, true),
    tick,
    items,
    claims: readClaims(page, at),
  };
}

/** The block must have room for the list. */
export function writeList(page: DataView, at: number, list: ItemList): void {
  page.setFloat64(at + CREATED_AT, list.createdAt, true);
  page.setFloat64(at + TICK, list.tick, true);
  page.setUint16(at + ITEM_COUNT, list.items.length, true);
  page.setInt32(at + INSERTED, list.inserted, true);
  page.setInt32(at + DUPLICATES, list.duplicates, true);
  page.setInt32(at + UNENDED, list.unended, true);
  let item = firstItem(page, at);
  for (const { lo, hi, tick } of list.items) {
    writeItem(page, item, lo, hi, tick);
    item += ITEM_BYTES;
  }
  writeClaims(page, at, list.claims);
}
