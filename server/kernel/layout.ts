/** Everything that lies in the kernel's memory, by address. */

/** The most items that are hashed, or prefetched, together. */
export const BATCH_ITEMS = 64;
export const SECRET_BYTES = 16;
/** The size of each area for bytes that are to be hashed. */
export const AREA_BYTES = 65_536;
/** The kernel rebuilds a copy of a cuckoo table. These hold any segment that is of the usual size. */
export const TABLE_BYTES = 384 * 1024;
export const TABLE_ENTRIES = 40_960;

const ALIGNMENT = 64;
let used = 0;

function take(bytes: number): number {
  const address = used;
  used += Math.ceil(bytes / ALIGNMENT) * ALIGNMENT;
  return address;
}

/** Where sockets are read to. It comes first, so that offsets in a chunk are offsets in the view. */
export const SOCKET_AREA = take(AREA_BYTES);
/** Where the library encodes an item. */
export const ITEM_AREA = take(AREA_BYTES);
/** Where items that lie elsewhere are copied to be hashed. */
export const COPY_AREA = take(AREA_BYTES);
/** By item of a batch: its start and end, its secret key, and its digest. An item that is hashed alone has a digest of its own. */
export const BOUNDS = take(BATCH_ITEMS * 8);
export const SECRETS = take(BATCH_ITEMS * SECRET_BYTES);
export const DIGESTS = take(BATCH_ITEMS * 8);
export const LONE_DIGEST = take(8);
/** A table, the sum of the two buckets for each tag, and the table's keys and stamps. */
export const TABLE = take(TABLE_BYTES);
export const BUCKET_SUMS = take(256 * 4);
export const TABLE_KEYS = take(TABLE_ENTRIES * 8);
export const TABLE_STAMPS = take(TABLE_ENTRIES);
/** A word may be read past the end of anything. */
export const KERNEL_BYTES = used + ALIGNMENT;
