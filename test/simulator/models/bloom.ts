/** RedisBloom's commands. */
import { refused, same, UNKNOWN, type Words, within } from '../world.js';
import { eachAnswer } from './filters.js';
import type { Call, CommandModels } from './model.js';

/** The second is below WIN's lowest, so the filter keeps several digests of each item. */
const RATES = [1e-9, 1e-12];

/** Checks the reply for a key of another type. BF commands work on WIN and REPLAY too, which the model does not follow. */
function isForeign({ world, spec, key, reply }: Call) {
  const type = world.get(key)?.type ?? 'bloom';
  if (type === 'bloom') return false;
  if (type !== 'win' && type !== 'replay') {
    if (reply.error) refused(reply, 'WRONGTYPE');
    else for (const answer of [reply].flat()) within(answer, [0, 0]);
  } else if (spec.flags.includes('write')) world.set(key, UNKNOWN);
  return true;
}

function boundsOf(filter, item): [number, number] {
  const isHeld = Number(filter?.items.has(item) === true);
  return [isHeld, filter?.isExact === false ? 1 : isHeld];
}

function add(call: Call, items: Words, answers, isExact = false) {
  const { world, key, reply } = call;
  if (isForeign(call)) return;
  if (world.lacksMemory(reply)) return world.set(key, world.get(key) ?? UNKNOWN);
  const filter = world.get(key) ? world.edit(key) : world.create(key, 'bloom', { items: new Set(), isExact });
  eachAnswer(items, answers, (item, answer) => {
    if (world.lacksMemory(answer)) return;
    within(1 - answer, boundsOf(filter, item));
    if (answer) filter.items.add(item);
  });
}

function exists(call: Call, answers) {
  const filter = call.world.get(call.key);
  if (!isForeign(call)) eachAnswer(call.args, answers, (item, answer) => within(answer, boundsOf(filter, item)));
}

const kind = 'bloom';

export const BLOOM: CommandModels = {
  'bf.reserve': {
    weight: 2,
    kind,
    draw: ({ random }) => [random.pick(RATES), random.pick([10, 1000])],
    check({ world, key, reply }) {
      if (world.get(key)) return refused(reply, '');
      if (world.lacksMemory(reply)) return;
      same(reply, 'OK');
      world.create(key, 'bloom', { items: new Set(), isExact: true });
    },
  },
  'bf.add': { weight: 4, kind, draw: (draw) => [draw.item()], check: (call) => add(call, call.args, [call.reply]) },
  'bf.madd': { weight: 2, kind, draw: (draw) => draw.items(), check: (call) => add(call, call.args, call.reply) },
  'bf.insert': {
    weight: 4,
    kind,
    draw: (draw) => ['error', draw.random.pick(RATES), 'items', ...draw.items()],
    check: (call) => add(call, call.args.slice(3), call.reply, true),
  },
  'bf.exists': { weight: 1, kind, draw: (draw) => [draw.item()], check: (call) => exists(call, [call.reply]) },
  'bf.mexists': { weight: 1, kind, draw: (draw) => draw.items(), check: (call) => exists(call, call.reply) },
  'bf.card': {
    weight: 1,
    kind,
    check: (call) => isForeign(call) || same(call.reply, call.world.get(call.key)?.items.size ?? 0),
  },
};
