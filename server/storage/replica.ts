import { DATABASES, MAX_VALUE_BYTES } from '../../protocol/limits.js';
import { asClaiming, redoClaim } from '../filters/claims/claims.js';
import type { Lease } from '../filters/claims/leases.js';
import type { ClaimChange } from '../filters/core/answers.js';
import { CLAIMED } from '../filters/core/answers.js';
import { DECAY_CONTROLS, type Filter, NO_DEADLINE, prefetchAll } from '../filters/core/filter.js';
import { BATCH_ITEMS } from '../kernel/layout.js';
import type { Entry } from '../keyspace/entry.js';
import { Keyspace } from '../keyspace/keyspace.js';
import { deadlineIn, MISSING, slotIn } from '../keyspace/strings/entries.js';
import type { StringTable } from '../keyspace/strings/table.js';
import { Value } from '../keyspace/strings/value.js';
import type { MemoryBudget } from '../memory/budget.js';
import { deliver } from './backup/arrivals.js';
import { ByteReader } from './bytes.js';
import { readIdentity, readKey, readPlan } from './identity.js';
import {
  ABANDON,
  ALTER,
  CLAIM,
  CLEAR,
  CLEAR_SMALL,
  CONTROL,
  CREATE,
  DATABASE,
  DELIVER,
  DIGEST_RECORD_BYTES,
  DROP,
  DROP_ALL,
  EVICT,
  EXPIRY,
  LEASE,
  MARK,
  REMOVE,
  RENAME,
  RENEW,
  RETIME_STRING,
  SET_STRING,
  SKEW,
  STRING_TABLE,
  TIME,
  UNPARK,
  USE,
} from './records.js';
import { SavedPositions } from './saved-positions.js';

const DIGESTS = new Int32Array(BATCH_ITEMS * 2);

const GROWTH_BETWEEN_SWEEPS = 1.1;
const NO_SECRET = Buffer.alloc(0);
const NO_LEASE: Lease = { tokenLo: 0, tokenHi: 0, deadline: 0 };

function hasDigest(opcode: number): boolean {
  return opcode < TIME || opcode === REMOVE || opcode === EVICT || (opcode >= CLAIM && opcode <= UNPARK);
}

function readValue(input: ByteReader): Value {
  const length = input.varint();
  if (length > MAX_VALUE_BYTES) throw new Error('a value is too long');
  return new Value().assign(input.view, input.take(length), length);
}

/** Has the filter fetch what the run of digests from `start` will need, and gives where it stopped. */
function prefetchRun(records: Buffer, start: number, filter: Filter): number {
  let at = start;
  let count = 0;
  for (; count < BATCH_ITEMS && at + DIGEST_RECORD_BYTES <= records.length && hasDigest(records[at]); count++) {
    DIGESTS[count * 2] = records.readInt32LE(at + 1);
    DIGESTS[count * 2 + 1] = records.readInt32LE(at + 5);
    at += DIGEST_RECORD_BYTES;
  }
  if (count > 1) prefetchAll(filter, DIGESTS, 0, count);
  return at;
}

/**
 * Keyspaces that are rebuilt from a snapshot and records. A snapshot saves each part at a different position,
 * so a record is applied only to the parts that were saved before it.
 */
export class Replica {
  /** By database, up to the highest that has been asked for. */
  readonly keyspaces: Keyspace[] = [];
  /** Database 0, which is all that a slot group has. */
  readonly keyspace: Keyspace;
  /** The end of the last batch applied. */
  position = 0;
  /** Where the journal stood when the snapshot ended. The parts agree only from there on. */
  consistentAt = 0;
  snapshotStart = 0;
  snapshotBytes = 0;
  time = 0;
  skew = 0;
  /** By database. */
  readonly saved: SavedPositions[] = [];

  /** The memory in use from which another sweep is worth its time. */
  private sweepAt = 0;

  constructor(private readonly budget: MemoryBudget) {
    this.keyspace = this.keyspaceOf(0);
  }

  keyspaceOf(database: number): Keyspace {
    if (database >= DATABASES) throw new Error(`there is no database ${database}`);
    while (this.keyspaces.length <= database) {
      this.keyspaces.push(Keyspace.forDatabase(this.keyspaces.length, this.budget));
      this.saved.push(new SavedPositions());
    }
    return this.keyspaces[database];
  }

  /** The sum of a measure over every database. */
  total(measure: (keyspace: Keyspace) => number): number {
    return this.keyspaces.reduce((sum, keyspace) => sum + measure(keyspace), 0);
  }

  /** A BatchVisitor. */
  readonly apply = (position: number, records: Buffer): void => {
    this.budget.waive(() => this.redoBatch(position, records));
    this.position = position + records.length;
    // Until then, the parts of one filter may stand at different positions, which a small filter cannot hold.
    if (this.position >= this.consistentAt) this.sweepIfOverLimit();
  };

  /** Sweeps are not in the journal, so a replay holds on to memory that the server had freed. */
  private sweepIfOverLimit(): void {
    const { budget, time } = this;
    if ((budget.used <= budget.limit && budget.heapHasRoom) || budget.used < this.sweepAt) return;
    for (const keyspace of this.keyspaces) {
      for (const entry of keyspace.list()) keyspace.sweepFrom(entry, 0, time, NO_DEADLINE);
      for (const _moved of keyspace.strings.sweep({ now: time }));
    }
    this.sweepAt = budget.used * GROWTH_BETWEEN_SWEEPS;
  }

  private redoBatch(start: number, records: Buffer): void {
    const input = new ByteReader(records);
    let fetchedTo = 0;
    const from = this.position;
    let { keyspace } = this;
    // Null also for a filter that was dropped before the snapshot reached it.
    let entry: Entry | null = null;
    let savedAt = 0;
    let lease = NO_LEASE;
    let stringSecret: Buffer = NO_SECRET;
    let stringTable: StringTable | null = null;
    while (!input.done) {
      const position = start + input.at;
      const opcode = input.byte();
      const due = position >= from;
      const unsaved: Entry | null = entry !== null && position >= savedAt && due ? entry : null;
      if (hasDigest(opcode)) {
        const filter = unsaved?.filter;
        if (filter && input.at > fetchedTo) fetchedTo = prefetchRun(records, input.at - 1, filter);
        const lo = input.int32();
        const hi = input.int32();
        if (!filter) continue;
        if (opcode < TIME) filter.redoAdd(opcode, lo, hi, this.time, position);
        else if (opcode === REMOVE) filter.redoRemove(lo, hi, this.time, position);
        else if (opcode === EVICT) filter.redoEvict(lo, hi, this.time, position);
        else if (opcode <= RENEW && lease.deadline === 0) throw new Error('a claim has no lease');
        else
          redoClaim(
            asClaiming(filter),
            (opcode - CLAIM + CLAIMED) as ClaimChange,
            { lo, hi, lease },
            this.time,
            position,
          );
      } else if (opcode === MARK || opcode === SET_STRING || opcode === RETIME_STRING) {
        const [lo, hi, low, tag] = [input.int32(), input.int32(), input.int32(), input.int32()];
        const value = opcode === SET_STRING ? readValue(input) : null;
        if (!due) continue;
        if (stringTable === null || stringTable.isClosed) stringTable = keyspace.strings.tableFor(stringSecret);
        const deadline = deadlineIn(low, tag);
        if (opcode === RETIME_STRING || deadline === MISSING) stringTable.retime(lo, hi, slotIn(tag), deadline);
        else stringTable.put(lo, hi, slotIn(tag), deadline, value, this.time);
      } else if (opcode === STRING_TABLE) {
        stringSecret = input.blob();
        stringTable = null;
      } else if (opcode === LEASE) {
        lease = { tokenLo: input.int32(), tokenHi: input.int32(), deadline: input.varint() };
      } else if (opcode === TIME) {
        this.time = Math.max(this.time, input.varint());
      } else if (opcode === DATABASE) {
        keyspace = this.keyspaceOf(input.byte());
        entry = stringTable = null;
      } else if (opcode === USE) {
        entry = keyspace.withId(input.varint());
        savedAt = entry !== null && start < this.consistentAt ? this.saved[keyspace.database].of(entry.id) : 0;
      } else {
        const change = this.readChange(opcode, input, keyspace, entry, unsaved);
        if (due) change();
        if (entry?.dropped) entry = null;
      }
    }
  }

  /** Reads one of the rarer records, and gives what applies it. */
  private readChange(
    opcode: number,
    input: ByteReader,
    keyspace: Keyspace,
    entry: Entry | null,
    unsaved: Entry | null,
  ): () => unknown {
    const { time } = this;
    switch (opcode) {
      case SKEW: {
        const skew = input.double();
        return () => Object.assign(this, { skew });
      }
      case CREATE: {
        const identity = readIdentity(input);
        return () => keyspace.adopt(identity);
      }
      case DROP:
        return () => entry && keyspace.drop(entry, time);
      case DROP_ALL:
        return () => keyspace.dropAll(time);
      case CLEAR:
      case CLEAR_SMALL:
        return () => unsaved && keyspace.clear(unsaved, time, opcode === CLEAR_SMALL);
      case RENAME: {
        // A snapshot holds the names that were in use as it began, so every later change of name applies.
        const key = readKey(input);
        return () => entry && keyspace.rename(entry, key, time);
      }
      case ALTER: {
        const plan = readPlan(input);
        if (entry && entry.plan.family !== plan.family) throw new Error('a record alters a filter of another family');
        return () => unsaved && keyspace.alter(unsaved, plan, time);
      }
      case DELIVER: {
        const [arrival, id, keyBytes] = [input.varint(), input.varint(), readKey(input)];
        const delivery = { arrival, id, keyBytes, timeShift: input.double(), chunk: input.blob() };
        return () => deliver(keyspace, delivery, time);
      }
      case ABANDON: {
        const arrival = input.varint();
        return () => keyspace.arrivals.abandon(arrival, time);
      }
      case EXPIRY: {
        const expiresAt = input.double();
        return () => entry && keyspace.setExpiry(entry, expiresAt, time);
      }
      case CONTROL: {
        const action = DECAY_CONTROLS[input.byte()];
        if (!action) throw new Error('a record names no known decay control');
        return () => unsaved && keyspace.control(unsaved, action, time);
      }
      default:
        throw new Error(`a record is of unknown kind ${opcode}`);
    }
  }
}
