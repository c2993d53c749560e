/** COMMAND and the HELP subcommands: the command table, in the shapes that Redis gives it. */
import { categoriesOf } from '../../../protocol/categories.js';
import {
  type ArgumentSpec,
  acceptsCount,
  type CommandSpec,
  isKeyPosition,
  usageOf,
} from '../../../protocol/command-spec.js';
import { ALL_COMMANDS, COMMANDS, commandNamed } from '../../../protocol/commands.js';
import { CommandError } from '../../../protocol/errors.js';
import { compileGlob } from '../../../protocol/glob.js';
import { map, type Reply, set, status } from '../../../protocol/reply.js';
import { keyword, syntaxError } from '../arguments.js';
import type { Handlers } from '../context.js';

/** A few bytes of request ask for a large reply, so the number of names is bounded. */
export const MAX_NAMES = 1024;
const FIRST_RELEASE = '0.1.0';

const SUMMED = 'response_policy:agg_sum';
const BY_KEY = ['request_policy:multi_shard', SUMMED];
const EVERY_NODE = 'request_policy:all_shards';
const FLUSH = [EVERY_NODE, 'response_policy:all_succeeded'];
const VARIES = 'nondeterministic_output';

/** These tell a cluster client which nodes to ask, and how to join their replies. */
const TIPS: Record<string, string[]> = {
  del: BY_KEY,
  unlink: BY_KEY,
  exists: BY_KEY,
  dbsize: [EVERY_NODE, SUMMED],
  keys: [EVERY_NODE],
  flushdb: FLUSH,
  flushall: FLUSH,
  ttl: [VARIES],
  pttl: [VARIES],
};

function keySpecOf(spec: CommandSpec): Reply {
  return map({
    flags: set((spec.flags.includes('write') ? ['RW', 'access', 'update'] : ['RO', 'access']).map(status)),
    begin_search: map({ type: 'index', spec: map({ index: spec.firstKey }) }),
    find_keys: map({
      type: 'range',
      spec: map({ lastkey: spec.lastKey < 0 ? -1 : spec.lastKey - spec.firstKey, keystep: spec.keyStep, limit: 0 }),
    }),
  });
}

function infoOf(spec: CommandSpec): Reply {
  const keyed = spec.firstKey > 0;
  const subcommands = spec.subcommands.map(infoOf);
  return [
    spec.name,
    spec.arity,
    set(spec.flags.map(status)),
    spec.firstKey,
    spec.lastKey,
    keyed ? spec.keyStep : 0,
    set(categoriesOf(spec).map((category) => status(`@${category}`))),
    set(TIPS[spec.name] ?? []),
    set(keyed ? [keySpecOf(spec)] : []),
    subcommands.length > 0 ? subcommands : set([]),
  ];
}

function argumentDocs(argument: ArgumentSpec): Reply {
  // redis-cli aborts unless flags are simple strings.
  const flags = (['optional', 'multiple'] as const).filter((flag) => argument[flag]).map(status);
  return map({
    name: argument.name,
    type: argument.type,
    key_spec_index: argument.type === 'key' ? 0 : undefined,
    token: argument.token,
    flags: flags.length > 0 ? set(flags) : undefined,
    arguments: argument.arguments?.map(argumentDocs),
  });
}

function docsOf(specs: readonly CommandSpec[]): Reply {
  const entries = specs.map((spec) => [
    spec.name,
    map({
      summary: spec.summary,
      since: FIRST_RELEASE,
      group: spec.group,
      arguments: spec.arguments.length > 0 ? spec.arguments.map(argumentDocs) : undefined,
      subcommands: spec.subcommands.length > 0 ? docsOf(spec.subcommands) : undefined,
    }),
  ]);
  return map(Object.fromEntries(entries));
}

function named(names: readonly string[]): readonly (CommandSpec | undefined)[] {
  if (names.length > MAX_NAMES) throw new CommandError(`at most ${MAX_NAMES} commands can be named`);
  return names.length === 0 ? COMMANDS : names.map(commandNamed);
}

function listFilter(args: readonly string[]): (spec: CommandSpec) => boolean {
  if (args.length === 0) return () => true;
  const by = args.length === 3 && keyword(args[0]) === 'filterby' ? keyword(args[1]) : '';
  if (by === 'module') return () => false;
  if (by === 'aclcat') return (spec) => categoriesOf(spec).includes(keyword(args[2]));
  if (by !== 'pattern') throw syntaxError();
  const matches = compileGlob(args[2].toLowerCase());
  return (spec) => matches(spec.name);
}

export const INTROSPECTION_HANDLERS: Handlers = {
  command: () => COMMANDS.map(infoOf),
  'command|count': () => COMMANDS.length,
  'command|list': ({ args }) => ALL_COMMANDS.filter(listFilter(args)).map((spec) => spec.name),
  'command|info': ({ args }) => named(args).map((spec) => (spec ? infoOf(spec) : null)),
  'command|docs': ({ args }) => docsOf(named(args).filter((spec) => spec !== undefined)),
  'command|getkeys'({ args }) {
    const spec = commandNamed(`${args[0]}|${args[1]}`) ?? commandNamed(args[0]);
    if (!spec) throw new CommandError('Invalid command specified');
    if (spec.firstKey === 0) throw new CommandError('The command has no key arguments');
    if (!acceptsCount(spec, args.length)) throw new CommandError('Invalid number of arguments specified for command');
    return args.filter((_argument, index) => isKeyPosition(spec, index));
  },
};

for (const { name, subcommands } of COMMANDS) {
  if (subcommands.length === 0) continue;
  INTROSPECTION_HANDLERS[`${name}|help`] = () =>
    subcommands.flatMap((spec) => [usageOf(spec), `    ${spec.summary}`]).map(status);
}
