import type { Lease } from '../filters/claims/leases.js';
import type { ClaimChange } from '../filters/core/answers.js';
import type { DecayControl } from '../filters/core/filter.js';
import type { Entry, Identity } from './entry.js';
import type { StringLog } from './strings/strings.js';

/** Some of the parts of a filter that is being restored. */
export interface Delivery {
  /** The number that tells this restore from others in the keyspace. */
  readonly arrival: number;
  /** The id and the name that the filter gets if this completes it. */
  readonly id: number;
  readonly keyBytes: Uint8Array;
  /** What is added to each filter time in the parts. */
  readonly timeShift: number;
  readonly chunk: Buffer;
}

/** Hears of the changes to all the databases of one journal, in order. */
export interface DatabasesLog {
  /** The log for the next change, which is to this database. */
  in(database: number): ChangeLog;
}

/** Hears of every change to a keyspace, in order. */
export interface ChangeLog extends StringLog {
  created(identity: Identity, now: number): void;
  dropped(entry: Entry, now: number): void;
  droppedAll(now: number): void;
  cleared(entry: Entry, now: number, startsSmall: boolean): void;
  renamed(entry: Entry, now: number): void;
  delivered(delivery: Delivery, now: number): void;
  abandoned(arrival: number, now: number): void;
  altered(entry: Entry, now: number): void;
  expirySet(entry: Entry, now: number): void;
  controlled(entry: Entry, action: DecayControl, now: number): void;
  added(entry: Entry, answer: number, lo: number, hi: number, now: number): void;
  removed(entry: Entry, lo: number, hi: number, now: number): void;
  evicted(entry: Entry, lo: number, hi: number, now: number): void;
  /** `lease` is given for a claim that begins or is renewed. */
  claimChanged(entry: Entry, change: ClaimChange, lo: number, hi: number, now: number, lease?: Lease): void;
}
