import { expect } from 'vitest';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { RecordWriter } from '../../server/storage/records.js';
import { restore } from '../../server/storage/restore.js';
import { snapshotChunks } from '../../server/storage/snapshot-writer.js';
import type { Random } from '../support/random.js';

export const FRAMES_IN_A_CHUNK = 128;

/** A keyspace that records its changes, and is saved a chunk at a time while they go on. */
export class Live {
  readonly keyspace: Keyspace;
  readonly skew = 0;
  time = 1_000_000;
  private readonly records = new RecordWriter(0, () => undefined);
  private readonly batches = [];
  private readonly chunks = [];
  private unsaved: Generator<Buffer> | null = null;

  constructor(random: Random, budget = new MemoryBudget()) {
    this.keyspace = new Keyspace(budget, () => random.bytes(16));
    this.keyspace.log = this.records;
  }

  get keyspaces() {
    return [this.keyspace];
  }

  get position() {
    return this.records.position;
  }

  endBatch() {
    const records = Buffer.from(this.records.takeBatch());
    this.batches.push({ position: this.position - records.length, records });
  }

  saveChunk() {
    this.unsaved ??= snapshotChunks(this);
    const { done, value } = this.unsaved.next();
    if (!done) this.chunks.push(Buffer.from(value));
    return !done;
  }

  async rebuild(withSnapshot: boolean) {
    while (this.saveChunk());
    this.records.markTime(this.time);
    this.endBatch();
    const journal = {
      loadSnapshot: async () => (withSnapshot ? { source: 'snapshot', chunks: this.chunks } : null),
      read: async (from, visit) => {
        for (const { position, records } of this.batches)
          if (position + records.length > from) visit(position, records);
      },
    };
    // What was acknowledged must load whatever the limit is.
    const replica = await restore(journal, new MemoryBudget(1));
    expect(replica.time).toBe(this.time);
    return replica.keyspace;
  }
}
