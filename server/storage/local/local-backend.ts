import type { Logger } from 'pino';
import { CommandError, messageOf } from '../../../protocol/errors.js';
import { DATABASES } from '../../../protocol/limits.js';
import { type Backend, type PersistenceStatus, type Refusal, type Store, WAIT } from '../../keyspace/backend.js';
import { type BatchClock, FilterTime } from '../../keyspace/clock.js';
import type { Commit } from '../../keyspace/commit.js';
import type { Key } from '../../keyspace/key.js';
import type { Keyspace } from '../../keyspace/keyspace.js';
import type { MemoryBudget } from '../../memory/budget.js';
import { FRAME_HEADER_BYTES } from '../frames.js';
import { JournalTotals } from '../journal.js';
import { Recorder } from '../recorder.js';
import type { Replica } from '../replica.js';
import { restore } from '../restore.js';
import { Snapshotter } from '../snapshotter.js';
import { type DiskSpace, isDiskFull } from './disk-space.js';
import type { FileJournal } from './file-journal.js';

export const MIN_LOG_BYTES = 16 * 1024 * 1024;
const MAINTENANCE_MS = 250;
const IDLE_TICKS_BETWEEN_CHECKS = 8;
/** How long reads wait for the keys to be read back, before they are refused too. */
const MAX_READ_WAIT_MS = 5000;
/** Working out whether a snapshot would free space costs about as much as taking one, so it waits longer for more state. */
const TICKS_BETWEEN_TRIES = 4;
const BYTES_FOR_ANOTHER_TICK = 16 * 1024 * 1024;
/** Files of less than a disk block would take as much room when they were made again. */
const MIN_DISCARDED_BYTES = 4096;
const DISK_FULL =
  'MISCONF the disk is full (ENOSPC), so nothing was applied; deletes work, and writes resume when they or expiry have freed enough';

export interface LocalParts {
  readonly journal: FileJournal;
  /** Without this, no room is kept on the disk. */
  readonly space?: DiskSpace;
  readonly clock: BatchClock;
  readonly budget: MemoryBudget;
  readonly log: Logger;
  readonly minLogBytes: number;
}

/** One database. Its keyspace is replaced when the journal is read back. */
class LocalStore implements Store {
  readonly index = 0;
  readonly time: FilterTime;
  keyspace!: Keyspace;

  constructor(private readonly backend: LocalBackend) {
    this.time = backend.time;
  }

  get serving(): boolean {
    return this.backend.serving;
  }

  /** A record for each expired key could use up the last room. A snapshot leaves those keys out in any case. */
  get writable(): boolean {
    return this.backend.ready;
  }

  commit(): Commit | null {
    return this.backend.commit();
  }
}

/**
 * The databases, kept in one journal on local files. When an append fails, memory holds changes that were refused;
 * filters cannot undo, so they are read back from the journal.
 */
export class LocalBackend implements Backend {
  readonly clustered = false;
  readonly time: FilterTime;
  serving = true;
  private readonly databases: readonly LocalStore[];
  private recorder!: Recorder;
  private snapshotter!: Snapshotter;
  /** The reply to writes while the disk is failing. */
  private refusal: Refusal | null = null;
  private readsWaitUntil = 0;
  private recovering: Promise<void> | null = null;
  /** Why the last attempt at recovery failed. */
  private lastRecoveryError: string | null = null;
  private tending: Promise<void> | null = null;
  private ticksUntilTry = 0;
  private appendsAtCheck = -1;
  private idleTicks = 0;
  private wasShort = false;
  private readonly totals = new JournalTotals();
  private readonly timer: NodeJS.Timeout;

  /** The journal must be claimed, and the replica at its end. */
  constructor(
    private readonly parts: LocalParts,
    replica: Replica,
  ) {
    this.time = new FilterTime(parts.clock);
    this.databases = Array.from({ length: DATABASES }, () => new LocalStore(this));
    this.time.observe(replica.time);
    this.record(replica);
    this.time.start();
    this.maintain();
    this.timer = setInterval(() => this.maintain(), MAINTENANCE_MS).unref();
  }

  get ready(): boolean {
    return this.refusal === null && this.growthRefusal === null;
  }

  get growthRefusal(): Refusal | null {
    return this.parts.space?.isShort ? DISK_FULL : null;
  }

  commit(): Commit | null {
    return this.recorder.commit;
  }

  route(_key: Key, write: boolean, database: number): Store | Refusal {
    return this.refuse(write) ?? this.databases[database];
  }

  storeOf(_key: Key, database: number): Store {
    return this.databases[database];
  }

  routeAll(write: boolean): readonly Store[] | Refusal {
    return this.refuse(write) ?? this.databases;
  }

  stores(): readonly Store[] {
    return this.databases;
  }

  persistence(): PersistenceStatus {
    const { saving, logBytes, snapshotBytes } = this.snapshotter;
    return { ...this.totals, saving, logBytes, snapshotBytes, failing: !this.ready };
  }

  clusterMap(): null {
    return null;
  }

  async save(): Promise<void> {
    if (this.refusal) throw new CommandError(this.refusal.slice('MISCONF '.length), 'MISCONF');
    await this.snapshotter.save();
  }

  async drain(): Promise<void> {}

  async close(save: boolean): Promise<void> {
    clearInterval(this.timer);
    for (const { keyspace } of this.databases) keyspace.arrivals.abandonAll(this.time.now);
    await this.tending;
    await this.recovering;
    this.recordSkew();
    // A failure has been logged, and the log still holds whatever was acknowledged.
    await (save ? this.save() : this.recorder.flush()).catch(() => undefined);
    await this.recovering;
    this.recorder.stop('ERR the server is stopping');
    await this.snapshotter.idle();
    for (const { keyspace } of this.databases) keyspace.close();
    if (this.parts.journal.failure) await this.parts.journal.claim().catch(() => undefined);
    await this.parts.journal.close();
  }

  private get isEmpty(): boolean {
    return this.databases.every(
      ({ keyspace, time }) => keyspace.liveKeys(time.now) + keyspace.strings.count + keyspace.arrivals.size === 0,
    );
  }

  private refuse(write: boolean): Refusal | null {
    if (this.refusal === null) return write && this.recorder.congested ? WAIT : null;
    if (write) return this.refusal;
    if (this.serving) return null;
    return performance.now() < this.readsWaitUntil ? WAIT : this.refusal;
  }

  private record(replica: Replica): void {
    for (const [database, store] of this.databases.entries()) store.keyspace = replica.keyspaceOf(database);
    this.time.skew = replica.skew;
    this.recorder = new Recorder(this.parts.journal, replica, this.time, this.totals, {
      onAppended: (bytes) => {
        this.parts.space?.noteAppended(FRAME_HEADER_BYTES + bytes);
        this.snapshotter.saveIfLogIsLong();
      },
      onFailed: (error) => (isDiskFull(error) && this.isEmpty ? this.discardFiles(error) : this.rollBack(error)),
    });
    const { space } = this.parts;
    const room = space && {
      measure: () => space.roomForSnapshot(),
      take: async () => (space.isShort ? space.spendReserve() : undefined),
    };
    this.snapshotter = new Snapshotter({ ...this.parts, totals: this.totals, room }, this.recorder, replica);
    this.serving = true;
  }

  private maintain(): void {
    const { journal, budget } = this.parts;
    if (journal.failure) this.refuseWrites(journal.failure);
    if (this.refusal) {
      this.recover();
      return;
    }
    this.recordSkew();
    this.snapshotter.saveIfLogIsLong();
    this.snapshotter.saveIfStale(budget.used);
    this.tending ??= this.tendSpace()
      .catch(() => undefined)
      .finally(() => {
        this.tending = null;
      });
  }

  private async tendSpace(): Promise<void> {
    const { space, budget, log } = this.parts;
    // A snapshot in progress has been found room, which must not go to the reserve or count as lost.
    if (!space || this.snapshotter.saving) return;
    // While nothing is written, the free space matters less than what it costs an idle server to ask for it.
    const isIdle = this.totals.appends === this.appendsAtCheck && !space.isTightFor(budget.used);
    if (isIdle && ++this.idleTicks % IDLE_TICKS_BETWEEN_CHECKS !== 0) return;
    this.appendsAtCheck = this.totals.appends;
    await space.check(budget.used, this.snapshotter.logBytes);
    if (space.isShort && !this.wasShort) log.error('the disk is full; refusing writes other than deletes');
    if (this.wasShort && !space.isShort) log.info('the disk has room again');
    this.wasShort = space.isShort;
    if (!space.isTightFor(budget.used) || this.ticksUntilTry-- > 0) return;
    this.ticksUntilTry = TICKS_BETWEEN_TRIES + budget.used / BYTES_FOR_ANOTHER_TICK;
    await this.snapshotter.saveIfThatFreesSpace();
    const { snapshotBytes, logBytes, saving } = this.snapshotter;
    const isIdleAndEmpty = this.refusal === null && !saving && this.commit() === null && this.isEmpty;
    if (space.isShort && isIdleAndEmpty && snapshotBytes + logBytes > MIN_DISCARDED_BYTES)
      this.discardFiles(Object.assign(new Error('there is no room for an empty snapshot'), { code: 'ENOSPC' }));
  }

  private recordSkew(): void {
    if (this.ready && this.time.measureSkew()) this.recorder.records.skewed(this.time.skew, this.time.now);
  }

  private refuseWrites(error: unknown): Refusal {
    if (this.refusal) return this.refusal;
    this.parts.log.error({ reason: messageOf(error) }, 'cannot write the log; refusing writes until the disk recovers');
    const code = (error as NodeJS.ErrnoException).code ?? 'an error';
    this.refusal = `MISCONF the log cannot be written (${code}), so nothing was applied; writes resume when the disk recovers`;
    return this.refusal;
  }

  private rollBack(error: unknown): void {
    this.recorder.stop(this.refuseWrites(error));
    this.stopServing();
    this.recover();
  }

  private stopServing(): void {
    this.serving = false;
    this.readsWaitUntil = performance.now() + MAX_READ_WAIT_MS;
    for (const { keyspace } of this.databases) keyspace.close();
  }

  /** The way out of a disk with no room at all, even for the record of a FLUSHALL. No key is left, so no file is needed. */
  private discardFiles(error: unknown): void {
    const refusal = this.refuseWrites(error);
    const { recorder, recovering } = this;
    const discard = async (): Promise<void> => {
      await this.parts.journal.discard().then(
        () => recorder.stopAsStored(refusal),
        () => recorder.stop(refusal),
      );
      this.stopServing();
    };
    // A snapshot under way would be writing files, and waiting for this very commit.
    if (this.snapshotter.saving || recovering) this.rollBack(error);
    else this.recover(discard());
  }

  private recover(first?: Promise<void>): void {
    this.recovering ??= Promise.resolve(first)
      .then(() => this.tryRecovery())
      .catch((error) => this.reportRecoveryError(messageOf(error)))
      .finally(() => {
        this.recovering = null;
      });
  }

  private reportRecoveryError(reason: string): void {
    if (reason !== this.lastRecoveryError) this.parts.log.warn({ reason }, 'the disk has not recovered yet');
    this.lastRecoveryError = reason;
  }

  private async tryRecovery(): Promise<void> {
    const { journal, budget, log, space } = this.parts;
    await this.tending;
    await this.recorder.commit?.outcome();
    await this.snapshotter.idle();
    if (!this.serving) this.record(await restore(journal, budget));
    await journal.claim().catch(async (error) => {
      if (!space || !isDiskFull(error)) throw error;
      await space.spendReserve();
      await journal.claim(true);
    });
    this.refusal = this.lastRecoveryError = null;
    log.info('the log can be written again');
  }
}
