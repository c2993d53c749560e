/** The stored form of small filters. One part of a snapshot holds many, and gives each plan only once. */
import type { Plan } from '../filters/core/filter.js';
import type { Entry } from '../keyspace/entry.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import { readSavedList, type SavedList } from '../keyspace/saved-list.js';
import type { ByteReader, ByteWriter } from './bytes.js';
import { readPlan, writePlan } from './identity.js';

/** Writes one filter of a part. `planNumbers` has the plans that the part has given so far. */
export function writeSmallFilter(
  out: ByteWriter,
  keyspace: Keyspace,
  entry: Entry,
  planNumbers: Map<Plan, number>,
): void {
  const known = planNumbers.get(entry.plan);
  out.varint(known ?? planNumbers.size);
  if (known === undefined) {
    planNumbers.set(entry.plan, planNumbers.size);
    writePlan(out, entry.plan);
  }
  const length = keyspace.heads.savedBytesOf(entry.slot);
  out.varint(length);
  const at = out.take(length);
  keyspace.heads.save(entry.slot, out.view, at);
}

export function* readSmallFilters(input: ByteReader): Generator<SavedList> {
  const plans: Plan[] = [];
  while (!input.done) {
    const number = input.varint();
    if (number === plans.length) plans.push(readPlan(input));
    const plan = plans[number];
    if (plan?.listRules === undefined) throw new Error('a small filter has no plan that allows it');
    const length = input.varint();
    yield readSavedList(input.view, input.take(length), length, plan);
  }
}
