/**
 * A filter with few items can be held as a plain list of them, with no tables. The list and the tables are two forms
 * of one state: changing the form, at any moment, changes no later answer.
 */

import type { ListItem } from '../../tables/cuckoo/rebuild.js';
import type { Claim } from '../claims/leases.js';

/** The most items in a list. A growing WIN table is rebuilt at this count in any case. */
export const LIST_ITEMS = 147;
/** The most claims beside them. They count towards LIST_ITEMS too. */
export const LIST_CLAIMS = 16;

/** How a family's list counts time and compares digests. */
export interface ListRules {
  /** The bits of a digest's low half that the family compares. */
  readonly loMask: number;
  /** Time in the list is `floor(age * ticks / period)`, where `age` is the milliseconds since the filter was created. */
  readonly ticks: number;
  readonly period: number;
  /** An item is gone this many ticks after its own. It is under 2^32. */
  readonly lifetime: number;
}

export interface ItemList {
  readonly createdAt: number;
  readonly inserted: number;
  readonly duplicates: number;
  /** The claims that began and that nobody ended. */
  readonly unended: number;
  /** The tick that the filter has reached. No item is later, and none had expired by then. */
  readonly tick: number;
  /** Oldest first. */
  readonly items: readonly ListItem[];
  readonly claims: readonly Claim[];
}
