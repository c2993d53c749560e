import type { Lease } from '../filters/claims/leases.js';
import { CLAIMED } from '../filters/core/answers.js';
import { DECAY_CONTROLS, type DecayControl } from '../filters/core/filter.js';
import type { ChangeLog, DatabasesLog, Delivery } from '../keyspace/change-log.js';
import type { Entry, Identity } from '../keyspace/entry.js';
import { ENTRY_BYTES, MISSING, writeEntry } from '../keyspace/strings/entries.js';
import type { StringTable } from '../keyspace/strings/table.js';
import type { Value } from '../keyspace/strings/value.js';
import { ByteWriter } from './bytes.js';
import { writeIdentity, writePlan } from './identity.js';

/** A record's first byte. One below TIME is an add, and is the answer that it gave. */
export const TIME = 64;
export const SKEW = 65;
export const USE = 66;
export const REMOVE = 67;
export const EVICT = 68;
export const CREATE = 69;
export const DROP = 70;
export const DROP_ALL = 71;
export const CLEAR = 72;
export const EXPIRY = 73;
export const CONTROL = 74;
// The rest are of format 2.
/** The token and the deadline of the claims that follow. */
export const LEASE = 75;
/** These six are in the order of a claiming filter's changes, from CLAIMED on. */
export const CLAIM = 76;
export const RENEW = 77;
export const RELEASE = 78;
export const FINISH = 79;
export const PARK = 80;
export const UNPARK = 81;
/** A CLEAR that had no room to reserve the filter's CAPACITY again. */
export const CLEAR_SMALL = 82;
export const RENAME = 83;
export const ALTER = 84;
/** Some parts of a filter that is being restored, and the end of a restore that did not finish. */
export const DELIVER = 85;
export const ABANDON = 86;
/** The secret key of the string keys that follow, and then the entry of a string key that is deleted, or is set with no value. */
export const STRING_TABLE = 87;
export const MARK = 88;
/** These two are of format 3: an entry and its value, and an entry that keeps the value that it has. */
export const SET_STRING = 90;
export const RETIME_STRING = 91;
/** The database of the records that follow. Each batch begins in database 0. */
export const DATABASE = 92;

export const DIGEST_RECORD_BYTES = 9;

/** Encodes changes. The time and the filter are written only when they change, and anew in each batch. */
export class RecordWriter implements ChangeLog, DatabasesLog {
  private out = new ByteWriter();
  private spare = new ByteWriter();
  private time = -1;
  private id = 0;
  /** The database of the next change, and the one that the batch so far ends in. */
  private database = 0;
  private writtenDatabase = 0;
  private lease: Lease | null = null;
  private stringTable: StringTable | null = null;

  /** `onFirstRecord` is called as each batch begins. */
  constructor(
    private batchStart: number,
    private readonly onFirstRecord: () => void,
  ) {}

  /** Where the next record will be. */
  get position(): number {
    return this.batchStart + this.out.length;
  }

  get batchBytes(): number {
    return this.out.length;
  }

  /** Ends the batch. Its bytes are good until the next one is taken. */
  takeBatch(): Buffer {
    const { out, spare } = this;
    spare.clear();
    this.out = spare;
    this.spare = out;
    this.batchStart += out.length;
    this.writtenDatabase = 0;
    this.forgetSelection();
    return out.written;
  }

  in(database: number): this {
    if (database !== this.database) this.forgetSelection();
    this.database = database;
    return this;
  }

  markTime(now: number): void {
    if (now === this.time) return;
    if (this.out.length === 0) this.onFirstRecord();
    this.time = now;
    this.out.byte(TIME);
    this.out.varint(now);
    if (this.database === this.writtenDatabase) return;
    this.writtenDatabase = this.database;
    this.out.byte(DATABASE);
    this.out.byte(this.database);
  }

  skewed(skew: number, now: number): void {
    this.begin(SKEW, null, now).double(skew);
  }

  created(identity: Identity, now: number): void {
    writeIdentity(this.begin(CREATE, null, now), identity);
  }

  dropped(entry: Entry, now: number): void {
    this.begin(DROP, entry, now);
  }

  droppedAll(now: number): void {
    this.begin(DROP_ALL, null, now);
  }

  cleared(entry: Entry, now: number, startsSmall: boolean): void {
    this.begin(startsSmall ? CLEAR_SMALL : CLEAR, entry, now);
  }

  renamed(entry: Entry, now: number): void {
    this.begin(RENAME, entry, now).blob(entry.keyBytes);
  }

  altered(entry: Entry, now: number): void {
    writePlan(this.begin(ALTER, entry, now), entry.plan);
  }

  delivered({ arrival, id, keyBytes, timeShift, chunk }: Delivery, now: number): void {
    const out = this.begin(DELIVER, null, now);
    out.varint(arrival);
    out.varint(id);
    out.blob(keyBytes);
    out.double(timeShift);
    out.blob(chunk);
  }

  abandoned(arrival: number, now: number): void {
    this.begin(ABANDON, null, now).varint(arrival);
  }

  expirySet(entry: Entry, now: number): void {
    this.begin(EXPIRY, entry, now).double(entry.expiresAt);
  }

  controlled(entry: Entry, action: DecayControl, now: number): void {
    this.begin(CONTROL, entry, now).byte(DECAY_CONTROLS.indexOf(action));
  }

  added(entry: Entry, answer: number, lo: number, hi: number, now: number): void {
    if (now !== this.time || entry.id !== this.id) this.select(entry, now);
    const { out } = this;
    const at = out.take(DIGEST_RECORD_BYTES);
    const { view } = out;
    view.setUint8(at, answer);
    view.setInt32(at + 1, lo, true);
    view.setInt32(at + 5, hi, true);
  }

  removed(entry: Entry, lo: number, hi: number, now: number): void {
    this.added(entry, REMOVE, lo, hi, now);
  }

  evicted(entry: Entry, lo: number, hi: number, now: number): void {
    this.added(entry, EVICT, lo, hi, now);
  }

  claimChanged(entry: Entry, change: number, lo: number, hi: number, now: number, lease?: Lease): void {
    if (lease !== undefined && lease !== this.lease) {
      this.lease = lease;
      const out = this.begin(LEASE, null, now);
      const at = out.take(8);
      out.view.setInt32(at, lease.tokenLo, true);
      out.view.setInt32(at + 4, lease.tokenHi, true);
      out.varint(lease.deadline);
    }
    this.added(entry, CLAIM + change - CLAIMED, lo, hi, now);
  }

  stringSet(
    table: StringTable,
    lo: number,
    hi: number,
    slot: number,
    deadline: number,
    value: Value | null,
    now: number,
  ): void {
    const at = this.beginEntry(value === null ? MARK : SET_STRING, table, now);
    const { out } = this;
    writeEntry(out.view, at, lo, hi, slot, deadline);
    if (value === null) return;
    out.varint(value.length);
    const start = out.take(value.length);
    value.copyTo(out.view, start);
  }

  stringRetimed(table: StringTable, lo: number, hi: number, slot: number, deadline: number, now: number): void {
    const at = this.beginEntry(deadline === MISSING ? MARK : RETIME_STRING, table, now);
    writeEntry(this.out.view, at, lo, hi, slot, deadline);
  }

  /** Gives the place for the entry of a string key. */
  private beginEntry(opcode: number, table: StringTable, now: number): number {
    this.markTime(now);
    if (table !== this.stringTable) this.begin(STRING_TABLE, null, now).blob(table.secret);
    this.stringTable = table;
    this.out.byte(opcode);
    return this.out.take(ENTRY_BYTES);
  }

  private forgetSelection(): void {
    this.time = -1;
    this.id = 0;
    this.lease = null;
    this.stringTable = null;
  }

  private begin(opcode: number, entry: Entry | null, now: number): ByteWriter {
    this.select(entry, now);
    this.out.byte(opcode);
    return this.out;
  }

  private select(entry: Entry | null, now: number): void {
    this.markTime(now);
    if (entry === null || entry.id === this.id) return;
    this.id = entry.id;
    this.out.byte(USE);
    this.out.varint(entry.id);
  }
}
