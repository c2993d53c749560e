/** The ACL categories of each command. For a command that Redis has too, they are Redis's. */
import type { CommandSpec, FilterOperation } from './command-spec.js';

/** Every category that Redis 7 knows, and RedisBloom's. A rule may name one that holds none of our commands. */
export const CATEGORIES: readonly string[] = [
  ...['keyspace', 'read', 'write', 'admin', 'fast', 'slow', 'dangerous', 'connection', 'transaction', 'string'],
  ...['set', 'sortedset', 'list', 'hash', 'bitmap', 'hyperloglog', 'geo', 'stream', 'pubsub', 'blocking', 'scripting'],
  'bloom',
];

const BY_GROUP: Record<string, string> = {
  generic: 'keyspace',
  connection: 'connection',
  transactions: 'transaction',
  string: 'string',
  set: 'set',
  bf: 'bloom',
};
const BY_FLAG: Record<string, string[]> = { write: ['write'], readonly: ['read'], admin: ['admin', 'dangerous'] };

/** By the name of the command, or of its parent. */
const BY_NAME: Record<string, string[]> = {
  keys: ['dangerous'],
  dbsize: ['keyspace'],
  flushdb: ['keyspace', 'dangerous'],
  flushall: ['keyspace', 'dangerous'],
  info: ['dangerous'],
  'backup.read': ['dangerous'],
  'backup.load': ['dangerous'],
  'backup.mark': ['dangerous'],
  lastsave: ['admin', 'dangerous'],
  command: ['connection'],
  readonly: ['connection'],
  readwrite: ['connection'],
  asking: ['connection'],
};

/** These make a filter forget sooner or later than its options promise. */
const DANGEROUS_OPERATIONS: readonly (FilterOperation | null)[] = [
  'alter',
  'clear',
  'stopdecay',
  'startdecay',
  'decay',
];

export function categoriesOf({ name, group, flags, operation }: CommandSpec): string[] {
  const found = [
    BY_GROUP[group] ?? [],
    flags.flatMap((flag) => BY_FLAG[flag] ?? []),
    BY_NAME[name.split('|')[0]] ?? [],
    DANGEROUS_OPERATIONS.includes(operation) ? 'dangerous' : [],
    flags.includes('fast') ? 'fast' : 'slow',
  ].flat();
  return CATEGORIES.filter((category) => found.includes(category));
}
