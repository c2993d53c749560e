/** Redis's sets. */
import { refused, same } from '../world.js';
import { eachAnswer } from './filters.js';
import type { Call, CommandModel, CommandModels, Draw } from './model.js';

/** `check` is given a copy of the members. What a write leaves in that is what the key holds afterwards. */
function onSet(weight: number, draw: CommandModel['draw'], check: (members: Set<unknown>, call: Call) => void) {
  return {
    weight,
    kind: 'set',
    draw,
    check(call: Call) {
      const { world, spec, key, reply } = call;
      const held = world.get(key);
      if (held && held.type !== 'set') return refused(reply, 'WRONGTYPE');
      if (spec.flags.includes('denyoom') && world.lacksMemory(reply)) return;
      const items = new Set(held?.items);
      check(items, call);
      if (!spec.flags.includes('write')) return;
      if (items.size === 0) world.set(key, undefined);
      else if (held) world.edit(key).items = items;
      else world.create(key, 'set', { items });
    },
  };
}

const some = (draw: Draw) => draw.items();

export const SETS: CommandModels = {
  sadd: onSet(10, some, (members, { args, reply }) =>
    same(reply, args.filter((member) => !members.has(member) && members.add(member)).length),
  ),
  srem: onSet(5, some, (members, { args, reply }) =>
    same(reply, args.filter((member) => members.delete(member)).length),
  ),
  sismember: onSet(
    1,
    (draw) => [draw.item()],
    (members, { args, reply }) => same(reply, Number(members.has(args[0]))),
  ),
  smismember: onSet(1, some, (members, { args, reply }) =>
    eachAnswer(args, reply, (member, answer) => same(answer, Number(members.has(member)))),
  ),
  scard: onSet(1, undefined, (members, { reply }) => same(reply, members.size)),
};
