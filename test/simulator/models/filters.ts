/** The commands of the five families, by their operation. */
import { fieldsOf } from '../../support/raw-client.js';
import { demand, isError, refused, same, UNKNOWN, type Value, type Words, type World, within } from '../world.js';
import { FAMILIES } from './families.js';
import type { Call, CommandModel, CommandModels, Draw } from './model.js';

const FLAGS = ['exact', 'nocreate', 'renew', 'keep'];
const TOKENS = ['t1', 't2'];

function wordsOf(options): Words {
  return Object.entries<string | number>(options).flatMap(([name, value]) => (value === '' ? [name] : [name, value]));
}

/** Reads what `wordsOf` wrote, and the items after it. A duration becomes a number. */
function parse(args: Words) {
  const options: Record<string, string | number> = {};
  let at = 0;
  while (at < args.length && args[at] !== 'items') {
    const name = String(args[at++]);
    const value = FLAGS.includes(name) ? '' : args[at++];
    options[name] = /^\d+ms$/.test(String(value)) ? Number.parseInt(String(value), 10) : value;
  }
  return { options, items: args.slice(at + 1) };
}

/** Mostly the options that the filter has, as a program would send them. */
function drawOptions({ random, world, spec, key }: Draw) {
  const { period, periods, shapes } = FAMILIES[spec.family];
  const held = world.get(key);
  const isHeld = held?.type === spec.family && !held.isOpen && random.below(20) > 0;
  const options = isHeld ? held.options : { ...random.pick<object>(shapes), [period]: random.pick(periods) };
  return wordsOf({ ...options, [period]: `${options[period]}ms` });
}

/** The filter's model, at the present time. */
export function modelOf({ model, born }: Value, { now }: World) {
  model.advanceTo(now - born);
  return model;
}

function setPeriod(filter: Value, world: World, period) {
  const name = FAMILIES[filter.type].period;
  if (filter.options[name] !== period) modelOf(filter, world).setPeriod(period);
  filter.options[name] = period;
}

/** Checks the reply to a command on a missing key or on another type. Says whether the key is the family's. */
function isFound({ world, spec, key, reply }: Call, ifMissing: () => void) {
  const held = world.get(key);
  if (!held) ifMissing();
  else if (held.type === 'bloom' && spec.family === 'win')
    world.set(key, spec.flags.includes('write') ? UNKNOWN : held);
  else if (held.type !== spec.family) refused(reply, 'WRONGTYPE');
  return held?.type === spec.family;
}

/** Creates the filter or confirms its options. Gives it for editing, or nothing if the command was rightly refused. */
function reserve(call: Call, { nocreate, ...options }: Record<string, string | number>) {
  const { world, spec, key, reply } = call;
  const family = FAMILIES[spec.family];
  const isOpen = Object.keys(options).length === 0;
  if (!world.get(key)) {
    if (nocreate !== undefined) return void refused(reply, 'ERR');
    // The refusal of a lone item does not say whether its filter was made. The other defaults have false positives.
    if (isOpen && (world.lacksMemory(reply) ? spec.operation === 'add' : !family.defaults))
      return void world.set(key, UNKNOWN);
    if (world.lacksMemory(reply)) return undefined;
    const all = { ...family.defaults, ...options };
    return world.create(key, spec.family, { options: all, isOpen, born: world.now, model: family.model(all) });
  }
  if (!isFound(call, () => undefined)) return undefined;
  const held = world.get(key);
  const differs = Object.keys(options).some((name) => options[name] !== held.options[name]);
  if (held.isOpen && !isOpen) {
    if (isError(reply) && (differs || world.lacksMemory(reply))) return undefined;
    const filter = world.edit(key);
    setPeriod(filter, world, options[family.period]);
    return Object.assign(filter, { options: { ...filter.options, ...options }, isOpen: false });
  }
  // A period from before an ALTER is still accepted, and so is an option at its default.
  if (differs && isError(reply, 'ERR')) return undefined;
  const period = options[family.period] ?? held.options[family.period];
  demand(held.wasAltered || period === held.options[family.period], 'an error for the other period');
  return world.edit(key);
}

export function eachAnswer(items: Words, reply, check: (item, answer) => void) {
  demand(Array.isArray(reply) && reply.length === items.length, `${items.length} answers`);
  for (const [at, item] of items.entries()) {
    try {
      // The simulation allows this refusal only while the disk is in trouble.
      if (!isError(reply[at], 'MISCONF')) check(item, reply[at]);
    } catch (mismatch) {
      mismatch.message += ` for the item ${item}, at ${at}`;
      throw mismatch;
    }
  }
}

/** Says whether the answer is a right refusal of an item. `takesRoom` is whether it says that the item was taken in. */
function isRefused(filter: Value, world: World, answer, takesRoom: boolean) {
  if (filter.options.maxitems && (takesRoom || isError(answer, 'FULL'))) {
    const { items, claims } = filter.model.info();
    same(isError(answer, 'FULL'), items + claims >= filter.options.maxitems);
    return !takesRoom;
  }
  return world.lacksMemory(answer);
}

function repeated(filter: Value, item) {
  if (filter.options.onrepeat === 'extend' && !filter.model.holder(item)) filter.model.added(item, 1);
}

function add(call: Call, options, items: Words, answers) {
  const filter = reserve(call, options);
  if (!filter) return;
  const model = modelOf(filter, call.world);
  eachAnswer(items, answers, (item, answer) => {
    if (isRefused(filter, call.world, answer, answer === 1)) return;
    within(filter.type === 'hot' ? answer - 1 : 1 - answer, model.bounds(item));
    model.added(item, answer);
    if (answer === 0) repeated(filter, item);
  });
}

/** A command that takes items, and answers 0 for each if there is no filter. */
function onItems(call: Call, items: Words, answers, check: (model, item, answer, filter: Value) => void) {
  const { world, spec, key } = call;
  if (!isFound(call, () => eachAnswer(items, answers, (_item, answer) => same(answer, 0)))) return;
  const filter = spec.flags.includes('write') ? world.edit(key) : world.get(key);
  const model = modelOf(filter, world);
  eachAnswer(items, answers, (item, answer) => check(model, item, answer, filter));
}

const checkItem = (model, item, answer) => within(answer, model.bounds(item));

/** A command that needs the filter, and replies OK. */
function onFilter(weight: number, change: (filter: Value, call: Call) => void, draw?): CommandModel {
  const check = (call: Call) => {
    const { world, key, reply } = call;
    if (!isFound(call, () => refused(reply, 'ERR')) || world.lacksMemory(reply)) return;
    same(reply, 'OK');
    change(world.edit(key), call);
  };
  return { weight, draw, check };
}

const control = (action: string) => onFilter(1, (filter, { world }) => modelOf(filter, world).control(action));

function claim(call: Call) {
  const { world, key, args, reply } = call;
  const [token] = args;
  const { options, items } = parse(args.slice(1));
  const { renew, keep, lease, ...creation } = options;
  const renews = renew !== undefined;
  if (renews && !world.get(key)) return eachAnswer(items, reply, (_item, answer) => same(answer, 'free'));
  const filter = reserve(call, creation);
  if (!filter) return;
  const model = modelOf(filter, world);
  const granted = new Set();
  eachAnswer(items, reply, (item, answer) => {
    const holder = model.holder(item);
    if (isRefused(filter, world, answer, answer === 'claimed' && !holder)) return;
    if (holder) same(answer, holder === token && !granted.has(item) ? 'claimed' : 'busy');
    else if (answer !== 'done') same(answer, renews ? 'free' : 'claimed');
    if (!holder) within(Number(answer === 'done'), model.bounds(item));
    if (answer === 'done') repeated(filter, item);
    if (answer !== 'claimed') return;
    granted.add(item);
    model.claim(item, token, keep === undefined ? lease : filter.options[FAMILIES[filter.type].period]);
  });
}

const oneItem = (draw: Draw) => [draw.item()];
const someItems = (draw: Draw) => draw.items();

export const OPERATIONS: CommandModels = {
  reserve: {
    weight: 2,
    draw: drawOptions,
    check: (call) => reserve(call, parse(call.args).options) && same(call.reply, 'OK'),
  },
  add: { weight: 6, draw: oneItem, check: (call) => add(call, {}, call.args, [call.reply]) },
  madd: { weight: 3, draw: someItems, check: (call) => add(call, {}, call.args, call.reply) },
  insert: {
    weight: 12,
    draw: (draw) => [...(draw.random.below(12) ? [] : ['nocreate']), ...drawOptions(draw), 'items', ...draw.items()],
    check(call) {
      const { options, items } = parse(call.args);
      add(call, options, items, call.reply);
    },
  },
  check: { weight: 2, draw: oneItem, check: (call) => onItems(call, call.args, [call.reply], checkItem) },
  mcheck: { weight: 2, draw: someItems, check: (call) => onItems(call, call.args, call.reply, checkItem) },
  del: {
    weight: 3,
    draw: oneItem,
    check: (call) =>
      onItems(call, call.args, [call.reply], (model, item, answer) => {
        checkItem(model, item, answer);
        model.remove(item);
      }),
  },
  claim: {
    weight: 10,
    draw(draw) {
      const lease = ['lease', `${draw.duration()}ms`];
      const mode = draw.random.pick([lease, lease, lease, ['renew', ...lease], ['keep']]);
      return [draw.random.pick(TOKENS), ...mode, ...drawOptions(draw), 'items', ...draw.items()];
    },
    check: claim,
  },
  done: {
    weight: 5,
    draw: someItems,
    check: (call) =>
      onItems(call, call.args, call.reply, (model, item, answer, filter) => {
        if (model.holder(item)) same(answer, 1);
        else if (isRefused(filter, call.world, answer, answer === 1)) return;
        else checkItem(model, item, 1 - answer);
        model.added(item, answer);
      }),
  },
  release: {
    weight: 3,
    draw: (draw) => [draw.random.pick(TOKENS), ...draw.items()],
    check: (call) =>
      onItems(call, call.args.slice(1), call.reply, (model, item, answer) => {
        same(answer, Number(model.holder(item) === call.args[0]));
        if (answer === 1) model.remove(item);
      }),
  },
  info: {
    weight: 1,
    check(call) {
      const { world, spec, key, reply } = call;
      if (!isFound(call, () => refused(reply, 'ERR'))) return;
      const filter = world.get(key);
      const { period } = FAMILIES[spec.family];
      const fields = Array.isArray(reply) ? fieldsOf(reply) : reply;
      const known = { ...modelOf(filter, world).info(), [`${period}_ms`]: filter.options[period] };
      for (const name in known) demand(fields[name] === known[name], `${name} ${known[name]}, not ${fields[name]}`);
    },
  },
  alter: onFilter(
    5,
    (filter, { world, args }) => {
      setPeriod(filter, world, parse(args).options[args[0]]);
      Object.assign(filter, { wasAltered: true, isOpen: false });
    },
    ({ random, spec }: Draw) => [FAMILIES[spec.family].period, `${random.pick(FAMILIES[spec.family].periods)}ms`],
  ),
  clear: onFilter(1, (filter, { world }) => {
    const wasStopped = filter.model.running === false;
    Object.assign(filter, { born: world.now, model: FAMILIES[filter.type].model(filter.options) });
    if (wasStopped) filter.model.control('stop');
  }),
  stopdecay: control('stop'),
  startdecay: control('start'),
  decay: control('step'),
};
