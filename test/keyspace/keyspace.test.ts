import { expect, it } from 'vitest';
import { LIST_ITEMS } from '../../server/filters/core/item-list.js';
import { Key } from '../../server/keyspace/key.js';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { SmallFilter } from '../../server/keyspace/small/small-filter.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { planFilter } from '../../server/plans.js';
import { Random } from '../support/random.js';

const NEVER = Number.POSITIVE_INFINITY;
const unhurried = { over: false };

it.each([1, 2, 3])('finds, lists and expires keys as a Map does, while their blocks move (seed %i)', (seed) => {
  const random = new Random(seed);
  const budget = new MemoryBudget();
  const keyspace = new Keyspace(budget, () => random.bytes(16));
  const plans = [planFilter('replay', { ttl: 1e9 }), planFilter('replay', { ttl: 1e9, shards: 2 })];
  const model = new Map();
  let now = 0;
  const nameOf = (n) => `k${n}`.padEnd(n % 97 === 0 ? 5000 : n % 40, '\xff');
  const isLive = (key) => now < (model.get(key)?.expiresAt ?? 0);

  for (let step = 0; step < 60_000; step++) {
    const key = nameOf(random.below(6000));
    let entry = keyspace.find(key, now);
    if ((entry !== null) !== isLive(key)) expect.fail(`${key} is wrongly found or missed at step ${step}`);
    // The keyspace fills and empties in turn, so that its indexes grow and its pages are compacted.
    const isEmptying = Math.floor(step / 15_000) % 2 === 1;
    if (isEmptying && random.below(10) > 0) {
      if (entry) keyspace.drop(entry, now);
      if (entry) model.delete(key);
    } else {
      if (!entry) {
        entry = keyspace.create(key, plans[Number(random.below(50) === 0)], now);
        model.delete(key);
        model.set(key, { expiresAt: NEVER, items: [] });
      }
      const held = model.get(key);
      for (let count = random.below(30) === 0 ? 160 : 2; count > 0; count--) {
        held.items.push(step * 200 + count);
        keyspace.add(entry, step * 200 + count, step, now);
      }
      if (random.below(4) === 0) {
        held.expiresAt = random.below(5) === 0 ? NEVER : now + 1 + random.below(3000);
        keyspace.setExpiry(entry, held.expiresAt, now);
      }
    }
    now += random.below(2);
    if (step % 7 === 0) keyspace.compact();
    if (step % 5000 !== 4999) continue;

    while (keyspace.dropNextExpired(now));
    const live = [...model].filter(([name]) => isLive(name));
    expect(Array.from(keyspace.list(), (each) => [each.key, each.expiresAt])).toEqual(
      live.map(([name, { expiresAt }]) => [name, expiresAt]),
    );
    expect(keyspace.expiring).toBe(live.filter(([, { expiresAt }]) => expiresAt < NEVER).length);
    const lost = live.filter(([name, { items }]) => {
      const found = keyspace.find(name, now);
      return items.some((item) => found.filter.check(item, Math.floor(item / 200), now) !== 1);
    });
    expect(lost).toEqual([]);
    expect(budget.used).toBe([...keyspace.list()].reduce((sum, each) => sum + each.bytes, 0));
  }
  keyspace.close();
  while (keyspace.finishDropping());
  expect(budget.used).toBe(0);
});

it.each([
  ['win', { window: 1400 }],
  ['win', { window: 1400, error: 0.1 }],
  ['replay', { ttl: 1400 }],
])(
  'gives the answers of a plain %s filter with %j, as the key turns from a list to tables and back',
  (family, options) => {
    const random = new Random(5);
    const secret = random.bytes(16);
    const plan = planFilter(family, options);
    const keyspace = new Keyspace(new MemoryBudget(), () => secret);
    keyspace.create('k', plan, 0);
    const plain = plan.create({ secret, now: 0, budget: new MemoryBudget() });
    const digests = Array.from({ length: 900 }, () => [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0]);
    const forms = [];
    const [answers, expected] = [[], []];
    for (let step = 0, now = 0; step < 30_000; step++) {
      // Busy and quiet spells take the count of items above and below what a list holds.
      now += random.below(Math.floor(step / 1500) % 2 === 0 ? 4 : 90);
      const entry = keyspace.find('k', now);
      const [lo, hi] = random.pick(digests);
      const action = random.below(100);
      if (action < 70) {
        answers.push(keyspace.add(entry, lo, hi, now));
        expected.push(plain.add(lo, hi, now));
      } else if (action < 95) {
        answers.push(entry.filter.check(lo, hi, now));
        expected.push(plain.check(lo, hi, now));
      } else keyspace.sweepFrom(entry, 0, now, unhurried);
      const isList = keyspace.find('k', now).filter instanceof SmallFilter;
      if (forms.at(-1) !== isList) forms.push(isList);
    }
    expect(forms.length).toBeGreaterThan(10);
    expect(answers).toEqual(expected);
  },
);

// Among this many names, about ten pairs share their 32-bit hash.
it('finds each key, and no missing one, though some names have the same hash', () => {
  const keyspace = new Keyspace(new MemoryBudget());
  const plan = planFilter('win', {});
  const names = Buffer.from(Uint32Array.from({ length: 600_000 }, (_name, n) => n).buffer);
  const view = new DataView(names.buffer);
  for (let at = 0; at < names.length; at += 8) keyspace.create(names.subarray(at, at + 4), plan, 0);
  const wrong = [];
  for (let key = 0; key < names.length / 4; key++)
    if (
      keyspace.findKey(new Key().assign(view, key * 4, key * 4 + 4), { now: 0 })?.id !==
      (key % 2 === 0 ? key / 2 + 1 : undefined)
    )
      wrong.push(key);
  expect(wrong).toEqual([]);
});

it('finds every item of a list of any length, and takes no word of its head for an item', () => {
  const keyspace = new Keyspace(new MemoryBudget(), () => new Uint8Array(16).fill(7));
  // The empty name puts the first block's items as near to the start of its page as they can be.
  const entry = keyspace.create('', planFilter('replay', { ttl: 1e9 }), 0);
  for (let count = 1; count <= LIST_ITEMS; count++) {
    expect(keyspace.add(entry, 5, 1000 + count, 0)).toBe(1);
    const items = Array.from({ length: count + 1 }, (_item, n) => entry.filter.check(5, 1001 + n, 0));
    expect(items).toEqual([...Array(count).fill(1), 0]);
    expect([
      entry.filter.check(0, 0, 0),
      entry.filter.check(0x07070707, 0x07070707, 0),
      entry.filter.check(6, 1001, 0),
    ]).toEqual([0, 0, 0]);
  }
  expect(entry.filter).toBeInstanceOf(SmallFilter);
});

it.each([1, 63, 64, 65, 5000])('gives a name of %i bytes to the filter that is renamed onto it', (length) => {
  const keyspace = new Keyspace(new MemoryBudget());
  const plan = planFilter('win', {});
  const [name, alike] = ['a', 'b'].map((last) => last.padStart(length, 'x'));
  const [, other, moved] = [name, alike, 'moved'].map((key) => keyspace.create(key, plan, 0));
  keyspace.rename(moved, Buffer.from(name), 0);
  expect(Array.from(keyspace.list(), ({ id, key }) => [id, key])).toEqual([
    [other.id, alike],
    [moved.id, name],
  ]);
});
