/** Finds the filter behind a BF command. That is any WIN or REPLAY filter, whichever command created it. */
import { FAMILIES } from '../../../protocol/families.js';
import type { Store } from '../../keyspace/backend.js';
import type { Entry } from '../../keyspace/entry.js';
import type { Key } from '../../keyspace/key.js';
import { FOREVER } from '../../plans.js';
import type { Services } from '../context.js';
import { findFilter, wrongFilter } from '../filter-lookup.js';
import { type BloomOptions, DEFAULT_OPTIONS, defaultPlan, planFor } from './options.js';

export function servesBloom({ plan }: Entry): boolean {
  return FAMILIES[plan.family].kind === 'claiming' && !plan.isSet;
}

/** Gives null if the key is missing, and throws WRONGTYPE if it is anything but a filter that serves BF commands. */
export function lookUpBloom(store: Store, key: Key): Entry | null {
  const entry = findFilter(store, key);
  if (entry !== null && !servesBloom(entry)) throw wrongFilter(entry.plan);
  return entry;
}

export function createBloom({ settings }: Services, store: Store, key: Uint8Array, options: BloomOptions): Entry {
  const plan = options === DEFAULT_OPTIONS ? defaultPlan(settings.bfWindowMs) : planFor(options, settings.bfWindowMs);
  return store.keyspace.create(key, plan, store.time.now);
}

export function probesOf({ plan }: Entry): number {
  return plan.bloom?.probes ?? 1;
}

/** The adds that answered true. With several probes, only such an add reaches the filter, and it does so once for each. */
export function cardinalityOf(entry: Entry): number {
  const probes = probesOf(entry);
  return probes === 1 ? entry.filter.inserted : Math.floor(entry.filter.adds / probes);
}

/** How many more new items the filter takes. NONSCALING does not limit one that forgets, which would otherwise stop for good. */
export function roomIn(entry: Entry): number {
  const { bloom, options } = entry.plan;
  const isLimited = bloom?.expansion === 0 && options.window === FOREVER;
  return isLimited ? bloom.capacity - cardinalityOf(entry) : Number.POSITIVE_INFINITY;
}
