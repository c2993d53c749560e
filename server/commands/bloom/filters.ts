/** The BF commands that carry no items. */
import { CommandError } from '../../../protocol/errors.js';
import { OK, type Reply, status } from '../../../protocol/reply.js';
import type { Entry } from '../../keyspace/entry.js';
import { arityError, keyword } from '../arguments.js';
import type { Handler, Handlers } from '../context.js';
import { cardinalityOf, createBloom, lookUpBloom } from './lookup.js';
import { MODULE_LIST } from './module.js';
import { DEFAULT_OPTIONS, parseCapacity, parseErrorRate, parseOptions } from './options.js';

/** A filter here grows as one. Programs compare its items with its capacity, so that grows in RedisBloom's steps. */
function growthOf(first: number, expansion: number, items: number): { filters: number; capacity: number } {
  if (expansion <= 1) {
    const filters = expansion === 0 ? 1 : Math.max(1, Math.ceil(items / first));
    return { filters, capacity: first * filters };
  }
  const growth = { filters: 1, capacity: first };
  while (growth.capacity < items) growth.capacity += first * expansion ** growth.filters++;
  return { ...growth, capacity: Math.min(growth.capacity, Number.MAX_SAFE_INTEGER) };
}

/** Gives each field's long name and value, by its short name. */
function describe(entry: Entry): Map<string, [string, Reply]> {
  const { bloom, options } = entry.plan;
  const first = bloom?.capacity ?? Number(options.capacity ?? options.maxitems ?? DEFAULT_OPTIONS.capacity);
  const expansion = bloom?.expansion ?? DEFAULT_OPTIONS.expansion;
  const items = cardinalityOf(entry);
  const { filters, capacity } = growthOf(first, expansion, items);
  return new Map([
    ['capacity', ['Capacity', capacity]],
    ['size', ['Size', entry.bytes]],
    ['filters', ['Number of filters', filters]],
    ['items', ['Number of items inserted', items]],
    ['expansion', ['Expansion rate', expansion === 0 ? null : expansion]],
  ]);
}

function asMap(fields: Iterable<[string, Reply]>): Reply {
  return { kind: 'map', entries: Array.from(fields, ([name, value]) => [status(name), value]) };
}

const refuseBitLayout: Handler = () => {
  throw new CommandError(
    "this command deals in RedisBloom's own bit layout, which ebbd does not have; to copy filters, use ebbd backup and ebbd restore",
  );
};

export const BLOOM_HANDLERS: Handlers = {
  'bf.reserve'(call) {
    const [key, error, capacity, ...words] = call.args;
    const given = { error: parseErrorRate(error), capacity: parseCapacity(capacity) };
    const options = { ...parseOptions('RESERVE', words), ...given };
    if (lookUpBloom(call.store, call.key) !== null) throw new CommandError('item exists');
    createBloom(call.services, call.store, Buffer.from(key, 'latin1'), options);
    return OK;
  },

  'bf.card'(call) {
    const entry = lookUpBloom(call.store, call.key);
    return entry === null ? 0 : cardinalityOf(entry);
  },

  'bf.info'(call) {
    const { args, session } = call;
    if (args.length > 2) throw arityError('bf.info');
    const entry = lookUpBloom(call.store, call.key);
    if (entry === null) throw new CommandError('not found');
    const fields = describe(entry);
    if (args.length === 1) return asMap(fields.values());
    const field = fields.get(keyword(args[1]));
    if (!field) throw new CommandError(`BF.INFO takes one of ${[...fields.keys()].join(', ').toUpperCase()}`);
    return session.replies.protocol === 3 ? asMap([field]) : [field[1]];
  },

  'bf.scandump': refuseBitLayout,
  'bf.loadchunk': refuseBitLayout,
  'bf.debug': refuseBitLayout,
  'module|list': () => MODULE_LIST,
};
