/**
 * A command spends most of its time waiting for memory, and one command's waits follow each other: the index, the key's
 * head, the filter's bucket. So each of those steps is first taken for all the frames of a batch, in a loop so short that
 * their cache misses overlap. What it finds are only hints. A command that has none, or a stale one, does the work itself.
 */

import { keepRead, Prefetcher } from '../filters/core/prefetch.js';
import { SipHash } from '../filters/core/siphash.js';
import type { Entry } from '../keyspace/entry.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import type { MarkerTable } from '../keyspace/markers/table.js';
import type { Batch } from './batch.js';

export function lookAhead(batch: Batch): void {
  if (batch.frames.length < 2 || batch.keyCount === 0) return;
  findFilters(batch);
  prefetchMarkers(batch);
  hashItems(batch);
  prefetchItems(batch);
  Prefetcher.readNoted();
}

/** The keyspace in which a key may name a filter. */
function filtersOf({ stores }: Batch, key: number): Keyspace | null {
  const store = stores[key];
  return store !== null && store.keyspace.size > 0 ? store.keyspace : null;
}

function findFilters(batch: Batch): void {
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

/** The table in which a key may name a marker. */
function markersOf({ stores, namesFilter }: Batch, key: number): MarkerTable | null {
  return namesFilter[key] === 1 ? null : (stores[key]?.keyspace.markers.firstTable ?? null);
}

function prefetchMarkers(batch: Batch): void {
  const { keys, keyCount, hashes, scratch, frames } = batch;
  for (let key = 0; key < keyCount; key++) {
    const table = markersOf(batch, key);
    if (table !== null) hashes.push(table.hasher, keys[key].start, keys[key].end);
  }
  if (hashes.count === 0) return;
  hashes.finish(frames.view, scratch);
  for (let key = 0, at = 0; key < keyCount; key++) {
    const table = markersOf(batch, key);
    if (table === null) continue;
    keys[key].setDigest(table.serial, scratch[at++], scratch[at++]);
    table.prefetch(keys[key].lo, keys[key].hi, keys[key].slot);
  }
}

/** The filter that was found for a frame whose last argument is an item. */
function entryOf(batch: Batch, frame: number): Entry | null {
  if (!batch.commands[frame]?.hasItems || batch.storeOf(frame) === null) return null;
  return batch.keyOf(frame).entry;
}

function hashItems(batch: Batch): void {
  const { frames, hashes } = batch;
  for (let frame = 0; frame < frames.length; frame++) {
    const entry = entryOf(batch, frame);
    const hasher = entry?.filter.hasher;
    if (entry === null || !(hasher instanceof SipHash)) continue;
    const request = frames.select(frame);
    batch.hashedFor[frame] = entry.id;
    batch.digestIndexes[frame] = hashes.count * 2;
    hashes.push(hasher, request.start(request.count - 1), request.end(request.count - 1));
  }
  hashes.finish(frames.view, batch.digests);
}

function prefetchItems(batch: Batch): void {
  const { digests, digestIndexes, hashedFor } = batch;
  for (let frame = 0; frame < batch.frames.length; frame++) {
    const at = digestIndexes[frame];
    if (hashedFor[frame] !== 0) batch.keyOf(frame).entry?.filter.prefetch(digests[at], digests[at + 1]);
  }
}
