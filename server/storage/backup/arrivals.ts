/** Filters that are being restored. One stays outside the keyspace until its last part, so it appears whole or not at all. */

import type { Delivery } from '../../keyspace/change-log.js';
import type { Keyspace } from '../../keyspace/keyspace.js';
import { StateError } from '../../tables/state.js';
import { BEGIN, FilterLoader, partsIn, readBeginning, SEGMENT } from './parts.js';

/** Takes in a chunk and records it. Gives true if that completed the filter. If it throws, the arrival is abandoned. */
export function deliver(keyspace: Keyspace, delivery: Delivery, now: number): boolean {
  try {
    const isComplete = load(keyspace, delivery, now);
    keyspace.changes?.delivered(delivery, now);
    return isComplete;
  } catch (error) {
    keyspace.arrivals.abandon(delivery.arrival, now);
    throw error;
  }
}

function load(keyspace: Keyspace, { arrival, id, keyBytes, timeShift, chunk }: Delivery, now: number): boolean {
  const { arrivals, budget } = keyspace;
  const parts = [...partsIn(chunk)];
  for (const [index, part] of parts.entries()) {
    if (part[0] === BEGIN && !arrivals.get(arrival)) {
      const beginning = readBeginning(part);
      keyspace.requireRoom(keyBytes.length, beginning.plan, true);
      arrivals.begin(arrival, new FilterLoader(beginning, timeShift, budget));
      continue;
    }
    const loader = arrivals.get(arrival) as FilterLoader | undefined;
    if (!loader) throw new StateError('a filter lacks its first part');
    if (part[0] === SEGMENT) keyspace.requireBytes('the next part of the filter', loader.roomFor(part));
    const ending = loader.take(part, now);
    // A part may take more room than its size, which is known only now. It is freed again before anything else runs.
    keyspace.requireBytes('the filter', keyBytes.length + 1);
    if (ending === null) continue;
    if (index < parts.length - 1) throw new StateError('a part follows the last');
    keyspace.demote(keyspace.adoptSegmented(id, keyBytes, loader.filter, ending.expiresAt, now));
    arrivals.complete(arrival);
    return true;
  }
  return false;
}
