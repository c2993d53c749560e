import type { FsyncPolicy } from '../../settings.js';
import { type FlawHandler, FORMAT_VERSION, refuseFlaw } from '../errors.js';
import { FILE_HEADER_BYTES, fileHeader } from '../frames.js';
import type { BatchVisitor, Journal, StoredSnapshot } from '../journal.js';
import type { Disk } from './disk.js';
import { isDiskFull } from './disk-space.js';
import { LogFile } from './log-file.js';
import { type LogEnd, LogScan } from './log-scan.js';
import { DISCARDED, logName, logsAmong, NEW_LOG, NEW_SNAPSHOT, SNAPSHOT } from './names.js';
import { writeSnapshotFile } from './snapshot-file.js';

const MIB = 1024 * 1024;
const SYNC_EVERY_MS = 1000;
/** Under any fsync policy, a sync starts once this many bytes are unsynced, since they are also held in memory. */
const SYNC_EVERY_BYTES = 8 * MIB;
/** Appends wait while the disk is this far behind. */
const MAX_UNSYNCED_BYTES = 64 * MIB;

/** A journal in one directory: a snapshot, and log files named by their first position. */
export class FileJournal implements Journal {
  /** What the last `read` found. */
  end: LogEnd | null = null;
  private active: LogFile | null = null;
  /** Appends wait for this promise while the journal switches to a new log file. */
  private switching: Promise<unknown> | null = null;
  /** Why there is no log file to append to, if the disk had no room to start one. */
  private lackOfRoom: unknown = null;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly disk: Disk,
    private readonly fsync: FsyncPolicy,
    private readonly onFlaw: FlawHandler = refuseFlaw,
  ) {}

  /** The error that stops appends until the journal is claimed again, if there is one. */
  get failure(): unknown {
    return this.active?.failure ?? null;
  }

  async loadSnapshot(): Promise<StoredSnapshot | null> {
    const { disk } = this;
    const names = await disk.list();
    return names.includes(SNAPSHOT) && !names.includes(DISCARDED)
      ? { source: disk.pathOf(SNAPSHOT), chunks: disk.read(SNAPSHOT) }
      : null;
  }

  async read(from: number, visit: BatchVisitor): Promise<void> {
    const read: Disk['read'] = (name, start, end) =>
      name === this.active?.name && start === undefined
        ? this.readActive(this.active)
        : this.disk.read(name, start, end);
    const files = { list: () => this.disk.list(), pathOf: (name: string) => this.disk.pathOf(name), read };
    const isDiscarded = (await this.disk.list()).includes(DISCARDED);
    this.end = isDiscarded ? null : await new LogScan(files, from, visit, this.onFlaw).run();
  }

  async claim(forDeletes = false): Promise<void> {
    if (this.fsync === 'everysec') this.timer ??= setInterval(() => this.syncSoon(), SYNC_EVERY_MS).unref();
    if (this.active) {
      await this.disk.syncDirectory();
      return this.active.repair(forDeletes);
    }
    await this.disk.remove(NEW_SNAPSHOT);
    await this.removeDiscarded();
    try {
      if (this.end) await this.resume(this.end);
      else await this.startLog(() => Promise.resolve(0));
    } catch (error) {
      if (!forDeletes || !isDiskFull(error)) throw error;
      this.lackOfRoom = error;
    }
  }

  /** Gives up all that is stored, in one step that takes no room on the disk. Read and claim the journal again afterwards. */
  async discard(): Promise<void> {
    const { disk } = this;
    const newest = logsAmong(await disk.list()).at(-1);
    if (newest === undefined) return;
    await disk.rename(newest.name, DISCARDED);
    await disk.syncDirectory().catch(async (error) => {
      await disk.rename(DISCARDED, newest.name);
      throw error;
    });
    const { active } = this;
    this.active = this.end = null;
    await active?.close().catch(() => undefined);
  }

  async append(_position: number, records: Buffer): Promise<void> {
    if (!this.active && this.lackOfRoom) await this.claim();
    if (this.log.unsyncedBytes > MAX_UNSYNCED_BYTES) await this.log.sync();
    while (this.switching) await this.switching;
    const { log } = this;
    const writing = log.append(records);
    if (writing) await writing;
    if (this.fsync !== 'always') {
      if (log.unsyncedBytes > SYNC_EVERY_BYTES) this.syncSoon();
      return;
    }
    try {
      await log.sync();
    } catch (error) {
      await log.retract(records);
      throw error;
    }
  }

  async checkpoint(): Promise<number> {
    const old = this.log;
    if (old.name === logName(old.position)) return old.position;
    // Most of the syncing is done before appends are made to wait.
    await old.sync();
    return this.startLog(async () => {
      await old.sync();
      if (old.failure) throw old.failure;
      return old.position;
    });
  }

  async storeSnapshot(_checkpoint: number, chunks: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<void> {
    const { disk } = this;
    const file = await disk.create(NEW_SNAPSHOT);
    try {
      await writeSnapshotFile(file, chunks);
      await Promise.all([file.sync(), this.log.sync()]);
    } catch (error) {
      await disk.remove(NEW_SNAPSHOT).catch(() => undefined);
      throw error;
    } finally {
      await file.close();
    }
    await disk.rename(NEW_SNAPSHOT, SNAPSHOT);
    await disk.syncDirectory();
  }

  async trim(checkpoint: number): Promise<void> {
    for (const { name, start } of logsAmong(await this.disk.list()))
      if (start < checkpoint) await this.disk.remove(name);
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    const { active } = this;
    this.active = this.lackOfRoom = null;
    await active?.sync().finally(() => active.close());
  }

  /** Starts an empty log file, at the position that `settle` gives. No append runs from then until it is in use. */
  async startLog(settle: () => Promise<number>): Promise<number> {
    const { disk, active: old } = this;
    const file = await disk.create(NEW_LOG);
    const install = async (): Promise<number> => {
      const start = await settle();
      await disk.rename(NEW_LOG, logName(start));
      // Now that it has its name, the old file must not grow: a reader would not look there for what follows `start`.
      const log = new LogFile(logName(start), file, FILE_HEADER_BYTES, start);
      this.active = log;
      await disk.syncDirectory().catch((error) => {
        log.failure = error;
        throw error;
      });
      return start;
    };
    try {
      await file.write(fileHeader('ebbd-log'), 0);
      await file.sync();
      const installing = install();
      this.switching = installing.catch(() => undefined);
      return await installing;
    } finally {
      this.switching = null;
      await (this.active === old ? file : old)?.close();
    }
  }

  private get log(): LogFile {
    if (!this.active) throw this.lackOfRoom ?? new Error('the journal is not claimed');
    return this.active;
  }

  private async removeDiscarded(): Promise<void> {
    const { disk } = this;
    if (!(await disk.list()).includes(DISCARDED)) return;
    await disk.remove(SNAPSHOT);
    await this.trim(Number.POSITIVE_INFINITY);
    await disk.syncDirectory();
    await disk.remove(DISCARDED);
    await disk.syncDirectory();
  }

  /**
   * The end of the log may so far be only in the kernel's memory, so it is synced before anything builds on it.
   * It is written again first: if the last process's sync failed, the kernel no longer means to write those pages.
   * A file of an older format is then closed and a new one begun, whose header makes older releases refuse the directory.
   */
  private async resume({ name, format, offset, position, syncedOffset }: LogEnd): Promise<void> {
    const file = await this.disk.open(name);
    try {
      await file.truncate(offset);
      let at = syncedOffset;
      for await (const chunk of at < offset ? this.disk.read(name, at, offset) : []) {
        await file.write(chunk, at);
        at += chunk.length;
      }
      await file.sync();
      await this.disk.syncDirectory();
    } catch (error) {
      await file.close();
      throw error;
    }
    if (format === FORMAT_VERSION) {
      this.active = new LogFile(name, file, offset, position);
      return;
    }
    await file.close();
    await this.startLog(() => Promise.resolve(position));
  }

  /** A failure is kept in the log file, where `failure` finds it. */
  private syncSoon(): void {
    this.active?.sync().catch(() => undefined);
  }

  private async *readActive(log: LogFile): AsyncGenerator<Buffer> {
    const { unsynced } = log;
    yield* this.disk.read(log.name, 0, log.syncedOffset);
    yield unsynced;
  }
}
