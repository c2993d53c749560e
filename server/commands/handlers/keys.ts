import { noValuesError } from '../../../protocol/drop-in-commands.js';
import { CommandError, printable } from '../../../protocol/errors.js';
import { OK, status } from '../../../protocol/reply.js';
import type { Request } from '../../../protocol/request.js';
import { OUT_OF_MEMORY } from '../../filters/core/answers.js';
import { bytesIn, viewOfKey } from '../../filters/core/siphash.js';
import type { Store } from '../../keyspace/backend.js';
import { ENTRY_BYTES, MISSING, NEVER } from '../../keyspace/markers/entries.js';
import { NO_ROOM_FOR_MARKER } from '../../keyspace/markers/markers.js';
import { MarkerName } from '../../keyspace/markers/names.js';
import { keyword, parseInteger, syntaxError } from '../arguments.js';
import type { Handler, Handlers, KeyHandler } from '../context.js';
import {
  formatTime,
  MILLISECONDS,
  parseTime,
  quickTime,
  SECONDS,
  type TimeForm,
  UNIX_MILLISECONDS,
  UNIX_SECONDS,
} from '../expiry.js';
import { sweepInSlices } from '../filter-lookup.js';

const CONDITIONS = ['nx', 'xx', 'gt', 'lt'];
/** The argument of EXPIRE that follows the time. */
const FIRST_CONDITION = 3;

/** The name of a key, where it lies. */
interface Name {
  readonly view: DataView;
  readonly start: number;
  readonly end: number;
}

/** A filter or a marker, as the commands that take either see it. */
interface Key {
  readonly type: string;
  readonly expiresAt: number;
  readonly bytes: number;
  setExpiry(expiresAt: number): void;
  drop(): void;
  /** Any key that has the new name is dropped. */
  rename(name: Name): void;
}

function nameAt(request: Request, index: number): Name {
  return { view: request.view, start: request.start(index), end: request.end(index) };
}

function bytesOfName({ view, start, end }: Name): Uint8Array {
  return bytesIn(view, start, end);
}

function markerNamed({ view, start, end }: Name): MarkerName {
  return new MarkerName().assign(view, start, end);
}

function findFilterKey(store: Store, name: Name): Key | null {
  const { keyspace, time } = store;
  const entry = keyspace.findBytes(name.view, name.start, name.end, time.now);
  if (entry === null) return null;
  return {
    type: entry.plan.family,
    expiresAt: entry.expiresAt,
    bytes: entry.bytes,
    setExpiry: (expiresAt) => keyspace.setExpiry(entry, expiresAt, time.now),
    drop() {
      keyspace.drop(entry, time.now);
      // A restore cannot read the names of markers, so it may have brought one that the filter was hiding.
      findMarkerKey(store, name)?.drop();
    },
    rename(to) {
      keyspace.rename(entry, Buffer.from(bytesOfName(to)), time.now);
      for (const hidden of [name, to]) findMarkerKey(store, hidden)?.drop();
    },
  };
}

function findMarkerKey(store: Store, name: Name): Key | null {
  const { keyspace, time } = store;
  const { markers } = keyspace;
  const marker = markers.isUnused ? null : markerNamed(name);
  const expiresAt = marker === null ? MISSING : markers.deadlineOf(marker, time.now);
  if (marker === null || expiresAt === MISSING) return null;
  return {
    type: 'string',
    expiresAt,
    bytes: ENTRY_BYTES,
    setExpiry: (deadline) => markers.change(marker, deadline, time.now),
    drop: () => markers.change(marker, MISSING, time.now),
    rename(to) {
      if (Buffer.compare(bytesOfName(to), bytesOfName(name)) === 0) return;
      // The new marker comes first, so that nothing has changed if there is no memory for it.
      const other = findMarkerKey(store, to);
      if (other) other.setExpiry(expiresAt);
      else if (markers.add(markerNamed(to), expiresAt, time.now) === OUT_OF_MEMORY)
        throw new CommandError(NO_ROOM_FOR_MARKER, 'OOM');
      const filter = keyspace.findBytes(to.view, to.start, to.end, time.now);
      if (filter) keyspace.drop(filter, time.now);
      markers.dropRenamed(marker, markerNamed(to), time.now);
    },
  };
}

function findNamed(store: Store, name: Name): Key | null {
  return findFilterKey(store, name) ?? findMarkerKey(store, name);
}

function find(request: Request, store: Store, index = 1): Key | null {
  return findNamed(store, nameAt(request, index));
}

const del: KeyHandler = (request, store) => {
  let deleted = 0;
  for (let index = 1; index < request.count; index++) {
    const key = find(request, store, index);
    key?.drop();
    deleted += Number(key !== null);
  }
  return deleted;
};

const exists: KeyHandler = (request, store) => {
  let found = 0;
  for (let index = 1; index < request.count; index++) found += Number(find(request, store, index) !== null);
  return found;
};

function parseConditions(words: readonly string[]): Set<string> {
  const unknown = words.find((word) => !CONDITIONS.includes(keyword(word)));
  if (unknown !== undefined) throw new CommandError(`Unsupported option ${printable(unknown)}`);
  const given = new Set(words.map(keyword));
  if (given.has('nx') && given.size > 1)
    throw new CommandError('NX and XX, GT or LT options at the same time are not compatible');
  if (given.has('gt') && given.has('lt'))
    throw new CommandError('GT and LT options at the same time are not compatible');
  return given;
}

function meetsAll(conditions: Set<string>, held: number, wanted: number): boolean {
  const holds: Record<string, boolean> = {
    nx: held === NEVER,
    xx: held !== NEVER,
    gt: wanted > held,
    lt: wanted < held,
  };
  return [...conditions].every((condition) => holds[condition]);
}

function expire(name: string, form: TimeForm): KeyHandler {
  return (request, store, { clock }) => {
    const conditions =
      request.count > FIRST_CONDITION ? parseConditions(request.decode().slice(FIRST_CONDITION)) : null;
    const expiresAt = quickTime(request, 2, form, store) ?? parseTime(request.text(2), form, name, store, clock);
    const key = find(request, store);
    if (!key || (conditions !== null && !meetsAll(conditions, key.expiresAt, expiresAt))) return 0;
    if (expiresAt <= store.time.now) key.drop();
    else key.setExpiry(expiresAt);
    return 1;
  };
}

function expiry(form: TimeForm): KeyHandler {
  return (request, store, { clock }) => {
    const key = find(request, store);
    if (!key) return -2;
    return key.expiresAt === NEVER ? -1 : formatTime(key.expiresAt, form, store, clock);
  };
}

const flush: Handler = ({ stores, args, services }) => {
  if (args.length > 1 || !args.every((mode) => ['sync', 'async'].includes(keyword(mode)))) throw syntaxError();
  for (const store of stores) store.keyspace.dropAll(store.time.now);
  const skipped = services.backend.unservedGroups?.() ?? [];
  if (skipped.length > 0)
    throw new CommandError(
      `flushed this node's slot groups, but skipped those that no node serves: ${skipped.join(', ')}`,
    );
  return OK;
};

export const KEY_HANDLERS: Partial<Record<string, KeyHandler>> = {
  del,
  unlink: del,
  exists,
  get() {
    throw noValuesError('GET');
  },
  type: (request, store) => status(find(request, store)?.type ?? 'none'),
  expire: expire('expire', SECONDS),
  pexpire: expire('pexpire', MILLISECONDS),
  expireat: expire('expireat', UNIX_SECONDS),
  pexpireat: expire('pexpireat', UNIX_MILLISECONDS),
  ttl: expiry(SECONDS),
  pttl: expiry(MILLISECONDS),
  expiretime: expiry(UNIX_SECONDS),
  pexpiretime: expiry(UNIX_MILLISECONDS),
  rename(request, store) {
    const key = find(request, store);
    if (!key) throw new CommandError('no such key');
    key.rename(nameAt(request, 2));
    return OK;
  },
  persist(request, store) {
    const key = find(request, store);
    if (!key || key.expiresAt === NEVER) return 0;
    key.setExpiry(NEVER);
    return 1;
  },
};

export const KEYSPACE_HANDLERS: Handlers = {
  dbsize: ({ stores }) =>
    stores.reduce((total, { keyspace, time }) => total + keyspace.liveKeys(time.now) + keyspace.markers.count, 0),
  flushdb: flush,
  flushall: flush,
  *'memory|usage'({ args, stores: [store] }) {
    for (let at = 1; at < args.length; at += 2) {
      if (keyword(args[at]) !== 'samples' || at + 1 === args.length || parseInteger(args[at + 1]) < 0)
        throw syntaxError();
    }
    const [key] = args;
    yield* sweepInSlices(store, key);
    return findNamed(store, { view: viewOfKey(key), start: 0, end: key.length })?.bytes ?? null;
  },
};
