/**
 * A command spends most of its time waiting for memory, and one command's waits follow each other: the index, the key's
 * head, the filter's bucket. So each of those steps is first taken for all the frames of a batch, in a loop so short that
 * their cache misses overlap. What it finds are only hints. A command that has none, or a stale one, does the work itself.
 */

import type { Filter } from '../filters/core/filter.js';
import { SipHash } from '../kernel/siphash.js';
import type { Entry } from '../keyspace/entry.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import type { StringTable } from '../keyspace/strings/table.js';
import { keepRead, Prefetcher } from '../memory/prefetch.js';
import type { FrameBatch } from './batch.js';
import { NOT_HASHED, USES_ENTRY, USES_FILTER } from './batch.js';

export function lookAhead(batch: FrameBatch): void {
  if (batch.frames.length < 2 || batch.keyCount === 0) return;
  findFilters(batch);
  if (batch.keyCount > 1) prefetchStrings(batch);
  hashItems(batch);
  prefetchItems(batch);
  Prefetcher.readNoted();
}

/** The keyspace in which a key may name a filter. */
function filtersOf({ stores }: FrameBatch, key: number): Keyspace | null {
  const store = stores[key];
  return store !== null && store.keyspace.size > 0 ? store.keyspace : null;
}

function findFilters(batch: FrameBatch): void {
  const { keys, keyCount, hashes, scratch, frames } = batch;
  for (let key = 0; key < keyCount; key++) {
    const keyspace = filtersOf(batch, key);
    if (keyspace !== null) hashes.push(keyspace.names.hasher, keys[key].start, keys[key].end);
  }
  if (hashes.count === 0) return;
  hashes.finish(frames.view, scratch);
  let read = 0;
  for (let key = 0, at = 0; key < keyCount; key++) read ^= filtersOf(batch, key)?.names.touch(scratch[2 * at++]) ?? 0;
  for (let key = 0, at = 0; key < keyCount; key++) filtersOf(batch, key)?.names.prefetch(scratch[2 * at++]);
  Prefetcher.readNoted();
  keepRead(read);
  for (let key = 0, at = 0; key < keyCount; key++) filtersOf(batch, key)?.lookUp(keys[key], scratch[2 * at++]);
}

/** The table in which a key may name a string key. */
function stringsOf({ stores, uses }: FrameBatch, key: number): StringTable | null {
  return uses[key] === USES_FILTER ? null : (stores[key]?.keyspace.strings.firstTable ?? null);
}

function prefetchStrings(batch: FrameBatch): void {
  const { keys, keyCount, hashes, scratch, frames } = batch;
  for (let key = 0; key < keyCount; key++) {
    const table = stringsOf(batch, key);
    if (table !== null) hashes.push(table.hasher, keys[key].start, keys[key].end);
  }
  if (hashes.count === 0) return;
  hashes.finish(frames.view, scratch);
  for (let key = 0, at = 0; key < keyCount; key++) {
    const table = stringsOf(batch, key);
    if (table === null) continue;
    keys[key].setDigest(table.serial, scratch[at++], scratch[at++]);
    table.prefetch(keys[key].lo, keys[key].hi, keys[key].slot);
  }
  Prefetcher.readNoted();
  for (let key = 0; key < keyCount; key++)
    if (batch.uses[key] === USES_ENTRY)
      stringsOf(batch, key)?.prefetchEntry(keys[key].lo, keys[key].hi, keys[key].slot);
}

/** Hashes the last argument of each frame that ends in an item, and whose filter was found. */
function hashItems(batch: FrameBatch): void {
  const { frames, hashes, keyIndexes, commands } = batch;
  let hasher: SipHash | null = null;
  for (let frame = 0, key = -1; frame < frames.length; frame++) {
    if (!commands[frame]?.hasItems) continue;
    if (keyIndexes[frame] !== key) {
      key = keyIndexes[frame];
      const { entry } = batch.keys[key];
      const own = entry?.filter.hasher;
      hasher = own instanceof SipHash ? own : null;
      batch.hashedFor[key] = entry === null ? 0 : entry.id;
    }
    if (hasher === null) continue;
    const request = frames.select(frame);
    batch.digestIndexes[frame] = hashes.count * 2;
    hashes.push(hasher, request.start(request.count - 1), request.end(request.count - 1));
  }
  hashes.finish(frames.view, batch.digests);
}

function prefetchItems({ frames, digests, digestIndexes, keyIndexes, keys }: FrameBatch): void {
  let filter: Filter | null = null;
  for (let frame = 0, key = -1; frame < frames.length; frame++) {
    const at = digestIndexes[frame];
    if (at === NOT_HASHED) continue;
    if (keyIndexes[frame] !== key) {
      key = keyIndexes[frame];
      filter = (keys[key].entry as Entry).filter;
    }
    filter?.prefetch(digests[at], digests[at + 1]);
  }
}
