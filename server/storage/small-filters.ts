/** The stored form of small filters. One part of a snapshot holds many, and gives each plan only once. */
import type { Plan } from '../filters/core/filter.js';
import type { Entry } from '../keyspace/entry.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import type { SavedList } from '../keyspace/small/saved-list.js';
import { readSavedList, savedListBytes, saveList } from '../keyspace/small/saved-list.js';
import type { ByteReader, ByteWriter } from './bytes.js';
import { readPlan, writePlan } from './identity.js';

/** Writes one filter of a part. `planNumbers` has the plans that the part has given so far. */
export function writeSmallFilter(
  out: ByteWriter,
  { heads }: Keyspace,
  entry: Entry,
  key: Uint8Array,
  planNumbers: Map<Plan, number>,
): void {
  const { plan, slot } = entry;
  const known = planNumbers.get(plan);
  out.varint(known ?? planNumbers.size);
  if (known === undefined) {
    planNumbers.set(plan, planNumbers.size);
    writePlan(out, plan);
  }
  const length = savedListBytes(heads.pageOf(slot), heads.offsetOf(slot), key.length);
  out.varint(length);
  const start = out.take(length);
  saveList(heads.pageOf(slot), heads.offsetOf(slot), key, out.view, start);
}

/** Gives each filter to `take`. What is wrong with one, or with a plan, goes to `onUnsound`, and the others are still read. */
export function readSmallFilters(
  input: ByteReader,
  take: (saved: SavedList) => void,
  onUnsound: (error: unknown) => void,
): void {
  const plans: (Plan | undefined)[] = [];
  const attempt = <T>(read: () => T): T | undefined => {
    try {
      return read();
    } catch (error) {
      onUnsound(error);
      return undefined;
    }
  };
  while (!input.done) {
    const number = input.varint();
    if (number === plans.length) plans.push(attempt(() => readPlan(input)));
    const plan = plans[number];
    const length = input.varint();
    const start = input.take(length);
    attempt(() => {
      if (plan?.listRules === undefined) throw new Error('a small filter has no plan that allows it');
      take(readSavedList(input.view, start, length, plan));
    });
  }
}
