import type { Logger } from 'pino';
import { FAMILIES } from '../../protocol/families.js';
import type { Filter } from '../filters/core/filter.js';
import type { Store } from '../keyspace/backend.js';
import type { Entry } from '../keyspace/entry.js';
import { keyLabel } from './key-label.js';

/** Notices filters that hold more than they were sized for, and warns once of each. */
export class ErrorWatch {
  private readonly over = new WeakSet<Filter>();
  /** Each filter's `adds` when it was last looked at. */
  private readonly inspected = new WeakMap<Filter, number>();
  private readonly warned = new WeakSet<Filter>();

  constructor(private readonly log: Logger) {}

  /** As of the sweeper's last pass. */
  isOver(entry: Entry): boolean {
    return this.over.has(entry.filter);
  }

  /** The filter must just have been swept. */
  readonly inspect = (entry: Entry, store: Store): void => {
    // A standby's copy is for its owner to warn of.
    if (!store.serving) return;
    const { filter } = entry;
    // Only an add fills a filter, so an idle server does next to nothing here.
    if (filter.adds === this.inspected.get(filter) && !this.over.has(filter)) return;
    this.inspected.set(filter, filter.adds);
    const allowed = FAMILIES[filter.plan.family].allowedError(filter.plan.options);
    if (allowed === undefined || filter.describe().overfull !== 1) {
      this.over.delete(filter);
      return;
    }
    this.over.add(filter);
    if (this.warned.has(filter)) return;
    this.warned.add(filter);
    this.log.warn(
      { key: keyLabel(entry.key), type: filter.plan.family, error: allowed },
      'a filter is past its size, so a DBF takes more memory, and an SBF misses more repeats or refuses items; make it larger, or use WIN',
    );
  };
}
