import type { SegmentedFilter } from '../filters/core/filter.js';
import type { ChangeLog } from './change-log.js';

/** A filter that is part of the way through a restore. */
interface Arrival {
  readonly filter: SegmentedFilter;
}

/** The filters that are being restored, by number. A snapshot does not hold them, so none may begin while there are any. */
export class Arrivals {
  nextNumber = 1;
  /** Called whenever an arrival has ended. */
  onEnded: (() => void) | null = null;
  private readonly open = new Map<number, Arrival>();

  constructor(private readonly owner: { readonly changes: ChangeLog | null }) {}

  get size(): number {
    return this.open.size;
  }

  get(number: number): Arrival | undefined {
    return this.open.get(number);
  }

  begin(number: number, arrival: Arrival): void {
    this.open.set(number, arrival);
  }

  /** The keyspace has taken the filter in. */
  complete(number: number): void {
    this.open.delete(number);
    this.onEnded?.();
  }

  abandon(number: number, now: number): void {
    this.open.get(number)?.filter.close();
    if (!this.open.delete(number)) return;
    this.owner.changes?.abandoned(number, now);
    this.onEnded?.();
  }

  abandonAll(now: number): void {
    for (const number of this.open.keys()) this.abandon(number, now);
  }
}
