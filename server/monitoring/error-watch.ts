import type { Logger } from 'pino';
import { FAMILIES } from '../../protocol/families.js';
import type { Store } from '../keyspace/backend.js';
import type { Entry } from '../keyspace/entry.js';
import { keyLabel } from './key-label.js';

/** Notices filters that hold more than they were sized for, and warns once of each. */
export class ErrorWatch {
  private readonly over = new WeakSet<Entry>();
  private readonly warned = new WeakSet<Entry>();

  constructor(private readonly log: Logger) {}

  /** As of the sweeper's last pass. */
  isOver(entry: Entry): boolean {
    return this.over.has(entry);
  }

  /** The filter must just have been swept. */
  readonly inspect = (entry: Entry, store: Store): void => {
    // A standby's copy is for its owner to warn of.
    if (!store.serving) return;
    const { filter } = entry;
    // Only an add fills a filter, so an idle server does next to nothing here.
    if (filter.adds === entry.addsInspected && !this.over.has(entry)) return;
    entry.addsInspected = filter.adds;
    const allowed = FAMILIES[filter.plan.family].allowedError(filter.plan.options);
    if (allowed === undefined || filter.describe().overfull !== 1) {
      this.over.delete(entry);
      return;
    }
    this.over.add(entry);
    if (this.warned.has(entry)) return;
    this.warned.add(entry);
    this.log.warn(
      { key: keyLabel(entry.key), type: filter.plan.family, error: allowed },
      'a filter is past its size, so a DBF takes more memory, and an SBF misses more repeats or refuses items; make it larger, or use WIN',
    );
  };
}
