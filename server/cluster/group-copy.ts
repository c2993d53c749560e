import type { Store } from '../keyspace/backend.js';
import type { FilterTime } from '../keyspace/clock.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import type { Replica } from '../storage/replica.js';
import type { StreamJournal } from './jetstream/stream-journal.js';

/** A standby is ready once a read to the end takes no longer than this. */
const READY_WITHIN_MS = 250;

/** A slot group in this node's memory. It serves nothing by itself: an OwnedGroup does that. */
export class GroupCopy implements Store {
  readonly serving = false;
  readonly writable = false;
  readonly keyspace: Keyspace;
  /**
   * - `following`: it holds what it has read from the stream, or written to it.
   * - `claiming`: it is taking the group over.
   * - `ahead`: it holds changes that were never acknowledged, and is kept only until the stream is known to be whole.
   * - `closed`: its memory is given back. That can happen during any wait.
   */
  state: 'following' | 'claiming' | 'ahead' | 'closed' = 'following';
  /** The node's count of echoes when it found that the stream had gone backwards. */
  rolledBackAtEcho: number | null = null;
  /** Whether it is close enough to the stream's end to take over almost at once. */
  ready = false;
  /** Whether its last read found anything. */
  foundMore = false;

  constructor(
    readonly index: number,
    readonly journal: StreamJournal,
    readonly replica: Replica,
    readonly time: FilterTime,
  ) {
    this.keyspace = replica.keyspace;
    time.observe(replica.time);
  }

  get isClosed(): boolean {
    return this.state === 'closed';
  }

  commit(): null {
    return null;
  }

  /** Reads the stream to its end. `beforeBatch` may close the copy. */
  async follow(beforeBatch: () => void): Promise<void> {
    const { journal, replica, time } = this;
    const { seq } = journal;
    const started = performance.now();
    await journal.read(replica.position, (position, records) => {
      beforeBatch();
      if (this.isClosed) return;
      replica.apply(position, records);
      time.observe(replica.time);
    });
    this.foundMore = journal.seq > seq;
    this.ready = performance.now() - started < READY_WITHIN_MS;
  }

  /** Becomes the stream's writer, and starts the time. */
  async claim(): Promise<void> {
    const { journal, replica, time } = this;
    this.state = 'claiming';
    try {
      await journal.claim();
      const downtime = await journal.downtime();
      if (replica.time === 0) time.start();
      else time.resumeAt(replica.time + downtime);
      this.ready = false;
    } finally {
      this.state = 'following';
    }
  }

  /** Makes this copy the group's history, in place of a stream that ends at `lastSeq` or is gone. */
  async storeAgain(lastSeq: number | null): Promise<void> {
    const { journal, replica } = this;
    replica.keyspace.arrivals.abandonAll(replica.time);
    await journal.storeAgain(replica, lastSeq);
    replica.snapshotStart = replica.position;
    this.state = 'following';
    this.rolledBackAtEcho = null;
  }

  close(): void {
    this.state = 'closed';
    this.keyspace.close();
  }
}
