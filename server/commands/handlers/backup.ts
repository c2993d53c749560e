/** The commands behind `ebbd backup` and `ebbd restore`. They carry the filters' secret keys. */

import { CommandError, messageOf } from '../../../protocol/errors.js';
import { compileGlob } from '../../../protocol/glob.js';
import { DATABASES } from '../../../protocol/limits.js';
import { bulk } from '../../../protocol/reply.js';
import { groupOfSlot } from '../../../protocol/slots.js';
import type { Store } from '../../keyspace/backend.js';
import { Key } from '../../keyspace/key.js';
import { MISSING } from '../../keyspace/strings/entries.js';
import { forEachEntry } from '../../keyspace/strings/runs.js';
import type { Session } from '../../session/session.js';
import { deliver } from '../../storage/backup/arrivals.js';
import { Dump } from '../../storage/backup/dump.js';
import { BEGIN, type Beginning, partsIn, readBeginning } from '../../storage/backup/parts.js';
import { readStringPart } from '../../storage/backup/strings.js';
import { keyword, parseInteger, syntaxError } from '../arguments.js';
import type { Call, Handlers, Services } from '../context.js';

/** A transfer holds up ALTER or snapshots, so a client that has stopped must not keep it for long. */
const IDLE_MS = 30_000;
const MAX_ARRIVALS = 16;

/** A filter that a session is part of the way through reading or restoring. */
abstract class Transfer {
  private readonly timer: NodeJS.Timeout;

  constructor(session: Session) {
    session.endTransfer();
    session.transfer = this;
    this.timer = setTimeout(() => session.endTransfer(), IDLE_MS).unref();
  }

  touch(): this {
    this.timer.refresh();
    return this;
  }

  close(): void {
    clearTimeout(this.timer);
  }
}

class Reading extends Transfer {
  /** The arguments of the command that goes on with it. */
  next = '';
  chunksRead = 0;

  constructor(
    session: Session,
    readonly dump: Dump,
  ) {
    super(session);
  }

  override close(): void {
    super.close();
    this.dump.close();
  }
}

class Restoring extends Transfer {
  readonly keyspace: Store['keyspace'];
  readonly arrival: number;

  constructor(
    session: Session,
    readonly store: Store,
    readonly key: string,
    readonly secret: Buffer,
    readonly timeShift: number,
  ) {
    super(session);
    this.keyspace = store.keyspace;
    this.arrival = this.keyspace.arrivals.nextNumber++;
  }

  override close(): void {
    super.close();
    // If the store has changed hands, the number may be in use again, and the new owner has abandoned this arrival.
    if (this.store.serving) this.keyspace.arrivals.abandon(this.arrival, this.store.time.now);
  }
}

function startReading({ session, services, args }: Call, store: Store): Reading {
  if (!/^\d{1,15}$/.test(args[1])) throw new CommandError('invalid cursor');
  if (args[1] !== '0') throw new CommandError('this reading has ended; start again from cursor 0', 'TRYAGAIN');
  const matches = compileGlob(args[2]);
  const wants = (key: Buffer): boolean => matches(key.toString('latin1')) && session.user?.mayUse(key) === true;
  const wantsStrings = args[2] === '*' && session.user?.hasAllKeys === true;
  const source = {
    keyspace: store.keyspace,
    time: store.time,
    wall: () => services.clock.source.wall(),
    wants,
    wantsStrings,
  };
  return new Reading(session, new Dump(source));
}

/** What turns a saved filter time into the store's. The time since the backup counts as passed. */
function timeShiftFor(saved: { time: number; wall: number }, store: Store, { clock }: Services): number {
  const elapsed = Math.max(0, Math.floor(clock.source.wall()) - saved.wall);
  return store.time.now - (saved.time + elapsed);
}

function storeOfGroup({ stores, args }: Call): Store {
  const group = parseInteger(args[0]);
  const store = stores.find(({ index }) => index === group);
  if (!store) throw new CommandError(`this server does not serve slot group ${group}`, 'TRYAGAIN');
  return store;
}

function storeOfDatabase({ everyStore, args }: Call): Store {
  const store = everyStore[parseInteger(args[0])];
  if (!store) throw new CommandError('DB index is out of range');
  return store;
}

function mergeStrings(part: Buffer, store: Store, services: Services): void {
  const saved = readStringPart(part);
  const groups = services.backend.groupCount ?? 1;
  forEachEntry(saved, (_lo, _hi, slot) => {
    if (groupOfSlot(slot, groups) !== store.index) throw new Error(`slot ${slot} is not in slot group ${store.index}`);
  });
  store.keyspace.strings.merge(saved, timeShiftFor(saved, store, services), store.time.now);
}

function startRestoring({ session, services, store, args }: Call, beginning: Beginning): Restoring {
  if (beginning.hasOwnHash)
    throw new CommandError("the filter was saved with a program's own hash, which a server lacks");
  session.endTransfer();
  if (store.keyspace.arrivals.size >= MAX_ARRIVALS)
    throw new CommandError(`at most ${MAX_ARRIVALS} filters can be part of the way through a restore`, 'TRYAGAIN');
  return new Restoring(
    session,
    store,
    args[0],
    Buffer.from(beginning.secret),
    timeShiftFor(beginning, store, services),
  );
}

function load(call: Call, chunk: Buffer): number {
  const { session, args } = call;
  const { store } = call;
  const [key, mode] = [args[0], keyword(args[1])];
  const [first] = partsIn(chunk);
  const open = first?.[0] === BEGIN ? startRestoring(call, readBeginning(first)) : session.transfer;
  const isIntact =
    open instanceof Restoring && open.store === store && open.keyspace === store.keyspace && open.key === key;
  if (!isIntact || (first?.[0] !== BEGIN && !open.keyspace.arrivals.get(open.arrival)))
    throw new CommandError('the earlier parts of this filter are not here; send it again from its first', 'TRYAGAIN');
  const { keyspace, arrival, timeShift, secret } = open.touch();
  const existing = mode === 'replace' ? null : keyspace.find(key, store.time.now);
  // Only the filter in the backup has its secret key, so an attempt whose reply was lost has restored it.
  if (existing && mode === 'again' && secret.equals(existing.filter.secret)) return 1;
  const name = Key.of(key);
  if (existing || (mode !== 'replace' && keyspace.strings.deadlineOf(name, store.time.now) !== MISSING))
    throw new CommandError('Target key name already exists.', 'BUSYKEY');
  const keyBytes = Buffer.from(key, 'latin1');
  const isComplete = deliver(keyspace, { arrival, id: keyspace.nextId, keyBytes, timeShift, chunk }, store.time.now);
  if (isComplete) keyspace.strings.change(name, MISSING, store.time.now);
  return Number(isComplete);
}

export const BACKUP_HANDLERS: Handlers = {
  /**
   * It reads a slot group of a cluster, or a database of one server. Replies with the number of those,
   * the next cursor or 0, a chunk, and the string keys and the filters left out so
   * far. With a pattern the filters are not counted, since that would let a user find out the names of others' keys.
   */
  'backup.read'(call) {
    const { session, services, args } = call;
    const { groupCount } = services.backend;
    const store = groupCount === undefined ? storeOfDatabase(call) : storeOfGroup(call);
    const open = session.transfer;
    const goesOn =
      open instanceof Reading && open.next === args.join(' ') && open.dump.source.keyspace === store.keyspace;
    const reading = goesOn ? open.touch() : startReading(call, store);
    const { dump } = reading;
    const chunk = dump.nextChunk();
    const cursor = dump.done ? '0' : String(++reading.chunksRead);
    reading.next = [args[0], cursor, args[2]].join(' ');
    if (dump.done) session.endTransfer();
    const hidden = args[2] === '*' ? dump.filtersLeftOut : 0;
    return [groupCount ?? DATABASES, cursor, bulk(chunk), dump.stringsLeftOut, hidden];
  },

  /** With no data it only describes the group. */
  'backup.mark'(call) {
    const { session, services } = call;
    const part = call.payload;
    if (!session.user?.hasAllKeys)
      throw new CommandError(
        'string keys have no names in a backup, so only a user with all keys may restore them',
        'NOPERM',
      );
    const store = storeOfGroup(call);
    try {
      if (part.length > 0) mergeStrings(part, store, services);
    } catch (error) {
      throw error instanceof CommandError ? error : new CommandError(`cannot restore the keys: ${messageOf(error)}`);
    }
    return [services.backend.groupCount ?? 1, store.keyspace.strings.count];
  },

  /** Replies 1 once the filter is there, and 0 while it needs more parts. */
  'backup.load'(call) {
    if (!['new', 'again', 'replace'].includes(keyword(call.args[1]))) throw syntaxError();
    let isComplete = 1;
    try {
      isComplete = load(call, call.payload);
      return isComplete;
    } catch (error) {
      throw error instanceof CommandError ? error : new CommandError(`cannot restore the filter: ${messageOf(error)}`);
    } finally {
      if (isComplete === 1) call.session.endTransfer();
    }
  },
};
