import { randomBytes } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { StreamState } from '@nats-io/jetstream';
import { messageOf } from '../../../protocol/errors.js';
import { DamageError } from '../../storage/errors.js';
import type { BatchVisitor, Journal, StoredSnapshot } from '../../storage/journal.js';
import type { Replica } from '../../storage/replica.js';
import { AppendError, FencedStream } from './fenced-stream.js';
import type { JournalLocation } from './location.js';
import type { Mark, Pointer } from './message.js';
import {
  BATCH,
  CLOSED,
  decodeMessage,
  encodeMessage,
  type Message,
  maxPartBytes,
  PART,
  SNAPSHOT,
  TAKEOVER,
  WRITER_BYTES,
  writerOf,
} from './message.js';
import { inspect, lostEnd, noteReached, RolledBackError, storeAgain, witnessed } from './rollback.js';
import { SnapshotStore } from './snapshot-store.js';

/** How long what a snapshot replaces is kept, for the nodes that are reading it. */
const TRIM_DELAY_MS = 3000;
const BYTES_BETWEEN_TURNS = 16 * 1024;
const NOTHING = Buffer.alloc(0);

/** The stream no longer continues from where it was read to, so what was built from it must be built again. */
export class LostPlaceError extends Error {}

/** One slot group's journal. The pointer to the snapshot is in the stream too, so the one fence guards both. */
export class StreamJournal implements Journal {
  /** The last message read or written. */
  seq = 0;
  /** The sequence of this journal's last takeover. */
  epoch = 0;
  /** The last message before the latest checkpoint. */
  checkpointSeq = 0;
  private position = 0;
  private lastBatchSeq = 0;
  private parts: Buffer[] = [];
  /** This is null unless the journal is claimed. */
  private writer: Buffer | null = null;
  private writing: Promise<unknown> = Promise.resolve();
  private taken: Mark & { writer: Buffer | null; at: number } = { seq: 0, position: 0, writer: null, at: 0 };
  /** The snapshot that the stream names, as far as it has been read or written. */
  private current: string | null = null;
  /** The snapshot that is being written. */
  private unfinished: string | null = null;
  private replaced: string | null = null;
  private trimTimer: NodeJS.Timeout | null = null;
  private trimming: Promise<void> | null = null;
  private trimmedSeq = 0;
  /** Who wrote the messages that it has read or written, which are those after `startSeq`. */
  private readonly writers = new Set<string>();
  private startSeq = 0;
  private readonly stream: FencedStream;
  private readonly partBytes: number;

  constructor(
    readonly place: JournalLocation,
    private readonly group: number,
  ) {
    this.stream = new FencedStream(place.nats, place.names.stream(group), place.appendDeadlineMs, {
      isInTouch: () => place.hearsay?.isInTouch ?? true,
      furthest: () => this.furthest,
      onFull: () => place.snapshots.space.onFull(),
    });
    this.partBytes = maxPartBytes(place.nats);
  }

  private get furthest(): number {
    return this.place.hearsay?.furthest(this.group) ?? 0;
  }

  async pointer(): Promise<Pointer | null> {
    const subject = this.place.names.subject(this.group, 'snapshot');
    const { skipped } = await inspect(this.stream, this.seq);
    let stored = skipped.last === 0 ? await this.stream.getInTurn({ last_by_subj: subject }) : null;
    if (skipped.last > 0)
      for await (const next of this.stream.readSubject(subject)) if (!skipped.has(next.seq)) stored = next;
    return stored && JSON.parse(this.decode(stored.bytes, stored.seq).payload.toString());
  }

  async loadSnapshot(): Promise<StoredSnapshot | null> {
    const pointer = await this.pointer();
    if (pointer && this.seq === 0) this.moveTo(pointer);
    return pointer && { source: `snapshot ${pointer.object}`, chunks: this.place.snapshots.read(pointer.object) };
  }

  async read(from: number, visit: BatchVisitor): Promise<void> {
    if (from < this.position || this.seq === 0) {
      const pointer = await this.pointer();
      this.moveTo(pointer && pointer.position <= from ? pointer : { seq: 0, position: 0 });
    }
    const { seq: before, furthest } = this;
    // NATS counts a request for a message past the end as an error, so the end is asked for first.
    const { state, skipped } = await inspect(this.stream, this.seq);
    for (;;) {
      const gap = skipped.from(this.seq + 1);
      const end = gap ? gap[0] - 1 : state.last_seq;
      await this.readTo(end, state.last_seq, from, visit);
      if (!gap || this.seq < end) break;
      this.seq = gap[1];
    }
    if (this.seq === before && state.last_seq > before) await this.explainGap(state);
    if (state.last_seq < furthest) throw lostEnd(this.stream, state.last_seq);
  }

  /** Reads up to `end`, or to the first message that is missing. */
  private async readTo(end: number, lastSeq: number, from: number, visit: BatchVisitor): Promise<void> {
    for await (const { seq, bytes } of this.stream.readFrom(this.seq + 1, end)) {
      const { kind, position, payload } = this.decode(bytes, seq);
      if (kind === CLOSED) throw lostEnd(this.stream, lastSeq);
      this.writers.add(writerOf(bytes));
      if (kind === TAKEOVER) this.parts = [];
      if (kind === SNAPSHOT) this.pointTo(JSON.parse(payload.toString()));
      if (kind === PART || kind === BATCH) {
        if (position !== this.position) throw new DamageError(`${this.nameOf(seq)} does not follow the one before`);
        this.parts.push(payload);
      }
      if (kind === BATCH) {
        const records = Buffer.concat(this.parts.splice(0));
        this.position += records.length;
        this.lastBatchSeq = seq;
        if (this.position > from) this.visit(visit, position, records, seq);
      }
      this.seq = seq;
      if (bytes.length > BYTES_BETWEEN_TURNS) await nextTurn();
    }
  }

  /** Call it before a load. With nothing read, only what lies outside the stream can show that it has gone backwards. */
  async requireWhole(): Promise<void> {
    const { state } = await inspect(this.stream, Math.max(await witnessed(this.place, this.group), this.furthest));
    await this.requireStart(state);
  }

  /** Rejects unless the stream still holds the last message that this journal read or wrote, or has been trimmed past it. */
  async verify(): Promise<void> {
    const { state } = await inspect(this.stream, this.seq);
    if ((await this.requireOwnHistory(this.seq)) === CLOSED) throw lostEnd(this.stream, state.last_seq);
    await this.requireStart(state);
  }

  /** A stream that was purged, and then written to again, lacks messages that its snapshot needs. */
  async hasLostStart(state?: StreamState): Promise<boolean> {
    const { first_seq } = state ?? (await inspect(this.stream, this.seq)).state;
    if (first_seq <= this.checkpointSeq + 1) return false;
    const needed = ((await this.pointer())?.seq ?? 0) + 1;
    const { skipped } = await inspect(this.stream, this.seq);
    return first_seq > (skipped.has(needed) ? skipped.last + 1 : needed);
  }

  /** Replaces what is left of a stream that has gone backwards with the replica, and goes on from there. */
  async storeAgain(replica: Replica, lastSeq: number | null): Promise<void> {
    if (lastSeq !== null) await this.requireOwnHistory(lastSeq);
    const replacement = { lastSeq, heldSeq: this.seq, furthest: this.furthest };
    this.moveTo(await storeAgain(this.place, this.group, replica, replacement));
    this.lastBatchSeq = 0;
  }

  async claim(): Promise<void> {
    this.writer = randomBytes(WRITER_BYTES);
    await this.exclusively(() => this.write(TAKEOVER, NOTHING));
    this.epoch = this.seq;
    // A takeover must not wait for another stream, and the next one makes up for a failure.
    noteReached(this.place, this.group, this.epoch).catch(() => undefined);
    this.parts = [];
  }

  /**
   * Gives the time since the last batch. Call it after a claim. It uses the clock of NATS, so the clocks of the nodes
   * need not agree.
   */
  async downtime(): Promise<number> {
    if (this.lastBatchSeq === 0) return 0;
    const [batch, takeover] = await Promise.all(
      [this.lastBatchSeq, this.epoch].map((seq) => this.stream.getInTurn({ seq })),
    );
    // One millisecond is taken off, since both times are rounded.
    return batch && takeover ? Math.max(0, takeover.storedAt - batch.storedAt - 1) : 0;
  }

  /** Rejects with an AppendError. */
  append(_position: number, records: Buffer): Promise<void> {
    return this.exclusively(async () => {
      let at = 0;
      for (; records.length - at > this.partBytes; at += this.partBytes) {
        await this.write(PART, records.subarray(at, at + this.partBytes)).catch((error: AppendError) => {
          error.uncertain = false;
          throw error;
        });
      }
      await this.write(BATCH, records.subarray(at));
      this.position += records.length;
      this.lastBatchSeq = this.seq;
    });
  }

  checkpoint(): Promise<number> {
    return this.exclusively(async () => {
      this.taken = { seq: this.seq, position: this.position, writer: this.writer, at: performance.now() };
      return this.position;
    });
  }

  /** `checkpoint` must be the last one given. */
  async storeSnapshot(_checkpoint: number, chunks: AsyncIterable<Buffer>): Promise<void> {
    const { seq, position, writer } = this.taken;
    const pointer: Pointer = { object: SnapshotStore.newName(this.group), seq, position };
    this.unfinished = pointer.object;
    try {
      await this.place.snapshots.write(pointer.object, chunks, () => this.seq);
      await this.exclusively(async () => {
        // An owner in between may have stored a later snapshot, and trimmed what this one needs.
        if (writer !== this.writer) throw new Error('the slot group changed hands meanwhile');
        await this.write(SNAPSHOT, Buffer.from(JSON.stringify(pointer)));
        this.replaced = this.current;
        this.pointTo(pointer);
      });
    } finally {
      this.unfinished = null;
    }
  }

  /** The trim happens after a delay. If it fails, the next sweep does its work. */
  async trim(_checkpoint: number): Promise<void> {
    const { checkpointSeq, replaced } = this;
    this.replaced = null;
    const trim = (): void => {
      if (this.trimTimer === timer) this.trimTimer = null;
      // A stream that has gone backwards may need the old snapshot again, and the trim fails for such a stream.
      this.trimTo(checkpointSeq)
        .then(() => (replaced ? this.place.snapshots.remove(replaced) : undefined))
        .catch(() => undefined);
    };
    const timer = setTimeout(trim, TRIM_DELAY_MS + performance.now() - this.taken.at).unref();
    this.trimTimer = timer;
  }

  /** Finishes a trim that failed, or that an earlier owner did not live to make. It leaves a running one alone. */
  async finishTrim(): Promise<void> {
    if (!this.trimTimer && !this.trimming) await this.trimTo(this.checkpointSeq);
  }

  /**
   * Removes those of the group's `stored` snapshots that are not in use. `append` must add a batch. Once that has passed
   * the fence, whoever else wrote one of them has been replaced and can never name it, however long it was frozen.
   */
  async removeOrphans(stored: Iterable<string>, append: () => Promise<void>): Promise<void> {
    const orphans = [...stored].filter((name) => name !== this.current && name !== this.unfinished);
    if (orphans.length === 0) return;
    await append();
    for (const name of orphans) await this.place.snapshots.remove(name);
  }

  /** Stops being the writer. It can still be read. */
  close(): Promise<void> {
    return this.exclusively(async () => {
      this.writer = null;
    });
  }

  /**
   * Gives the kind of a message, if it is there. One from an unknown writer means that the stream went backwards unnoticed, and
   * that a later owner has gone on from there. Its writes must stand.
   */
  private async requireOwnHistory(seq: number): Promise<number | null> {
    const stored = seq > 0 ? await this.stream.getInTurn({ seq }) : null;
    const kind = stored && this.decode(stored.bytes, seq).kind;
    if (stored && kind !== CLOSED && seq > this.startSeq && !this.writers.has(writerOf(stored.bytes)))
      throw new LostPlaceError(`${this.nameOf(seq)} belongs to a later history than this node's copy`);
    return kind;
  }

  private async requireStart(state: StreamState): Promise<void> {
    if (await this.hasLostStart(state))
      throw new RolledBackError(`NATS has lost the start of stream ${this.stream.name}`, state.last_seq);
  }

  private decode(bytes: Buffer, seq: number): Message {
    return decodeMessage(bytes, this.nameOf(seq));
  }

  private pointTo({ object, seq }: Pointer): void {
    this.current = object;
    this.checkpointSeq = seq;
  }

  /** One trim runs at a time, since two would delete the same messages. */
  private async trimTo(seq: number): Promise<void> {
    while (this.trimming) await this.trimming.catch(() => undefined);
    if (seq <= this.trimmedSeq) return;
    this.trimming = inspect(this.stream, this.seq)
      .then(() => this.stream.removeBefore(seq + 1))
      .finally(() => {
        this.trimming = null;
      });
    await this.trimming;
    this.trimmedSeq = seq;
  }

  private moveTo({ seq, position }: Mark): void {
    this.seq = seq;
    this.checkpointSeq = this.startSeq = seq;
    this.position = position;
    this.parts = [];
  }

  private visit(visit: BatchVisitor, position: number, records: Buffer, seq: number): void {
    try {
      visit(position, records);
    } catch (error) {
      throw new DamageError(`${this.nameOf(seq)} cannot be applied: ${messageOf(error)}`);
    }
  }

  private async explainGap(state: StreamState): Promise<void> {
    const { seq, stream } = this;
    if (await stream.getInTurn({ seq: seq + 1 })) return;
    if (((await this.pointer())?.seq ?? 0) > seq) throw new LostPlaceError(`${this.nameOf(seq + 1)} has been trimmed`);
    await this.requireStart(state);
    throw new DamageError(`${this.nameOf(seq + 1)} is missing`);
  }

  private exclusively<T>(work: () => Promise<T>): Promise<T> {
    const result = this.writing.then(work);
    this.writing = result.catch(() => undefined);
    return result;
  }

  private async write(kind: number, payload: Buffer): Promise<void> {
    if (!this.writer) throw new AppendError('the journal is not claimed', false);
    const subject = this.place.names.subject(this.group, kind === SNAPSHOT ? 'snapshot' : 'log');
    const bytes = encodeMessage({ kind, position: this.position, payload }, this.writer);
    try {
      this.seq = await this.stream.append(subject, bytes, this.seq);
      this.writers.add(writerOf(bytes));
      this.place.snapshots.space.noteWritten(bytes.length);
    } catch (error) {
      this.writer = null;
      throw error;
    }
  }

  private nameOf(seq: number): string {
    return `message ${seq} of stream ${this.stream.name}`;
  }
}
