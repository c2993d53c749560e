/** The commands that take keys of any type or none. */
import { demand, isError, refused, same, UNKNOWN, within } from '../world.js';
import type { Call, CommandModel, CommandModels, Draw } from './model.js';

const NEVER = Number.POSITIVE_INFINITY;
const someKeys = (draw: Draw) => Array.from({ length: draw.random.below(3) }, draw.otherKey);

/** The least and the most of these keys that exist. */
function countOf({ world }: Call, names): [number, number] {
  const values = names.map((name) => world.get(name)).filter(Boolean);
  return [values.filter((value) => value !== UNKNOWN).length, values.length];
}

const del: CommandModel = {
  weight: 3,
  takesUnknown: true,
  draw: someKeys,
  check(call) {
    const names = [...new Set([call.key, ...call.args])] as string[];
    within(call.reply, countOf(call, names));
    for (const name of names) call.world.set(name, undefined);
  },
};

function expire(unit: number, isAbsolute: boolean): CommandModel {
  return {
    weight: 4,
    draw({ random, world, duration }) {
      const time = (isAbsolute ? world.now : 0) + (random.below(12) === 0 ? -5000 : duration());
      return [Math.ceil(time / unit), ...random.pick([[], [], [], [], ['nx'], ['xx'], ['gt'], ['lt']])];
    },
    check({ world, key, args: [time, condition], reply }) {
      const held = world.get(key)?.expiresAt;
      const wanted = (isAbsolute ? 0 : world.now) + Number(time) * unit;
      const conditions = { nx: held === NEVER, xx: held !== NEVER, gt: wanted > held, lt: wanted < held };
      const applies = held !== undefined && (conditions[condition] ?? true);
      if (applies && world.lacksMemory(reply)) return;
      same(reply, Number(applies));
      if (applies) world.set(key, { ...world.get(key), expiresAt: wanted });
    },
  };
}

function expiry(unit: number, isAbsolute: boolean): CommandModel {
  return {
    weight: 1,
    check({ world, key, reply }) {
      const held = world.get(key)?.expiresAt;
      const time = (held - (isAbsolute ? 0 : world.now)) / unit;
      if (Number.isFinite(held)) within(reply, [Math.floor(time), Math.ceil(time)]);
      else same(reply, held === NEVER ? -1 : -2);
    },
  };
}

const flush: CommandModel = {
  weight: 0.1,
  check({ world, reply }) {
    same(reply, 'OK');
    for (const name of world.names()) world.set(name, undefined);
  },
};

/** The names of string keys are not kept. */
function listed({ world, prefix }: Call, pattern, names: string[]) {
  const found = new Set(names);
  const isWanted = (name: string) => name.startsWith(prefix) && name.startsWith(pattern.slice(0, -1));
  const isListed = (name: string) => isWanted(name) && (world.get(name)?.type ?? 'string') !== 'string';
  for (const name of found) demand(isListed(name), `no ${name}`);
  for (const name of world.names()) if (isListed(name) && world.get(name) !== UNKNOWN) demand(found.has(name), name);
}

/** Whether a pattern was refused, as it must be if there is a string key. */
function isRefused({ world, reply }: Call, pattern) {
  const types = pattern === '*' ? [] : world.names().map((name) => world.get(name).type);
  if (types.includes('string')) refused(reply, 'UNSUPPORTED');
  else if (!types.includes('unknown')) demand(!isError(reply), 'a list');
  return isError(reply, 'UNSUPPORTED');
}

const pattern = ({ random }: Draw) => random.pick(['*', 'a:*', 'b:win:*']);

export const KEYS: CommandModels = {
  del,
  unlink: del,
  exists: {
    weight: 2,
    takesUnknown: true,
    draw: someKeys,
    check: (call) => within(call.reply, countOf(call, [call.key, ...call.args])),
  },
  type: {
    weight: 1,
    check: ({ world, key, reply }) => same(reply, (world.get(key)?.type ?? 'none').replace('bloom', 'win')),
  },
  expire: expire(1000, false),
  pexpire: expire(1, false),
  expireat: expire(1000, true),
  pexpireat: expire(1, true),
  ttl: expiry(1000, false),
  pttl: expiry(1, false),
  expiretime: expiry(1000, true),
  pexpiretime: expiry(1, true),
  persist: {
    weight: 2,
    check({ world, key, reply }) {
      same(reply, Number(Number.isFinite(world.get(key)?.expiresAt)));
      if (reply === 1) world.set(key, { ...world.get(key), expiresAt: NEVER });
    },
  },
  rename: {
    weight: 12,
    draw: (draw) => [draw.otherKey()],
    check({ world, key, args: [target], reply }) {
      const value = world.get(key);
      if (!value) return refused(reply, 'ERR no such key');
      if (world.lacksMemory(reply)) return;
      same(reply, 'OK');
      world.set(key, undefined);
      world.set(String(target), value);
    },
  },
  flushall: flush,
  flushdb: flush,
  keys: {
    weight: 1,
    draw: (draw) => [pattern(draw)],
    check: (call) => isRefused(call, call.key) || listed(call, call.key, call.reply),
  },
  scan: {
    weight: 1,
    draw: (draw) => [0, 'match', pattern(draw), 'count', 100_000],
    check: (call) =>
      isRefused(call, call.args[1]) || (call.reply[0] === '0' && listed(call, call.args[1], call.reply[1])),
  },
  // It also counts the string keys that have expired and have not been swept.
  dbsize: { weight: 1, check: (call) => within(call.reply, [countOf(call, call.world.names())[0], NEVER]) },
  'memory|usage': { weight: 1, check: ({ world, key, reply }) => same(reply > 0, world.get(key) !== undefined) },
  ping: { weight: 1, check: ({ reply }) => same(reply, 'PONG') },
  echo: { weight: 1, draw: () => ['\r\n\xff'], check: ({ key, reply }) => same(reply, key) },
};
