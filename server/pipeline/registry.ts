import { acceptsCount, type CommandSpec } from '../../protocol/command-spec.js';
import { ALL_COMMANDS, CommandIndex } from '../../protocol/commands.js';
import { quoted } from '../../protocol/errors.js';
import type { Request } from '../../protocol/request.js';
import { unknownCommandError } from '../../protocol/unsupported-commands.js';
import { arityError, keyword } from '../commands/arguments.js';
import { BLOOM_HANDLERS } from '../commands/bloom/filters.js';
import { BLOOM_ITEM_HANDLERS } from '../commands/bloom/items.js';
import { CLAIM_HANDLERS } from '../commands/claims.js';
import type { Handler, Handlers } from '../commands/context.js';
import { ADMIN_HANDLERS } from '../commands/handlers/admin.js';
import { BACKUP_HANDLERS } from '../commands/handlers/backup.js';
import { CLIENT_HANDLERS } from '../commands/handlers/client.js';
import { CLUSTER_HANDLERS } from '../commands/handlers/cluster.js';
import { CONNECTION_HANDLERS } from '../commands/handlers/connection.js';
import { FILTER_HANDLERS } from '../commands/handlers/filters.js';
import { INFO_HANDLERS } from '../commands/handlers/info.js';
import { INTROSPECTION_HANDLERS } from '../commands/handlers/introspection.js';
import { KEY_HANDLERS } from '../commands/handlers/keys.js';
import { SCAN_HANDLERS } from '../commands/handlers/scan.js';
import { USER_HANDLERS } from '../commands/handlers/users.js';
import { ITEM_HANDLERS } from '../commands/items.js';
import { SET_HANDLERS, SET_MEMBER_HANDLERS } from '../commands/sets.js';
import { STRING_GET_HANDLERS } from '../commands/strings/get.js';
import { STRING_SET_HANDLERS } from '../commands/strings/set.js';

const STRING_HANDLERS: Handlers = { ...STRING_GET_HANDLERS, ...STRING_SET_HANDLERS };

const HANDLERS: Handlers = {
  ...ADMIN_HANDLERS,
  ...BACKUP_HANDLERS,
  ...BLOOM_HANDLERS,
  ...BLOOM_ITEM_HANDLERS,
  ...CLIENT_HANDLERS,
  ...CLUSTER_HANDLERS,
  ...CONNECTION_HANDLERS,
  ...INFO_HANDLERS,
  ...INTROSPECTION_HANDLERS,
  ...KEY_HANDLERS,
  ...SCAN_HANDLERS,
  ...SET_HANDLERS,
  ...STRING_HANDLERS,
  ...USER_HANDLERS,
};

const ITEM_OPERATIONS: Handlers = { ...ITEM_HANDLERS, ...CLAIM_HANDLERS };
/** The families share one handler for each operation. */
const OPERATIONS: Handlers = { ...ITEM_OPERATIONS, ...FILTER_HANDLERS };

/** The writes that full storage takes. Any other could be repeated until it had used up the room that these need. */
const DELETES = /^(del(ex|ifeq)?|getdel|unlink|flush(db|all))$/;
/** Full storage takes these too, since each claim ends only once. DONE refuses the items that nobody has claimed. */
const ENDS_CLAIMS = /\.(done|release)$/;
const QUICK = /^(ping|multi|del|unlink|exists|scard|type|p?ttl|p?expire(at|time)?|persist)$/;
const NOT_QUEUED = /^(multi|exec|discard|quit|reset)$/;

/** A row of the command table, bound to its code. */
export interface Command {
  readonly spec: CommandSpec;
  /** Its position in ALL_COMMANDS. */
  readonly index: number;
  readonly write: boolean;
  readonly allocates: boolean;
  /** True of a write that neither deletes nor ends a claim. */
  readonly grows: boolean;
  /** Whether it ends in items for the filter that its key names. */
  readonly hasItems: boolean;
  /** True of a command that does little work for each argument, and never pauses but for overdue work. */
  readonly quick: boolean;
  readonly needsNoUser: boolean;
  /** Whether an open transaction queues it, and does not run it at once. */
  readonly isQueued: boolean;
  readonly isExec: boolean;
  /** Null for a command that only has subcommands, and for EXEC. */
  readonly handler: Handler | null;
}

const BY_NAME = new Map<string, Command>(
  ALL_COMMANDS.map((spec, index) => {
    const { name, operation, flags } = spec;
    const hasItems =
      operation === null ? name in BLOOM_ITEM_HANDLERS || name in SET_MEMBER_HANDLERS : operation in ITEM_OPERATIONS;
    const command = {
      spec,
      index,
      write: flags.includes('write'),
      allocates: flags.includes('denyoom'),
      grows: flags.includes('write') && !DELETES.test(name) && !ENDS_CLAIMS.test(name),
      hasItems,
      quick: hasItems || name in STRING_HANDLERS || QUICK.test(name),
      needsNoUser: flags.includes('no_auth'),
      isQueued: !NOT_QUEUED.test(name),
      isExec: name === 'exec',
      handler: (operation === null ? HANDLERS[name] : OPERATIONS[operation]) ?? null,
    };
    return [name, command];
  }),
);

const INDEX = new CommandIndex((spec) => BY_NAME.get(spec.name) as Command);

/** The command that a request's first word names. */
export function commandNamedIn(request: Request): Command | null {
  return INDEX.find(request.view, request.start(0), request.end(0));
}

/** Gives a request's command or subcommand, or null if there is none such or the number of arguments is wrong. */
export function commandOf(request: Request): Command | null {
  const named = commandNamedIn(request);
  const command = named && narrow(request, named);
  return command && acceptsCount(command.spec, request.count) ? command : null;
}

/** The error reply for a request that has no command. */
export function whyUnknown(request: Request): string {
  const named = commandNamedIn(request);
  if (named === null) return unknownCommandError(request.text(0)).reply;
  const command = narrow(request, named);
  if (command !== undefined) return arityError(command.spec.name).reply;
  return `ERR unknown subcommand ${quoted(request.text(1))}. Try ${named.spec.name.toUpperCase()} HELP.`;
}

function narrow(request: Request, named: Command): Command | undefined {
  const { name, subcommands } = named.spec;
  return subcommands.length > 0 && request.count > 1 ? BY_NAME.get(`${name}|${keyword(request.text(1))}`) : named;
}
