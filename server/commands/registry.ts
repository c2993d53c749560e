import { acceptsCount, type CommandSpec, type FilterOperation } from '../../protocol/command-spec.js';
import { ALL_COMMANDS, CommandIndex } from '../../protocol/commands.js';
import { unknownCommandError } from '../../protocol/drop-in-commands.js';
import { CommandError, quoted } from '../../protocol/errors.js';
import type { Variation } from '../../protocol/repeats.js';
import type { Request } from '../../protocol/request.js';
import { arityError, keyword } from './arguments.js';
import { BLOOM_HANDLERS } from './bloom/filters.js';
import { BLOOM_ITEM_HANDLERS } from './bloom/items.js';
import { CLAIM_HANDLERS } from './claims.js';
import type { Command, Handlers, ItemHandler } from './context.js';
import { findItemsWord } from './filter-lookup.js';
import { ADMIN_HANDLERS } from './handlers/admin.js';
import { BACKUP_HANDLERS } from './handlers/backup.js';
import { CLIENT_HANDLERS } from './handlers/client.js';
import { CLUSTER_HANDLERS } from './handlers/cluster.js';
import { CONNECTION_HANDLERS } from './handlers/connection.js';
import { FILTER_HANDLERS } from './handlers/filters.js';
import { INFO_HANDLERS } from './handlers/info.js';
import { INTROSPECTION_HANDLERS } from './handlers/introspection.js';
import { KEY_HANDLERS, KEYSPACE_HANDLERS } from './handlers/keys.js';
import { SCAN_HANDLERS } from './handlers/scan.js';
import { USER_HANDLERS } from './handlers/users.js';
import { ITEM_HANDLERS } from './items.js';
import { hasTimeThenNx, SET_NX_HANDLERS } from './set-nx.js';
import { TRANSACTION_HANDLERS } from './transactions.js';

const HANDLERS: Handlers = {
  ...ADMIN_HANDLERS,
  ...BACKUP_HANDLERS,
  ...BLOOM_HANDLERS,
  ...CLIENT_HANDLERS,
  ...CLUSTER_HANDLERS,
  ...CONNECTION_HANDLERS,
  ...FILTER_HANDLERS,
  ...INFO_HANDLERS,
  ...INTROSPECTION_HANDLERS,
  ...KEYSPACE_HANDLERS,
  ...SCAN_HANDLERS,
  ...TRANSACTION_HANDLERS,
  ...USER_HANDLERS,
};

const BY_OPERATION: Partial<Record<FilterOperation, ItemHandler>> = { ...ITEM_HANDLERS, ...CLAIM_HANDLERS };

const DROP_IN_HANDLERS: Partial<Record<string, ItemHandler>> = { ...SET_NX_HANDLERS, ...BLOOM_ITEM_HANDLERS };

/** The writes that full storage takes. Any other could be repeated until it had used up the room that these need. */
const DELETES = /^(del|unlink|flush(db|all))$/;

const QUICK = /^(ping|multi|exists|type|p?ttl|p?expire(at|time)?|persist)$/;

const REPEATING = new Set(['setnx', 'bf.add', 'bf.exists']);

function repeatsOf({ name, operation }: CommandSpec): Command['repeats'] {
  if (operation === 'insert') return 'after options';
  if (operation === 'madd' || operation === 'mcheck') return 'with one item';
  if (name === 'set') return 'with any value';
  return operation === 'add' || operation === 'check' || REPEATING.has(name) ? 'always' : 'never';
}

const BY_NAME = new Map<string, Command>(
  ALL_COMMANDS.map((spec, index) => [
    spec.name,
    {
      spec,
      index,
      write: spec.flags.includes('write'),
      allocates: spec.flags.includes('denyoom'),
      grows: spec.flags.includes('write') && !DELETES.test(spec.name),
      quick: QUICK.test(spec.name),
      itemHandler: (spec.operation ? BY_OPERATION[spec.operation] : DROP_IN_HANDLERS[spec.name]) ?? null,
      repeats: repeatsOf(spec),
      keyHandler: KEY_HANDLERS[spec.name] ?? null,
      handler: HANDLERS[spec.name] ?? null,
    },
  ]),
);
const INDEX = new CommandIndex((spec) => BY_NAME.get(spec.name) as Command);

/** Finds the command or subcommand of a request, and checks its number of arguments. */
export function resolve(request: Request): Command {
  let command = INDEX.find(request.bytes, request.start(0), request.end(0));
  if (command === null) throw unknownCommandError(request.text(0));
  if (command.spec.subcommands.length > 0 && request.count > 1)
    command = subcommandOf(command.spec.name, request.text(1));
  if (!acceptsCount(command.spec, request.count - request.repeats)) throw arityError(command.spec.name);
  return command;
}

/**
 * Says how the requests that join this one as repeats may differ from it, or gives null if none may. It must have one
 * item, and its handler must answer each of several as if it had come in a command of its own.
 */
export function variationOf(request: Request): Variation | null {
  const repeats = INDEX.find(request.bytes, request.start(0), request.end(0))?.repeats ?? 'never';
  if (repeats === 'after options') return findItemsWord(request, 2) === request.count - 2 ? 'nothing' : null;
  if (repeats === 'never' || request.count < 3) return null;
  if (repeats === 'always') return request.text(0).toLowerCase() === 'setnx' ? 'key' : 'nothing';
  if (repeats === 'with one item') return request.count === 3 ? 'nothing' : null;
  return hasTimeThenNx(request) ? 'key, value and option' : 'key and value';
}

function subcommandOf(parent: string, name: string): Command {
  const command = BY_NAME.get(`${parent}|${keyword(name)}`);
  if (!command) throw new CommandError(`unknown subcommand ${quoted(name)}. Try ${parent.toUpperCase()} HELP.`);
  return command;
}
