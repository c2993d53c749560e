import { bytesOf, Slabs } from '../../server/memory/slabs.js';

/** Fills each block with rubbish as it is freed, so that a use after that shows. */
export class PoisonedSlabs extends Slabs {
  override free(view: ArrayBufferView) {
    bytesOf(view).fill(0xa5);
    super.free(view);
  }

  /** Leaves so much of a slab free that its blocks are moved out and it is given back. */
  churn() {
    const holder = { relocate() {} };
    const filler = this.allocate(5 * 2 ** 20, holder);
    super.free(filler);
    for (const now of [0, 60_000]) this.compact(now, { over: false });
  }
}
