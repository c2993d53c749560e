import type { MemoryBudget } from '../memory/budget.js';
import { type FlawHandler, refuseFlaw } from './errors.js';
import type { Journal } from './journal.js';
import { Replica } from './replica.js';
import { SnapshotReader } from './snapshot-reader.js';

/** Rebuilds the keyspaces that a journal holds. It changes nothing that is stored. */
export async function restore(
  journal: Pick<Journal, 'loadSnapshot' | 'read'>,
  budget: MemoryBudget,
  onFlaw: FlawHandler = refuseFlaw,
): Promise<Replica> {
  const replica = new Replica(budget);
  try {
    const snapshot = await journal.loadSnapshot();
    const reader = snapshot && new SnapshotReader(snapshot, replica, onFlaw);
    await reader?.load();
    const started = performance.now();
    await journal.read(replica.position, replica.apply);
    replica.keyspace.replayMs = performance.now() - started;
    if (snapshot && replica.position < replica.consistentAt) {
      const problem = `it needs the log up to position ${replica.consistentAt}, and that ends at ${replica.position}`;
      onFlaw({ source: snapshot.source, offset: replica.snapshotBytes, problem });
    }
    replica.time = Math.max(replica.time, reader?.time ?? 0);
    return replica;
  } catch (error) {
    for (const keyspace of replica.keyspaces) keyspace.close();
    throw error;
  }
}
