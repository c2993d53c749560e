/** Reads a server's keys back, and finds the state of the model that they are in. */
import { ADMIN, type Client } from './client.js';
import { check, describe } from './commands.js';
import { Mismatch, UNKNOWN, type Value, type Words, type World } from './world.js';

/** For each type, the commands that show what a key holds. They must change nothing. */
const PROBES: Record<string, (key: string, items: number[]) => Words[]> = {
  string: (key) => [['get', key]],
  bloom: (key, items) => [['bf.mexists', key, ...items]],
  set: (key, items) => [
    ['smismember', key, ...items],
    ['scard', key],
  ],
  hot: (key, items) => [['hot.mget', key, ...items]],
};
for (const family of ['win', 'replay', 'dbf', 'sbf']) {
  PROBES[family] = (key, items) => [
    [`${family}.mcheck`, key, ...items],
    ...(/:\d$/.test(key) ? [[`${family}.info`, key]] : []),
  ];
}

export function probesOf(type: string, key: string, items: number[]) {
  return PROBES[type](key, items);
}

/** Every item that the value's model has a record of. */
export function itemsOf(value: Value, items = new Set([0])) {
  for (const field of Object.values(value.model ?? value))
    if (field instanceof Map || field instanceof Set) for (const item of field.keys()) items.add(item);
  return items;
}

/** Asks what tells the states from `floor` on apart. */
async function observe(client: Client, world: World, floor: number) {
  const versions = new Map(Array.from(world.keys, ([name, value]) => [name, [value]]));
  for (const { name, before } of world.history.slice(floor).flat()) {
    if (!versions.has(name)) versions.set(name, []);
    if (before) versions.get(name).push(before);
  }
  const [listed] = await client.send([['keys', '*']]);
  for (const name of listed) if (!versions.has(name)) versions.set(name, []);
  const commands = [...versions].flatMap(([name, values]) => {
    const items = new Set([0]);
    for (const value of values) itemsOf(value, items);
    const types = new Set(values.filter((value) => value !== UNKNOWN).map(({ type }) => type));
    const probes = [...types].flatMap((type) => probesOf(type, name, [...items]));
    return [['type', name], ['pexpiretime', name], ...probes];
  });
  const replies = await client.send(commands);
  const seen = new Map(Array.from(versions.keys(), (name) => [name, []]));
  for (const [at, words] of commands.entries()) seen.get(String(words[1])).push([words, replies[at]]);
  return seen;
}

function complaintOf(world: World, observations) {
  for (const [words, reply] of observations) {
    try {
      check(world, ADMIN, words, reply);
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error;
      return `${describe(words, reply)}: ${error.message}`;
    }
  }
  return null;
}

/**
 * The server must be in one of the states that the history went through from `floor` on. This takes the world back to
 * that state. If several states fit, the keys in which they differ become UNKNOWN.
 */
export async function audit(client: Client, world: World, floor = world.history.length) {
  const seen = await observe(client, world, floor);
  const complaints = new Map<string, string>();
  const judge = (names: Iterable<string>) => {
    for (const name of names) {
      const complaint = complaintOf(world, seen.get(name));
      if (complaint) complaints.set(name, complaint);
      else complaints.delete(name);
    }
  };
  judge(seen.keys());
  let fewest = [...complaints.values()];
  const undone = [];
  const fits = complaints.size === 0 ? [0] : [];
  while (world.history.length > floor) {
    undone.push(world.undo());
    judge(new Set(undone.at(-1).map(({ name }) => name)));
    if (complaints.size === 0) fits.push(undone.length);
    if (complaints.size < fewest.length) fewest = [...complaints.values()];
  }
  if (fits.length === 0) throw new Error(`the server is in no state that is allowed: ${fewest.slice(0, 3).join('; ')}`);
  for (const changes of undone.slice(fits[0]).reverse()) world.redo(changes);
  for (const { name } of undone.slice(fits[0], fits.at(-1)).flat()) world.set(name, UNKNOWN);
  world.commit();
}
