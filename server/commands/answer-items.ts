/** The path that every item takes: it is hashed, its filter does any overdue work, and it is applied and answered. */

import { INTERNAL_ERROR } from '../../protocol/errors.js';
import { FAMILIES } from '../../protocol/families.js';
import { MAX_ITEMS } from '../../protocol/limits.js';
import type { ReplyWriter } from '../../protocol/reply-writer.js';
import type { ItemRefusal } from '../filters/core/answers.js';
import { AT_CAPACITY, isRefusal, OUT_OF_MEMORY, WRONG_LENGTH } from '../filters/core/answers.js';
import type { Plan } from '../filters/core/filter.js';
import { prefetchAll } from '../filters/core/filter.js';
import { BATCH_ITEMS } from '../kernel/layout.js';
import type { Store } from '../keyspace/backend.js';
import type { Entry } from '../keyspace/entry.js';
import type { Call } from './context.js';
import { prepareItems } from './overdue-work.js';
import { checksItems, requireOwnItems } from './partitions.js';

const HEAP_IS_FULL = "OOM Node's heap has no room for the filter to grow; raise its --max-old-space-size";

/** What a command does with each of its items. */
export interface ItemOperation {
  apply(store: Store, entry: Entry, lo: number, hi: number, now: number): number;
  /** Writes the reply for an answer that is not a refusal. */
  write(out: ReplyWriter, answer: number): void;
}

/** One is enough, since a command is finished with its digests before the next begins. */
export const digests = new Int32Array(MAX_ITEMS * 2);

/** Writes one reply for each of the request's arguments from `first` on, of which there are at most MAX_ITEMS. */
export function answerItems(call: Call, first: number, entry: Entry, operation: ItemOperation): void {
  const { request, store, out } = call;
  const { filter } = entry;
  const { itemLength } = filter;
  const { now } = store.time;
  const count = request.count - first;
  if (checksItems(filter.plan)) requireOwnItems(request, entry, first);
  call.digestsOf(entry, first, digests);
  prepareItems(call, filter, digests, count, now);
  let item = 0;
  try {
    for (; item < count; item++) {
      prefetchFrom(entry, item, count);
      const fits = itemLength < 0 || request.end(first + item) - request.start(first + item) === itemLength;
      const answer = fits ? operation.apply(store, entry, digests[item * 2], digests[item * 2 + 1], now) : WRONG_LENGTH;
      if (isRefusal(answer)) writeRefusal(call, entry, answer, first + item);
      else operation.write(out, answer);
    }
  } catch (error) {
    failItems(call, error, count - item);
  }
}

/** At the start of each batch of a command's `count` digests, fetches what the batch will need. */
export function prefetchFrom(entry: Entry, item: number, count: number): void {
  if (count > 1 && item % BATCH_ITEMS === 0)
    prefetchAll(entry.filter, digests, item, Math.min(count, item + BATCH_ITEMS));
}

/** Writes the same reply for each of the request's arguments from `first` on, as a missing filter does. */
export function answerAlike(
  { request, out }: Call,
  first: number,
  operation: Pick<ItemOperation, 'write'>,
  answer: number,
): void {
  for (let index = first; index < request.count; index++) operation.write(out, answer);
}

/** An allocation may have failed. The earlier items have changed, so their answers must still reach the client. */
export function failItems(call: Call, error: unknown, count: number): void {
  call.services.log.error({ err: error }, 'an item failed unexpectedly');
  for (let item = 0; item < count; item++) writeError(call, INTERNAL_ERROR);
}

/** Writes the error for the item in argument `index`. */
export function writeRefusal(call: Call, { plan, filter }: Entry, refusal: ItemRefusal, index: number): void {
  const { request, services } = call;
  const isHeapFull = refusal === OUT_OF_MEMORY && filter.bytes === 0 && !services.budget.heapHasRoom;
  writeError(call, isHeapFull ? HEAP_IS_FULL : explain(refusal, plan, request.end(index) - request.start(index)));
}

export function writeError({ services, out }: Call, reply: string): void {
  services.stats.countError(reply);
  out.error(reply);
}

function explain(refusal: ItemRefusal, { family, options }: Plan, length: number): string {
  const { lengthOption = '', limitOption = '' } = FAMILIES[family];
  if (refusal === WRONG_LENGTH)
    return `ERR the item has ${length} bytes, and ${lengthOption.toUpperCase()} is ${options[lengthOption]}`;
  if (refusal === OUT_OF_MEMORY) return 'OOM the filter cannot grow within maxmemory';
  if (refusal === AT_CAPACITY) return 'ERR non scaling filter is full';
  if (options[limitOption] !== undefined)
    return `FULL the filter holds all the items that it may (${limitOption.toUpperCase()} ${options[limitOption]})`;
  if (family === 'sbf')
    return 'FULL the filter is past its size and may not decay; start decay, raise DECAY, or use a larger filter';
  return `FULL the filter is as large as a ${family.toUpperCase()} filter can be; spread the items over more keys`;
}
