import { setImmediate as nextTurn } from 'node:timers/promises';
import { Counter, Gauge, type Registry } from 'prom-client';
import type { InfoFields } from '../../protocol/families/descriptor.js';
import { FAMILIES, type FamilyName } from '../../protocol/families.js';
import { typeOf } from '../filters/core/filter.js';
import type { Backend } from '../keyspace/backend.js';
import type { Entry } from '../keyspace/entry.js';
import type { ErrorWatch } from './error-watch.js';
import { keyLabel } from './key-label.js';

/** Clients choose the keys, so only this many filters get series of their own. */
export const MAX_LABELLED_FILTERS = 100;
const ENTRIES_PER_TURN = 4096;

interface Ranked {
  readonly entry: Entry;
  readonly database: number;
  readonly over: boolean;
  readonly bytes: number;
}

type Reading = (info: InfoFields, over: boolean) => number | string | undefined;

const SERIES: [name: string, help: string, read: Reading][] = [
  ['memory_bytes', 'Memory that the filter holds.', (info) => info.memory_bytes],
  ['items', 'Items that a WIN or REPLAY filter holds.', (info) => info.items],
  ['claims', 'Claims that a WIN or REPLAY filter holds.', (info) => info.claims],
  [
    'claims_expired_total',
    'Claims whose lease ran out before they were done or released.',
    (info) => info.claims_expired,
  ],
  [
    'fill_ratio',
    'Share of the bits that are set, or of MAXITEMS that is held.',
    (info) => FAMILIES[info.type as FamilyName].fill(info),
  ],
  ['inserted', 'Adds that replied 1; for DBF, those of both generations.', (info) => info.inserted],
  ['duplicates_total', 'Adds that found the item; for DBF, in this period.', (info) => info.duplicates],
  ['estimated_error', 'False-positive rate at the present fill.', (info) => info.estimated_error],
  ['over_error', '1 if the filter holds more than it was sized for.', (_info, over) => Number(over)],
];

/** The sort is stable, so among equals the same filters are chosen each time. */
function best(filters: Ranked[]): Ranked[] {
  return filters.sort((a, b) => Number(b.over) - Number(a.over) || b.bytes - a.bytes).slice(0, MAX_LABELLED_FILTERS);
}

/** The series of the filters that matter most: those past their size, then the largest. It sweeps nothing. */
export class FilterMetrics {
  private readonly overCount: Gauge;
  private readonly series: { metric: Gauge | Counter; read: Reading }[];

  constructor(
    registry: Registry,
    private readonly backend: Backend,
    private readonly watch: ErrorWatch,
  ) {
    const registers = [registry];
    const help = 'Filters that hold more than they were sized for.';
    this.overCount = new Gauge({ name: 'ebbd_filters_over_error', help, registers });
    this.series = SERIES.map(([name, help, read]) => {
      const options = { name: `ebbd_filter_${name}`, help, labelNames: ['key', 'type', 'db'], registers };
      return { metric: name.endsWith('_total') ? new Counter(options) : new Gauge(options), read };
    });
  }

  async refresh(): Promise<void> {
    const chosen = await this.choose();
    for (const { metric } of this.series) metric.reset();
    // A key that was dropped and made again during the walk would otherwise be summed.
    for (const { entry, database, over } of chosen) {
      if (entry.dropped) continue;
      const info = entry.filter.describe();
      const labels = { key: keyLabel(entry.key), type: typeOf(entry.plan), ...(database > 0 && { db: database }) };
      for (const { metric, read } of this.series) {
        const value = read(info, over);
        if (value !== undefined) metric.inc(labels, Number(value));
      }
      await nextTurn();
    }
  }

  private async choose(): Promise<Ranked[]> {
    let chosen: Ranked[] = [];
    let overCount = 0;
    for (const store of this.backend.stores().filter((candidate) => candidate.serving)) {
      let walked = 0;
      for (const entry of store.keyspace.list()) {
        if (store.time.now < entry.expiresAt) {
          const over = this.watch.isOver(entry);
          const { bytes } = entry;
          overCount += Number(over);
          chosen.push({ entry, database: store.keyspace.database, over, bytes });
        }
        if (++walked % ENTRIES_PER_TURN > 0) continue;
        chosen = best(chosen);
        await nextTurn();
      }
      chosen = best(chosen);
    }
    this.overCount.set(overCount);
    return chosen;
  }
}
