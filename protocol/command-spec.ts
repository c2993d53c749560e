import type { FamilyName } from './families.js';

/** An argument, as COMMAND DOCS describes it. */
export interface ArgumentSpec {
  readonly name: string;
  readonly type: 'key' | 'string' | 'integer' | 'double' | 'pattern' | 'pure-token' | 'oneof' | 'block';
  readonly token?: string;
  readonly optional?: boolean;
  readonly multiple?: boolean;
  readonly arguments?: readonly ArgumentSpec[];
}

export type CommandFlag = 'write' | 'readonly' | 'denyoom' | 'admin' | 'fast' | 'no_auth' | 'no_multi';

/** What a filter command does; the families share one handler for each. */
export type FilterOperation =
  | 'reserve'
  | 'add'
  | 'madd'
  | 'insert'
  | 'check'
  | 'mcheck'
  | 'del'
  | 'claim'
  | 'done'
  | 'release'
  | 'info'
  | 'alter'
  | 'clear'
  | 'stopdecay'
  | 'startdecay'
  | 'decay';

export interface CommandSpec {
  /** Lower case. A subcommand is `parent|name`. */
  readonly name: string;
  /** Counts the name too. Negative means at least that many. */
  readonly arity: number;
  readonly group: string;
  readonly summary: string;
  readonly flags: readonly CommandFlag[];
  readonly arguments: readonly ArgumentSpec[];
  /** The positions of its keys; 0 if it has none, and a `lastKey` of -1 runs to the end. */
  readonly firstKey: number;
  readonly lastKey: number;
  /** From one key to the next. */
  readonly keyStep: number;
  /** Whether it reads or changes the keys as a whole. */
  readonly wholeKeyspace: boolean;
  /** Whether its last argument is bulk data, which is never made into a string. */
  readonly hasPayload: boolean;
  readonly subcommands: readonly CommandSpec[];
  readonly family: FamilyName | null;
  readonly operation: FilterOperation | null;
}

export const KEY: ArgumentSpec = { name: 'key', type: 'key' };

export function text(name: string, token?: string): ArgumentSpec {
  return { name, type: 'string', token };
}

export function integer(name: string, token?: string): ArgumentSpec {
  return { name, type: 'integer', token };
}

export function word(token: string): ArgumentSpec {
  return { name: token.toLowerCase(), type: 'pure-token', token };
}

export function oneOf(name: string, ...tokens: string[]): ArgumentSpec {
  return { name, type: 'oneof', arguments: tokens.map(word) };
}

export function optional(argument: ArgumentSpec): ArgumentSpec {
  return { ...argument, optional: true };
}

export function many(argument: ArgumentSpec): ArgumentSpec {
  return { ...argument, multiple: true };
}

/** Declares a command. Its key positions follow from its arguments. */
export function command(
  group: string,
  name: string,
  arity: number,
  summary: string,
  flags: readonly CommandFlag[] = [],
  args: readonly ArgumentSpec[] = [],
  extra: Partial<CommandSpec> = {},
): CommandSpec {
  const firstKey = (args[0]?.arguments?.[0] ?? args[0])?.type === 'key' ? name.split('|').length : 0;
  const lastKey = firstKey > 0 && args[0].multiple ? -1 : firstKey;
  const defaults = {
    keyStep: 1,
    wholeKeyspace: false,
    hasPayload: false,
    subcommands: [],
    family: null,
    operation: null,
  };
  return { name, arity, group, summary, flags, arguments: args, firstKey, lastKey, ...defaults, ...extra };
}

type Row = [
  name: string,
  arity: number,
  summary: string,
  flags?: CommandFlag[],
  args?: ArgumentSpec[],
  extra?: Partial<CommandSpec>,
];

/** Declares the commands of one group. */
export function group(name: string, ...rows: Row[]): CommandSpec[] {
  return rows.map((row) => command(name, ...row));
}

/** Declares a command that has subcommands. */
export function container(
  groupName: string,
  name: string,
  arity: number,
  summary: string,
  ...rows: Row[]
): CommandSpec {
  const help: Row = ['help', 2, 'Lists the subcommands.'];
  const subcommands = [...rows, help].map(([sub, ...rest]) => command(groupName, `${name}|${sub}`, ...rest));
  return command(groupName, name, arity, summary, [], [], { subcommands });
}

export function acceptsCount(spec: CommandSpec, count: number): boolean {
  return spec.arity >= 0 ? count === spec.arity : count >= -spec.arity;
}

export function isKeyPosition(spec: CommandSpec, index: number): boolean {
  const { firstKey, lastKey, keyStep } = spec;
  return firstKey > 0 && index >= firstKey && (lastKey < 0 || index <= lastKey) && (index - firstKey) % keyStep === 0;
}

function usageOfArgument(argument: ArgumentSpec): string {
  const parts = argument.arguments?.map(usageOfArgument);
  let value =
    parts?.join(argument.type === 'oneof' ? '|' : ' ') ?? (argument.type === 'pure-token' ? '' : argument.name);
  if (argument.multiple) value = `${value} [${value} ...]`;
  const text = [argument.token, value].filter(Boolean).join(' ');
  return argument.optional ? `[${text}]` : text;
}

/** A command's syntax on one line. */
export function usageOf(spec: CommandSpec): string {
  return [spec.name.replace('|', ' ').toUpperCase(), ...spec.arguments.map(usageOfArgument)].join(' ');
}
