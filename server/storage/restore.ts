import type { MemoryBudget } from '../memory/budget.js';
import { type FlawHandler, refuseFlaw } from './errors.js';
import type { Journal, StoredSnapshot } from './journal.js';
import { Replica } from './replica.js';
import { SnapshotReader } from './snapshot-reader.js';

/** Rebuilds the keyspaces that a journal holds. It changes nothing that is stored. `onProgress` may throw to stop it. */
export async function restore(
  journal: Pick<Journal, 'loadSnapshot' | 'read'>,
  budget: MemoryBudget,
  onFlaw: FlawHandler = refuseFlaw,
  onProgress?: (replica: Replica) => void,
): Promise<Replica> {
  const replica = new Replica(budget);
  async function* watched(chunks: StoredSnapshot['chunks']): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      yield chunk;
      onProgress?.(replica);
    }
  }
  try {
    const snapshot = await journal.loadSnapshot();
    const reader = snapshot && new SnapshotReader({ ...snapshot, chunks: watched(snapshot.chunks) }, replica, onFlaw);
    await reader?.load();
    const started = performance.now();
    await journal.read(replica.position, (position, records) => {
      replica.apply(position, records);
      onProgress?.(replica);
    });
    replica.keyspace.replayMs = performance.now() - started;
    if (snapshot && replica.position < replica.consistentAt) {
      const problem = `it needs the log up to position ${replica.consistentAt}, and that ends at ${replica.position}`;
      onFlaw({ source: snapshot.source, offset: replica.snapshotBytes, problem });
    }
    replica.time = Math.max(replica.time, reader?.time ?? 0);
    return replica;
  } catch (error) {
    for (const keyspace of replica.keyspaces) {
      keyspace.close();
      while (keyspace.finishDropping());
    }
    throw error;
  }
}
