/** The commands that add, check and delete items. */

import { UNCHANGED } from '../filters/core/answers.js';
import type { Entry } from '../keyspace/entry.js';
import { type AnswerWriter, answerItems, answerZeros, type Operation, UNANSWERED } from './batch.js';
import type { ItemCall, ItemHandler } from './context.js';
import { DEFAULT_CREATIONS, lookUp, lookUpOrCreate, readCreation } from './filter-lookup.js';
import { requireFewItems } from './work-limits.js';

/** The argument after the key. */
export const FIRST_ITEM = 2;

export function addEach(call: ItemCall, first: number, entry: Entry, write?: AnswerWriter): void {
  const { keyspace, time } = call.store;
  const { now } = time;
  const apply: Operation = (batch) => {
    const { count, digests, answers } = batch;
    for (let item = 0; item < count; item++) {
      if (answers[item] === UNANSWERED)
        answers[item] = keyspace.add(entry, digests[item * 2], digests[item * 2 + 1], now);
    }
  };
  answerItems(call, first, entry, apply, write);
}

export function checkEach(call: ItemCall, entry: Entry | null, write?: AnswerWriter): void {
  if (entry === null) {
    answerZeros(call, FIRST_ITEM, write);
    return;
  }
  const { now } = call.store.time;
  const apply: Operation = ({ count, digests, answers }) => {
    for (let item = 0; item < count; item++) {
      if (answers[item] === UNANSWERED)
        answers[item] = entry.filter.check(digests[item * 2], digests[item * 2 + 1], now);
    }
  };
  answerItems(call, FIRST_ITEM, entry, apply, write);
}

const add: ItemHandler = (call) => {
  const creation = DEFAULT_CREATIONS[call.family];
  addEach(call, FIRST_ITEM, lookUpOrCreate(call, creation, 1));
};

/** Requests of one item each are answered as `handler` would, but in an array each. */
function inArrays(handler: ItemHandler, call: ItemCall): void {
  call.wrapsAnswers = true;
  handler(call);
}

const madd: ItemHandler = (call) => {
  if (call.request.repeats > 0) return inArrays(add, call);
  const items = call.request.count - FIRST_ITEM;
  const entry = lookUpOrCreate(call, DEFAULT_CREATIONS[call.family], items);
  call.out.array(items);
  addEach(call, FIRST_ITEM, entry);
};

const insert: ItemHandler = (call) => {
  const { request } = call;
  const creation = readCreation(call, FIRST_ITEM, 'INSERT');
  const first = FIRST_ITEM + creation.length;
  call.wrapsAnswers = request.repeats > 0;
  const entry = lookUpOrCreate(call, creation, request.count - first);
  if (!call.wrapsAnswers) call.out.array(request.count - first);
  addEach(call, first, entry);
};

const check: ItemHandler = (call) => {
  checkEach(call, lookUp(call));
};

const mcheck: ItemHandler = (call) => {
  if (call.request.repeats > 0) return inArrays(check, call);
  const items = call.request.count - FIRST_ITEM;
  requireFewItems(items);
  const entry = lookUp(call);
  call.out.array(items);
  checkEach(call, entry);
};

const del: ItemHandler = (call) => {
  const entry = lookUp(call);
  if (entry === null) {
    answerZeros(call, FIRST_ITEM);
    return;
  }
  const { keyspace, time } = call.store;
  answerItems(call, FIRST_ITEM, entry, ({ digests, answers }) => {
    answers[0] = Number(keyspace.erase(entry, digests[0], digests[1], time.now) !== UNCHANGED);
  });
};

export const ITEM_HANDLERS = { add, madd, insert, check, mcheck, del };
