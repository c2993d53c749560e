/** Runs pipelined commands of one item each that name different keys, as one batch, so that their cache misses overlap. */
import { hashUnderSecrets } from '../filters/core/batch-hashing.js';
import type { Filters, Plan } from '../filters/core/filter.js';
import { type LocatedBatch, PREFETCH_BATCH } from '../filters/core/prefetch.js';
import { reserveWords } from '../filters/kernel/kernel.js';
import { type Entry, UNANSWERED } from '../keyspace/entry.js';
import type { KeyBatch } from '../keyspace/key-batch.js';
import { type AnswerWriter, WRONG_LENGTH, writeInteger, writeRefusal } from './batch.js';
import type { ItemCall } from './context.js';
import { type Creation, confirms, isOfFamily, lookUp, lookUpOrCreate } from './filter-lookup.js';
import { afterOverdueWork, itemAtStep } from './overdue-work.js';
import { checksItems, requireOwnItems } from './partitions.js';
import type { User } from './users/user.js';

/** Whether a command is accepted by a filter, and if so, whether that holds for every filter with the same plan. */
export type Acceptance = 'no' | 'this filter' | 'its plan';

/** What the commands of one batch do. */
export interface KeyedOperation {
  /** Whether they add their items. Otherwise they check them. */
  readonly adds: boolean;
  readonly write: AnswerWriter;
  /** Whether the item's filter, which must exist, is sure to take the command as it is, with an item of any length. */
  accepts(keys: KeyBatch, item: number): Acceptance;
  /**
   * Answers a command whose key is missing or was not accepted, or throws before writing anything. Its item is argument
   * `index`, and its key lies from `start` to `end`. An earlier command of the batch may have created the key.
   */
  answerAlone(index: number, start: number, end: number): void;
}

const digests = reserveWords(PREFETCH_BATCH * 2);
const answers = new Int32Array(PREFETCH_BATCH);

/** The items are the request's arguments from `first` on. */
export function answerAcrossKeys(call: ItemCall, first: number, operation: KeyedOperation): void {
  const { request, store, out } = call;
  const { keyspace } = store;
  const { now } = store.time;
  const count = request.repeats + 1;
  const keys = keyspace.findMany(request.view, request.keys, count, now);
  if (call.session.user?.hasAllKeys === false) forgetForbiddenKeys(call, call.session.user, keys);
  forgetUnaccepted(operation, keys);
  hashUnderSecrets(request.view, request.offsets, first, count, digests);
  const located = keys.hasObjects ? prepareObjects(call, keys.filters, now) : null;
  const items = { count, digests, answers };
  for (let item = 0; item < count; item++) {
    if (operation.adds && (located !== null || keys.filters[item] === null)) {
      const stop = keyspace.addAcrossWhilePlain(keys, located, items, item, now);
      if (stop > item) writeAnswers(call, operation, item, stop);
      item = stop;
      if (item === count) break;
    }
    const entry = keyspace.entryOf(keys, item);
    if (entry === null) {
      answerAlone(call, first, item, operation);
      continue;
    }
    const answer = apply(call, entry, item, operation.adds, now);
    if (call.wrapsAnswers) out.array(1);
    if (answer >= 0) operation.write(out, answer);
    else writeRefusal(call, entry, answer, first + item);
  }
}

/** The operation of a family's own commands. With a `creation` they add, and otherwise they check. */
export class FamilyOperation implements KeyedOperation {
  readonly adds: boolean;
  readonly write = writeInteger;

  constructor(
    private readonly call: ItemCall,
    private readonly first: number,
    private readonly creation: Creation | null,
  ) {
    this.adds = creation !== null;
  }

  accepts(keys: KeyBatch, item: number): Acceptance {
    const plan = keys.plans[item] as Plan;
    const filter = keys.filters[item];
    const { call, creation } = this;
    if (!isOfFamily(plan, call.family) || (filter !== null && filter.itemLength >= 0)) return 'no';
    return creation === null || confirms(creation, plan) ? 'its plan' : 'no';
  }

  answerAlone(index: number, start: number, end: number): void {
    const { call, creation } = this;
    const { request, out } = call;
    const entry = creation === null ? lookUp(call, start, end) : lookUpOrCreate(call, creation, 1, start, end);
    if (entry !== null) requireOwnItems(request, entry, index, index + 1);
    if (call.wrapsAnswers) out.array(1);
    if (entry === null) {
      out.integer(0);
      return;
    }
    const item = index - this.first;
    const itemLength = entry.object?.itemLength ?? -1;
    const { hasher } = entry;
    hasher.hash(request.view, request.start(index), request.end(index));
    digests[item * 2] = hasher.lo;
    digests[item * 2 + 1] = hasher.hi;
    const fits = itemLength < 0 || request.end(index) - request.start(index) === itemLength;
    const answer = fits ? apply(call, entry, item, this.adds, call.store.time.now) : WRONG_LENGTH;
    if (answer >= 0) out.integer(answer);
    else writeRefusal(call, entry, answer, index);
  }
}

/** A command with no filter is answered alone, which is where its refusal is written. */
function forgetForbiddenKeys({ request }: ItemCall, user: User, keys: KeyBatch): void {
  for (let item = 0; item < keys.count; item++) {
    if (!user.mayUse(request.bytes, request.keys[item * 2], request.keys[item * 2 + 1])) keys.forget(item);
  }
}

function forgetUnaccepted(operation: KeyedOperation, keys: KeyBatch): void {
  const { count, plans } = keys;
  // Filters with the same options share their plan.
  let acceptedPlan: Plan | null = null;
  for (let item = 0; item < count; item++) {
    const plan = plans[item];
    if (plan === acceptedPlan || plan === null) continue;
    const acceptance = checksItems(plan) ? 'no' : operation.accepts(keys, item);
    if (acceptance === 'its plan') acceptedPlan = plan;
    else if (acceptance === 'no') keys.forget(item);
  }
}

/** Fetches what the filters that are not lists will need, and does their overdue work. */
function prepareObjects(call: ItemCall, filters: Filters, now: number): LocatedBatch | null {
  const some = filters.find((filter) => filter !== null);
  if (!some) return null;
  const located = some.locateAcross?.(filters, digests, now) ?? null;
  for (let step = 0; step < filters.length && !located?.isPrepared; step++) {
    const item = itemAtStep(call, step, filters.length);
    const filter = filters[item];
    if (filter?.needsPreparing(now) && filter.prepare(digests[item * 2], digests[item * 2 + 1], now))
      afterOverdueWork(call, step, filters.length);
  }
  return located;
}

function writeAnswers({ out, wrapsAnswers }: ItemCall, { write }: KeyedOperation, first: number, end: number): void {
  if (write === writeInteger && !wrapsAnswers && out.digits(answers, first, end)) return;
  for (let item = first; item < end; item++) {
    if (wrapsAnswers) out.array(1);
    write(out, answers[item]);
  }
}

function apply({ store, services }: ItemCall, entry: Entry, item: number, adds: boolean, now: number): number {
  try {
    const lo = digests[item * 2];
    const hi = digests[item * 2 + 1];
    return adds ? store.keyspace.add(entry, lo, hi, now) : entry.check(lo, hi, now);
  } catch (error) {
    // The earlier commands have run, so their replies must still reach the client.
    services.log.error({ err: error }, 'an item failed unexpectedly');
    return UNANSWERED;
  }
}

function answerAlone(call: ItemCall, first: number, item: number, operation: KeyedOperation): void {
  const { bytes, keys } = call.request;
  try {
    call.session.user?.requireKey(bytes, keys[item * 2], keys[item * 2 + 1]);
    operation.answerAlone(first + item, keys[item * 2], keys[item * 2 + 1]);
  } catch (error) {
    call.writeFailure(error);
  }
}
