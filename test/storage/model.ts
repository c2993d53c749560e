/** Turns of work, and what they should do, by a model that shares no code with the server. */
import { viewOf } from '../../server/filters/core/siphash.js';
import type { Keyspace } from '../../server/keyspace/keyspace.js';
import { planOf } from '../support/filter-harness.js';
import type { Random } from '../support/random.js';

/** Exact filters that forget nothing in a day. The first has enough shards that a snapshot takes two chunks. */
const PLANS = {
  wide: planOf('replay TTL 24h SHARDS 130'),
  sets: planOf('dbf DURATION 24h EXACT'),
  window: planOf('win WINDOW 24h ERROR 1e-9'),
};
const KEYS = Object.keys(PLANS);
const ITEMS = 120;
const FAR_FUTURE = 2 ** 50;

type Change = { kind: 'add' | 'remove' | 'clear' | 'drop' | 'expire' | 'flush'; key: string; item: number };
/** Changes made in one go, as a transaction's are. */
export type Turn = Change[];
export type Model = Record<string, { items: number[]; inserted: number; duplicates: number; expiresAt: number }>;

export function randomTurn(random: Random): Turn {
  const kinds = [...Array(12).fill('add'), 'remove', 'remove', 'expire', 'expire', 'clear', 'drop', 'flush'];
  const runs = Array.from({ length: 1 + random.below(3) }, (_, run) => {
    const kind = run === 0 ? 'add' : random.pick(kinds);
    const key = kind === 'remove' ? random.pick(['wide', 'window']) : random.pick(KEYS);
    const length = kind === 'add' || kind === 'remove' ? random.pick([1, 5, 70]) : 1;
    return Array.from({ length }, () => ({ kind, key, item: random.below(ITEMS) }));
  });
  return runs.reverse().flat();
}

/** Gives the model after a turn, and the answers to its adds. */
export function predict(before: Model, turn: Turn) {
  let model = structuredClone(before);
  const answers = [];
  for (const { kind, key, item } of turn) {
    model[key] ??= { items: [], inserted: 0, duplicates: 0, expiresAt: Number.POSITIVE_INFINITY };
    const filter = model[key];
    if (kind === 'flush') model = {};
    else if (kind === 'drop') delete model[key];
    else if (kind === 'clear') Object.assign(filter, { items: [], inserted: 0, duplicates: 0 });
    else if (kind === 'expire') filter.expiresAt = FAR_FUTURE + item;
    else if (kind === 'remove') filter.items = filter.items.filter((held) => held !== item);
    else {
      const isNew = !filter.items.includes(item);
      if (isNew) filter.items = [...filter.items, item].sort((a, b) => a - b);
      filter[isNew ? 'inserted' : 'duplicates']++;
      answers.push(Number(isNew));
    }
  }
  return { model, answers };
}

const scratch = viewOf(Buffer.alloc(4));

/** The result is overwritten by the next call. */
export function digestOf({ filter: { hasher } }, item: number) {
  scratch.setInt32(0, item);
  hasher.hash(scratch, 0, 4);
  return hasher;
}

/** Gives the answers to its adds. */
export function perform(keyspace: Keyspace, turn: Turn, now: number) {
  const answers = [];
  for (const { kind, key, item } of turn) {
    const entry = keyspace.find(key, now) ?? keyspace.create(key, PLANS[key], now);
    const { lo, hi } = digestOf(entry, item);
    if (kind === 'flush') keyspace.dropAll(now);
    else if (kind === 'drop') keyspace.drop(entry, now);
    else if (kind === 'clear') keyspace.clear(entry, now);
    else if (kind === 'expire') keyspace.setExpiry(entry, FAR_FUTURE + item, now);
    else if (kind === 'remove') keyspace.erase(entry, lo, hi, now);
    else answers.push(keyspace.add(entry, lo, hi, now));
  }
  return answers;
}

export function observe(keyspace: Keyspace, now: number): Model {
  const filters = Array.from(keyspace.list(), (entry) => {
    const { inserted, duplicates } = entry.filter.describe();
    const items = [...Array(ITEMS).keys()].filter((item) => {
      const { lo, hi } = digestOf(entry, item);
      return entry.filter.check(lo, hi, now) === 1;
    });
    return [entry.key, { items, inserted, duplicates, expiresAt: entry.expiresAt }];
  });
  return Object.fromEntries(filters);
}
