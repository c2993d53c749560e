/** What an operation on one item can give. They are small integers, and the journal stores some of them. */

export const SEEN = 0;
export const NEW = 1;
/** HOT answers with the stage that it marked, which may be higher. */
export type Verdict = typeof SEEN | typeof NEW;

// Refusals are negative, and mean that nothing has changed.
export const OUT_OF_MEMORY = -1;
export const FULL = -2;
/** The filter requires items of another length. */
export const WRONG_LENGTH = -3;
/** A NONSCALING filter holds all that it may. */
export const AT_CAPACITY = -4;
export type ItemRefusal = typeof OUT_OF_MEMORY | typeof FULL | typeof WRONG_LENGTH | typeof AT_CAPACITY;

export type AddAnswer = Verdict | ItemRefusal;

/** A free item was claimed. */
export const CLAIMED = 2;
/** The holder started its lease again. */
export const RENEWED = 3;
/** A claim ended, and the item is free. */
export const RELEASED = 4;
/** A claim ended, and the filter remembers the item. */
export const FINISHED = 5;
/** A claim ended, and the item stays in the claim's place, as done, because the filter could not take it. */
export const PARKED = 6;
/** A parked item was deleted. */
export const UNPARKED = 7;
export type ClaimChange =
  typeof CLAIMED | typeof RENEWED | typeof RELEASED | typeof FINISHED | typeof PARKED | typeof UNPARKED;

/** A done item was deleted. */
export const REMOVED = 8;
export const UNCHANGED = 9;
/** A renewal found that nobody holds the item. */
export const FREE = 10;
export type ClaimAnswer = AddAnswer | ClaimChange | typeof REMOVED | typeof UNCHANGED | typeof FREE;

export function isRefusal(answer: number): answer is ItemRefusal {
  return answer < 0;
}
