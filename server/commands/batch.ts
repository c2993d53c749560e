/** The path that every item takes: it is hashed into a batch, the batch is applied, and its answers are written. */
import { INTERNAL_ERROR } from '../../protocol/errors.js';
import { FAMILIES } from '../../protocol/families.js';
import { MAX_ITEMS } from '../../protocol/limits.js';
import type { ReplyWriter } from '../../protocol/reply-writer.js';
import { FULL, OUT_OF_MEMORY, WRONG_LENGTH } from '../filters/core/answers.js';
import { hashBatch } from '../filters/core/batch-hashing.js';
import type { Filter } from '../filters/core/filter.js';
import { PREFETCH_BATCH } from '../filters/core/prefetch.js';
import { reserveWords } from '../filters/kernel/kernel.js';
import type { Entry } from '../keyspace/entry.js';
import type { ItemCall } from './context.js';
import { afterOverdueWork, itemAtStep } from './overdue-work.js';
import { requireOwnItems } from './partitions.js';

/** The answer of an item in a batch until it has been applied or refused. */
export const UNANSWERED = -5;
const HEAP_IS_FULL = "OOM Node's heap has no room for the filter to grow; raise its --max-old-space-size";

/** A run of a request's items. It holds no string or object for an item, so an item costs no allocation. */
export class ItemBatch {
  count = 0;
  /** It has room for a whole request, whose digests are moved to the front a batch at a time. */
  readonly digests = reserveWords(MAX_ITEMS * 2);
  readonly answers = new Int32Array(PREFETCH_BATCH);
}

/** Gives an answer to each item of the batch that is UNANSWERED. */
export type Operation = (batch: ItemBatch) => void;

/** Writes the reply for an answer that is not a refusal. */
export type AnswerWriter = (out: ReplyWriter, answer: number) => void;

export const writeInteger: AnswerWriter = (out, answer) => out.integer(answer);

/** One is enough, since a command is finished with before the next begins. */
const batch = new ItemBatch();
const { digests, answers } = batch;

/** Writes one reply for each of the request's arguments from `first` on, of which there are at most MAX_ITEMS. */
export function answerItems(call: ItemCall, first: number, entry: Entry, apply: Operation, write = writeInteger): void {
  const { request, services } = call;
  const items = request.count - first;
  requireOwnItems(request, entry, first, request.count);
  hashAndPrepare(call, first, entry);
  let failed = false;
  for (let next = 0; next < items; next += batch.count) {
    fillBatch(call, first, next, entry.filter);
    try {
      if (!failed) apply(batch);
    } catch (error) {
      // An allocation may have failed. The earlier items have changed, so their answers must still reach the client.
      services.log.error({ err: error }, 'an item failed unexpectedly');
      failed = true;
    }
    if (write === writeInteger && !call.wrapsAnswers && call.out.digits(answers, 0, batch.count)) continue;
    for (let item = 0; item < batch.count; item++) {
      const answer = batch.answers[item];
      if (call.wrapsAnswers) call.out.array(1);
      if (answer >= 0) write(call.out, answer);
      else writeRefusal(call, entry, answer, first + next + item);
    }
  }
}

/** Writes 0 for each of the request's arguments from `first` on, as a missing filter answers. */
export function answerZeros({ request, out, wrapsAnswers }: ItemCall, first: number, write = writeInteger): void {
  for (let index = first; index < request.count; index++) {
    if (wrapsAnswers) out.array(1);
    write(out, 0);
  }
}

function hashAndPrepare(call: ItemCall, first: number, entry: Entry): void {
  const { filter } = entry;
  const { hasher } = filter;
  const { now } = call.store.time;
  const { view, offsets } = call.request;
  const items = call.request.count - first;
  for (let step = 0; step < items; ) {
    const start = itemAtStep(call, step, items);
    const count = Math.min(items - start, items - step, PREFETCH_BATCH);
    hashBatch(hasher, view, offsets, first + start, count, digests, start);
    for (let item = start; item < start + count; item++)
      if (filter.prepare(digests[item * 2], digests[item * 2 + 1], now))
        afterOverdueWork(call, step + item - start, items);
    step += count;
  }
}

function fillBatch(call: ItemCall, first: number, next: number, filter: Filter): void {
  const { request } = call;
  const count = Math.min(request.count - first - next, PREFETCH_BATCH);
  const itemLength = filter?.itemLength ?? -1;
  if (next > 0) digests.copyWithin(0, next * 2, (next + count) * 2);
  batch.count = count;
  for (let item = 0; item < count; item++) answers[item] = UNANSWERED;
  for (let item = 0, index = first + next; itemLength >= 0 && item < count; item++, index++)
    if (request.end(index) - request.start(index) !== itemLength) answers[item] = WRONG_LENGTH;
  if (count > 1) filter.prefetch(digests, count);
}

/** Writes the error for the item in argument `index`. */
export function writeRefusal({ request, out, services }: ItemCall, entry: Entry, answer: number, index: number): void {
  const isHeapFull = answer === OUT_OF_MEMORY && !services.budget.heapHasRoom;
  const reply = isHeapFull ? HEAP_IS_FULL : refusalOf(answer, entry, request.end(index) - request.start(index));
  services.stats.countError(reply);
  out.error(reply);
}

function refusalOf(answer: number, { plan }: Entry, length: number): string {
  const { lengthOption = '', limitOption = '' } = FAMILIES[plan.family];
  if (answer === WRONG_LENGTH)
    return `ERR the item has ${length} bytes, and ${lengthOption.toUpperCase()} is ${plan.options[lengthOption]}`;
  if (answer === OUT_OF_MEMORY) return 'OOM the filter cannot grow within maxmemory';
  if (answer !== FULL) return INTERNAL_ERROR;
  const limit = plan.options[limitOption];
  if (limit !== undefined)
    return `FULL the filter holds all the items that it may (${limitOption.toUpperCase()} ${limit})`;
  if (plan.family === 'sbf')
    return 'FULL the filter is past its size and may not decay; start decay, raise DECAY, or use a larger filter';
  return `FULL the filter is as large as a ${plan.family.toUpperCase()} filter can be; spread the items over more keys`;
}
