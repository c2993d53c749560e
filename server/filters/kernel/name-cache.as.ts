/**
 * A cache from a key's name to what a batch needs of that key. The name's hash has no secret, so it leads only to a hint,
 * which is a guess at a row and is checked against the name there. The last word of a name is read whole, and so up to seven
 * bytes past its end.
 */

/** The cache starts with its hints, each of which is the number of a row. */
const HINT_BITS = 16;
const FIRST_ROW: usize = 2 << HINT_BITS;
const ROWS: u32 = 4096;
const ROW_BYTES: u32 = 128;

// A row starts with the secret key. With a name of up to 24 bytes, all of it is in one cache line.
const ID = 16;
const SLOT = 24;
const HOLDER = 28;
const OWNER = 32;
const LENGTH = 36;
const NAME = 40;
const MAX_NAME_BYTES = ROW_BYTES - NAME;

const NO_SLOT = -1;
const MULTIPLIER: u64 = (u64(0x9e3779b9) << 32) | 0x7f4a7c15;

export function nameCacheBytes(): usize {
  return FIRST_ROW + ROWS * ROW_BYTES;
}

function rowAt(cache: usize, number: u32): usize {
  return cache + FIRST_ROW + (number & (ROWS - 1)) * ROW_BYTES;
}

/** Keeps the first `bytes` of a word, which are from one to eight. */
function firstBytes(word: u64, bytes: u32): u64 {
  return word << u64(64 - (bytes << 3));
}

function hintAt(cache: usize, start: u32, end: u32): usize {
  let hash = u64(end - start);
  let at = start;
  for (; at + 8 < end; at += 8) hash = rotl((hash ^ load<u64>(at)) * MULTIPLIER, 32);
  if (at < end) hash ^= rotl(firstBytes(load<u64>(at), end - at), 32);
  hash *= MULTIPLIER;
  return cache + (usize(((hash ^ (hash >> 32)) * MULTIPLIER) >> (64 - HINT_BITS)) << 1);
}

function hasName(row: usize, start: u32, end: u32): bool {
  if (load<u32>(row, LENGTH) !== end - start) return false;
  const shift = u32(row) + NAME - start;
  let at = start;
  for (; at + 8 < end; at += 8) if (load<u64>(at) !== load<u64>(at + shift)) return false;
  return at === end || firstBytes(load<u64>(at) ^ load<u64>(at + shift), end - at) === 0;
}

/**
 * Looks up `count` names, each given in `bounds` by its start and its end, and fills in the four arrays by item. An item that
 * it does not find gets only the slot -1. Gives the number of those.
 */
export function findNames(
  cache: usize,
  owner: i32,
  secrets: usize,
  ids: usize,
  slots: usize,
  holders: usize,
  bounds: usize,
  count: i32,
): i32 {
  let missed = 0;
  for (let item = 0; item < count; item++) {
    const pair = bounds + (item << 3);
    store<u32>(slots + (item << 2), load<u16>(inline.always(hintAt(cache, load<u32>(pair), load<u32>(pair, 4)))));
  }
  for (let item = 0; item < count; item++) {
    const pair = bounds + (item << 3);
    const row = rowAt(cache, load<u32>(slots + (item << 2)));
    if (load<i32>(row, OWNER) === owner && inline.always(hasName(row, load<u32>(pair), load<u32>(pair, 4)))) {
      v128.store(secrets + (item << 4), v128.load(row));
      store<u64>(ids + (item << 3), load<u64>(row, ID));
      store<i32>(slots + (item << 2), load<i32>(row, SLOT));
      store<i32>(holders + (item << 2), load<i32>(row, HOLDER));
    } else {
      store<i32>(slots + (item << 2), NO_SLOT);
      missed++;
    }
  }
  return missed;
}

/** Keeps what the arrays have for `item`, in the row of its slot, unless its name is too long. */
export function keepName(
  cache: usize,
  owner: i32,
  secrets: usize,
  ids: usize,
  slots: usize,
  holders: usize,
  bounds: usize,
  item: i32,
): void {
  const start = load<u32>(bounds + (item << 3));
  const end = load<u32>(bounds + (item << 3), 4);
  if (end - start > MAX_NAME_BYTES) return;
  const slot = load<u32>(slots + (item << 2));
  const row = rowAt(cache, slot);
  store<u16>(hintAt(cache, start, end), slot);
  v128.store(row, v128.load(secrets + (item << 4)));
  store<u64>(row, load<u64>(ids + (item << 3)), ID);
  store<u32>(row, slot, SLOT);
  store<i32>(row, load<i32>(holders + (item << 2)), HOLDER);
  store<i32>(row, owner, OWNER);
  store<u32>(row, end - start, LENGTH);
  for (let at: u32 = 0; at < end - start; at += 8) store<u64>(row + at, load<u64>(start + at), NAME);
}

/** No owner is zero. A row that was never used is not written to, so that it stays out of resident memory. */
export function forgetName(cache: usize, slot: u32): void {
  if (load<i32>(rowAt(cache, slot), OWNER) !== 0) store<i32>(rowAt(cache, slot), 0, OWNER);
}
