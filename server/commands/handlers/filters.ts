import { CommandError } from '../../../protocol/errors.js';
import { COMMON_FIELDS } from '../../../protocol/families/descriptor.js';
import { FAMILIES } from '../../../protocol/families.js';
import { parseOptions } from '../../../protocol/options.js';
import { double, map, OK } from '../../../protocol/reply.js';
import type { DecayControl } from '../../filters/core/filter.js';
import { type Store, WAIT } from '../../keyspace/backend.js';
import { Key } from '../../keyspace/key.js';
import type { Keyspace } from '../../keyspace/keyspace.js';
import { alteredPlan } from '../../plans.js';
import type { Handler } from '../context.js';
import { type Handlers, type Services, WAIT_A_MOMENT } from '../context.js';
import { existing, reserve, stillBeingRead, sweepInSlices } from '../filter-lookup.js';

const MAX_ALTER_WAIT_MS = 5000;

/** The command has paused since it was routed, and its store may have changed hands or stopped taking writes. */
function requireStillWritable({ backend, clock }: Services, store: Store, keyspace: Keyspace, key: string): void {
  clock.read();
  const route = backend.growthRefusal ?? backend.route(Key.of(key), true, keyspace.database);
  if ((route !== store && !(route === WAIT && store.writable)) || store.keyspace !== keyspace)
    throw new CommandError('the key cannot be written at this moment; nothing was applied', 'TRYAGAIN');
}

function control(action: DecayControl): Handler {
  return ({ store, args, family }) => {
    store.keyspace.control(existing(store, family, args[0]), action, store.time.now);
    return OK;
  };
}

/** By operation. */
export const FILTER_HANDLERS: Handlers = {
  reserve({ store, args, family }) {
    reserve(store, family, args[0], parseOptions(family, args.slice(1)));
    return OK;
  },
  *info({ store, args, family }) {
    yield* sweepInSlices(store, args[0]);
    const fields = Object.entries(existing(store, family, args[0]).filter.describe());
    const specs: Record<string, { kind: string }> = {
      ...COMMON_FIELDS,
      ...FAMILIES[family].fields,
      ...FAMILIES[family].options,
    };
    const isRate = (name: string): boolean => specs[name]?.kind === 'rate';
    return map(Object.fromEntries(fields.map(([name, value]) => [name, isRate(name) ? double(Number(value)) : value])));
  },
  *alter(call) {
    const { store, family } = call;
    const [key, ...words] = call.args;
    const changes = parseOptions(family, words);
    alteredPlan(existing(store, family, key).plan, changes);
    // This finishes what an earlier ALTER left to do, which would otherwise be done in one step.
    yield* sweepInSlices(store, key);
    const deadline = performance.now() + MAX_ALTER_WAIT_MS;
    for (const { keyspace } = store; ; yield WAIT_A_MOMENT) {
      requireStillWritable(call.services, store, keyspace, key);
      const entry = existing(store, family, key);
      const plan = alteredPlan(entry.plan, changes);
      if (plan === entry.plan) return OK;
      if (!entry.filter.retained) {
        store.keyspace.alter(entry, plan, store.time.now);
        return OK;
      }
      if (performance.now() > deadline) throw stillBeingRead();
    }
  },
  clear({ store, args, family }) {
    const entry = existing(store, family, args[0]);
    const startsSmall = !store.keyspace.hasRoomToClear(entry);
    store.keyspace.clear(entry, store.time.now, startsSmall);
    return OK;
  },
  stopdecay: control('stop'),
  startdecay: control('start'),
  decay: control('step'),
};
