import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WRONG_LENGTH } from '../../server/commands/batch.js';
import { leaseFor } from '../../server/filters/claims/claiming-filter.js';
import { FULL } from '../../server/filters/core/filter.js';
import { MemoryBudget } from '../../server/filters/core/memory.js';
import { viewOfKey } from '../../server/filters/core/siphash.js';
import { UNANSWERED } from '../../server/keyspace/entry.js';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { alteredPlan, planFilter } from '../../server/plans.js';
import { RecordWriter } from '../../server/storage/records.js';
import { Random } from '../support/random.js';

const WINDOW = 14_000;
const PLANS = [{}, { error: 0.05, capacity: 600 }, { onrepeat: 'extend' }, { shards: 3 }].map((options) =>
  planFilter('win', { window: WINDOW, ...options }),
);

function open(firstId: number, plans = PLANS) {
  const keyspace = new Keyspace(new MemoryBudget(), () => new Uint8Array(16));
  const records = new RecordWriter(0, () => undefined);
  keyspace.changes = records;
  keyspace.nextId = firstId;
  for (const [key, plan] of plans.entries()) keyspace.create(String(key), plan, 0).filter;
  return { keyspace, records, entries: plans.map((_plan, key) => keyspace.find(String(key), 0)) };
}

function findKeys(keyspace, entries) {
  const names = entries.map(({ key }) => key);
  const bounds = Int32Array.from(names.flatMap((name, item) => [item * 8, item * 8 + name.length]));
  return keyspace.findMany(viewOfKey(names.map((name) => name.padEnd(8)).join('')), bounds, names.length, 0);
}

/** Adds as the commands do. Gives the answers, and how many of them the located batch gave. */
function addLocated({ keyspace, entries }, keys: number[], digests: Int32Array, now: number) {
  const chosen = keys.map((key) => entries[key]);
  const [first] = chosen;
  const isOneKey = first.filter.locate !== undefined && chosen.every((entry) => entry === first);
  const items = { count: keys.length, digests, answers: new Int32Array(keys.length) };
  const found = findKeys(keyspace, chosen);
  const located = isOneKey
    ? first.filter.locate(digests, keys.length, now)
    : first.filter.locateAcross(found.filters, digests, now);
  let plain = keys.length;
  for (let item = 0; item < keys.length; item++) {
    item = isOneKey
      ? keyspace.addWhilePlain(first, located, items, item, now)
      : keyspace.addAcrossWhilePlain(found, located, items, item, now);
    if (item === keys.length) break;
    items.answers[item] = keyspace.add(chosen[item], digests[item * 2], digests[item * 2 + 1], now);
    plain--;
  }
  return { answers: [...items.answers], plain };
}

function stateOf({ entries }) {
  const bytesOf = ({ numbers, arrays }) => [numbers, arrays.map((array) => Buffer.from(array).toString('base64'))];
  return entries.map(({ filter }) => [filter.saveHead().numbers, Array.from(filter.saveSegments(), bytesOf)]);
}

// The ids lie on both sides of each length that their stored form can have.
it.each([126, 2 ** 14 - 2, 2 ** 31 - 2])('adds a located batch as it would each item alone (ids from %i)', (seed) => {
  const random = new Random(seed);
  const both = [open(seed), open(seed)];
  const [batched, alone] = both;
  const word = () => random.below(2 ** 32) | 0;
  const recent = Array.from({ length: 200 }, () => [word(), word()]);
  const totals = { items: 0, plain: 0, seen: 0 };
  for (let round = 0, now = 0; round < 3000; round++) {
    // The load falls for a while, so that tables are made lean, and then rises past what those can take.
    const isQuiet = round >= 1400 && round < 2000;
    now += isQuiet ? 70 : random.below(4);
    const only = random.pick([0, 0, 0, random.below(PLANS.length), null, null]);
    const keys = Array.from({ length: isQuiet ? 12 : 64 }, () => only ?? random.below(PLANS.length));
    const pairs = keys.map(() => {
      const place = random.below(recent.length);
      if (random.below(8) > 0) recent[place] = [word(), word()];
      return recent[place];
    });
    const [key, [lo, hi], other] = [random.below(PLANS.length), random.pick(recent), random.below(100)];
    for (const { keyspace, entries } of both) {
      if (other < 20) keyspace.remove(entries[key], lo, hi, now);
      else if (other < 22) keyspace.claim(entries[key], lo, hi, leaseFor({ lo: 1, hi: 1 }, now + 20), now);
      else if (other < 60) entries[key].filter.sweep(now);
    }
    const { answers, plain } = addLocated(batched, keys, Int32Array.from(pairs.flat()), now);
    expect(answers.join()).toBe(
      pairs.map((pair, item) => alone.keyspace.add(alone.entries[keys[item]], ...pair, now)).join(),
    );
    totals.items += keys.length;
    totals.plain += plain;
    totals.seen += answers.filter((answer) => answer === 0).length;
    if (round % 500 === 499) expect(stateOf(batched)).toEqual(stateOf(alone));
  }
  expect(batched.records.takeBatch().equals(alone.records.takeBatch())).toBe(true);
  expect(batched.entries[0].filter.segmentCount).toBeGreaterThan(1);
  expect(Math.min(totals.plain / totals.items, (totals.seen / totals.items) * 10)).toBeGreaterThan(0.4);
});

describe('a batch across REPLAY filters', () => {
  const plans = [
    { ttl: 60_000 },
    { ttl: 300, shards: 3 },
    { ttl: 300, maxitems: 200 },
    { ttl: 300, maxitems: 200, onfull: 'evict' },
    { ttl: 300, onrepeat: 'extend' },
  ].map((options) => planFilter('replay', options));

  it('is added as each item alone would be, through growth, splits, expiry, claims and limits', () => {
    const random = new Random(5);
    const both = [open(1, plans), open(1, plans)];
    const [batched, alone] = both;
    const word = () => random.below(2 ** 32) | 0;
    const recent = Array.from({ length: 200 }, () => [word(), word()]);
    const totals = { plain: 0, answers: new Set() };
    for (let round = 0, now = 0; round < 800; round++, now += round % 200 === 0 ? 400 : random.below(4)) {
      const keys = Array.from({ length: 64 }, () => random.pick([0, random.below(plans.length)]));
      const pairs = keys.map(() => {
        const place = random.below(recent.length);
        if (random.below(8) > 0) recent[place] = [word(), word()];
        return recent[place];
      });
      const [key, [lo, hi], other] = [random.below(plans.length), pairs[0], random.below(100)];
      for (const { keyspace, entries } of both) {
        if (other < 20) keyspace.remove(entries[key], lo, hi, now);
        else if (other < 24) keyspace.claim(entries[keys[0]], lo, hi, leaseFor({ lo: 1, hi: 1 }, now + 5), now);
        else if (other < 60) for (const { filter } of entries) filter.sweep(now);
      }
      const { answers, plain } = addLocated(batched, keys, Int32Array.from(pairs.flat()), now);
      expect(answers).toEqual(pairs.map((pair, item) => alone.keyspace.add(alone.entries[keys[item]], ...pair, now)));
      totals.plain += plain;
      for (const answer of answers) totals.answers.add(answer);
    }
    expect(stateOf(batched)).toEqual(stateOf(alone));
    expect(batched.records.takeBatch().equals(alone.records.takeBatch())).toBe(true);
    expect(batched.entries[0].filter.segmentCount).toBeGreaterThan(1);
    expect(totals.answers).toEqual(new Set([FULL, 0, 1]));
    expect(totals.plain).toBeGreaterThan(800 * 32);
  });

  it('leaves an item to the slow way if its filter has become a list since it was located', () => {
    const { keyspace, entries } = open(1, plans);
    const digests = Int32Array.of(1, 1);
    keyspace.add(entries[0], 2, 2, 0);
    const { filter } = entries[0];
    const located = filter.locateAcross([filter], digests, 0);
    keyspace.shrink();
    expect(located.addWhilePlain(0, 1, new Int32Array(1))).toBe(0);
  });

  it('is not prepared while one of them has items to expire', () => {
    const { keyspace, entries } = open(1, plans);
    const filters = entries.slice(0, 2).map(({ filter }) => filter);
    for (const entry of entries) keyspace.add(entry, 0, 0, 0);
    const isPreparedAt = (now) => filters[0].locateAcross(filters, new Int32Array(4), now).isPrepared;
    expect([isPreparedAt(299), isPreparedAt(300)]).toEqual([true, false]);
  });
});

describe('a located batch for tables that have been prepared', () => {
  const random = new Random(3);
  const pairs = Array.from({ length: 40 }, () => [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0]);
  const batch = [...pairs, ...pairs.slice(0, 24)];
  const openHinted = () => {
    const side = open(1);
    const plan = planFilter('win', { window: WINDOW, capacity: 5000, shards: 64 });
    return { ...side, entries: [side.keyspace.create('hinted', plan, 0)] };
  };

  it.each([
    ['at once', 0, 64],
    ['in a later tick', 3000, 0],
    ['after the CAPACITY has lapsed', 2 * WINDOW, 0],
  ])('is added %s as each item alone would be', (_when, now, expectedPlain) => {
    const [batched, alone] = [openHinted(), openHinted()];
    for (const pair of pairs) batched.entries[0].filter.prepare(...pair, 0);
    const { answers, plain } = addLocated(batched, Array(64).fill(0), Int32Array.from(batch.flat()), now);
    expect(answers).toEqual(batch.map((pair) => alone.keyspace.add(alone.entries[0], ...pair, now)));
    expect(plain).toBe(expectedPlain);
    expect(stateOf(batched)).toEqual(stateOf(alone));
    expect(batched.keyspace.budget.used).toBe(alone.keyspace.budget.used);
  });
});

describe('a batch for a filter that locates nothing', () => {
  const openWith = (family, options) => {
    const side = open(1);
    const entry = side.keyspace.create('other', planFilter(family, options), 0);
    entry.filter;
    return { ...side, entries: [side.keyspace.find('other', 0)] };
  };
  const itemsOf = (pairs) => ({
    count: pairs.length,
    digests: Int32Array.from(pairs.flat()),
    answers: new Int32Array(pairs.length).fill(UNANSWERED),
  });
  const fourItems = () => itemsOf([1, 2, 3, 4].map((n) => [n * 7919, n << 28]));

  it.each([
    ['hot', { width: 12, depth: 4, demoteat: 0.03, interval: 500, shards: 2 }, [1, 2, 3, 4, 5], true],
    ['dbf', { duration: 1000, m: 14 }, [0, 1], true],
    ['dbf', { duration: 1000, exact: true }, [0, 1], true],
    ['sbf', { capacity: 20_000, interval: 100, decay: 0.1 }, [0, 1], true],
    ['sbf', { bits: 512, interval: 100, decay: 0.1 }, [0, 1], false],
    ['sbf', { mode: 'stream' }, [0, 1], true],
    ['replay', { ttl: 1000, maxitems: 100 }, [FULL, 0, 1], true],
    ['replay', { ttl: 1000, maxitems: 100, onfull: 'evict' }, [0, 1], false],
  ])('is added and recorded as each item alone would be: %s %j', (family, options, expected, isTakenInRuns) => {
    const random = new Random(1);
    const [batched, alone] = [openWith(family, options), openWith(family, options)];
    const known = Array.from({ length: 300 }, () => [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0]);
    const answers = new Set();
    const totals = { taken: 0, notRefused: 0 };
    for (let round = 0, now = 0; round < 200; round++, now += random.pick([0, 10, 10, 10, 3000])) {
      const pairs = Array.from({ length: 64 }, () => known[random.below(1 + random.below(known.length))]);
      const items = itemsOf(pairs);
      for (let item = 0; item < 64; item++) {
        const stop = batched.keyspace.addWhileTaken(batched.entries[0], items, item, now);
        totals.taken += stop - item;
        item = stop;
        if (item < 64) items.answers[item] = batched.keyspace.add(batched.entries[0], ...pairs[item], now);
      }
      expect([...items.answers]).toEqual(pairs.map((pair) => alone.keyspace.add(alone.entries[0], ...pair, now)));
      for (const answer of items.answers) answers.add(answer);
      totals.notRefused += items.answers.filter((answer) => answer >= 0).length;
    }
    expect(stateOf(batched)).toEqual(stateOf(alone));
    expect(batched.records.takeBatch().equals(alone.records.takeBatch())).toBe(true);
    expect([...answers].sort()).toEqual(expected);
    expect(totals.taken).toBe(isTakenInRuns ? totals.notRefused : 0);
  });

  it('stops at an item that has been refused already', () => {
    const [{ keyspace, entries }, items] = [openWith('dbf', {}), fourItems()];
    items.answers[2] = WRONG_LENGTH;
    expect(keyspace.addWhileTaken(entries[0], items, 0, 0)).toBe(2);
    expect([...items.answers, entries[0].inserted]).toEqual([1, 1, WRONG_LENGTH, UNANSWERED, 2]);
  });

  it('records the adds that came before one for which the system had no memory', () => {
    const [batched, alone, items] = [openWith('dbf', {}), openWith('dbf', {}), fourItems()];
    const { slabs } = batched.keyspace.budget;
    const allocate = slabs.allocate.bind(slabs);
    // Each of these items is the first of its segment.
    vi.spyOn(slabs, 'allocate')
      .mockImplementation(() => {
        throw new RangeError('Array buffer allocation failed');
      })
      .mockImplementationOnce(allocate)
      .mockImplementationOnce(allocate);
    expect(() => batched.keyspace.addWhileTaken(batched.entries[0], items, 0, 0)).toThrow('allocation failed');
    expect([...items.answers]).toEqual([1, 1, UNANSWERED, UNANSWERED]);
    for (const at of [0, 2]) alone.keyspace.add(alone.entries[0], items.digests[at], items.digests[at + 1], 0);
    expect(batched.records.takeBatch().equals(alone.records.takeBatch())).toBe(true);
  });
});

describe.each([
  ['across keys', true],
  ['of one key', false],
])('a batch %s, which goes by the shortcut to a table', (_kind, isAcross) => {
  const random = new Random(7);
  const newItems = (count) =>
    Array.from({ length: count }, () => [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0]);
  const addEach = ({ keyspace, entries }, key, items, now) =>
    items.map((item) => keyspace.add(entries[key], ...item, now));
  /** Across keys, one more item goes to the last key, so that the batch names two. */
  const addBatch = (opened, key, items, now) =>
    addLocated(
      opened,
      [...items.map(() => key), ...(isAcross ? [3] : [])],
      Int32Array.of(...items.flat(), 0, 0),
      now,
    ).answers.slice(0, items.length);

  function withShortcut(key) {
    const opened = open(1);
    addEach(opened, key, newItems(200), 0);
    addBatch(opened, key, newItems(2), 0);
    const { shortcut, shortcuts } = opened.entries[key].filter;
    expect((isAcross ? shortcut : shortcuts[0]).count).toBe(202);
    return opened;
  }

  it('stamps an item with the tick that it comes in', () => {
    const [opened, items] = [withShortcut(0), newItems(2)];
    addBatch(opened, 0, items, 1000);
    expect(addEach(opened, 0, items, 1000 + WINDOW)).toEqual([0, 0]);
  });

  it('sees an item that has been claimed since', () => {
    const [opened, items] = [withShortcut(0), newItems(2)];
    opened.keyspace.claim(opened.entries[0], ...items[0], leaseFor({ lo: 1, hi: 1 }, 500), 0);
    expect([addBatch(opened, 0, items, 0), addBatch(opened, 0, items, 0)]).toEqual([
      [0, 1],
      [0, 0],
    ]);
  });

  it('follows an ALTER that shortens the window', () => {
    const [opened, items] = [withShortcut(0), newItems(2)];
    opened.keyspace.alter(opened.entries[0], alteredPlan(PLANS[0], { window: 140 }), 0);
    addBatch(opened, 0, items, 500);
    expect(addEach(opened, 0, items, 640)).toEqual([0, 0]);
  });

  it('finds every item after the table has split', () => {
    const [opened, items] = [withShortcut(0), newItems(20_000)];
    addEach(opened, 0, items, 0);
    expect(opened.entries[0].filter.segmentCount).toBeGreaterThan(1);
    expect(opened.entries[0].filter.prepare(0, -1, 0)).toBe(false);
    for (const first of [0, 50, 100]) expect(addBatch(opened, 0, items.slice(first, first + 50), 0)).not.toContain(1);
  });

  it('finds every item through many splits, of which only some double the directory', () => {
    const [opened, items] = [withShortcut(0), newItems(70_000)];
    for (let first = 0; first < items.length; first += 50) addBatch(opened, 0, items.slice(first, first + 50), 0);
    expect(opened.entries[0].filter.segmentCount).toBeGreaterThan(4);
    expect(addEach(opened, 0, items, 0)).not.toContain(1);
  });

  it('still finds the overdue work of a segment', () => {
    const { filter } = withShortcut(0).entries[0];
    expect([999, 1000, 1000].map((now) => filter.prepare(1, 1, now))).toEqual([false, true, false]);
  });

  it('adds nothing to a table that has been left to drain, though deletions make room in it', () => {
    const opened = open(1);
    const { keyspace, entries } = opened;
    entries[1] = keyspace.create('lean', planFilter('win', { window: WINDOW, error: 1e-4, capacity: 600 }), 0);
    const [segment] = entries[1].filter.segments.all;
    const added = [];
    while (segment.draining.length === 0) {
      expect(added.length).toBeLessThan(12_000);
      added.push(...newItems(1));
      addBatch(opened, 1, added.slice(-1), 0);
    }
    for (const item of added.slice(0, 10)) keyspace.remove(entries[1], ...item, 0);
    expect(addBatch(opened, 1, added.slice(-1), 0)).toEqual([0]);
  });
});

it.each(['addWhilePlain', 'addAcrossWhilePlain'])('%s adds nothing if there is no memory for the records', (method) => {
  const { keyspace, records, entries } = open(1);
  const [entry] = entries;
  for (let item = 1; item <= 200; item++) keyspace.add(entry, 0, item << 20, 0);
  const digests = Int32Array.from({ length: 128 }, (_half, at) => Math.imul(at + 1, 0x9e3779b1));
  const items = { count: 64, digests, answers: new Int32Array(64) };
  const target = method === 'addWhilePlain' ? entry : findKeys(keyspace, Array(64).fill(entry));
  const add = () => keyspace[method](target, entry.filter.locate(digests, 64, 0), items, 0, 0);
  // The next batch of records starts in a buffer that is too small for these.
  records.takeBatch();
  const allocate = vi.spyOn(Buffer, 'allocUnsafeSlow').mockImplementation(() => {
    throw new RangeError('Array buffer allocation failed');
  });
  onTestFinished(() => allocate.mockRestore());
  expect([add(), entry.inserted, records.batchBytes]).toEqual([0, 200, 0]);
  allocate.mockRestore();
  expect([add(), entry.inserted]).toEqual([64, 264]);
});

it('leaves an item to the slow way if its table was freed after it was located', () => {
  const { keyspace, entries } = open(1);
  const digests = Int32Array.of(1 << 20, 1, 2 << 20, 2);
  keyspace.add(entries[0], digests[0], digests[1], 0);
  const located = entries[0].filter.locate(digests, 2, 0);
  keyspace.shrink();
  expect(located.addWhilePlain(0, 2, new Int32Array(2))).toBe(0);
});

it.each([0, 20])('gives a filter the same tables whether or not it was a list, with %i items deleted', (deleted) => {
  const [listed, unlisted] = [true, false].map((isListed) => {
    const random = new Random(1);
    const { keyspace, entries } = open(1);
    const items = Array.from({ length: 300 }, () => [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0]);
    for (const item of items.slice(0, 140 + deleted)) keyspace.add(entries[0], ...item, 0);
    for (const item of items.slice(0, deleted)) keyspace.remove(entries[0], ...item, 0);
    if (isListed) keyspace.shrink();
    expect(keyspace.find('0', 0).asObject === null).toBe(isListed);
    for (const item of items.slice(140 + deleted)) keyspace.add(keyspace.find('0', 0), ...item, 0);
    return stateOf({ entries: [keyspace.find('0', 0)] });
  });
  expect(listed).toEqual(unlisted);
});

it('adds located batches as it would each item alone while the tables lie in one slab, in two, and in the second', () => {
  const random = new Random(9);
  const [batched, alone] = [open(1), open(1)];
  const { slabs } = batched.keyspace.budget;
  const stages = [];
  for (let round = 0; round < 3000; round++) {
    if (round === 2900) slabs.compact(0, { over: false });
    const stage = slabs.onlySlab?.byteLength ?? 'several';
    if (stage !== stages.at(-1)) stages.push(stage);
    const keys = Array.from({ length: 64 }, () => (round % 2 === 0 ? 0 : random.pick([0, 3])));
    const pairs = keys.map(() => [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0]);
    expect(addLocated(batched, keys, Int32Array.from(pairs.flat()), 0).answers.join()).toBe(
      pairs.map((pair, item) => alone.keyspace.add(alone.entries[keys[item]], ...pair, 0)).join(),
    );
  }
  expect(stages).toEqual([2 ** 20, 'several', 2 ** 25]);
  expect(stateOf(batched)).toEqual(stateOf(alone));
});
