import { randomBytes } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { JetStreamApiCodes, type StreamState } from '@nats-io/jetstream';
import { messageOf } from '../../../protocol/errors.js';
import { DamageError } from '../../storage/errors.js';
import type { BatchVisitor, Journal, StoredSnapshot } from '../../storage/journal.js';
import type { Nats } from './connection.js';
import { StreamDescription } from './description.js';
import { AppendError, FencedStream } from './fenced-stream.js';
import { hasCode, type Names } from './layout.js';
import {
  BATCH,
  decodeMessage,
  encodeMessage,
  type Message,
  PART,
  SNAPSHOT,
  TAKEOVER,
  WRITER_BYTES,
} from './message.js';
import { SnapshotStore } from './snapshot-store.js';

const MAX_PART_BYTES = 256 * 1024;
/** How long what a snapshot replaces is kept, for the nodes that are reading it. */
const TRIM_DELAY_MS = 3000;
const BYTES_BETWEEN_TURNS = 16 * 1024;
const NOTHING = Buffer.alloc(0);

export interface JournalLocation {
  readonly nats: Nats;
  readonly names: Names;
  readonly snapshots: SnapshotStore;
  readonly appendDeadlineMs?: number;
}

/** A place between two batches: the last message before it, and the records before it. */
interface Mark {
  readonly seq: number;
  readonly position: number;
}

/** The payload of a SNAPSHOT message. */
interface Pointer extends Mark {
  readonly object: string;
}

/** The stream no longer continues from where it was read to, so what was built from it must be built again. */
export class LostPlaceError extends Error {}

export class MissingStreamError extends LostPlaceError {}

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
  /** The stream's identity when it was first read. */
  private identity: string | null = null;
  /** The last skipped sequence that a read knew of. */
  private skippedWhenRead = 0;
  private readonly stream: FencedStream;
  private readonly partBytes: number;

  constructor(
    readonly place: JournalLocation,
    private readonly group: number,
  ) {
    const onFull = (): unknown => place.snapshots.space.onFull();
    this.stream = new FencedStream(place.nats, place.names.stream(group), place.appendDeadlineMs, onFull);
    // A message is read back as base64 inside JSON.
    const limit = place.nats.connection.info?.max_payload ?? MAX_PART_BYTES;
    this.partBytes = Math.min(MAX_PART_BYTES, Math.floor(limit / 2));
  }

  /** Whether NATS has skipped a sequence number since the latest checkpoint. */
  get hasSkipped(): boolean {
    return Math.max(this.skippedWhenRead, this.stream.lastSkipped) > this.checkpointSeq;
  }

  async pointer(): Promise<Pointer | null> {
    const subject = this.place.names.subject(this.group, 'snapshot');
    const { description } = await this.inspect();
    let stored = description.lastSkipped === 0 ? await this.stream.getInTurn({ last_by_subj: subject }) : null;
    // NATS 2.9 finds no last message on a subject if it skipped the last one.
    if (description.lastSkipped > 0)
      for await (const next of this.stream.readSubject(subject)) if (!description.skips(next.seq)) stored = next;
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
    const before = this.seq;
    // NATS counts a request for a message past the end as an error, so the end is asked for first.
    const { state, description } = await this.inspect();
    const { last_seq } = state;
    if (last_seq < before)
      throw new LostPlaceError(`NATS has lost the end of stream ${this.stream.name}, after ${last_seq}`);
    if (last_seq < description.lastSkipped) throw new DamageError(`${this.nameOf(last_seq + 1)} is missing`);
    const known = Math.max(this.skippedWhenRead, this.stream.lastSkipped, this.checkpointSeq);
    const newlySkipped = description.skippedFrom(known + 1);
    if (newlySkipped && newlySkipped[0] <= before)
      throw new LostPlaceError(`${this.nameOf(newlySkipped[0])} was read, and NATS then refused it`);
    this.skippedWhenRead = description.lastSkipped;
    for (;;) {
      const skipped = description.skippedFrom(this.seq + 1);
      const end = skipped ? skipped[0] - 1 : last_seq;
      await this.readTo(end, from, visit);
      if (!skipped || this.seq < end) break;
      this.seq = skipped[1];
    }
    if (this.seq === before && last_seq > before) await this.explainGap();
  }

  /** Reads up to `lastSeq`, or to the first message that is missing. */
  private async readTo(lastSeq: number, from: number, visit: BatchVisitor): Promise<void> {
    for await (const { seq, bytes } of this.stream.readFrom(this.seq + 1, lastSeq)) {
      const { kind, position, payload } = this.decode(bytes, seq);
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

  /** Rejects with a LostPlaceError if the stream is gone, or is not the one that was read. */
  async inspect(): Promise<{ state: StreamState; description: StreamDescription }> {
    const { name } = this.stream;
    const info = await this.stream.info().catch((error) => {
      if (!hasCode(error, JetStreamApiCodes.StreamNotFound)) throw error;
      throw new MissingStreamError(`stream not found: ${name}; if it is lost, see ebbd cluster reset-group`);
    });
    const { config, state, cluster } = info;
    // Without a leader any copy may answer, and it may be behind.
    if (config.num_replicas > 1 && !cluster?.leader) throw new Error(`stream ${name} has no leader`);
    const description = new StreamDescription(info);
    this.identity ??= description.identity;
    if (this.identity !== description.identity) throw new LostPlaceError(`stream ${name} has been reset`);
    return { state, description };
  }

  async claim(): Promise<void> {
    this.writer = randomBytes(WRITER_BYTES);
    await this.exclusively(() => this.write(TAKEOVER, NOTHING));
    this.epoch = this.seq;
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
      await this.place.snapshots.write(pointer.object, chunks, Math.ceil(this.partBytes / 2));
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
      void Promise.allSettled([this.trimTo(checkpointSeq), replaced && this.place.snapshots.remove(replaced)]);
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
    this.trimming = this.inspect()
      .then(() => this.stream.removeBefore(seq + 1))
      .finally(() => {
        this.trimming = null;
      });
    await this.trimming;
    this.trimmedSeq = seq;
  }

  private moveTo({ seq, position }: Mark): void {
    this.seq = seq;
    this.checkpointSeq = seq;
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

  private async explainGap(): Promise<void> {
    const { seq, stream } = this;
    if (await stream.getInTurn({ seq: seq + 1 })) return;
    if ((await this.inspect()).description.skips(seq + 1)) return;
    if (((await this.pointer())?.seq ?? 0) > seq) throw new LostPlaceError(`${this.nameOf(seq + 1)} has been trimmed`);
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
