import type { FilterTime } from '../keyspace/clock.js';
import { Commit } from '../keyspace/commit.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import type { Journal, JournalTotals } from './journal.js';
import { RecordWriter } from './records.js';
import type { Replica } from './replica.js';

/** Past this many bytes waiting for their append, writes should wait too. */
const MAX_WAITING_BYTES = 1024 * 1024;

export interface RecorderEvents {
  onAppended(bytes: number): void;
  /** The batch is not in the journal, so the keyspace is now ahead of it. The owner must call `stop`. */
  onFailed(error: unknown): void;
}

/** Sends the changes of a replica's keyspaces to their journal: one append for each turn of the event loop, and one at a time. */
export class Recorder {
  readonly keyspaces: readonly Keyspace[];
  readonly records: RecordWriter;
  /** The commit that settles when the records not yet sent have been appended. */
  waiting: Commit | null = null;
  inFlight: Commit | null = null;
  /** The error reply that it was stopped with. */
  private stoppedWith: string | null = null;

  /** The journal must be claimed, and the replica at its end. */
  constructor(
    private readonly journal: Journal,
    replica: Replica,
    readonly time: FilterTime,
    private readonly totals: JournalTotals,
    private readonly events: RecorderEvents,
  ) {
    this.keyspaces = replica.keyspaces;
    this.records = new RecordWriter(replica.position, () => this.beginBatch());
    for (const keyspace of this.keyspaces) {
      keyspace.log = this.records;
      // Their clients were connected to the last process that wrote this journal.
      keyspace.arrivals.abandonAll(replica.time);
    }
  }

  get stopped(): boolean {
    return this.stoppedWith !== null;
  }

  get congested(): boolean {
    return this.records.batchBytes > MAX_WAITING_BYTES;
  }

  /** The commit that a reply must wait for if it depends on the keyspace as it is now. */
  get commit(): Commit | null {
    return this.waiting ?? this.inFlight;
  }

  /** Records the time, and resolves once that and everything before it is in the journal. */
  async flush(): Promise<void> {
    if (!this.stopped) this.records.markTime(this.time.now);
    const failure = this.stoppedWith ?? (await this.commit?.outcome());
    if (failure) throw new Error(failure);
  }

  /** Fails every change that is not yet in the journal with `reply`, and records no more. */
  stop(reply: string): void {
    this.stoppedWith ??= reply;
    for (const keyspace of this.keyspaces) keyspace.log = null;
    const { inFlight, waiting } = this;
    this.inFlight = this.waiting = null;
    inFlight?.settle(reply);
    waiting?.settle(reply);
  }

  /** As `stop`, but the changes succeed, because their outcome has been stored in another way. */
  stopAsStored(reply: string): void {
    const { inFlight, waiting } = this;
    this.inFlight = this.waiting = null;
    this.stop(reply);
    inFlight?.settle(null);
    waiting?.settle(null);
  }

  private beginBatch(): void {
    this.waiting = new Commit();
    if (this.inFlight === null) setImmediate(this.send);
  }

  private readonly send = (): void => {
    if (this.waiting === null || this.stopped) return;
    this.inFlight = this.waiting;
    this.waiting = null;
    const batch = this.records.takeBatch();
    this.totals.appends++;
    this.totals.appendedBytes += batch.length;
    this.journal
      .append(this.records.position - batch.length, batch)
      .then(() => this.onAppended(batch.length), this.onFailed);
  };

  private onAppended(bytes: number): void {
    const commit = this.inFlight;
    if (commit === null) return;
    this.inFlight = null;
    if (this.waiting !== null) setImmediate(this.send);
    commit.settle(null);
    this.events.onAppended(bytes);
  }

  private readonly onFailed = (error: unknown): void => {
    this.totals.appendFailures++;
    if (!this.stopped) this.events.onFailed(error);
  };
}
