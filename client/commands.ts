/** The filter commands as methods of a plain ioredis, one for each entry of the command table. */

import { type Duration, describe } from '../protocol/api/arguments.js';
import { readLease, readToken } from '../protocol/api/claim-options.js';
import { type InfoOf, parseInfo } from '../protocol/api/info.js';
import { type Bytes, type Item, itemBytes, listOf, textBytes, workId } from '../protocol/api/items.js';
import { type ChangesOf, type OptionsOf, readFamilyOptions, readFlag } from '../protocol/api/options.js';
import type { CommandSpec, FilterOperation } from '../protocol/command-spec.js';
import type { Families, FamilyName } from '../protocol/families.js';
import { FILTER_COMMANDS } from '../protocol/filter-commands.js';
import { FRAME_LIMITS } from '../protocol/limits.js';
import { formatOptions } from '../protocol/options.js';
import { formatDuration } from '../protocol/units.js';
import { isRedisLike, keyPrefixOf, type RedisLike } from './wire/borrowed.js';
import { encodeRequest, GuardedCommand, KeyedCommand } from './wire/guarded-command.js';

type Key = string | Uint8Array;
type Settings<Family extends FamilyName> = Omit<OptionsOf<Family>, 'create' | 'onUnknown'>;

type OneItem = { args: [key: Key, item: Item]; reply: number };
type ManyItems = { args: [key: Key, items: Iterable<Item>]; reply: (number | Error)[] };
type Control = { args: [key: Key]; reply: 'OK' };

type Shared<Family extends FamilyName> = {
  reserve: { args: [key: Key, options?: Settings<Family>]; reply: 'OK' };
  insert: {
    args: [key: Key, items: Iterable<Item>, options?: Settings<Family> & { create?: boolean }];
    reply: (number | Error)[];
  };
  info: { args: [key: Key]; reply: InfoOf<Family> };
  alter: { args: [key: Key, changes: ChangesOf<Family>]; reply: 'OK' };
  clear: Control;
};
type Seen<Family extends FamilyName> = Shared<Family> &
  Record<'add' | 'check', OneItem> &
  Record<'madd' | 'mcheck', ManyItems>;
type Claiming<Family extends FamilyName> = Seen<Family> & {
  del: OneItem;
  claim: {
    args: [
      key: Key,
      token: string,
      items: Iterable<Item>,
      options?: Settings<Family> & { lease?: Duration; create?: boolean },
    ];
    reply: ('claimed' | 'busy' | 'done' | Error)[];
  };
  done: ManyItems;
  release: { args: [key: Key, token: string, items: Iterable<Item>]; reply: (number | Error)[] };
};

/** The verbs of a family, for each kind that it could be. */
interface VerbsByKind<Family extends FamilyName> {
  seen: Seen<Family>;
  claiming: Claiming<Family>;
  decaying: Seen<Family> & Record<'stopdecay' | 'startdecay' | 'decay', Control>;
  counting: Shared<Family> & Record<'touch' | 'get', OneItem> & Record<'mtouch' | 'mget', ManyItems>;
}

type CommandsOf<Family extends FamilyName, Verbs = VerbsByKind<Family>[Families[Family]['kind']]> = {
  [Verb in keyof Verbs & string]: { method: `${Family}${Capitalize<Verb>}`; signature: Verbs[Verb] };
}[keyof Verbs & string];

type AnyCommand = { [Family in FamilyName]: CommandsOf<Family> }[FamilyName];

/** The arguments and the reply of every command, by the name of its method. */
type Signatures = { [Command in AnyCommand as Command['method']]: Command['signature'] };

type Methods = {
  [Name in keyof Signatures]: (...args: Signatures[Name]['args']) => Promise<Signatures[Name]['reply']>;
};
type Chain<Pipeline> = Pipeline & {
  [Name in keyof Signatures]: (...args: Signatures[Name]['args']) => Chain<Pipeline>;
};

interface Pipelining {
  pipeline(): unknown;
}

/** An ioredis instance after `addCommands`. */
export type WithCommands<Redis extends Pipelining> = {
  pipeline(commands?: unknown[][]): Chain<ReturnType<Redis['pipeline']>>;
  multi(commands?: unknown[][]): Chain<ReturnType<Redis['pipeline']>>;
} & Methods &
  Redis;

/** A connection or one of its pipelines. */
interface Sender {
  readonly options: object;
  readonly isPipeline?: boolean;
  sendCommand(command: KeyedCommand): unknown;
}

/** The writes that ioredis may send again after a lost reply. */
const REPEATABLE_WRITES: (FilterOperation | null)[] = ['reserve', 'alter', 'claim', 'done', 'release'];

class InfoCommand extends KeyedCommand {
  private readonly family: FamilyName;

  constructor({ name, family }: CommandSpec, key: Bytes, request: Buffer) {
    super(name, key, request);
    this.family = family as FamilyName;
  }

  override transformReply(reply: Buffer | Buffer[]): ReturnType<KeyedCommand['transformReply']> {
    const decoded = super.transformReply(reply);
    return decoded === 'QUEUED' ? decoded : (parseInfo(this.family, decoded) as never);
  }
}

/** With `stringNumbers`, ioredis gives integers as text. No other reply to these commands consists of digits. */
function numbersIn(reply: unknown): unknown {
  if (Array.isArray(reply)) return reply.map(numbersIn);
  return typeof reply === 'string' && /^\d+$/.test(reply) ? Number(reply) : reply;
}

function withNumbers(command: KeyedCommand): KeyedCommand {
  const transform = command.transformReply.bind(command);
  command.transformReply = (reply) => numbersIn(transform(reply)) as never;
  return command;
}

function itemWords(items: unknown): Bytes[] {
  return listOf(items as Item[]).map((item) => itemBytes(item));
}

function workWords(items: unknown): Bytes[] {
  return itemWords(listOf(items as Item[]).map(workId));
}

function wordsAfterKey({ family, operation }: CommandSpec, [first, second, third]: unknown[]): Bytes[] {
  const optionWords = (given: unknown, own: string[]): string[] =>
    formatOptions(family as FamilyName, readFamilyOptions(family as FamilyName, given ?? {}, own));
  const creationWords = (given: unknown, own: string[]): string[] => {
    const words = optionWords(given, own);
    const create = readFlag('create', (given as { create?: unknown } | undefined)?.create ?? true);
    return [...(create ? [] : ['NOCREATE']), ...words, 'ITEMS'];
  };
  const token = (): Bytes => textBytes('a token', readToken(first));
  switch (operation) {
    case 'add':
    case 'check':
    case 'del':
      return [itemBytes(first)];
    case 'madd':
    case 'mcheck':
      return itemWords(first);
    case 'done':
      return workWords(first);
    case 'reserve':
    case 'alter':
      return optionWords(first, []);
    case 'insert':
      return creationWords(second, ['create']).concat(itemWords(first));
    case 'claim': {
      const words = creationWords(third, ['lease', 'create']);
      const lease = readLease((third as { lease?: unknown } | undefined)?.lease);
      return [token(), ...(lease ? ['LEASE', formatDuration(lease)] : []), ...words].concat(workWords(second));
    }
    case 'release':
      return [token()].concat(workWords(second));
    default:
      return [];
  }
}

function build(spec: CommandSpec, sender: Sender, [name, ...args]: unknown[]): KeyedCommand {
  const key = keyPrefixOf(sender) + textBytes('a key', name);
  const words = wordsAfterKey(spec, args);
  const request = encodeRequest([spec.name, key].concat(words));
  // The server would close the connection, and take the caller's other commands down with this one.
  if (words.length + 2 > FRAME_LIMITS.arguments || request.length > FRAME_LIMITS.requestBytes) {
    throw new RangeError(
      `a command may have ${FRAME_LIMITS.arguments} arguments and ${FRAME_LIMITS.requestBytes} bytes`,
    );
  }
  if (spec.operation === 'info') return new InfoCommand(spec, key, request);
  const repeatable = spec.flags.includes('readonly') || REPEATABLE_WRITES.includes(spec.operation);
  return withNumbers(new (repeatable ? KeyedCommand : GuardedCommand)(spec.name, key, request));
}

/** Adds `winAdd`, `hotTouch` and the rest to an ioredis instance and to its pipelines, and gives it back with their types. */
export function addCommands<Redis extends RedisLike & Pipelining>(redis: Redis): WithCommands<Redis> {
  if (!isRedisLike(redis))
    throw new TypeError(`addCommands needs a Redis or Cluster of ioredis, not ${describe(redis)}`);
  const target = redis as unknown as Record<string, unknown> & { addedBuiltinSet: Set<string> };
  for (const spec of FILTER_COMMANDS) {
    const name = spec.name.replace(/\.(.)/, (_match, letter: string) => letter.toUpperCase());
    // A pipeline copies the methods that are named in this set.
    target.addedBuiltinSet.add(name);
    target[name] = function (this: Sender, ...args: unknown[]): unknown {
      try {
        return this.sendCommand(build(spec, this, args));
      } catch (error) {
        if (this.isPipeline) throw error;
        return Promise.reject(error);
      }
    };
  }
  return redis as WithCommands<Redis>;
}
