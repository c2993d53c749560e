import type { Plan } from '../filters/core/filter.js';
import type { State } from '../filters/core/state.js';
import type { Entry } from '../keyspace/entry.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import { ByteWriter } from './bytes.js';
import { FRAME_HEADER_BYTES, fileHeader, sealFrame } from './frames.js';
import { writeIdentity } from './identity.js';
import { writeSmallFilter } from './small-filters.js';

/** The first byte of a snapshot's frame. Each frame holds one part, so that damage costs only that part. */
export const START = 1;
export const HEAD = 2;
export const SEGMENT = 3;
export const END = 4;
// The rest are of format 2.
export const CLAIMS = 5;
export const SMALL_FILTERS = 6;
export const MARKERS = 7;

/** A chunk ends at either bound, which keeps the work for one to about a millisecond. */
const CHUNK_BYTES = 128 * 1024;
const CHUNK_FRAMES = 128;

/** A keyspace that may go on changing between one chunk and the next. */
export interface SnapshotSubject {
  readonly keyspace: Keyspace;
  /** Where its next record will be. */
  readonly position: number;
  readonly time: number;
  readonly skew: number;
  /** The format to write, if it is not the latest. */
  readonly format?: number;
}

/** Encodes a keyspace a few segments at a time, into one buffer that each chunk reuses. */
export function* snapshotChunks(subject: SnapshotSubject): Generator<Buffer> {
  const out = new ByteWriter();
  out.raw(fileHeader('ebbd-snp', subject.format));
  let start = out.take(FRAME_HEADER_BYTES);
  let position = 0;
  let frames = 0;
  for (const _part of writeParts(subject, out)) {
    sealFrame(out, start, position, 0);
    position += out.length - start - FRAME_HEADER_BYTES;
    if (++frames % CHUNK_FRAMES === 0 || out.length >= CHUNK_BYTES) {
      yield out.written;
      out.length = 0;
    }
    start = out.take(FRAME_HEADER_BYTES);
  }
  if (start > 0) yield out.bytes.subarray(0, start);
}

/** Yields after writing each part. Filters are saved under the names that they had at the start, so no two share one. */
function* writeParts(subject: SnapshotSubject, out: ByteWriter): Generator<void> {
  const formerNames = new Map<number, Buffer>();
  subject.keyspace.formerNames.add(formerNames);
  try {
    yield* writeFilters(subject, out, formerNames);
  } finally {
    subject.keyspace.formerNames.delete(formerNames);
  }
}

/** A generator that was declared inside its caller would have a new class in each snapshot, and both would be compiled again. */
function* writeEach(
  out: ByteWriter,
  begin: (kind: number) => void,
  kind: number,
  id: number,
  states: Iterable<State>,
): Generator<void> {
  for (const state of states) {
    begin(kind);
    out.varint(id);
    out.state(state);
    yield;
  }
}

function* writeFilters(subject: SnapshotSubject, out: ByteWriter, formerNames: Map<number, Buffer>): Generator<void> {
  const begin = (kind: number): void => {
    out.byte(kind);
    out.varint(subject.position);
  };
  const { keyspace } = subject;
  const { nextId } = keyspace;
  /** The first key after `id` that was there at the start, still is, and has not expired. */
  const after = (id: number): Entry | null => {
    let next = keyspace.atOrAfter(id + 1);
    while (next !== null && next.expiresAt <= subject.time) next = keyspace.atOrAfter(next.id + 1);
    return next !== null && next.id < nextId ? next : null;
  };
  const isSavedAsList = (entry: Entry): boolean =>
    entry.object === null && subject.format !== 1 && !formerNames.has(entry.id);
  /** Writes the small filters from `first` on, until the part is large enough, and gives the id of the last. */
  const writeSmallFilters = (first: Entry): number => {
    const planNumbers = new Map<Plan, number>();
    const end = out.length + CHUNK_BYTES;
    let { id } = first;
    begin(SMALL_FILTERS);
    for (let entry: Entry | null = first; entry && isSavedAsList(entry) && out.length < end; entry = after(id)) {
      writeSmallFilter(out, keyspace, entry, planNumbers);
      id = entry.id;
    }
    return id;
  };
  begin(START);
  out.double(subject.skew);
  yield;
  for (let entry = after(0), id = 0; entry !== null; entry = after(id)) {
    if (isSavedAsList(entry)) {
      id = writeSmallFilters(entry);
      yield;
      continue;
    }
    // If it is cleared or dropped meanwhile, this stays the filter as it was, and the log has that change.
    const filter = entry.object ?? entry.copyOfList();
    id = entry.id;
    filter.retain();
    try {
      begin(HEAD);
      const { plan, secret, createdAt } = entry;
      writeIdentity(out, { id, keyBytes: formerNames.get(id) ?? entry.keyBytes, plan, secret, createdAt });
      out.double(entry.expiresAt);
      out.state(filter.saveHead());
      yield;
      yield* writeEach(out, begin, SEGMENT, id, filter.saveSegments());
      yield* writeEach(out, begin, CLAIMS, id, filter.saveClaims());
    } finally {
      filter.releaseHold();
    }
  }
  for (const { secret, entries } of keyspace.markers.save({ now: subject.time })) {
    begin(MARKERS);
    out.blob(secret);
    out.blob(entries);
    yield;
  }
  begin(END);
  out.varint(nextId);
  out.varint(subject.time);
  yield;
}
