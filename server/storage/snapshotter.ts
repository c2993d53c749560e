import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Logger } from 'pino';
import { CommandError, messageOf } from '../../protocol/errors.js';
import { formatSize } from '../../protocol/units.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import type { Journal, JournalTotals } from './journal.js';
import type { Recorder } from './recorder.js';
import type { Replica } from './replica.js';
import { type SnapshotSubject, snapshotChunks } from './snapshot-writer.js';

/** Replaying a byte of log takes about 20 times as long as loading a byte of snapshot. */
const LOG_SHARE_OF_STATE = 0.25;
/** A snapshot this many times the size of the keyspace is mostly of filters that are gone. */
const STALE_FACTOR = 4;
const RETRY_MS = 5000;
const ARRIVAL_CHECK_MS = 100;
/** A replay goes through every period that its filters lived through, however few records there are. */
const MAX_LOG_AGE_MS = 3_600_000;
/** A snapshot is due when a replay would take both this long and this many times as long as the last snapshot did. */
const MAX_REPLAY_MS = 2000;
const REPLAY_FACTOR = 4;
/** To be worth taking for its space alone, a snapshot must be under this share of the files that it replaces. */
const WORTHWHILE_SHARE = 0.9;
/** A snapshot is no larger than the memory of its filters and this. */
const SNAPSHOT_OVERHEAD = 1024;

class NoRoomError extends Error {}

class LiveSubject implements SnapshotSubject {
  readonly keyspaces: readonly Keyspace[];
  readonly skew: number;

  constructor(private readonly recorder: Recorder) {
    this.keyspaces = recorder.keyspaces;
    this.skew = recorder.time.skew;
  }

  get position(): number {
    return this.recorder.records.position;
  }

  get time(): number {
    return this.recorder.time.now;
  }
}

export interface SnapshotterParts {
  readonly journal: Journal;
  readonly totals: JournalTotals;
  readonly log: Logger;
  /** No snapshot is due before the log has this many bytes. */
  readonly minLogBytes: number;
  /** With this, a snapshot that would not fit is put off. `take` is called before one that does. */
  readonly room?: { measure(): Promise<number>; take(): Promise<void> };
}

/** Decides when a keyspace is saved, saves it while it goes on working, and trims the log. */
export class Snapshotter {
  snapshotBytes: number;
  private snapshotStart: number;
  private running: Promise<void> | null = null;
  private queued: Promise<void> | null = null;
  private notBefore = 0;
  /** Where the last snapshot ended, the filter time of the first change after it, and how long it took. */
  private last: { position: number; time: number | null; ms: number };
  private warnedOfRoom = false;

  constructor(
    private readonly parts: SnapshotterParts,
    private readonly recorder: Recorder,
    replica: Replica,
  ) {
    this.snapshotBytes = replica.snapshotBytes;
    this.snapshotStart = replica.snapshotStart;
    this.last = { position: replica.consistentAt, time: null, ms: 0 };
  }

  get saving(): boolean {
    return this.running !== null;
  }

  get logBytes(): number {
    return this.recorder.records.position - this.snapshotStart;
  }

  /** Starts a snapshot if the log has outgrown the last. Cheap enough to call after every append. */
  saveIfLogIsLong(): void {
    if (this.logBytes > Math.max(this.parts.minLogBytes, this.snapshotBytes * LOG_SHARE_OF_STATE)) this.saveUnasked();
  }

  /**
   * Starts a snapshot if most of the last has since expired or been deleted, or if the log is old or would be slow to
   * replay. `heldBytes` is the memory in use.
   */
  saveIfStale(heldBytes: number): void {
    const { records, time, keyspaces } = this.recorder;
    const { last } = this;
    const isMostlyGone = this.snapshotBytes > this.parts.minLogBytes + heldBytes * STALE_FACTOR;
    // The age of the log counts from its first change.
    if (records.position === last.position) last.time = null;
    else last.time ??= time.now;
    const isOld = last.time !== null && time.now - last.time >= MAX_LOG_AGE_MS;
    const replayMs = keyspaces.reduce((sum, keyspace) => sum + keyspace.replayMs, 0);
    const isSlow = last.time !== null && replayMs > Math.max(MAX_REPLAY_MS, last.ms * REPLAY_FACTOR);
    if (last.time === null) this.resetReplayTime();
    if (isMostlyGone || isOld || isSlow) this.saveUnasked();
  }

  async saveIfThatFreesSpace(): Promise<void> {
    const room = (await this.parts.room?.measure()) ?? Number.POSITIVE_INFINITY;
    const worthwhile = (this.snapshotBytes + this.logBytes) * WORTHWHILE_SHARE - SNAPSHOT_OVERHEAD;
    if ((await this.fitsIn(Math.min(room, worthwhile))) && !this.saving) await this.save();
  }

  /** Resolves once a snapshot that began after this call is stored. */
  save(): Promise<void> {
    if (this.running) {
      this.queued ??= this.idle().then(() => {
        this.queued = null;
        return this.save();
      });
      return this.queued;
    }
    this.running = this.take().finally(() => {
      this.running = null;
    });
    return this.running;
  }

  async idle(): Promise<void> {
    while (this.running) await this.running.catch(() => undefined);
  }

  private resetReplayTime(): void {
    for (const keyspace of this.recorder.keyspaces) keyspace.replayMs = 0;
  }

  private saveUnasked(): void {
    if (!this.saving && performance.now() >= this.notBefore) this.save().catch(() => undefined);
  }

  private async take(): Promise<void> {
    const { journal, totals, log } = this.parts;
    const started = performance.now();
    try {
      this.requireRecording();
      if (this.parts.room) await this.takeRoom(this.parts.room);
      this.resetReplayTime();
      // The changes made so far reach the log first, so that this snapshot lets them be trimmed.
      await this.recorder.commit?.outcome();
      this.requireRecording();
      const checkpoint = await journal.checkpoint();
      const taken = { start: 0, end: 0, bytes: 0 };
      const chunks = this.chunks(taken);
      // If the journal gives up part of the way, the filter that was being saved must still be let go.
      await journal.storeSnapshot(checkpoint, chunks).finally(() => void chunks.return(undefined));
      this.snapshotStart = taken.start;
      this.snapshotBytes = taken.bytes;
      this.last = { position: taken.end, time: null, ms: performance.now() - started };
      await journal.trim(checkpoint);
    } catch (error) {
      this.notBefore = performance.now() + RETRY_MS;
      if (!this.recorder.stopped) this.reportFailure(error);
      throw new CommandError(`the snapshot failed: ${messageOf(error)}`);
    }
    totals.saves++;
    totals.lastSaveAt = Date.now();
    totals.lastSaveFailed = this.warnedOfRoom = false;
    log.debug({ bytes: this.snapshotBytes, ms: Math.round(performance.now() - started) }, 'saved a snapshot');
  }

  private reportFailure(error: unknown): void {
    const { totals, log } = this.parts;
    const reason = messageOf(error);
    totals.lastSaveFailed = true;
    if (!(error instanceof NoRoomError)) log.error({ reason }, 'a snapshot failed; the log still holds every change');
    else if (!this.warnedOfRoom) log.warn({ reason }, 'a snapshot is put off; the log still holds every change');
    this.warnedOfRoom = error instanceof NoRoomError;
  }

  /** An attempt that filled the disk would make the log fail too. */
  private async takeRoom(room: NonNullable<SnapshotterParts['room']>): Promise<void> {
    const bytes = Math.max(0, Math.floor(await room.measure()));
    if (!(await this.fitsIn(bytes))) throw new NoRoomError(`the disk has room for only ${formatSize(bytes)} of it`);
    await room.take();
  }

  /** Where the memory in use does not settle it, this encodes a snapshot and counts its bytes. */
  private async fitsIn(limit: number): Promise<boolean> {
    if (this.recorder.keyspaces[0].budget.used + SNAPSHOT_OVERHEAD <= limit) return true;
    let bytes = 0;
    for (const chunk of snapshotChunks(new LiveSubject(this.recorder))) {
      bytes += chunk.length;
      if (bytes > limit) return false;
      await nextTurn();
      this.requireRecording();
    }
    return true;
  }

  private async *chunks(taken: { start: number; end: number; bytes: number }): AsyncGenerator<Buffer> {
    const { records, keyspaces } = this.recorder;
    const findRestoring = (): Keyspace | undefined => keyspaces.find(({ arrivals }) => arrivals.size > 0);
    // The first parts of a filter that is being restored would be in neither the snapshot nor the log after it.
    for (let keyspace = findRestoring(); keyspace; keyspace = findRestoring()) {
      const { arrivals } = keyspace;
      this.requireRecording();
      await new Promise<void>((resolve) => {
        arrivals.onEnded = resolve;
        setTimeout(resolve, ARRIVAL_CHECK_MS).unref();
      });
    }
    taken.start = records.position;
    for (const chunk of snapshotChunks(new LiveSubject(this.recorder))) {
      this.requireRecording();
      taken.bytes += chunk.length;
      yield chunk;
      this.requireRecording();
    }
    // The snapshot may hold changes whose append could still fail.
    const flushed = this.recorder.flush();
    taken.end = records.position;
    await flushed;
  }

  private requireRecording(): void {
    if (this.recorder.stopped) throw new Error('the journal is not taking writes');
  }
}
