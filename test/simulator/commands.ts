/** Joins the command table to the models. A new command needs a model in `models/`, or its name in a list here. */
import { type CommandSpec, isKeyPosition } from '../../protocol/command-spec.js';
import { ALL_COMMANDS } from '../../protocol/commands.js';
import type { User } from './client.js';
import { BLOOM } from './models/bloom.js';
import { OPERATIONS } from './models/filters.js';
import { KEYS } from './models/keys.js';
import type { CommandModel } from './models/model.js';
import { SETS } from './models/sets.js';
import { STRINGS } from './models/strings.js';
import { isError, Mismatch, refused, UNKNOWN, type Words, type World } from './world.js';

const namesIn = (text: string) => text.trim().split(/\s+/);

/** The simulation sends these itself. */
const STEPS = namesIn('multi exec discard hello info save bgsave backup.read backup.load backup.mark');

/** These neither read nor change a key's contents. A command's name stands for its subcommands too. */
const EXCLUDED = namesIn(`
  quit reset auth select client module time lastsave shutdown command config acl latency slowlog memory
  cluster readonly readwrite asking bf.info bf.scandump bf.loadchunk bf.debug`);

const BY_NAME = { ...KEYS, ...STRINGS, ...BLOOM, ...SETS };

export interface Modelled {
  readonly spec: CommandSpec;
  readonly model: CommandModel;
}

export const MODELLED = new Map<string, Modelled>();
for (const spec of ALL_COMMANDS) {
  const model = BY_NAME[spec.name] ?? OPERATIONS[spec.operation];
  if (model) MODELLED.set(spec.name, { spec, model });
}

export const UNACCOUNTED = ALL_COMMANDS.map(({ name }) => name).filter(
  (name) => !MODELLED.has(name) && ![...STEPS, ...EXCLUDED].includes(name.split('|')[0]),
);

export function modelled(words: Words) {
  return MODELLED.get(String(words[0])) ?? MODELLED.get(`${words[0]}|${words[1]}`);
}

function keysOf(words: Words) {
  const { spec } = modelled(words);
  return words.filter((_word, at) => isKeyPosition(spec, at)) as string[];
}

export function isAllowed(user: User, words: Words) {
  return user.mayRun(modelled(words).spec) && keysOf(words).every((key) => key.startsWith(user.prefix));
}

/** Checks one reply against the world, and makes the command's change there. */
export function check(world: World, user: User, words: Words, reply) {
  const { spec, model } = modelled(words);
  const keys = keysOf(words);
  if (!isAllowed(user, words)) return refused(reply, 'NOPERM');
  if (isError(reply, 'ERR internal')) throw new Mismatch('expected no internal error');
  if (!model.takesUnknown && keys.some((key) => world.get(key) === UNKNOWN)) {
    if (spec.flags.includes('write')) for (const key of keys) world.set(key, UNKNOWN);
    return;
  }
  const [key, ...args] = words.slice(spec.name.includes('|') ? 2 : 1);
  model.check({ world, spec, prefix: user.prefix, key: key as string, args, reply });
}

export function describe(words: Words, reply) {
  return `${words.join(' ').slice(0, 120)} -> ${JSON.stringify(reply)?.slice(0, 200)}`;
}
