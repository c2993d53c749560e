import { expect, it } from 'vitest';
import { claim, erase, finish, redoClaim, release } from '../../server/filters/claims/claims.js';
import {
  CLAIMED,
  FINISHED,
  FULL,
  NEW,
  OUT_OF_MEMORY,
  PARKED,
  RELEASED,
  REMOVED,
  RENEWED,
  SEEN,
  UNCHANGED,
} from '../../server/filters/core/answers.js';
import { LIST_ITEMS } from '../../server/filters/core/item-list.js';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { SmallFilter } from '../../server/keyspace/small/small-filter.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { FRAMES_IN_A_CHUNK, Live } from '../storage/live.js';
import { planOf } from '../support/filter-harness.js';
import { Random } from '../support/random.js';

const unhurried = { over: false };
const leaseUntil = (deadline, token = 1) => ({ tokenLo: token, tokenHi: 7, deadline });

/** Each gives the answer of the key, and then that of a filter which is always segmented. */
const VERBS = {
  add: ({ keyspace, entry, plain, item, now }) => [keyspace.add(entry, ...item, now), plain.add(...item, now)],
  check: ({ entry, plain, item, now }) => [entry.filter.check(...item, now), plain.check(...item, now)],
  claim: ({ keyspace, entry, plain, item, lease, now }) => [
    keyspace.claim(entry, ...item, lease, now),
    claim(plain, ...item, lease, now),
  ],
  finish: ({ keyspace, entry, plain, item, now }) => [
    keyspace.finish(entry, ...item, now),
    finish(plain, ...item, now),
  ],
  release: ({ keyspace, entry, plain, item, lease, now }) => [
    keyspace.release(entry, ...item, lease, now),
    release(plain, ...item, lease, now),
  ],
  remove: ({ keyspace, entry, plain, item, now }) => [keyspace.erase(entry, ...item, now), erase(plain, ...item, now)],
};

function visible({ memory_bytes: _, estimated_error: __, ...info }) {
  return info;
}

function infoOf(keyspace, now) {
  keyspace.sweepFrom(keyspace.find('k', now), 0, now, unhurried);
  return visible(keyspace.find('k', now).filter.describe());
}

async function play(filter, seed, reached) {
  const random = new Random(seed);
  const plan = planOf(filter);
  const live = new Live(random);
  const { keyspace } = live;
  // The snapshot's first chunk then ends just before the filter or within it.
  keyspace.create('padding', planOf(`replay SHARDS ${FRAMES_IN_A_CHUNK - 2 - random.below(3)}`), live.time);
  const secret = new Uint8Array(keyspace.create('k', plan, live.time).filter.secret);
  const plain = plan.create({ secret, now: live.time, budget: new MemoryBudget() });
  const items = Array.from({ length: 400 }, () => [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0]);
  // WIN compares fewer bits than claims do, so it takes these two for one item once either is done.
  items[1] = [items[0][0] ^ 1, items[0][1]];
  const steps = 200 + random.below(4000);
  const saveAt = steps - random.below(200);
  for (let step = 0; step < steps; step++) {
    // The work moves on through the items, and busy spells fill the list.
    const item = items[((step >> 1) + random.below(6)) % items.length];
    const now = live.time;
    const verb = random.pick(['claim', 'claim', 'finish', 'finish', 'finish', 'add', 'release', 'remove', 'check']);
    const lease = leaseUntil(now + random.pick([1, 20, 100]), 1 + random.below(2));
    const entry = keyspace.find('k', now);
    const wasList = entry.filter instanceof SmallFilter;
    const [answer, expected] = VERBS[verb]({ keyspace, entry, plain, item, lease, now });
    if (answer !== expected) expect.fail(`seed ${seed}, step ${step}: ${verb} gave ${answer}, not ${expected}`);
    reached.add(answer);
    if (wasList && entry.filter instanceof SmallFilter) reached.add(`${verb} ${answer} in a list`);
    if (random.below(40) === 0) expect(infoOf(keyspace, now)).toEqual(visible(plain.info(now)));
    if (step >= saveAt && (step - saveAt) % 20 === 0) live.saveChunk();
    if (random.below(3) === 0) live.endBatch();
    live.time += random.below((step >> 9) % 2 === 0 ? 3 : 30);
  }
  expect(keyspace.budget.used).toBe([...keyspace.list()].reduce((sum, key) => sum + key.bytes, 0));
  const rebuilt = [await live.rebuild(true), await live.rebuild(false)];
  for (const now of [live.time, live.time + 30, live.time + 500]) {
    for (const each of [keyspace, ...rebuilt]) {
      const entry = each.find('k', now);
      expect(items.map((item) => entry.filter.check(...item, now))).toEqual(
        items.map((item) => plain.check(...item, now)),
      );
      expect(infoOf(each, now)).toEqual(visible(plain.info(now)));
    }
  }
}

it.each([
  ['win WINDOW 1s', [PARKED]],
  ['replay TTL 1s', []],
  [`replay TTL 1s MAXITEMS ${LIST_ITEMS + 1}`, [FULL]],
])('keeps the claims on a small %s as a segmented one does, through snapshots and replay', async (filter, rare) => {
  const reached = new Set();
  for (let seed = 1; seed <= 60; seed++) await play(filter, seed, reached);
  const inLists = Object.entries({
    add: [NEW, SEEN],
    claim: [CLAIMED, RENEWED, UNCHANGED, SEEN],
    finish: [FINISHED, NEW, UNCHANGED],
    release: [RELEASED, UNCHANGED],
    remove: [RELEASED, REMOVED, UNCHANGED],
  }).flatMap(([verb, answers]) => answers.map((answer) => `${verb} ${answer} in a list`));
  expect([...reached]).toEqual(expect.arrayContaining([...inLists, ...rare]));
});

it('stays within its limit, and still finishes every claim that it gave', () => {
  const budget = new MemoryBudget();
  const keyspace = new Keyspace(budget);
  const entries = Array.from({ length: 200 }, (_, n) => keyspace.create(`k${n}`, planOf('replay'), 0));
  for (const [n, entry] of entries.entries())
    for (let item = 1; item <= n % LIST_ITEMS; item++) keyspace.add(entry, 0, -item, 0);
  budget.limit = budget.used + 1000;
  const answers = entries.map((entry) => keyspace.claim(entry, 1, 1, leaseUntil(100), 0));
  expect(new Set(answers)).toEqual(new Set([CLAIMED, OUT_OF_MEMORY]));
  for (const entry of entries.filter((_, n) => answers[n] === CLAIMED)) {
    expect([keyspace.add(entry, 1, 1, 0), keyspace.finish(entry, 1, 1, 0)]).toEqual([SEEN, FINISHED]);
    expect(budget.used).toBeLessThanOrEqual(budget.limit);
    expect(entry.filter.check(1, 1, 200)).toBe(1);
  }
});

it.each(['they lapse', 'the key is dropped', 'all keys are dropped'])(
  'gives back the memory of claims when %s',
  (how) => {
    const budget = new MemoryBudget();
    const keyspace = new Keyspace(budget);
    const entry = keyspace.create('k', planOf('win'), 0);
    const empty = entry.bytes;
    for (let item = 1; item <= 10; item++) keyspace.claim(entry, item, item, leaseUntil(100), 0);
    expect([entry.bytes > empty, entry.bytes, budget.heapUsed]).toEqual([true, budget.used, 0]);
    if (how === 'they lapse') keyspace.sweepFrom(entry, 0, 100, unhurried);
    else if (how === 'the key is dropped') keyspace.drop(entry, 0);
    else keyspace.dropAll(0);
    expect(budget.used).toBeLessThanOrEqual(how === 'they lapse' ? empty : 0);
    expect(keyspace.create('other', planOf('win'), 0).filter.check(1, 1, 0)).toBe(0);
  },
);

it('replays what was acknowledged into a filter that must be promoted, though the heap is full', () => {
  const keyspace = new Keyspace(new MemoryBudget(undefined, 0));
  const [added, claimed] = ['a', 'b'].map((key) => keyspace.create(key, planOf('replay'), 0));
  const items = Array.from({ length: LIST_ITEMS + 1 }, (_, item) => item);
  keyspace.budget.waive(() => {
    for (const item of items) added.filter.redoAdd(NEW, item, item, 0, 1);
    for (const item of items) redoClaim(claimed.filter, CLAIMED, { lo: item, hi: item, lease: leaseUntil(100) }, 0, 1);
  });
  for (const { filter } of [added, claimed])
    expect(items.filter((item) => filter.check(item, item, 0) !== 1)).toEqual([]);
});
