import { KERNEL_VIEW, kernel } from './kernel.js';
import { AREA_BYTES, BATCH_ITEMS, BOUNDS, COPY_AREA, DIGESTS, SECRET_BYTES, SECRETS } from './layout.js';
import { bytesIn, SipHash } from './siphash.js';

const bounds = new Int32Array(KERNEL_VIEW.buffer, BOUNDS, BATCH_ITEMS * 2);
const results = new Int32Array(KERNEL_VIEW.buffer, DIGESTS, BATCH_ITEMS * 2);
const copies = new Uint8Array(KERNEL_VIEW.buffer, COPY_AREA, AREA_BYTES);
const spareHasher = new SipHash(new Uint8Array(SECRET_BYTES));

/**
 * Hashes up to BATCH_ITEMS items in one call of the kernel, which takes half as long as a call for each. All batches share
 * the kernel's memory, so one must be finished before another is begun.
 */
export class HashBatch {
  count = 0;

  /** The items must come in the order in which they lie. */
  push(hasher: SipHash, start: number, end: number): void {
    const item = this.count++;
    bounds[item * 2] = start;
    bounds[item * 2 + 1] = end;
    hasher.writeKey(KERNEL_VIEW, SECRETS + item * SECRET_BYTES);
  }

  /** The items lie in `view`. It writes the low and the high half of each digest, from the pair `to` on. */
  finish(view: DataView, digests: Int32Array, to = 0): void {
    const { count } = this;
    this.count = 0;
    if (kernel !== null && count > 1 && (view === KERNEL_VIEW || copyToKernel(view, count))) {
      kernel.hashMany(BOUNDS, count, SECRETS, SECRET_BYTES, DIGESTS);
      for (let half = 0; half < count * 2; half++) digests[to * 2 + half] = results[half];
      return;
    }
    for (let item = 0; item < count; item++) {
      spareHasher.setKey(KERNEL_VIEW, SECRETS + item * SECRET_BYTES);
      spareHasher.hash(view, bounds[item * 2], bounds[item * 2 + 1]);
      digests[(to + item) * 2] = spareHasher.lo;
      digests[(to + item) * 2 + 1] = spareHasher.hi;
    }
  }
}

/** Copies the items in one step, with whatever lies between them, and moves their bounds. Gives false if they do not fit. */
function copyToKernel(view: DataView, count: number): boolean {
  const start = bounds[0];
  const end = bounds[count * 2 - 1];
  if (end - start > AREA_BYTES) return false;
  copies.set(bytesIn(view, start, end));
  for (let bound = 0; bound < count * 2; bound++) bounds[bound] += COPY_AREA - start;
  return true;
}
