import { ByteWriter } from '../bytes.js';
import { FRAME_HEADER_BYTES, sealFrame } from '../frames.js';
import type { DiskFile } from './disk.js';
import { Tail } from './tail.js';

/** How much must fit on the disk before writes resume, so that a nearly full one does not fail again at once. */
const PROBE_BYTES = 64 * 1024;

/**
 * The log file being written. It keeps what is not yet synced in memory too: after a failed sync the kernel may
 * have dropped those pages, and a later sync that succeeds says nothing about them.
 */
export class LogFile {
  /** Set by a failed write or sync, until `repair`. */
  failure: unknown = null;
  syncedOffset: number;
  private syncedPosition: number;
  private readonly tail = new Tail();
  private readonly frame = new ByteWriter();
  private syncing: Promise<void> | null = null;
  /** An append that another thread is writing. Until that is done, it is in neither `position` nor the tail. */
  private writing: Promise<void> | null = null;
  private refusedBytes = 0;

  /** The file must be synced, and end at `offset`. */
  constructor(
    readonly name: string,
    private readonly file: DiskFile,
    offset: number,
    public position: number,
  ) {
    this.syncedOffset = offset;
    this.syncedPosition = position;
  }

  get unsyncedBytes(): number {
    return this.tail.length;
  }

  /** Gives a copy of the unsynced bytes. */
  get unsynced(): Buffer {
    return this.tail.bytes;
  }

  /**
   * One append must end before the next begins. A sync holds locks on its file while it waits for the disk, and a write
   * can be made to wait for those. So during a sync another thread writes, and this gives a promise.
   */
  append(records: Buffer): Promise<void> | null {
    if (this.failure) throw this.failure;
    const frame = this.frameOf(records);
    if (this.syncing !== null) {
      this.writing = this.appendOffThread(frame).finally(() => {
        this.writing = null;
      });
      return this.writing;
    }
    try {
      this.file.writeNow(frame, this.end);
      this.keep(frame);
    } catch (error) {
      this.refuse(frame, error);
    }
    return null;
  }

  /** Takes back the last append, whose sync failed, so that a restart does not find what was refused. */
  async retract(records: Buffer): Promise<void> {
    this.tail.retract(FRAME_HEADER_BYTES + records.length);
    this.position -= records.length;
    this.refusedBytes = records.length;
    await this.cutAtEnd().catch(() => undefined);
  }

  /** Resolves once everything appended before the call is on the disk. */
  async sync(): Promise<void> {
    if (this.writing) await this.writing;
    for (const target = this.position; this.syncedPosition < target; ) {
      if (this.failure) throw this.failure;
      this.syncing ??= this.syncOnce().finally(() => {
        this.syncing = null;
      });
      await this.syncing;
    }
  }

  /** Writes again what may have been dropped, and proves that there is room for more, unless only deletes will follow. */
  async repair(forDeletes: boolean): Promise<void> {
    await Promise.allSettled([this.writing, this.syncing]);
    await this.file.truncate(this.end);
    await this.file.write(this.unsynced, this.syncedOffset);
    await this.syncOnce();
    try {
      await this.file.write(Buffer.alloc(forDeletes ? 0 : PROBE_BYTES + this.refusedBytes), this.end);
      await this.file.sync();
    } finally {
      await this.cutAtEnd();
    }
    this.failure = null;
    this.refusedBytes = 0;
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.writing, this.syncing]);
    await this.file.close();
  }

  private get end(): number {
    return this.syncedOffset + this.tail.length;
  }

  /** The frame is good until the next is made. */
  private frameOf(records: Buffer): Buffer {
    const { frame } = this;
    frame.clear();
    frame.take(FRAME_HEADER_BYTES);
    frame.raw(records);
    sealFrame(frame, 0, this.position, this.position - this.syncedPosition);
    return frame.written;
  }

  private async appendOffThread(frame: Buffer): Promise<void> {
    try {
      await this.file.write(frame, this.end);
      this.keep(frame);
    } catch (error) {
      this.refuse(frame, error);
    }
  }

  private keep(frame: Buffer): void {
    this.tail.append(frame);
    this.position += frame.length - FRAME_HEADER_BYTES;
  }

  private refuse(frame: Buffer, error: unknown): never {
    this.refusedBytes = frame.length - FRAME_HEADER_BYTES;
    this.failure = error;
    throw error;
  }

  private async cutAtEnd(): Promise<void> {
    await this.file.truncate(this.end);
    await this.file.sync();
  }

  private async syncOnce(): Promise<void> {
    const { position, unsyncedBytes } = this;
    try {
      await this.file.sync();
    } catch (error) {
      this.failure = error;
      throw error;
    }
    this.tail.shift(unsyncedBytes);
    this.syncedOffset += unsyncedBytes;
    this.syncedPosition = position;
  }
}
