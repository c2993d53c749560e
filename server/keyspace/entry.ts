import type { Filter, Plan } from '../filters/core/filter.js';
import type { Heads } from './small/heads.js';

/** What the indexes spend on a key, at their usual fill. */
export const INDEX_BYTES = 48;

/** All that a filter is created with. */
export interface Identity {
  readonly id: number;
  readonly keyBytes: Uint8Array;
  readonly plan: Plan;
  readonly secret: Uint8Array;
  readonly createdAt: number;
}

/** What an entry needs from the table that holds its key. */
export interface EntryOwner {
  readonly heads: Heads;
  /** It changes whenever a key's filter is replaced by another object. */
  readonly formVersion: number;
  filterIn(slot: number): Filter;
}

/** A handle on a key, which is made whenever the key is found. Of an entry that is `dropped`, only `id` may be read. */
export class Entry {
  private found: Filter | null = null;
  private foundAt = -1;

  /** `id` is never reused in a keyspace. */
  constructor(
    private readonly owner: EntryOwner,
    readonly slot: number,
    readonly id: number,
  ) {}

  get dropped(): boolean {
    const { heads } = this.owner;
    return !heads.has(this.slot) || heads.idOf(this.slot) !== this.id;
  }

  /** A change may put the filter in another form, so ask for it again after any. */
  get filter(): Filter {
    const { owner } = this;
    if (this.foundAt !== owner.formVersion) {
      this.found = owner.filterIn(this.slot);
      this.foundAt = owner.formVersion;
    }
    return this.found as Filter;
  }

  get plan(): Plan {
    return this.filter.plan;
  }

  /** It has one character for each byte. */
  get key(): string {
    return this.keyBytes.toString('latin1');
  }

  /** A view, which is good until the keyspace next changes. */
  get keyBytes(): Buffer {
    return this.owner.heads.keyOf(this.slot);
  }

  get expiresAt(): number {
    return this.owner.heads.expiryOf(this.slot);
  }

  /** All the memory that is charged for the key and its filter. */
  get bytes(): number {
    return INDEX_BYTES + this.owner.heads.sizeOf(this.slot) + this.filter.bytes;
  }
}
