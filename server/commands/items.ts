/** The commands that add, check and delete items. */

import { UNCHANGED } from '../filters/core/answers.js';
import type { Entry } from '../keyspace/entry.js';
import type { ItemOperation } from './answer-items.js';
import { answerAlike, answerItems } from './answer-items.js';
import type { Call, Handlers } from './context.js';
import type { Creation } from './filter-lookup.js';
import { DEFAULT_CREATIONS, lookUp, lookUpOrCreate, readCreation } from './filter-lookup.js';
import { requireFewItems } from './work-limits.js';

/** The argument after the key. */
export const FIRST_ITEM = 2;

export const ADD: ItemOperation = {
  apply: ({ keyspace }, entry, lo, hi, now) => keyspace.add(entry, lo, hi, now),
  write: (out, answer) => out.integer(answer),
};

export const CHECK: ItemOperation = {
  apply: (_store, { filter }, lo, hi, now) => filter.check(lo, hi, now),
  write: ADD.write,
};

export const writeChanged: ItemOperation['write'] = (out, answer) => out.integer(Number(answer !== UNCHANGED));

const ERASE: ItemOperation = {
  apply: ({ keyspace }, entry, lo, hi, now) => keyspace.erase(entry, lo, hi, now),
  write: writeChanged,
};

/** A missing filter holds nothing, so each item gets `ifMissing`. */
export function answerIfFound(
  call: Call,
  first: number,
  entry: Entry | null,
  operation: ItemOperation,
  ifMissing: number,
): undefined {
  if (entry === null) answerAlike(call, first, operation, ifMissing);
  else answerItems(call, first, entry, operation);
}

function addArray(call: Call, creation: Creation): undefined {
  const first = FIRST_ITEM + creation.length;
  const items = call.request.count - first;
  const entry = lookUpOrCreate(call, creation, items);
  call.out.array(items);
  answerItems(call, first, entry, ADD);
}

export const ITEM_HANDLERS: Handlers = {
  add: (call) => void answerItems(call, FIRST_ITEM, lookUpOrCreate(call, DEFAULT_CREATIONS[call.family], 1), ADD),
  madd: (call) => addArray(call, DEFAULT_CREATIONS[call.family]),
  insert: (call) => addArray(call, readCreation(call, FIRST_ITEM, 'INSERT')),
  check: (call) => answerIfFound(call, FIRST_ITEM, lookUp(call), CHECK, 0),
  mcheck(call) {
    requireFewItems(call.request.count - FIRST_ITEM);
    call.out.array(call.request.count - FIRST_ITEM);
    return answerIfFound(call, FIRST_ITEM, lookUp(call), CHECK, 0);
  },
  del: (call) => answerIfFound(call, FIRST_ITEM, lookUp(call), ERASE, UNCHANGED),
};
