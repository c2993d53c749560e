/** The BF commands that carry items. Most take the path of WIN.ADD, and differ only in how they write an answer. */

import { CommandError } from '../../../protocol/errors.js';
import type { ReplyWriter } from '../../../protocol/reply-writer.js';
import { AT_CAPACITY, isRefusal, NEW, SEEN } from '../../filters/core/answers.js';
import type { Store } from '../../keyspace/backend.js';
import type { Entry } from '../../keyspace/entry.js';
import type { ItemOperation } from '../answer-items.js';
import { answerItems, failItems, writeRefusal } from '../answer-items.js';
import type { Call, Handlers } from '../context.js';
import { findItemsWord, wrongFilter } from '../filter-lookup.js';
import { ADD, answerIfFound, CHECK, FIRST_ITEM } from '../items.js';
import { prepareItems } from '../overdue-work.js';
import { ParsedOptions } from '../parsed-options.js';
import { requireFewItems } from '../work-limits.js';
import { createBloom, lookUpBloom, probesOf, roomIn, servesBloom } from './lookup.js';
import type { BloomOptions } from './options.js';
import { DEFAULT_OPTIONS, parseOptions } from './options.js';
import { probeDigests } from './probes.js';

const insertOptions = new ParsedOptions<BloomOptions>();
const BOOLEANS = [Buffer.from('#f\r\n'), Buffer.from('#t\r\n')];

/** RedisBloom answers with an integer in RESP2, and with a boolean in RESP3. */
function writeFlag(out: ReplyWriter, answer: number): void {
  if (out.protocol === 3) out.encoded(BOOLEANS[answer]);
  else out.integer(answer);
}

const BLOOM_ADD: ItemOperation = { apply: ADD.apply, write: writeFlag };
const BLOOM_CHECK: ItemOperation = { apply: CHECK.apply, write: writeFlag };

/** `options` is null for a command that takes none, which --no-auto-create forbids to create a filter. */
function findOrCreate({ key, store, services }: Call, options: BloomOptions | null): Entry {
  const entry = lookUpBloom(store, key);
  if (entry !== null) return entry;
  if (options?.mayCreate === false) throw new CommandError('not found');
  if (options === null && !services.settings.autoCreate)
    throw new CommandError('not found, and the server runs with --no-auto-create; create the filter with BF.RESERVE');
  return createBloom(services, store, key.bytes, options ?? DEFAULT_OPTIONS);
}

/** Gives the digests of each argument from `first` on, and has the filter do their overdue work. It may pause the command. */
function probe(call: Call, entry: Entry, first: number): Int32Array[] {
  const { request } = call;
  const digests = probeDigests(entry, request, first);
  const words = probesOf(entry) * 2;
  prepareItems(call, entry.filter, digests, digests.length / 2, call.store.time.now);
  return Array.from({ length: request.count - first }, (_item, item) =>
    digests.subarray(item * words, (item + 1) * words),
  );
}

function holdsAll({ time }: Store, { filter }: Entry, digests: Int32Array): boolean {
  for (let at = 0; at < digests.length; at += 2)
    if (filter.check(digests[at], digests[at + 1], time.now) === 0) return false;
  return true;
}

function addAll(store: Store, entry: Entry, digests: Int32Array): number {
  const wasSeen = holdsAll(store, entry, digests);
  if (!wasSeen && roomIn(entry) <= 0) return AT_CAPACITY;
  if (wasSeen && digests.length > 2) return SEEN;
  for (let at = 0; at < digests.length; at += 2) {
    const answer = store.keyspace.add(entry, digests[at], digests[at + 1], store.time.now);
    if (isRefusal(answer)) return answer;
  }
  return wasSeen ? SEEN : NEW;
}

/** Adds the arguments from `first` on. */
function addFrom(call: Call, first: number, options: BloomOptions | null, isArray: boolean): undefined {
  const { request, out, store } = call;
  const items = request.count - first;
  requireFewItems(items);
  const entry = findOrCreate(call, options);
  requireFewItems(items, Math.max(probesOf(entry), entry.plan.addWeight ?? 1));
  if (probesOf(entry) === 1 && roomIn(entry) >= items) {
    if (isArray) out.array(items);
    return void answerItems(call, first, entry, BLOOM_ADD);
  }
  const answers: number[] = [];
  const probed = probe(call, entry, first);
  let failure: unknown = null;
  try {
    // As in RedisBloom, an array ends with the first item that finds the filter full.
    while (answers.length < items && answers.at(-1) !== AT_CAPACITY)
      answers.push(addAll(store, entry, probed[answers.length]));
  } catch (error) {
    failure = error;
  }
  if (isArray) out.array(failure === null ? answers.length : items);
  for (const [item, answer] of answers.entries()) {
    if (isRefusal(answer)) writeRefusal(call, entry, answer, first + item);
    else writeFlag(out, answer);
  }
  if (failure !== null) failItems(call, failure, items - answers.length);
}

/** As in RedisBloom, a key of another type holds no items, and is no error. A set does hold items, so it is one. */
function checkAll(call: Call): undefined {
  const { request, out, store, key } = call;
  const found = store.keyspace.findKey(key, store.time);
  if (found?.plan.isSet) throw wrongFilter(found.plan);
  const entry = found !== null && servesBloom(found) ? found : null;
  if (entry === null || probesOf(entry) === 1) return answerIfFound(call, FIRST_ITEM, entry, BLOOM_CHECK, 0);
  requireFewItems(request.count - FIRST_ITEM, probesOf(entry));
  for (const digests of probe(call, entry, FIRST_ITEM)) writeFlag(out, Number(holdsAll(store, entry, digests)));
}

export const BLOOM_ITEM_HANDLERS: Handlers = {
  'bf.add': (call) => addFrom(call, FIRST_ITEM, null, false),
  'bf.madd': (call) => addFrom(call, FIRST_ITEM, null, true),
  'bf.insert'(call) {
    const { request } = call;
    const itemsWord = findItemsWord(request, FIRST_ITEM);
    if (itemsWord + 1 >= request.count) throw new CommandError('BF.INSERT needs ITEMS, then at least one item');
    const options =
      insertOptions.again('', request, FIRST_ITEM) ??
      insertOptions.read('', request, FIRST_ITEM, itemsWord, () =>
        parseOptions('INSERT', request.decode(itemsWord).slice(FIRST_ITEM)),
      );
    return addFrom(call, itemsWord + 1, options, true);
  },
  'bf.exists': checkAll,
  'bf.mexists'(call) {
    const items = call.request.count - FIRST_ITEM;
    requireFewItems(items);
    call.out.array(items);
    return checkAll(call);
  },
};
