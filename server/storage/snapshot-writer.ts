import type { Plan } from '../filters/core/filter.js';
import type { Entry } from '../keyspace/entry.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import { SmallFilter } from '../keyspace/small/small-filter.js';
import type { State } from '../tables/state.js';
import { ByteWriter } from './bytes.js';
import { FRAME_HEADER_BYTES, fileHeader, sealFrame } from './frames.js';
import { writeIdentity } from './identity.js';
import { writeSmallFilter } from './small-filters.js';
import { writeRun } from './string-runs.js';

/** Each frame holds one part, so that damage costs only that part. Its first byte is its kind, plus this times its database. */
export const KINDS = 16;
export const START = 1;
export const HEAD = 2;
export const SEGMENT = 3;
export const END = 4;
// The rest are of format 2.
export const CLAIMS = 5;
export const SMALL_FILTERS = 6;
export const STRINGS = 7;

/** A chunk ends at either bound, which keeps the work for one to about a millisecond. */
const CHUNK_BYTES = 128 * 1024;
const CHUNK_FRAMES = 128;

/** Keyspaces that may go on changing between one chunk and the next. */
export interface SnapshotSubject {
  /** By database. */
  readonly keyspaces: readonly Keyspace[];
  /** Where the next record will be. */
  readonly position: number;
  readonly time: number;
  readonly skew: number;
}

/** Encodes keyspaces a few segments at a time, into one buffer that each chunk reuses. */
export function* snapshotChunks(subject: SnapshotSubject): Generator<Buffer> {
  const out = new ByteWriter();
  out.raw(fileHeader('ebbd-snp'));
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

/** It yields after writing each part. */
function* writeParts(subject: SnapshotSubject, out: ByteWriter): Generator<void> {
  const writers = subject.keyspaces.map((keyspace) => new PartWriter(subject, keyspace, out));
  const [first, ...others] = writers;
  try {
    first.begin(START);
    out.double(subject.skew);
    yield;
    for (const writer of writers) yield* writer.writeKeys();
    first.begin(END);
    out.varint(first.nextId);
    out.varint(subject.time);
    for (const { nextId } of others) out.varint(nextId);
    yield;
  } finally {
    for (const writer of writers) writer.close();
  }
}

/** Writes the keys that one database had when this was made. Its generators yield after each part. */
class PartWriter {
  readonly nextId: number;
  /** Filters are saved under the names that they had at the start, so no two share one. */
  private readonly formerNames = new Map<number, Buffer>();

  constructor(
    private readonly subject: SnapshotSubject,
    private readonly keyspace: Keyspace,
    private readonly out: ByteWriter,
  ) {
    this.nextId = keyspace.nextId;
    keyspace.formerNames.add(this.formerNames);
  }

  *writeKeys(): Generator<void> {
    yield* this.writeFilters();
    yield* this.writeStrings();
  }

  begin(kind: number): void {
    this.out.byte(kind + KINDS * this.keyspace.database);
    this.out.varint(this.subject.position);
  }

  close(): void {
    this.keyspace.formerNames.delete(this.formerNames);
  }

  private *writeFilters(): Generator<void> {
    for (let entry = this.after(0), id = 0; entry !== null; entry = this.after(id)) {
      if (entry.filter instanceof SmallFilter) {
        id = this.writeSmallFilters(entry);
        yield;
      } else {
        id = entry.id;
        yield* this.writeFilter(entry);
      }
    }
  }

  /** Writes the small filters from `first` on, until the part is large enough, and gives the id of the last. */
  private writeSmallFilters(first: Entry): number {
    const { out } = this;
    const planNumbers = new Map<Plan, number>();
    const end = out.length + CHUNK_BYTES;
    let { id } = first;
    this.begin(SMALL_FILTERS);
    for (
      let entry: Entry | null = first;
      entry && entry.filter instanceof SmallFilter && out.length < end;
      entry = this.after(id)
    ) {
      writeSmallFilter(out, this.keyspace, entry, this.nameOf(entry), planNumbers);
      id = entry.id;
    }
    return id;
  }

  /** If it is cleared or dropped meanwhile, this still writes the filter as it was, and the log has that change. */
  private *writeFilter(entry: Entry): Generator<void> {
    const { out } = this;
    const { id } = entry;
    const filter = entry.filter.toSegmented();
    const { plan, secret, createdAt } = filter;
    filter.retain();
    try {
      this.begin(HEAD);
      writeIdentity(out, { id, keyBytes: this.nameOf(entry), plan, secret, createdAt });
      out.double(entry.expiresAt);
      out.state(filter.saveHead());
      yield;
      yield* this.writeEach(SEGMENT, id, filter.saveSegments());
      yield* this.writeEach(CLAIMS, id, filter.saveClaims());
    } finally {
      filter.releaseHold();
    }
  }

  private *writeEach(kind: number, id: number, states: Iterable<State>): Generator<void> {
    for (const state of states) {
      this.begin(kind);
      this.out.varint(id);
      this.out.state(state);
      yield;
    }
  }

  private *writeStrings(): Generator<void> {
    for (const run of this.keyspace.strings.save({ now: this.subject.time })) {
      this.begin(STRINGS);
      writeRun(this.out, run);
      yield;
    }
  }

  private nameOf(entry: Entry): Uint8Array {
    return this.formerNames.get(entry.id) ?? entry.keyBytes;
  }

  /** The first key after `id` that was there at the start, still is, and has not expired. */
  private after(id: number): Entry | null {
    const { keyspace } = this;
    let next = keyspace.atOrAfter(id + 1);
    while (next !== null && next.expiresAt <= this.subject.time) next = keyspace.atOrAfter(next.id + 1);
    return next !== null && next.id < this.nextId ? next : null;
  }
}
