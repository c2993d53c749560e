import { CommandError } from '../../protocol/errors.js';
import type { MemoryBudget } from '../memory/budget.js';
import type { Backend, Store } from './backend.js';
import { type BatchClock, FilterTime } from './clock.js';
import { Keyspace } from './keyspace.js';

/** One keyspace that lasts as long as the process. */
export function memoryBackend(clock: BatchClock, budget: MemoryBudget): Backend {
  const store: Store = {
    index: 0,
    keyspace: new Keyspace(budget),
    time: new FilterTime(clock),
    serving: true,
    writable: true,
    commit: () => null,
  };
  const stores = [store];
  store.time.start();
  return {
    clustered: false,
    ready: true,
    route: () => store,
    storeOf: () => store,
    routeAll: () => stores,
    stores: () => stores,
    persistence: () => null,
    clusterMap: () => null,
    save: () => Promise.reject(new CommandError('nothing is saved: the server runs with --no-persist')),
    drain: () => Promise.resolve(),
    close: async () => store.keyspace.close(),
  };
}
