/** The filter commands that carry no items. */
import type { FilterOperation } from '../../../protocol/command-spec.js';
import { CommandError } from '../../../protocol/errors.js';
import { COMMON_FIELDS } from '../../../protocol/families/descriptor.js';
import { FAMILIES, type FamilyName } from '../../../protocol/families.js';
import { FILTER_COMMANDS } from '../../../protocol/filter-commands.js';
import { parseOptions } from '../../../protocol/options.js';
import { double, map, OK, type Reply } from '../../../protocol/reply.js';
import type { DecayControl } from '../../filters/core/filter.js';
import { viewOfKey } from '../../filters/core/siphash.js';
import { type Store, WAIT } from '../../keyspace/backend.js';
import type { Keyspace } from '../../keyspace/keyspace.js';
import { alteredPlan } from '../../plans.js';
import { type Call, type Handlers, type Pause, type Services, WAIT_A_MOMENT } from '../context.js';
import { existing, reserve, stillBeingRead, sweepInSlices } from '../filter-lookup.js';

type FamilyHandler = (call: Call, family: FamilyName) => Reply | Generator<Pause, Reply>;

const MAX_ALTER_WAIT_MS = 5000;

/** The command has paused since it was routed, and its store may have changed hands or stopped taking writes. */
function requireStillWritable({ backend, clock }: Services, store: Store, keyspace: Keyspace, key: string): void {
  clock.read();
  const route = backend.growthRefusal ?? backend.route(viewOfKey(key), 0, key.length, true);
  if ((route !== store && !(route === WAIT && store.writable)) || store.keyspace !== keyspace)
    throw new CommandError('the key cannot be written at this moment; nothing was applied', 'TRYAGAIN');
}

function control(action: DecayControl): FamilyHandler {
  return ({ stores: [store], args }, family) => {
    store.keyspace.control(existing(store, family, args[0]), action, store.time.now);
    return OK;
  };
}

const BY_OPERATION: Partial<Record<FilterOperation, FamilyHandler>> = {
  reserve({ stores: [store], args }, family) {
    reserve(store, family, args[0], parseOptions(family, args.slice(1)));
    return OK;
  },
  *info({ stores: [store], args }, family) {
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
  *alter(call, family) {
    const [store] = call.stores;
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
  clear({ stores: [store], args }, family) {
    const entry = existing(store, family, args[0]);
    const startsSmall = !store.keyspace.hasRoomToClear(entry);
    store.keyspace.clear(entry, store.time.now, startsSmall);
    return OK;
  },
  stopdecay: control('stop'),
  startdecay: control('start'),
  decay: control('step'),
};

export const FILTER_HANDLERS: Handlers = {};
for (const { name, family, operation } of FILTER_COMMANDS) {
  const handler = operation && BY_OPERATION[operation];
  if (family && handler) FILTER_HANDLERS[name] = (call) => handler(call, family);
}
