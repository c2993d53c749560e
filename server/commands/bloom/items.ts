/** The BF commands that carry items. Most take the path of WIN.ADD, and differ only in how they write an answer. */
import { CommandError } from '../../../protocol/errors.js';
import type { ReplyWriter } from '../../../protocol/reply-writer.js';
import { AT_CAPACITY, NEW, SEEN } from '../../filters/core/answers.js';
import type { Entry } from '../../keyspace/entry.js';
import { type AnswerWriter, UNANSWERED, writeInteger, writeRefusal } from '../batch.js';
import type { ItemCall, ItemHandler } from '../context.js';
import { findItemsWord } from '../filter-lookup.js';
import { addEach, checkEach, FIRST_ITEM } from '../items.js';
import { afterOverdueWork, itemAtStep } from '../overdue-work.js';
import { ParsedOptions } from '../parsed-options.js';
import { requireFewItems } from '../work-limits.js';
import { createBloom, lookUpBloom, probesOf, roomIn, servesBloom } from './lookup.js';
import { type BloomOptions, DEFAULT_OPTIONS, parseOptions } from './options.js';
import { Probes } from './probes.js';

const AT_CAPACITY_REPLY = 'ERR non scaling filter is full';

const insertOptions = new ParsedOptions<BloomOptions>();

const BOOLEANS = [Buffer.from('#f\r\n'), Buffer.from('#t\r\n')];
const writeBoolean: AnswerWriter = (out, answer) => out.encoded(BOOLEANS[answer]);

/** RedisBloom answers with an integer in RESP2, and with a boolean in RESP3. */
function flagWriter({ protocol }: ReplyWriter): AnswerWriter {
  return protocol === 3 ? writeBoolean : writeInteger;
}

/** Whether `items` adds to the filter need nothing that WIN.ADD does not do. */
function isPlain(entry: Entry, items: number): boolean {
  return probesOf(entry) === 1 && roomIn(entry) >= items;
}

/** `options` is null for a command that takes none, which --no-auto-create forbids to create a filter. */
function findOrCreate(call: ItemCall, start: number, end: number, options: BloomOptions | null): Entry {
  const { request, store, services } = call;
  const entry = lookUpBloom(store, request.view, start, end);
  if (entry !== null) return entry;
  if (options?.mayCreate === false) throw new CommandError('not found');
  if (options === null && !services.settings.autoCreate)
    throw new CommandError('not found, and the server runs with --no-auto-create; create the filter with BF.RESERVE');
  return createBloom(services, store, request.bytes.subarray(start, end), options ?? DEFAULT_OPTIONS);
}

/** As in RedisBloom, a key of another type holds no items, and is no error. */
function findToCheck({ request, store }: ItemCall, start: number, end: number): Entry | null {
  const entry = store.keyspace.findBytes(request.view, start, end, store.time.now);
  return entry !== null && servesBloom(entry) ? entry : null;
}

/** Does the overdue work for the arguments from `first` on, as a batch would. It may pause the command. */
function prepare(call: ItemCall, entry: Entry, first: number): void {
  const { request, store } = call;
  const items = request.count - first;
  const { filter } = entry;
  const probes = new Probes(entry);
  for (let step = 0; step < items; step++) {
    probes.hash(request, first + itemAtStep(call, step, items));
    let wasOverdue = false;
    probes.every((lo, hi) => {
      wasOverdue = filter.prepare(lo, hi, store.time.now) || wasOverdue;
      return true;
    });
    if (wasOverdue) afterOverdueWork(call, step, items);
  }
}

function checkOne({ request, store }: ItemCall, entry: Entry, probes: Probes, index: number): number {
  probes.hash(request, index);
  return Number(probes.every((lo, hi) => entry.filter.check(lo, hi, store.time.now) === 1));
}

function addOne(call: ItemCall, entry: Entry, probes: Probes, index: number): number {
  const { keyspace, time } = call.store;
  const wasSeen = checkOne(call, entry, probes, index) === 1;
  if (!wasSeen && roomIn(entry) <= 0) return AT_CAPACITY;
  if (wasSeen && probes.count > 1) return SEEN;
  let answer: number = NEW;
  try {
    probes.every((lo, hi) => {
      answer = keyspace.add(entry, lo, hi, time.now);
      return answer >= 0;
    });
  } catch (error) {
    // An allocation may have failed. The earlier items have changed, so their answers must still reach the client.
    call.services.log.error({ err: error }, 'an item failed unexpectedly');
    return UNANSWERED;
  }
  return answer >= 0 && !wasSeen ? NEW : answer;
}

function writeAnswer(call: ItemCall, entry: Entry, answer: number, index: number): void {
  if (answer >= 0) {
    flagWriter(call.out)(call.out, answer);
  } else if (answer === AT_CAPACITY) {
    call.services.stats.countError(AT_CAPACITY_REPLY);
    call.out.error(AT_CAPACITY_REPLY);
  } else {
    writeRefusal(call, entry, answer, index);
  }
}

/** Adds the arguments from `first` on. They are the items of one command if `isArray`, and otherwise a command each. */
function addFrom(call: ItemCall, first: number, options: BloomOptions | null, isArray: boolean): void {
  const { request, out } = call;
  const items = request.count - first;
  requireFewItems(items);
  const entry = findOrCreate(call, request.start(1), request.end(1), options);
  requireFewItems(items, Math.max(probesOf(entry), entry.plan.addWeight ?? 1));
  if (isPlain(entry, items)) {
    if (isArray) out.array(items);
    addEach(call, first, entry, flagWriter(out));
    return;
  }
  prepare(call, entry, first);
  const probes = new Probes(entry);
  const answers: number[] = [];
  // As in RedisBloom, an array ends with the first item that finds the filter full.
  while (answers.length < items && !(isArray && answers.at(-1) === AT_CAPACITY))
    answers.push(addOne(call, entry, probes, first + answers.length));
  if (isArray) out.array(answers.length);
  for (const [item, answer] of answers.entries()) writeAnswer(call, entry, answer, first + item);
}

function checkAll(call: ItemCall): void {
  const { request, out } = call;
  const entry = findToCheck(call, request.start(1), request.end(1));
  if (entry === null || probesOf(entry) === 1) {
    checkEach(call, entry, flagWriter(out));
    return;
  }
  requireFewItems(request.count - FIRST_ITEM, probesOf(entry));
  prepare(call, entry, FIRST_ITEM);
  const probes = new Probes(entry);
  for (let index = FIRST_ITEM; index < request.count; index++)
    flagWriter(out)(out, checkOne(call, entry, probes, index));
}

export const BLOOM_ITEM_HANDLERS: Record<string, ItemHandler> = {
  'bf.add': (call) => addFrom(call, FIRST_ITEM, null, false),
  'bf.madd': (call) => addFrom(call, FIRST_ITEM, null, true),
  'bf.insert'(call) {
    const { request } = call;
    const itemsWord = findItemsWord(request, FIRST_ITEM);
    if (itemsWord + 1 >= request.count) throw new CommandError('BF.INSERT needs ITEMS, then at least one item');
    const options = insertOptions.read('', request, FIRST_ITEM, itemsWord, () => {
      const words = Array.from({ length: itemsWord - FIRST_ITEM }, (_word, at) => request.text(FIRST_ITEM + at));
      return parseOptions('INSERT', words);
    });
    addFrom(call, itemsWord + 1, options, true);
  },
  'bf.exists': (call) => checkAll(call),
  'bf.mexists'(call) {
    const items = call.request.count - FIRST_ITEM;
    requireFewItems(items);
    call.out.array(items);
    checkAll(call);
  },
};
