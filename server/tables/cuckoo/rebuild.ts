import type { Slabs } from '../../memory/slabs.js';
import { extract, insertAll, kernelKeys, kernelStamps } from './packing.js';
import { MAX_PRECISION, STAMPS, Table } from './table.js';

/** The last try has four times the room of the first. */
const MAX_TRIES = 13;
const TO_TOP_BYTE = 2 ** (8 - MAX_PRECISION);

const nextPlaces = new Int32Array(257);

// Shared by every rebuild. The large arrays only grow, and a segment's size bounds them.
let keys: Float64Array = kernelKeys;
let stamps: Uint8Array = kernelStamps;
let large = { keys, stamps };

function makeRoom(count: number): void {
  if (large.keys.length <= count) large = { keys: new Float64Array(count * 2), stamps: new Uint8Array(count * 2) };
  keys = count < kernelKeys.length ? kernelKeys : large.keys;
  stamps = count < kernelKeys.length ? kernelStamps : large.stamps;
}

function unpack(table: Table): number {
  makeRoom(table.count);
  extract(table, keys, stamps, table.keyRange);
  return table.count;
}

/** Unpacks a table and one more entry, and gives how many that makes. */
function unpackWith(table: Table, key: number, stamp: number): number {
  const count = unpack(table);
  keys[count] = key;
  stamps[count] = stamp;
  return count + 1;
}

/** A table of the unpacked entries from `start` to `end`: of `buckets` buckets, or more if they do not fit. */
function pack(start: number, end: number, buckets: number, precision: number, slabs: Slabs): Table {
  for (let tries = 0, size = buckets; tries < MAX_TRIES; tries++, size += 1 + (size >>> 3)) {
    const table = new Table(size, precision, slabs);
    if (insertAll(table, keys, stamps, start, end)) return table;
    table.free();
  }
  // Only a forged table has keys so alike that no size parts them. Those that do not fit are left out.
  const table = new Table(buckets, precision, slabs);
  for (let entry = start; entry < end; entry++) insertAll(table, keys, stamps, entry, entry + 1);
  return table;
}

/** The old table goes last, so that it is still whole if the system has no memory for the new one. */
function repack(old: Table, start: number, end: number, buckets: number, precision: number): Table {
  const table = pack(start, end, buckets, precision, old.slabs);
  old.free();
  return table;
}

/** The same entries in a table of another size, and of the same or a lower precision. It frees `table`. */
export function resized(table: Table, buckets: number, precision: number): Table {
  const count = unpack(table);
  const factor = 2 ** (precision - table.precision);
  if (factor < 1) for (let i = 0; i < count; i++) keys[i] = Math.floor(keys[i] * factor);
  return repack(table, 0, count, buckets, precision);
}

/**
 * The entries of a small table of full precision and one more, in a table of another size. They go in by the order of their keys,
 * so its layout does not depend on that of `table`, which it frees.
 */
export function sortedWith(table: Table, key: number, stamp: number, buckets: number): Table {
  const count = unpackWith(table, key, stamp);
  sortBehind(count);
  return repack(table, count, count * 2, buckets, MAX_PRECISION);
}

/**
 * Copies the first `count` entries to the places that follow them, in order of key. Each goes to the part for its top byte, and
 * is put in order there. Keys are random, so few share a part.
 */
function sortBehind(count: number): void {
  nextPlaces.fill(0);
  nextPlaces[0] = count;
  for (let entry = 0; entry < count; entry++) nextPlaces[((keys[entry] * TO_TOP_BYTE) | 0) + 1]++;
  for (let byte = 1; byte < 256; byte++) nextPlaces[byte] += nextPlaces[byte - 1];
  keys.fill(0, count, count * 2);
  for (let entry = 0; entry < count; entry++) {
    const key = keys[entry];
    let at = nextPlaces[(key * TO_TOP_BYTE) | 0]++;
    for (; at > count && keys[at - 1] > key; at--) {
      keys[at] = keys[at - 1];
      stamps[at] = stamps[at - 1];
    }
    keys[at] = key;
    stamps[at] = stamps[entry];
  }
}

/** The key of a digest in a table of full precision, in a segment that has never split. */
export function fullKey(lo: number, hi: number): number {
  return (hi >>> 0) * 2 ** 20 + (lo >>> 12);
}

/** After a failed insert: a slightly larger table that also holds the entry left over. It frees `table`. */
export function rescued(table: Table): Table {
  const count = unpackWith(table, table.homelessKey, table.homelessStamp);
  return repack(table, 0, count, table.buckets + 1 + (table.buckets >>> 3), table.precision);
}

/** Two tables, split on the keys' top bit, which they then no longer hold. */
export function halved(table: Table, bucketsFor: (half: number, count: number) => number): [Table, Table] {
  const { count } = table;
  makeRoom(count);
  const lower = extract(table, keys, stamps, 2 ** (table.precision - 1));
  return [
    pack(0, lower, bucketsFor(0, lower), table.precision - 1, table.slabs),
    pack(lower, count, bucketsFor(1, count - lower), table.precision - 1, table.slabs),
  ];
}

/** An item outside any table: its digest, and the tick in which it came. */
export interface ListItem {
  readonly lo: number;
  readonly hi: number;
  readonly tick: number;
}

/** The entries of a table of full precision at `tick`, oldest first and then by key, so that its layout does not show. */
export function itemsOf(table: Table, tick: number): ListItem[] {
  const items: ListItem[] = [];
  for (let i = 0, count = unpack(table); i < count; i++) {
    const age = ((tick % STAMPS) + 1 - stamps[i] + STAMPS) % STAMPS;
    items.push({ lo: (keys[i] % 2 ** 20) << 12, hi: (keys[i] / 2 ** 20) | 0, tick: tick - age });
  }
  return items.sort((a, b) => a.tick - b.tick || a.hi - b.hi || a.lo - b.lo);
}

/** The inverse of `itemsOf`. */
export function fromItems(items: readonly ListItem[], buckets: number, slabs: Slabs): Table {
  makeRoom(items.length);
  items.forEach(({ lo, hi, tick }, i) => {
    keys[i] = fullKey(lo, hi);
    stamps[i] = (((tick % STAMPS) + STAMPS) % STAMPS) + 1;
  });
  return pack(0, items.length, buckets, MAX_PRECISION, slabs);
}
