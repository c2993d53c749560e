import type { Filter, Plan } from '../filters/core/filter.js';
import { PREFETCH_BATCH } from '../filters/core/prefetch.js';
import { KERNEL_VIEW, reserve, reserveWords } from '../filters/kernel/kernel.js';

/** By item of the last batch whose keys were found: the slot, the holder and the id of its key. */
export const batchSlots = reserveWords(PREFETCH_BATCH);
export const batchHolders = reserveWords(PREFETCH_BATCH);
export const batchIds = new Float64Array(KERNEL_VIEW.buffer, reserve(PREFETCH_BATCH * 8), PREFETCH_BATCH);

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
