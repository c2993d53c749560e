/**
 * Hashes up to PREFETCH_BATCH items in one call of the kernel, which takes half as long as a call for each. The items lie
 * in `view`, and `bounds` has the start and the end of each, from the pair `first` on. `digests` must come from `reserveWords`.
 */
import { assert } from '../../../protocol/errors.js';
import { AREA_BYTES, KERNEL_VIEW, kernel, reserve, reserveWords } from '../kernel/kernel.js';
import { type Hasher, SECRET_BYTES } from './hasher.js';
import { PREFETCH_BATCH } from './prefetch.js';
import { bytesIn, SipHash } from './siphash.js';

/** Fewer items than this are quicker to copy one by one. */
const MIN_COPIED_ITEMS = 4;
const NOT_SHOWN = -1;

const KERNEL_BUFFER = KERNEL_VIEW.buffer;
const kernelBounds = reserveWords(PREFETCH_BATCH * 2);
const BOUNDS = kernelBounds.byteOffset;
/** The kernel reads bounds that are in this array where they lie. It has room for a command with the most items. */
export const boundsInPlace = reserveWords(2 ** 18);
const BOUNDS_IN_PLACE = boundsInPlace.byteOffset;
const secrets = reserveWords((PREFETCH_BATCH * SECRET_BYTES) / 4);
export const SECRETS = secrets.byteOffset;
const ONE_SECRET = reserveWords(SECRET_BYTES / 4).byteOffset;
const COPIES = reserve(AREA_BYTES);
const copies = new Uint8Array(KERNEL_BUFFER, COPIES, AREA_BYTES);
/** To ask an array for its buffer or its offset is a call into the runtime. */
const lastDigests = { array: kernelBounds, address: BOUNDS };
const spareHasher = new SipHash(new Uint8Array(SECRET_BYTES));

/** Writes the digests from the pair `to` on. */
export function hashBatch(
  hasher: Hasher,
  view: DataView,
  bounds: Int32Array,
  first: number,
  count: number,
  digests: Int32Array,
  to: number,
): void {
  if (kernel !== null && hasher instanceof SipHash && count > 1) {
    const shown = view === KERNEL_VIEW ? showBounds(bounds, first, count) : showCopies(view, bounds, first, count);
    if (shown !== NOT_SHOWN) {
      hasher.writeKey(KERNEL_VIEW, ONE_SECRET);
      kernel.hashMany(shown, count, ONE_SECRET, 0, addressOf(digests, to + count) + to * 8);
      return;
    }
  }
  for (let item = 0; item < count; item++) hashItem(hasher, view, bounds, first + item, digests, to + item);
}

/** Gives an item the secret key that lies at `at`, for the next `hashUnderSecrets`. */
export function setSecret(item: number, view: DataView, at: number): void {
  const word = item << 2;
  secrets[word | 3] = view.getInt32((at + 12) | 0, true);
  secrets[word | 2] = view.getInt32((at + 8) | 0, true);
  secrets[word | 1] = view.getInt32((at + 4) | 0, true);
  secrets[word] = view.getInt32(at, true);
}

/** An item that has not been given a secret key gets a digest that means nothing. */
export function hashUnderSecrets(
  view: DataView,
  bounds: Int32Array,
  first: number,
  count: number,
  digests: Int32Array,
): void {
  if (kernel !== null && view === KERNEL_VIEW) {
    kernel.hashMany(showBounds(bounds, first, count), count, SECRETS, SECRET_BYTES, addressOf(digests, count));
    return;
  }
  for (let item = 0; item < count; item++) {
    spareHasher.setKey(KERNEL_VIEW, SECRETS + item * SECRET_BYTES);
    hashItem(spareHasher, view, bounds, first + item, digests, item);
  }
}

function hashItem(
  hasher: Hasher,
  view: DataView,
  bounds: Int32Array,
  pair: number,
  digests: Int32Array,
  to: number,
): void {
  hasher.hash(view, bounds[pair << 1], bounds[(pair << 1) | 1]);
  digests[to << 1] = hasher.lo;
  digests[(to << 1) | 1] = hasher.hi;
}

/** Gives the address at which the kernel can read the bounds. A copy stays there until the next batch is hashed. */
export function showBounds(bounds: Int32Array, first: number, count: number): number {
  assert(count <= PREFETCH_BATCH, 'a batch must fit the room for its bounds');
  if (bounds === boundsInPlace) return BOUNDS_IN_PLACE + first * 8;
  const from = first << 1;
  for (let at = 0; at < count << 1; at += 2) {
    kernelBounds[at | 1] = bounds[(from + at) | 1];
    kernelBounds[at] = bounds[(from + at) | 0];
  }
  return BOUNDS;
}

/**
 * As `showBounds`, for items outside the kernel's memory, such as those of a request that is larger than one read. They are
 * copied there in one step, with whatever lies between them. Gives NOT_SHOWN if that would not fit, or would not pay.
 */
function showCopies(view: DataView, bounds: Int32Array, first: number, count: number): number {
  assert(count <= PREFETCH_BATCH, 'a batch must fit the room for its bounds');
  if (count < MIN_COPIED_ITEMS) return NOT_SHOWN;
  const from = first << 1;
  const start = bounds[from];
  const end = bounds[from + count * 2 - 1];
  if (end - start > AREA_BYTES) return NOT_SHOWN;
  for (let at = 0; at < count << 1; at++) {
    const bound = bounds[(from + at) | 0];
    if (bound < start || bound > end) return NOT_SHOWN;
    kernelBounds[at] = bound - start + COPIES;
  }
  copies.set(bytesIn(view, start, end));
  return BOUNDS;
}

function addressOf(digests: Int32Array, pairs: number): number {
  if (digests !== lastDigests.array && digests.buffer === KERNEL_BUFFER) {
    lastDigests.array = digests;
    lastDigests.address = digests.byteOffset;
  }
  assert(digests === lastDigests.array && pairs * 2 <= digests.length, "digests must lie in the kernel's memory");
  return lastDigests.address;
}
