/**
 * A spot is where a key belongs in one table: its two buckets, and the bits that a slot would hold for it. The spots of a
 * batch are worked out together and kept here by item, so that the adds which follow need not do that again. The arrays
 * have one length, which lets V8 check an index once for all of them.
 */
import { PREFETCH_BATCH } from '../core/prefetch.js';

/** The place for an item that is in no batch. */
export const LONE_ITEM = PREFETCH_BATCH;

/** The offsets, in their slab, of the home bucket and of the other one. */
export const firstBuckets = new Int32Array(LONE_ITEM + 1);
export const secondBuckets = new Int32Array(LONE_ITEM + 1);
export const tags = new Int32Array(LONE_ITEM + 1);
export const restLows = new Int32Array(LONE_ITEM + 1);
export const restHighs = new Int32Array(LONE_ITEM + 1);
