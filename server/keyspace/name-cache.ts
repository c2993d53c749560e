/** A cache in front of the index of names, in the kernel. It spares a batch the keyed hash of each name, and the visit to its head. */
import { SECRETS, showBounds } from '../filters/core/batch-hashing.js';
import { KERNEL_VIEW, kernel, reserve } from '../filters/kernel/kernel.js';
import { batchHolders, batchIds, batchSlots } from './key-batch.js';

/** It has this many rows, and a key's slot decides which it takes. */
const MAX_CACHED_KEYS = 4096;

const CACHE = reserve(kernel?.nameCacheBytes() ?? 0);
const IDS = batchIds.byteOffset;
const SLOTS = batchSlots.byteOffset;
const HOLDERS = batchHolders.byteOffset;

let owners = 0;

/** One key table's share of the cache, which all the keyspaces of a process use. */
export class NameCache {
  private readonly owner = ++owners;
  /** Where the kernel has the bounds of the last `find`. */
  private boundsAddress = 0;

  /** Whether `find` may be used for names that lie in `view`, in a table of so many keys. */
  serves(view: DataView, keys: number): boolean {
    return kernel !== null && view === KERNEL_VIEW && keys <= MAX_CACHED_KEYS && this.owner < 2 ** 31;
  }

  /** Gives each item its slot, id, holder and secret key, or else NO_SLOT. Says whether it found them all. */
  find(bounds: Int32Array, count: number): boolean {
    this.boundsAddress = showBounds(bounds, 0, count);
    return kernel?.findNames(CACHE, this.owner, SECRETS, IDS, SLOTS, HOLDERS, this.boundsAddress, count) === 0;
  }

  /** Takes in an item that the last `find` missed, and that has since been given all four. */
  keep(item: number): void {
    kernel?.keepName(CACHE, this.owner, SECRETS, IDS, SLOTS, HOLDERS, this.boundsAddress, item);
  }

  /** It must be called whenever a key is deleted, or gets another name or holder. */
  forget(slot: number): void {
    kernel?.forgetName(CACHE, slot);
  }
}
