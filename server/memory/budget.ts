import { Slabs, UNPOOLED } from './slabs.js';

/** What the runtime spends on a typed array besides its contents: two heap objects and an allocation header. */
export const ARRAY_OVERHEAD = 256;
export const SEGMENT_OVERHEAD = 192;
export const FILTER_OVERHEAD = 1024;

/** The memory that all filters share. */
export class MemoryBudget {
  used = 0;
  /** Of the filters' objects and names. The runtime ends the process if its heap fills, whatever `limit` is. */
  heapUsed = 0;
  /** Frees some memory that has expired or can be spared, if there is any. It must not be called from inside a filter's method. */
  reclaim: () => boolean = () => false;
  private waived = false;

  constructor(
    readonly limit = Number.POSITIVE_INFINITY,
    readonly heapLimit = Number.POSITIVE_INFINITY,
    readonly slabs = new Slabs(),
  ) {}

  get heapHasRoom(): boolean {
    return this.waived || this.heapUsed < this.heapLimit;
  }

  allows(bytes: number): boolean {
    return bytes <= 0 || this.waived || this.used + bytes <= this.limit;
  }

  /** As `allows`, but first reclaims as much as it takes. */
  makeRoomFor(bytes: number): boolean {
    while (!this.allows(bytes)) if (bytes > this.limit || !this.reclaim()) return false;
    return true;
  }

  /** Runs `work` with no limit: what was once acknowledged must load, whatever the limit is today. */
  waive<T>(work: () => T): T {
    const before = this.waived;
    this.waived = true;
    try {
      return work();
    } finally {
      this.waived = before;
    }
  }
}

/** For closed accounts, and for filters that nobody will close. Nothing reads its total. */
export const NO_BUDGET = new MemoryBudget(undefined, undefined, UNPOOLED);

/** One filter's share of a budget. */
export class MemoryAccount {
  bytes = 0;

  readonly slabs: Slabs;

  constructor(public budget: MemoryBudget) {
    this.slabs = budget.slabs;
  }

  allows(bytes: number): boolean {
    return this.budget.allows(bytes);
  }

  /** A negative amount gives memory back. */
  charge(bytes: number): void {
    this.bytes += bytes;
    this.budget.used += bytes;
  }

  /** Gives everything back. A snapshot may still read the filter, so the account lives on outside the budget. */
  close(): void {
    this.budget.used -= this.bytes;
    this.budget = NO_BUDGET;
  }
}
