import { CommandError, printable } from '../../../protocol/errors.js';
import type { Reply } from '../../../protocol/reply.js';
import { OK, status } from '../../../protocol/reply.js';
import type { Store } from '../../keyspace/backend.js';
import { Key } from '../../keyspace/key.js';
import { NEVER } from '../../keyspace/strings/entries.js';
import { keyword, parseInteger, syntaxError } from '../arguments.js';
import type { Call, Handler, Handlers } from '../context.js';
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
import { findHeld, keyAt } from '../held-keys.js';

const CONDITIONS = ['nx', 'xx', 'gt', 'lt'];
/** The argument of EXPIRE that follows the time. */
const FIRST_CONDITION = 3;

const del: Handler = (call) => {
  const { request, store } = call;
  let deleted = 0;
  for (let index = 1; index < request.count; index++) {
    const held = findHeld(store, keyAt(call, index));
    held?.drop();
    deleted += Number(held !== null);
  }
  return deleted;
};

const exists: Handler = (call) => {
  const { request, store } = call;
  let found = 0;
  for (let index = 1; index < request.count; index++) found += Number(findHeld(store, keyAt(call, index)) !== null);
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

function expire(name: string, form: TimeForm): Handler {
  return ({ request, store, key, services: { clock } }) => {
    const conditions =
      request.count > FIRST_CONDITION ? parseConditions(request.decode().slice(FIRST_CONDITION)) : null;
    const expiresAt = quickTime(request, 2, form, store) ?? parseTime(request.text(2), form, name, store, clock);
    const held = findHeld(store, key);
    if (!held || (conditions !== null && !meetsAll(conditions, held.expiresAt, expiresAt))) return 0;
    if (expiresAt <= store.time.now) held.drop();
    else held.setExpiry(expiresAt);
    return 1;
  };
}

function expiry(form: TimeForm): Handler {
  return ({ store, key, services: { clock } }) => {
    const held = findHeld(store, key);
    if (!held) return -2;
    return held.expiresAt === NEVER ? -1 : formatTime(held.expiresAt, form, store, clock);
  };
}

function flush({ args, services }: Call, stores: readonly Store[]): Reply {
  if (args.length > 1 || !args.every((mode) => ['sync', 'async'].includes(keyword(mode)))) throw syntaxError();
  for (const store of stores) store.keyspace.dropAll(store.time.now);
  const skipped = services.backend.unservedGroups?.() ?? [];
  if (skipped.length > 0)
    throw new CommandError(
      `flushed this node's slot groups, but skipped those that no node serves: ${skipped.join(', ')}`,
    );
  return OK;
}

export const KEY_HANDLERS: Handlers = {
  del,
  unlink: del,
  exists,
  type: ({ store, key }) => status(findHeld(store, key)?.type ?? 'none'),
  expire: expire('expire', SECONDS),
  pexpire: expire('pexpire', MILLISECONDS),
  expireat: expire('expireat', UNIX_SECONDS),
  pexpireat: expire('pexpireat', UNIX_MILLISECONDS),
  ttl: expiry(SECONDS),
  pttl: expiry(MILLISECONDS),
  expiretime: expiry(UNIX_SECONDS),
  pexpiretime: expiry(UNIX_MILLISECONDS),
  rename(call) {
    const { store, key } = call;
    const held = findHeld(store, key);
    if (!held) throw new CommandError('no such key');
    held.rename(keyAt(call, 2));
    return OK;
  },
  persist({ store, key }) {
    const held = findHeld(store, key);
    if (!held || held.expiresAt === NEVER) return 0;
    held.setExpiry(NEVER);
    return 1;
  },
  dbsize: ({ stores }) =>
    stores.reduce((total, { keyspace, time }) => total + keyspace.liveKeys(time.now) + keyspace.strings.count, 0),
  flushdb: (call) => flush(call, call.stores),
  flushall: (call) => flush(call, call.everyStore),
  *'memory|usage'({ args, store }) {
    for (let at = 1; at < args.length; at += 2) {
      if (keyword(args[at]) !== 'samples' || at + 1 === args.length || parseInteger(args[at + 1]) < 0)
        throw syntaxError();
    }
    const [key] = args;
    yield* sweepInSlices(store, key);
    return findHeld(store, Key.of(key))?.bytes ?? null;
  },
};
