import { randomBytes } from 'node:crypto';
import type { Refusal } from '../../keyspace/backend.js';
import type { Nats } from './connection.js';
import { FencedStream, isStorageFull } from './fenced-stream.js';
import type { Names } from './layout.js';

export const RESERVE_BYTES = 2 * 1024 * 1024;
/** If NATS cannot hold a second snapshot, the log may take all but this share of its storage. */
const KEPT_SHARE = 0.25;
/** A server's own limit can only be found by meeting it, so it is trusted for this long. It may have been raised. */
const TRUST_LIMIT_MS = 30_000;
/** How long after NATS refused a write its figures may still be from before. */
const SETTLE_MS = 2000;
/** About what NATS stores with a message: its subject, headers and checksum. */
const MESSAGE_OVERHEAD = 128;
const MAX_CHUNK_BYTES = 128 * 1024;

const STORAGE_FULL =
  "MISCONF NATS's storage is full, so nothing was applied; deletes work, and writes resume when they or expiry have freed enough";

/**
 * Keeps room for getting out of a full store, which takes a record of each delete and then a snapshot. NATS tells its
 * clients an account's limit but not a server's, so room is also held by a reserve of messages in the snapshot store.
 * The node that NATS refuses tells the others and deletes the reserve. Growth is refused until it has been made again.
 */
export class StorageSpace {
  /** The room for one copy, as last measured, less what this node has written since. It is infinite while no limit is known. */
  freeBytes = Number.POSITIVE_INFINITY;
  private used = 0;
  /** By this node, since the last check. */
  private written = 0;
  private kept = 0;
  private spent = false;
  private fullAt = Number.NEGATIVE_INFINITY;
  /** The bytes in use when NATS last refused a write. */
  private metLimit = Number.POSITIVE_INFINITY;
  /** The snapshot store's last sequence, as last measured and as known when NATS last refused a write. */
  private lastSeq = 0;
  private seqWhenFull = 0;
  /** What `Nats.reconnects` was then. */
  private reconnectsWhenFull = 0;
  private spending: Promise<void> | null = null;
  private readonly stream: FencedStream;
  private readonly fullSubject: string;
  private readonly chunks: string;

  constructor(
    private readonly nats: Nats,
    names: Names,
  ) {
    this.stream = new FencedStream(nats, `OBJ_${names.snapshotsBucket}`);
    this.fullSubject = `ebbd.${names.cluster}.full`;
    this.chunks = `$O.${names.snapshotsBucket}.C`;
    nats.connection.subscribe(this.fullSubject, { callback: (error) => void (error || this.markFull()) });
  }

  /** Whether only what frees space may be written. */
  get isShort(): boolean {
    return this.spent || this.freeBytes < this.kept;
  }

  /** While space is short, the reply to any write that does not delete. */
  get refusal(): Refusal | null {
    return this.isShort ? STORAGE_FULL : null;
  }

  /** The most that a snapshot may take. The log goes on growing while it is written. */
  get roomForSnapshot(): number {
    return this.freeBytes * 0.9;
  }

  noteWritten(bytes: number): void {
    this.freeBytes = Math.max(0, this.freeBytes - bytes - MESSAGE_OVERHEAD);
    this.written += bytes;
  }

  isReserve(subject: string): boolean {
    return subject.startsWith(`${this.chunks}.reserve`);
  }

  /** Call when NATS refuses a write for want of room. It never rejects, since the next refusal tries again. */
  onFull(): Promise<void> {
    this.markFull();
    this.spending ??= this.spendReserve()
      .catch(() => undefined)
      .finally(() => {
        this.spending = null;
      });
    return this.spending;
  }

  /** Measures the free space. `stateBytes` is the largest snapshot that this node may have to write. */
  async check(stateBytes: number, makesReserve: boolean): Promise<void> {
    const sinceFull = performance.now() - this.fullAt;
    const wasShort = this.isShort;
    // A server's limit is raised by a restart.
    if (sinceFull > TRUST_LIMIT_MS || this.nats.reconnects > this.reconnectsWhenFull)
      this.metLimit = Number.POSITIVE_INFINITY;
    const usedBefore = this.used;
    const reserveBytes = await this.measure();
    // Other nodes' writes show only at the next check, so room is kept for them to go on at twice their rate.
    const byOthers = usedBefore > 0 ? Math.max(0, this.used - usedBefore - this.written) : 0;
    this.written = 0;
    const forSnapshot = Math.min(stateBytes, (this.freeBytes + this.used) * KEPT_SHARE);
    // It takes more room to resume than to go on, so that a nearly full store does not flap.
    this.kept = forSnapshot + 2 * byOthers + (wasShort ? RESERVE_BYTES : RESERVE_BYTES / 2);
    if (sinceFull < SETTLE_MS || this.spending) return;
    if (reserveBytes < RESERVE_BYTES || (this.spent && !(await this.isReserveNew()))) {
      if (makesReserve && this.freeBytes >= this.kept + 2 * RESERVE_BYTES) await this.makeReserve();
    } else if (performance.now() - this.fullAt >= sinceFull) {
      this.spent = false;
    }
  }

  private get chunkBytes(): number {
    const limit = this.nats.connection.info?.max_payload ?? MAX_CHUNK_BYTES;
    return Math.min(MAX_CHUNK_BYTES, 2 ** Math.floor(Math.log2(limit / 2)));
  }

  private markFull(): void {
    this.spent = true;
    this.fullAt = performance.now();
    this.seqWhenFull = this.lastSeq;
    this.reconnectsWhenFull = this.nats.reconnects;
  }

  /** Full servers may fail to delete the reserve, so only one that was made after the refusal shows that there is room. */
  private async isReserveNew(): Promise<boolean> {
    const last = await this.stream.get({ last_by_subj: `${this.chunks}.reserve` });
    return last !== null && last.seq > this.seqWhenFull;
  }

  /** Gives the size of the reserve. */
  private async measure(): Promise<number> {
    const { manager } = this.nats;
    const subject = `${this.chunks}.reserve`;
    const [account, { config, state }] = await Promise.all([
      manager.getAccountInfo(),
      manager.streams.info(this.stream.name, { subjects_filter: subject }),
    ]);
    this.lastSeq = state.last_seq;
    const replicas = config.num_replicas;
    const tier = account.tiers?.[`R${replicas}` as 'R1'];
    // An account's use counts every copy, and so does its limit unless that is a tier's.
    const limit = tier ? tier.limits.max_storage : account.limits.max_storage / replicas;
    this.used = (tier ?? account).storage / replicas;
    const inAccount = Math.min(limit > 0 ? limit : Number.POSITIVE_INFINITY, this.metLimit) - this.used;
    const inStream = config.max_bytes > 0 ? config.max_bytes - state.bytes : Number.POSITIVE_INFINITY;
    this.freeBytes = Math.max(0, Math.floor(Math.min(inAccount, inStream)));
    return (state.subjects?.[subject] ?? 0) * this.chunkBytes;
  }

  private async spendReserve(): Promise<void> {
    this.nats.connection.publish(this.fullSubject);
    await this.measure().catch(() => undefined);
    // Another node may have freed room since the refusal, so the highest figure is the best.
    if (this.used > 0) this.metLimit = Math.max(this.used, Number.isFinite(this.metLimit) ? this.metLimit : 0);
    for (const name of ['reserve', 'reserve-trial']) await this.stream.removeSubject(`${this.chunks}.${name}`);
  }

  /** Twice the size is tried, so that there is room left to work in. Random bytes cannot be compressed away. */
  private async makeReserve(): Promise<void> {
    const chunk = randomBytes(this.chunkBytes);
    const subjects = [`${this.chunks}.reserve-trial`, `${this.chunks}.reserve`];
    try {
      for (const subject of subjects) {
        await this.stream.removeSubject(subject);
        for (let bytes = 0; bytes < RESERVE_BYTES; bytes += chunk.length) {
          await this.nats.js.publish(subject, chunk);
          this.noteWritten(chunk.length);
        }
      }
      await this.stream.removeSubject(subjects[0]);
    } catch (error) {
      if (!isStorageFull(error)) throw error;
      await this.onFull();
    }
  }
}
