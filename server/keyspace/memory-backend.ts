import { CommandError } from '../../protocol/errors.js';
import { DATABASES } from '../../protocol/limits.js';
import type { MemoryBudget } from '../memory/budget.js';
import type { Backend, Store } from './backend.js';
import { type BatchClock, FilterTime } from './clock.js';
import { Keyspace } from './keyspace.js';

/** Databases that last as long as the process. */
export function memoryBackend(clock: BatchClock, budget: MemoryBudget): Backend {
  const time = new FilterTime(clock);
  const stores = Array.from({ length: DATABASES }, (_store, database): Store => {
    const keyspace = Keyspace.forDatabase(database, budget);
    return { index: 0, keyspace, time, serving: true, writable: true, commit: () => null };
  });
  time.start();
  return {
    clustered: false,
    ready: true,
    route: (_key, _write, database) => stores[database],
    storeOf: (_key, database) => stores[database],
    routeAll: () => stores,
    stores: () => stores,
    persistence: () => null,
    clusterMap: () => null,
    save: () => Promise.reject(new CommandError('nothing is saved: the server runs with --no-persist')),
    drain: () => Promise.resolve(),
    async close() {
      for (const { keyspace } of stores) keyspace.close();
    },
  };
}
