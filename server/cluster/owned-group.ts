import type { Logger } from 'pino';
import { messageOf } from '../../protocol/errors.js';
import { type Refusal, type Store, WAIT } from '../keyspace/backend.js';
import type { FilterTime } from '../keyspace/clock.js';
import type { Commit } from '../keyspace/commit.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import type { JournalTotals } from '../storage/journal.js';
import { Recorder } from '../storage/recorder.js';
import type { Replica } from '../storage/replica.js';
import { Snapshotter } from '../storage/snapshotter.js';
import type { GroupCopy } from './group-copy.js';
import { FencedError } from './jetstream/fenced-stream.js';
import { RolledBackError } from './jetstream/rollback.js';
import type { StreamJournal } from './jetstream/stream-journal.js';

const MIN_LOG_BYTES = 8 * 1024 * 1024;
/** Many small messages are slow to read back, so each counts as this many bytes in deciding when a snapshot is due. */
const SNAPSHOT_BYTES_PER_MESSAGE = 1024;
const MIN_LOG_MESSAGES = 10_000;
/** Once an append has been unanswered for this long, new commands are refused, so that few can end as UNKNOWN. */
const STALL_MS = 1500;
/** A longer gap between two looks at an append means that this node was busy, and could not have read the answer. */
const MAX_WATCH_GAP_MS = 250;
/** An idle group records the time this often, which lets its standby expire items too. */
const MAINTENANCE_MS = 5000;

const STALLED = 'CLUSTERDOWN NATS is not acknowledging writes to this slot; nothing was applied';
const REPLACED = 'TRYAGAIN another node has taken over this slot; nothing was applied';
const UNKNOWN = 'UNKNOWN NATS did not answer in time; the command may or may not have been applied';

export interface OwnerParts {
  readonly totals: JournalTotals;
  readonly log: Logger;
}

/** Serves a slot group from the time this node takes it over until the node hands it over or is replaced. */
export class OwnedGroup implements Store {
  readonly index: number;
  readonly time: FilterTime;
  readonly keyspace: Keyspace;
  readonly snapshotter: Snapshotter;
  serving = true;
  private releasing = false;
  private readonly journal: StreamJournal;
  private readonly replica: Replica;
  private readonly recorder: Recorder;
  private watched: Commit | null = null;
  private watchedAt = 0;
  private unansweredMs = 0;
  private stalledOn: Commit | null = null;
  private freeing = false;
  private maintainedAt = performance.now();

  /** The copy must have claimed the group. */
  constructor(
    { index, journal, replica, time }: GroupCopy,
    private readonly parts: OwnerParts,
    private readonly onLost: (isReplaced: boolean) => void,
  ) {
    this.index = index;
    this.journal = journal;
    this.replica = replica;
    this.time = time;
    this.keyspace = replica.keyspace;
    this.recorder = new Recorder(journal, replica, time, parts.totals, {
      onAppended: () => {
        if (!this.releasing) this.snapshotter.saveIfLogIsLong();
      },
      onFailed: (error) => this.fail(error),
    });
    const { snapshots } = journal.place;
    const room = {
      measure: async (): Promise<number> => snapshots.space.roomForSnapshot,
      // What an earlier owner left goes first, so that NATS never holds more than two snapshots of the group.
      take: async (): Promise<void> => this.removeOrphans((await snapshots.list()).get(index) ?? []),
    };
    this.snapshotter = new Snapshotter({ ...parts, journal, minLogBytes: MIN_LOG_BYTES, room }, this.recorder, replica);
  }

  get writable(): boolean {
    return this.serving && !this.releasing && !this.stalled;
  }

  get holdsKeys(): boolean {
    return this.keyspace.size + this.keyspace.strings.count > 0;
  }

  get stalled(): boolean {
    return this.stalledOn !== null && this.stalledOn === this.recorder.inFlight;
  }

  commit(): Commit | null {
    return this.recorder.commit;
  }

  /** Gives null if a command may run, and otherwise the refusal. */
  admit(write: boolean): Refusal | null {
    if (this.stalled) return STALLED;
    if (this.releasing || (write && this.recorder.congested)) return WAIT;
    // Even a read waits for an append, because only an accepted append proves that this node was still the owner.
    this.recorder.records.markTime(this.time.now);
    return null;
  }

  /** Notices an append that has stalled. Call it several times a second. */
  watch(): void {
    const now = performance.now();
    const gap = Math.min(now - this.watchedAt, MAX_WATCH_GAP_MS);
    this.unansweredMs = this.recorder.inFlight === this.watched ? this.unansweredMs + gap : 0;
    this.watchedAt = now;
    this.watched = this.recorder.inFlight;
    this.stalledOn = this.unansweredMs > STALL_MS ? this.watched : null;
  }

  /** Records the time and starts snapshots that are due. Call it often while NATS can be reached. */
  maintain(): void {
    const { journal, snapshotter, keyspace } = this;
    if (!this.writable || performance.now() - this.maintainedAt < MAINTENANCE_MS) return;
    this.maintainedAt = performance.now();
    if (this.holdsKeys) this.recorder.records.markTime(this.time.now);
    void this.checkStream();
    const mostMessages = Math.max(MIN_LOG_MESSAGES, snapshotter.snapshotBytes / SNAPSHOT_BYTES_PER_MESSAGE);
    const { isShort } = journal.place.snapshots.space;
    const isDue = journal.seq - journal.checkpointSeq > mostMessages;
    // A failure is logged by the snapshotter.
    if (isDue && !snapshotter.saving) snapshotter.save().catch(() => undefined);
    snapshotter.saveIfStale(keyspace.bytes);
    if (isShort) this.freeSpace();
  }

  /** Removes what failures have left in NATS. `stored` names the group's snapshots, and must be listed before the call. */
  async sweep(stored: Iterable<string>): Promise<void> {
    await this.removeOrphans(stored);
    if (this.writable) await this.journal.finishTrim();
  }

  /** Stops serving once every change is in the journal, which leaves the replica fit to follow the next owner. */
  async release(): Promise<void> {
    const { recorder, time } = this;
    this.releasing = true;
    // The time is recorded before it stops, or what has passed since it was last looked at would not count.
    const flushed = recorder.flush();
    time.stop();
    await flushed;
    // A snapshot that is just ending may have added a batch.
    while (recorder.commit) await recorder.commit.outcome();
    if (!this.serving) throw new Error('the group was lost while handing it over');
    this.serving = false;
    recorder.stop(REPLACED);
    this.updateReplica();
    await this.journal.close();
  }

  /** Another node says that it has taken over. An append in flight may have come first, so it is left to settle. */
  onReplaced(): void {
    if (this.recorder.inFlight === null) this.fail(new FencedError(false));
  }

  /**
   * Stops serving after a failed append. Memory then holds changes that the journal lacks, and filters cannot undo them.
   * Unless another node has taken over, memory may yet be all that is left, so those changes may come to count.
   */
  fail(error: unknown): void {
    if (!this.serving) return;
    this.serving = false;
    const isReplaced = error instanceof FencedError;
    if (isReplaced && error.uncertain) this.recorder.inFlight?.settle(UNKNOWN);
    this.recorder.stop(isReplaced ? REPLACED : UNKNOWN);
    this.updateReplica();
    this.time.stop();
    this.parts.log.warn({ reason: messageOf(error) }, 'lost a slot group');
    this.onLost(isReplaced);
  }

  private updateReplica(): void {
    const { replica, snapshotter } = this;
    replica.position = this.recorder.records.position;
    replica.time = this.time.now;
    replica.snapshotBytes = snapshotter.snapshotBytes;
    replica.snapshotStart = replica.position - snapshotter.logBytes;
  }

  /** An empty group appends nothing, and no append shows that the stream has been purged. */
  private async checkStream(): Promise<void> {
    const { journal, snapshotter } = this;
    try {
      if ((await journal.hasLostStart()) && !snapshotter.saving && this.writable) await snapshotter.save();
    } catch (error) {
      // An append in flight finds out for itself.
      if (error instanceof RolledBackError && this.recorder.inFlight === null) this.fail(error);
    }
  }

  private async removeOrphans(stored: Iterable<string>): Promise<void> {
    if (this.writable) await this.journal.removeOrphans(stored, () => this.recorder.flush());
  }

  private freeSpace(): void {
    const { snapshotter } = this;
    if (this.freeing || snapshotter.saving) return;
    this.freeing = true;
    // A failure is logged by the snapshotter.
    snapshotter
      .saveIfThatFreesSpace()
      .catch(() => undefined)
      .finally(() => {
        this.freeing = false;
      });
  }
}
