import type { InfoFields } from '../../protocol/families/descriptor.js';
import { asClaiming } from '../filters/claims/claiming-filter.js';
import type { Lease } from '../filters/claims/table.js';
import type { DecayControl, Filter, Plan } from '../filters/core/filter.js';
import type { Hasher } from '../filters/core/hasher.js';
import { NO_BUDGET } from '../filters/core/memory.js';
import { SipHash } from '../filters/core/siphash.js';
import type { Heads } from './heads.js';
import type { ListClaims } from './list-claims.js';
import type { MarkerLog } from './markers/markers.js';

/** What the indexes spend on a key, at their usual fill. */
export const INDEX_BYTES = 48;
/** What a key spends on its entry and its place in the list of objects, if its filter is an object. */
export const OBJECT_KEY_BYTES = 192;

/** Small filters have no hasher of their own. This one takes the secret key of each in turn. */
const sharedHasher = new SipHash(new Uint8Array(16));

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
  readonly claims: ListClaims;
  /** Gives the key's filter if it is an object now, or null if it is a list. */
  objectIn(slot: number): Filter | null;
  /** Gives the key's filter as an object, which it first becomes if it is a list. */
  expand(slot: number): Filter;
}

/**
 * A handle on a key. A filter that is an object keeps one entry. A small filter, which is a list in the key's block,
 * gets a new one each time that it is looked up. Of an entry that is `dropped`, only `id` and `plan` may be read.
 */
export class Entry implements Identity {
  /** Set while this is the entry that an object keeps. */
  object: Filter | null = null;
  /** The filter's `adds` when its error rate was last looked at. */
  addsInspected = 0;

  /** `id` is never reused in a keyspace. */
  constructor(
    private readonly owner: EntryOwner,
    readonly slot: number,
    readonly id: number,
    public plan: Plan,
  ) {}

  get dropped(): boolean {
    const { heads } = this.owner;
    return !heads.has(this.slot) || heads.idOf(this.slot) !== this.id;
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

  /** Null while the filter is a list. */
  get asObject(): Filter | null {
    return this.object ?? this.owner.objectIn(this.slot);
  }

  /** This makes an object of a list, so it is for what a list cannot do. */
  get filter(): Filter {
    return this.object ?? this.owner.expand(this.slot);
  }

  /** It is good until another entry is asked for its hasher. */
  get hasher(): Hasher {
    const filter = this.asObject;
    if (filter !== null) return filter.hasher;
    const { heads } = this.owner;
    sharedHasher.setKey(heads.pageOf(this.slot), heads.secretOffsetOf(this.slot));
    return sharedHasher;
  }

  /** A view, as `keyBytes` is. */
  get secret(): Uint8Array {
    return this.asObject?.secret ?? this.owner.heads.secretOf(this.slot);
  }

  get createdAt(): number {
    return this.asObject?.createdAt ?? this.owner.heads.createdAtOf(this.slot);
  }

  /** The adds that answered NEW. */
  get inserted(): number {
    return this.asObject?.inserted ?? this.owner.heads.insertedOf(this.slot);
  }

  /** The adds that were not refused. */
  get adds(): number {
    return this.asObject?.adds ?? this.inserted + this.owner.heads.duplicatesOf(this.slot);
  }

  /** All the memory that is charged for the key and its filter. */
  get bytes(): number {
    const filter = this.asObject;
    return INDEX_BYTES + this.listBytes + (filter ? OBJECT_KEY_BYTES + filter.memory.bytes : 0);
  }

  check(lo: number, hi: number, now: number): number {
    return this.asObject?.check(lo, hi, now) ?? this.owner.claims.check(this, lo, hi, now);
  }

  /** The fields of INFO, as of the last sweep. */
  describe(): InfoFields {
    return this.asObject?.describe() ?? { ...this.copyOfList().describe(), memory_bytes: this.listBytes };
  }

  /** Gives an object with the state of the list. By default it is in no budget, and needs no closing. */
  copyOfList(budget = NO_BUDGET): Filter {
    const filter = this.plan.create({ secret: new Uint8Array(this.secret), now: this.createdAt, budget });
    asClaiming(filter).loadList(this.owner.heads.readList(this.slot), this.owner.claims.of(this.slot));
    return filter;
  }

  /** Whether all its state lies in its block, as in a list with no claims. */
  get isPlainList(): boolean {
    return this.asObject === null && !this.owner.claims.has(this.slot);
  }

  /** The key's block, and the claims on it if it is a list. */
  private get listBytes(): number {
    return this.owner.heads.sizeOf(this.slot) + this.owner.claims.bytesOf(this.slot);
  }
}

/** The answer of an item in a batch until it has been applied or refused. */
export const UNANSWERED = -3;

/** The items of a batch. */
export interface Items {
  readonly count: number;
  /** The low and then the high half of each item's digest. */
  readonly digests: Int32Array;
  readonly answers: Int32Array;
}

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

/** Hears of every change to a keyspace, in order. */
export interface ChangeLog extends MarkerLog {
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
  /** Gives false if there is no memory to record so many adds. Otherwise the next of the two below cannot fail. */
  makeRoomForAdds(count: number): boolean;
  /** As `added`, for the items of a batch from `first` up to `end`. */
  addedRun(entry: Entry, items: Items, first: number, end: number, now: number): void;
  /** `ids` has the id of each item's filter. */
  addedAcross(ids: Float64Array, items: Items, first: number, end: number, now: number): void;
  removed(entry: Entry, lo: number, hi: number, now: number): void;
  evicted(entry: Entry, lo: number, hi: number, now: number): void;
  /** `lease` is given for a claim that begins or is renewed. */
  claimChanged(entry: Entry, change: number, lo: number, hi: number, now: number, lease?: Lease): void;
}
