/** Redis's sets. A set is a WIN filter that never forgets and never shortens its digests. */
import { CommandError } from '../../protocol/errors.js';
import { isRefusal, NEW, OUT_OF_MEMORY, REMOVED } from '../filters/core/answers.js';
import type { Store } from '../keyspace/backend.js';
import type { Entry } from '../keyspace/entry.js';
import { SET_PLAN } from '../plans.js';
import { digests, prefetchFrom } from './answer-items.js';
import type { Call, Handlers } from './context.js';
import { findFilter, wrongFilter } from './filter-lookup.js';
import { answerIfFound, CHECK, FIRST_ITEM } from './items.js';
import { requireFewItems } from './work-limits.js';

function lookUpSet({ store, key }: Call): Entry | null {
  const entry = findFilter(store, key);
  if (entry !== null && !entry.plan.isSet) throw wrongFilter(entry.plan);
  return entry;
}

function countMembers({ request }: Call): number {
  requireFewItems(request.count - FIRST_ITEM);
  return request.count - FIRST_ITEM;
}

/** Removes the members that the first `count` of `digests` stand for, and gives how many of them the set had. */
function removeMembers({ keyspace, time }: Store, entry: Entry, count: number): number {
  let removed = 0;
  for (let member = 0; member < count; member++) {
    prefetchFrom(entry, member, count);
    if (keyspace.erase(entry, digests[member * 2], digests[member * 2 + 1], time.now) === REMOVED) removed++;
  }
  if (entry.filter.items === 0) keyspace.drop(entry, time.now);
  return removed;
}

/** Adds all of the first `count` of `digests`, or none: an error cannot say which were new, and a retry would find them seen. */
function addMembers(store: Store, entry: Entry, count: number): number {
  const { keyspace, time } = store;
  let added = 0;
  try {
    for (let member = 0; member < count; member++) {
      prefetchFrom(entry, member, count);
      const lo = digests[member * 2];
      const hi = digests[member * 2 + 1];
      const answer = keyspace.add(entry, lo, hi, time.now);
      if (isRefusal(answer)) throw noRoom(answer);
      if (answer !== NEW) continue;
      // The new members gather at the front, from where they can be taken back.
      digests[added * 2] = lo;
      digests[added++ * 2 + 1] = hi;
    }
  } catch (error) {
    removeMembers(store, entry, added);
    throw error;
  }
  return added;
}

function noRoom(refusal: number): CommandError {
  return refusal === OUT_OF_MEMORY
    ? new CommandError('the set cannot grow within maxmemory; no member was added', 'OOM')
    : new CommandError('the set is as large as a set can be; no member was added; spread them over more keys', 'FULL');
}

export const SET_MEMBER_HANDLERS: Handlers = {
  sadd(call) {
    const { store } = call;
    const count = countMembers(call);
    const entry = lookUpSet(call) ?? store.keyspace.create(call.key.bytes, SET_PLAN, store.time.now);
    call.digestsOf(entry, FIRST_ITEM, digests);
    const added = addMembers(store, entry, count);
    const answers = call.services.stats.answers.sadd;
    answers.new += added;
    answers.duplicate += count - added;
    return void call.out.integer(added);
  },

  srem(call) {
    const count = countMembers(call);
    const entry = lookUpSet(call);
    if (entry === null) return 0;
    call.digestsOf(entry, FIRST_ITEM, digests);
    return removeMembers(call.store, entry, count);
  },

  sismember: (call) => answerIfFound(call, FIRST_ITEM, lookUpSet(call), CHECK, 0),

  smismember(call) {
    call.out.array(countMembers(call));
    return answerIfFound(call, FIRST_ITEM, lookUpSet(call), CHECK, 0);
  },
};

export const SET_HANDLERS: Handlers = {
  ...SET_MEMBER_HANDLERS,
  scard: (call) => lookUpSet(call)?.filter.items ?? 0,
};
