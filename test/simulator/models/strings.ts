/** The commands on string keys. A key's `text` is its value. */
import { refused, same, type Words } from '../world.js';
import type { Call, CommandModel, CommandModels, Draw } from './model.js';

const NEVER = Number.POSITIVE_INFINITY;
/** Some of each form in which the server keeps a value. */
const VALUES = ['1', '', '-40', '999', 'locked', 'locked', 'done\r\n\xff', 'v'.repeat(200)];

const value = ({ random }: Draw) => (random.below(100) === 0 ? 'w'.repeat(17_000) : random.pick(VALUES));
const textOf = ({ world }: Call, name) => world.get(name)?.text ?? null;
const isOtherType = ({ world, key }: Call) => (world.get(key)?.type ?? 'string') !== 'string';
const after = (words: Words, option: string) => (words.includes(option) ? words[words.indexOf(option) + 1] : undefined);

function store({ world, key, reply }: Call, expected, text, expiresAt = NEVER) {
  if (world.lacksMemory(reply)) return;
  same(reply, expected);
  world.create(key, 'string', { text, expiresAt });
}

/** A command that takes only a string key, or a free name. */
function reading(
  weight: number,
  draw: CommandModel['draw'],
  check: (call: Call, text: string | null) => void,
): CommandModel {
  return {
    weight,
    draw,
    kind: 'string',
    check: (call) => (isOtherType(call) ? refused(call.reply, 'WRONGTYPE') : check(call, textOf(call, call.key))),
  };
}

function deleteIf({ world, key, reply }: Call, holds: boolean) {
  same(reply, Number(holds));
  if (holds) world.set(key, undefined);
}

const increment = (sign: number) => (call: Call, text: string | null) => {
  if (text !== null && !/^-?\d+$/.test(text)) return refused(call.reply, 'ERR value is not an integer');
  const sum = Number(text) + sign * Number(call.args[0] ?? 1);
  store(call, sum, String(sum), call.world.get(call.key)?.expiresAt);
};

function setWithLifetime(unit: number): CommandModel {
  return {
    weight: 2,
    kind: 'string',
    draw: (draw) => [Math.ceil(draw.duration() / unit), value(draw)],
    check: (call) => store(call, 'OK', call.args[1], call.world.now + Number(call.args[0]) * unit),
  };
}

export const STRINGS: CommandModels = {
  set: {
    weight: 14,
    kind: 'string',
    draw: (draw) => [
      value(draw),
      ...draw.random.pick([[], ['nx'], ['nx'], ['nx'], ['xx'], ['ifeq', value(draw)]]),
      ...draw.random.pick([[], [], [], ['get']]),
      ...draw.random.pick([[], ['px', draw.duration()], ['px', draw.duration()], ['keepttl']]),
    ],
    check(call) {
      const { world, key, args, reply } = call;
      const [held, text, expected] = [world.get(key), textOf(call, key), after(args, 'ifeq')];
      const gets = args.includes('get');
      if (isOtherType(call) && (gets || expected !== undefined)) return refused(reply, 'WRONGTYPE');
      if (args.includes(held ? 'nx' : 'xx') || (expected !== undefined && expected !== text))
        return same(reply, gets ? text : null);
      const expiresAt = args.includes('keepttl') ? held?.expiresAt : world.now + Number(after(args, 'px') ?? NEVER);
      store(call, gets ? text : 'OK', args[0], expiresAt);
    },
  },
  setnx: {
    weight: 3,
    kind: 'string',
    draw: (draw) => [value(draw)],
    check: (call) => (call.world.get(call.key) ? same(call.reply, 0) : store(call, 1, call.args[0])),
  },
  setex: setWithLifetime(1000),
  psetex: setWithLifetime(1),
  mset: {
    weight: 3,
    kind: 'string',
    draw: (draw) => [
      value(draw),
      ...Array.from({ length: draw.random.below(4) }, () => [draw.otherKey(), value(draw)]).flat(),
    ],
    check(call) {
      const words = [call.key, ...call.args];
      for (let at = 0; at < words.length; at += 2) store({ ...call, key: String(words[at]) }, 'OK', words[at + 1]);
    },
  },
  get: reading(6, undefined, ({ reply }, text) => same(reply, text)),
  mget: {
    weight: 2,
    kind: 'string',
    draw: (draw) => Array.from({ length: draw.random.below(4) }, draw.otherKey),
    check: (call) =>
      same(
        call.reply,
        [call.key, ...call.args].map((name) => textOf(call, name)),
      ),
  },
  getdel: reading(1, undefined, ({ world, key, reply }, text) => {
    same(reply, text);
    world.set(key, undefined);
  }),
  getex: reading(
    2,
    ({ random, duration }) => random.pick([[], ['persist'], ['px', duration()]]),
    ({ world, key, args, reply }, text) => {
      same(reply, text);
      if (text !== null && args.length > 0) world.edit(key).expiresAt = world.now + Number(args[1] ?? NEVER);
    },
  ),
  incr: reading(1, undefined, increment(1)),
  incrby: reading(1, ({ random }) => [random.below(4000) - 1000], increment(1)),
  decr: reading(1, undefined, increment(-1)),
  decrby: reading(1, ({ random }) => [random.below(4000) - 1000], increment(-1)),
  delifeq: reading(
    1,
    (draw) => [value(draw)],
    (call, text) => deleteIf(call, text === call.args[0]),
  ),
  delex: {
    weight: 2,
    kind: 'string',
    draw: (draw) => draw.random.pick([[], ['ifeq', value(draw)], ['ifne', value(draw)]]),
    check(call) {
      const [condition, given] = call.args;
      if (condition && isOtherType(call)) return refused(call.reply, 'ERR Key should be of string type');
      const holds = !condition || (textOf(call, call.key) === given) === (condition === 'ifeq');
      deleteIf(call, holds && call.world.get(call.key) !== undefined);
    },
  },
};
