import { expect, it } from 'vitest';
import {
  CLAIMED,
  FINISHED,
  FULL,
  NEW,
  OUT_OF_MEMORY,
  PARKED,
  RELEASED,
  RENEWED,
  SEEN,
  UNCHANGED,
} from '../../server/filters/core/answers.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { digestOf } from '../storage/digest.js';
import { FRAMES_IN_A_CHUNK, Live } from '../storage/live.js';
import { planOf } from '../support/filter-harness.js';
import { Random } from '../support/random.js';

const LIFETIME = 1000;

/** What the documentation promises, in plain maps. An item is done from a time, claimed, or in neither map. */
class Model {
  done = new Map<number, { since: number; parked: boolean }>();
  claims = new Map<number, { token: number; deadline: number }>();
  counters = { inserted: 0, duplicates: 0, claims_expired: 0 };

  constructor(readonly options) {}

  /** WIN may keep an item for a tenth longer, so in that time `isKept` says whether it did. */
  advance(now: number, isKept: (item: number) => boolean) {
    for (const [item, { deadline }] of this.claims) {
      if (now >= deadline) this.counters.claims_expired += Number(this.claims.delete(item));
    }
    const longest = this.options.window ? LIFETIME * 1.1 : LIFETIME;
    for (const [item, { since }] of this.done) {
      if (now - since >= longest || (now - since >= LIFETIME && !isKept(item))) this.done.delete(item);
    }
  }

  /** Takes a free item in, as `outcome`, unless it is full or the filter said that it has no memory. */
  private admit(outcome: number, actual: number, take: () => void) {
    const full = this.done.size + this.claims.size >= this.options.maxitems;
    const oldest = full && this.options.onfull === 'evict' ? this.done.keys().next().value : undefined;
    if (full && oldest === undefined) return FULL;
    if (actual === OUT_OF_MEMORY) return actual;
    this.done.delete(oldest);
    take();
    return outcome;
  }

  private remember(item: number, now: number, parked = false) {
    this.done.set(item, { since: now, parked });
    this.counters.inserted++;
  }

  private duplicate() {
    this.counters.duplicates++;
    return SEEN;
  }

  add({ item, now, actual }) {
    if (this.check({ item })) return this.duplicate();
    return this.admit(NEW, actual, () => this.remember(item, now));
  }

  claim({ item, token, deadline, actual }) {
    if (this.done.has(item)) return this.duplicate();
    const take = () => this.claims.set(item, { token, deadline });
    if (!this.claims.has(item)) return this.admit(CLAIMED, actual, take);
    return this.claims.get(item).token === token ? take() && RENEWED : UNCHANGED;
  }

  finish({ item, now, actual }) {
    if (this.done.has(item)) return UNCHANGED;
    if (!this.claims.delete(item)) return this.add({ item, now, actual });
    this.remember(item, now, actual === PARKED);
    return actual === PARKED ? PARKED : FINISHED;
  }

  release({ item, token }) {
    return this.claims.get(item)?.token === token && this.claims.delete(item) ? RELEASED : UNCHANGED;
  }

  remove({ item }) {
    return this.claims.delete(item) || this.done.delete(item);
  }

  check({ item }) {
    return Number(this.done.has(item) || this.claims.has(item));
  }
}

function perform(keyspace, verb: string, { item, token, deadline, now }) {
  const entry = keyspace.find('k', now);
  const { lo, hi } = digestOf(entry, item);
  const lease = { tokenLo: token, tokenHi: 7, deadline };
  if (verb === 'check') return entry.filter.check(lo, hi, now);
  if (verb === 'claim') return keyspace.claim(entry, lo, hi, lease, now);
  if (verb === 'remove') return keyspace.erase(entry, lo, hi, now) !== UNCHANGED;
  return verb === 'release' ? keyspace.release(entry, lo, hi, lease, now) : keyspace[verb](entry, lo, hi, now);
}

/** All that can be seen of the filter, now and as its leases and items run out. */
function future(keyspace, start: number, items: number) {
  return keyspace.budget.waive(() =>
    [0, 250, 1200].map((wait) => {
      const now = start + wait;
      keyspace.sweepFrom(keyspace.find('k', now), 0, now, { over: false });
      const { memory_bytes: _, segments: __, ...info } = keyspace.find('k', now).filter.describe();
      const answers = Array.from({ length: items }, (_answer, item) =>
        perform(keyspace, item % 3 ? 'check' : 'claim', { item, token: 1, deadline: now + 100, now }),
      );
      return { info, answers: answers.join('') };
    }),
  );
}

async function play({ filter, items, headroom = Number.POSITIVE_INFINITY }, seed: number, reached: Set<unknown>) {
  const random = new Random(seed);
  const plan = planOf(filter);
  const live = new Live(random, new MemoryBudget());
  const { keyspace } = live;
  // Its segments all but fill the snapshot's first chunk, which then ends just before the filter or within it.
  keyspace.create('padding', planOf(`replay SHARDS ${FRAMES_IN_A_CHUNK - 2 - random.below(5)}`), live.time);
  keyspace.create('k', plan, live.time);
  const entry = () => keyspace.find('k', live.time);
  keyspace.budget.limit = keyspace.budget.used + headroom;
  let model = new Model(plan.options);

  for (let step = 0; step < 60; step++) {
    const verb = random.pick(['claim', 'claim', 'claim', 'finish', 'finish', 'add', 'release', 'remove', 'check']);
    const now = live.time;
    const terms = { token: 1 + random.below(2), deadline: now + random.pick([1, 100, 400, 5000]), now };
    for (let left = random.below(items / 2), item = random.below(items); left >= 0; left--, item = (item + 1) % items) {
      const actual = perform(keyspace, verb, { item, ...terms });
      const expected = model[verb]({ item, ...terms, actual });
      if (actual !== expected) throw new Error(`seed ${seed}: ${verb} of ${item} gave ${actual}, not ${expected}`);
      reached.add(actual);
    }
    expect(keyspace.budget.used).toBeLessThanOrEqual(keyspace.budget.limit);
    const { filter: held } = entry();
    if (held.segmentsToSweep > held.segmentCount + 1) reached.add('split');
    if (held.bytes === 0 && step > 0) reached.add('list');
    if (random.below(4) === 0) {
      const { done, claims, counters } = model;
      keyspace.sweepFrom(entry(), 0, now, { over: false });
      expect(entry().filter.describe()).toMatchObject({ items: done.size, claims: claims.size, ...counters });
    }
    if (random.below(50) === 0) {
      keyspace.clear(entry(), now);
      model = new Model(plan.options);
    }
    if (random.below(2) === 0) keyspace.sweepFrom(entry(), 0, now, { over: false });
    if (random.below(20) === 0) live.saveChunk();
    if (random.below(2) === 0) live.endBatch();
    live.time += random.pick([0, 0, 1, 99, 100, 300]);
    model.advance(live.time, (item) => perform(keyspace, 'check', { item, now: live.time }) === 1);
  }

  const rebuilt = [await live.rebuild(true), await live.rebuild(false)];
  const expected = future(keyspace, live.time, items);
  for (const other of rebuilt) expect(future(other, live.time, items)).toEqual(expected);
  for (const each of [keyspace, ...rebuilt]) {
    const { memory_bytes, claims, segments } = each.find('k', live.time).filter.info(live.time + 10_000);
    expect([claims, memory_bytes]).toEqual([0, planOf(`${plan.family} SHARDS ${segments}`).bytes]);
  }
}

const ALWAYS = [SEEN, NEW, CLAIMED, RENEWED, RELEASED, FINISHED, UNCHANGED];

it.each([
  { filter: 'win WINDOW 1s ERROR 1e-9 SHARDS 3', items: 60, reaches: [] },
  { filter: 'win WINDOW 1s ERROR 1e-9', items: 12_000, reaches: ['split'] },
  { filter: 'win WINDOW 1s ERROR 1e-9', items: 600, headroom: 13_000, reaches: [OUT_OF_MEMORY, PARKED] },
  { filter: 'replay TTL 1s SHARDS 3', items: 60, reaches: [] },
  { filter: 'win WINDOW 1s', items: 60, reaches: ['list'] },
  { filter: 'replay TTL 1s', items: 300, reaches: ['list'] },
  { filter: 'replay TTL 1s', items: 600, headroom: 13_000, reaches: [OUT_OF_MEMORY, PARKED] },
  { filter: 'replay TTL 1s MAXITEMS 40 SHARDS 3', items: 100, reaches: [FULL] },
  { filter: 'replay TTL 1s MAXITEMS 40 ONFULL evict SHARDS 3', items: 100, reaches: [FULL] },
])('$filter on $items items keeps its claims as the model does, through snapshots and replay', async (scenario) => {
  const reached = new Set();
  for (let seed = 1; seed <= (scenario.items > 1000 ? 3 : 30); seed++) await play(scenario, seed, reached);
  expect([...reached]).toEqual(expect.arrayContaining([...ALWAYS, ...scenario.reaches]));
});
