import type { Filter, Plan } from '../filters/core/filter.js';
import { PREFETCH_BATCH } from '../filters/core/prefetch.js';

/** By item of the last batch whose keys were found: the slot and the id of its key. */
export const batchSlots = new Int32Array(PREFETCH_BATCH);
export const batchIds = new Float64Array(PREFETCH_BATCH);

/**
 * The keys of a batch in which each item has its own. It holds no entries, since to reach or make one is much of the work of an
 * add. It is good until the keys of another batch are found.
 */
export class KeyBatch {
  /** By item: the plan of its filter, or null if it has none. */
  readonly plans: (Plan | null)[];
  /** By item: its filter, or null if it has none or that is a list. */
  readonly filters: (Filter | null)[];
  hasObjects = false;

  constructor(readonly count: number) {
    this.plans = new Array(count);
    this.filters = new Array(count);
  }

  /** From now on the item counts as having no filter. */
  forget(item: number): void {
    this.plans[item] = null;
    this.filters[item] = null;
  }
}
