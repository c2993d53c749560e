import { typeOf } from '../../filters/core/filter.js';
import { Key } from '../../keyspace/key.js';
import type { Call } from '../context.js';

const MAX_FILTERS = 20;

/** The section of INFO that `ebbd top` reads. Keys are in hex, because they may hold any byte. */
export function topSection({ services: { backend, stats }, session }: Call): Record<string, string | number> {
  const filters: string[] = [];
  for (const { database, key } of stats.busyFilters.ranked()) {
    if (filters.length === MAX_FILTERS) break;
    const bytes = Buffer.from(key, 'latin1');
    if (!session.user?.mayUse(bytes)) continue;
    const store = backend.storeOf(Key.of(key), database);
    const entry = store?.serving ? store.keyspace.find(key, store.time.now) : null;
    if (!entry) continue;
    const fields = { ...entry.filter.describe(), type: typeOf(entry.plan), db: database, key: bytes.toString('hex') };
    filters.push(
      Object.entries(fields)
        .map((field) => field.join('='))
        .join(','),
    );
  }
  return {
    takes_writes: Number(backend.ready),
    storage_full: Number(Boolean(backend.growthRefusal)),
    ...Object.fromEntries([...stats.unsupported].map(([name, count]) => [`unsupported_${name}`, count])),
    ...Object.fromEntries(filters.map((filter, rank) => [`filter_${rank}`, filter])),
  };
}
