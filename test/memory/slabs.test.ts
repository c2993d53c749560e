import { describe, expect, it } from 'vitest';
import { asClaiming, claim } from '../../server/filters/claims/claims.js';
import { FULL, NEW } from '../../server/filters/core/answers.js';
import { bytesOf, MAX_WAITING_OWNERS } from '../../server/memory/slabs.js';
import { FilterHarness } from '../support/filter-harness.js';
import { PoisonedSlabs } from '../support/poisoned-slabs.js';
import { Random } from '../support/random.js';

const MIB = 2 ** 20;
const UNTIMED = { over: false };
const FILTERS = [
  'win WINDOW 2s',
  'win WINDOW 2s CAPACITY 60000',
  'replay TTL 2s',
  'dbf DURATION 2s CAPACITY 50000',
  'dbf DURATION 2s EXACT',
  'sbf CAPACITY 50000 INTERVAL 1s',
  'sbf MODE stream BYTES 100000',
  'hot WIDTH 20 INTERVAL 1s',
];

const holdsOnly = (view, byte) => Buffer.alloc(view.byteLength, byte).equals(bytesOf(view));
const savedText = (filter) => {
  const { head, segments } = filter.save();
  return [head, ...segments].map(
    ({ numbers, arrays }) => `${numbers} ${arrays.map((a) => Buffer.from(a).toString('hex'))}`,
  );
};

/** Allocates a block that may move, and fills it with `byte`. */
function hold(slabs, bytes, byte) {
  const holder = { byte, view: null, relocate: () => Object.assign(holder, { view: slabs.moved(holder.view) }) };
  holder.view = slabs.allocate(bytes, holder);
  expect([holder.view.byteOffset % 8, holdsOnly(holder.view, 0)]).toEqual([0, true]);
  bytesOf(holder.view).fill(byte);
  return holder;
}

it('gives zeroed, aligned blocks that keep their contents when they move, and gives back free slabs', () => {
  const [slabs, random, held] = [new PoisonedSlabs(), new Random(1), []];
  const freeOne = () => slabs.free(held.splice(random.below(held.length), 1)[0].view);
  for (let n = 0; n < 3000; n++) {
    held.push(hold(slabs, 1 + random.below(2 ** random.below(19)), 1 + (n % 100)));
    if (n % 3 === 0) freeOne();
  }
  expect(slabs.residentBytes).toBeLessThan(slabs.liveBytes * 1.1);
  // This empties the small first slab, which does not wait as the others do.
  slabs.compact(0, UNTIMED);
  const peak = slabs.residentBytes;
  expect(peak).toBeLessThan(slabs.liveBytes * 1.1);
  while (held.length > 100) freeOne();
  slabs.compact(0, UNTIMED);
  expect(slabs.residentBytes).toBe(peak);
  while (slabs.compact(10_000, { over: true }));
  expect(slabs.residentBytes).toBeLessThanOrEqual(slabs.liveBytes + 4 * MIB);
  expect(held.every(({ view, byte }) => holdsOnly(view, byte))).toBe(true);
});

describe('free memory', () => {
  /** Frees 24 blocks of a MiB, at time 0. */
  function emptied() {
    const slabs = new PoisonedSlabs();
    const held = Array.from({ length: 24 }, () => hold(slabs, MIB + 8, 1));
    for (const { view } of held) slabs.free(view);
    slabs.compact(0, UNTIMED);
    const residentMib = (now, isBusy) => {
      slabs.compact(now, UNTIMED, isBusy);
      return Math.round(slabs.residentBytes / MIB);
    };
    return { slabs, residentMibAt: (now) => residentMib(now, false), busyMibAt: (now) => residentMib(now, true) };
  }

  it('goes back after ten seconds if little of it has been used again', () => {
    const { slabs, residentMibAt } = emptied();
    hold(slabs, 2 * MIB, 2);
    expect([9999, 10_000].map(residentMibAt)).toEqual([24, 2]);
  });

  it('is kept for up to 30 seconds by a busy server', () => {
    expect([10_000, 29_999, 30_000].map(emptied().busyMibAt)).toEqual([24, 24, 0]);
  });

  it('goes back at the first lull after ten seconds', () => {
    const { residentMibAt, busyMibAt } = emptied();
    expect([residentMibAt(9000), busyMibAt(15_000), residentMibAt(16_000)]).toEqual([24, 24, 0]);
  });

  it('all goes back once the first slab has, though the server becomes busy', () => {
    const slabs = new PoisonedSlabs();
    for (const { view } of [1, 2, 3].map((byte) => hold(slabs, 20 * MIB, byte))) slabs.free(view);
    slabs.compact(0, UNTIMED);
    slabs.compact(10_000, { over: true });
    expect(slabs.residentBytes).toBe(40 * MIB);
    slabs.compact(10_001, UNTIMED, true);
    expect(slabs.residentBytes).toBe(0);
  });

  it('goes back at most every 30 seconds on a busy server whose tables shrink all the time', () => {
    const slabs = new PoisonedSlabs();
    const held = Array.from({ length: 90 }, () => hold(slabs, MIB, 1));
    const returnedAt = [];
    for (let second = 0; held.length > 0; second++) {
      const before = slabs.residentBytes;
      slabs.free(held.pop().view);
      slabs.compact(second * 1000, UNTIMED, true);
      if (slabs.residentBytes < before) returnedAt.push(second);
    }
    expect(returnedAt.length).toBeGreaterThan(1);
    expect(returnedAt.filter((second, index) => second - (returnedAt[index - 1] ?? 0) < 30)).toEqual([]);
  });

  it('is kept for up to 40 seconds while a filter is refilling it', () => {
    const { slabs, residentMibAt } = emptied();
    hold(slabs, 4 * MIB, 2);
    expect([10_000, 39_999, 40_000].map(residentMibAt)).toEqual([24, 24, 4]);
  });

  it('is left where it is once it has been refilled', () => {
    const { slabs, residentMibAt } = emptied();
    const first = hold(slabs, 10 * MIB, 2);
    const { buffer } = first.view;
    residentMibAt(10_000);
    hold(slabs, 12 * MIB, 3);
    expect([20_000, 60_000].map(residentMibAt)).toEqual([24, 24]);
    expect(first.view.buffer).toBe(buffer);
  });

  it('waits only ten seconds again after a refill', () => {
    const { slabs, residentMibAt } = emptied();
    const { view } = hold(slabs, 23 * MIB, 2);
    residentMibAt(5000);
    slabs.free(view);
    hold(slabs, 6 * MIB, 3);
    expect([6000, 15_999, 16_000].map(residentMibAt)).toEqual([24, 24, 6]);
  });
});

it('joins free neighbours, and refuses to free a block twice', () => {
  const slabs = new PoisonedSlabs();
  const blocks = [1000, 1000, 1000, 1000].map((bytes) => slabs.allocate(bytes));
  for (const index of [0, 2, 1]) slabs.free(blocks[index]);
  expect(() => slabs.free(blocks[1])).toThrow('in use');
  expect(slabs.allocate(3000).byteOffset).toBe(0);
});

it.each(FILTERS)('%s is unchanged by preparing and by moves, and frees every block when closed', (description) => {
  const [plain, busy] = [new FilterHarness(description), new FilterHarness(description)];
  // The filter's blocks then share a slab with the room that `churn` frees.
  hold(busy.slabs, MIB, 1);
  const before = busy.slabs.liveBytes;
  const prepare = (item) => {
    const { lo, hi } = busy.digest(item);
    return busy.filter.prepare(lo, hi, busy.now);
  };
  let first = 0;
  for (const [count, pause] of [
    [0, 300],
    [30_000, 900],
    [3000, 1500],
    [0, 2500],
    [500, 100],
  ]) {
    for (let item = first; item < first + 200; item++) prepare(item);
    expect(prepare(first)).toBe(false);
    expect(busy.addRange(first, count)).toEqual(plain.addRange(first, count));
    busy.slabs.churn();
    expect(busy.info()).toEqual(plain.info());
    expect(savedText(busy)).toEqual(savedText(plain));
    for (const filter of [plain, busy]) filter.wait(pause);
    first += count;
  }
  busy.filter.close();
  busy.filter.close();
  expect([busy.slabs.liveBytes, busy.budget.used]).toEqual([before, 0]);
  expect(() => busy.add(1)).toThrow();
});

it('keeps a closed filter and its claims readable until the last hold is released', () => {
  const harness = new FilterHarness('win WINDOW 2s');
  const filter = asClaiming(harness.filter);
  harness.addRange(0, 1000);
  for (let item = 1000; item < 6000; item++) {
    const { lo, hi } = harness.digest(item);
    claim(filter, lo, hi, { tokenLo: 1, tokenHi: 1, deadline: harness.now + 1000 }, harness.now);
  }
  const [saved, claims] = [savedText(harness), [...filter.saveClaims()]];
  filter.retain();
  filter.retain();
  filter.close();
  filter.releaseHold();
  harness.slabs.churn();
  expect([filter.retained, harness.budget.used, savedText(harness)]).toEqual([true, 0, saved]);
  expect([...filter.saveClaims()]).toEqual(claims);
  filter.releaseHold();
  expect([filter.retained, harness.slabs.liveBytes]).toEqual([false, 0]);
  expect(() => [...filter.saveSegments()]).toThrow();
  expect(() => [...filter.saveClaims()]).toThrow();
});

it('makes room in a REPLAY at MAXITEMS from one segment, and leaves the rest to the sweeps', () => {
  const filter = new FilterHarness('replay TTL 2s MAXITEMS 6400 SHARDS 64');
  filter.addRange(0, 6400);
  expect(filter.add(-1)).toBe(FULL);
  filter.wait(2000);
  expect(filter.add(-1)).toBe(NEW);
  expect(filter.filter.describe().items).toBeGreaterThan(6000);
  expect(filter.addRange(10_000, 7000)).toHaveLength(6399);
});

describe('a closed filter of many segments', () => {
  const MANY = ['win SHARDS 256', 'replay SHARDS 256', 'dbf M 25', 'sbf BITS 30000000', 'hot WIDTH 25'];
  const filled = (description) => {
    const harness = new FilterHarness(description);
    harness.addRange(0, 20_000);
    return harness;
  };

  it.each(MANY)('leaves the budget at once, and has its blocks freed a segment at a time: %s', (description) => {
    const harness = filled(description);
    const { filter, slabs, budget } = harness;
    slabs.compact(0, UNTIMED);
    const [segments, live] = [filter.segmentCount, slabs.liveBytes];
    filter.close();
    expect([budget.used, slabs.liveBytes]).toEqual([0, live]);
    expect(() => harness.add(1)).toThrow();
    let steps = 0;
    while (slabs.compact(0, { over: true })) steps++;
    expect([steps, slabs.liveBytes]).toEqual([segments, 0]);
  });

  it.each(MANY)('gives its memory to the filter that follows it, with no sweep between: %s', (description) => {
    const harness = filled(description);
    const [resident, saved] = [harness.slabs.residentBytes, savedText(harness)];
    for (let round = 0; round < 3; round++) {
      harness.filter = harness.filter.emptied(harness.now);
      harness.addRange(0, 20_000);
    }
    expect(harness.slabs.residentBytes).toBeLessThan(resident * 1.25);
    harness.slabs.churn();
    expect(savedText(harness)).toEqual(saved);
  });
});

it('frees the waiting owners before it moves any block', () => {
  const slabs = new PoisonedSlabs();
  const owners = Array.from({ length: 100 }, () => {
    const owner = { view: null, free: () => slabs.free(owner.view), relocate: () => expect.fail('it was moved') };
    return Object.assign(owner, { view: slabs.allocate(100_000, owner) });
  });
  for (const owner of owners.splice(0, 30)) owner.free();
  slabs.free(slabs.allocate(5 * MIB, { relocate() {} }));
  slabs.compact(0, UNTIMED);
  slabs.freeOwners(owners);
  slabs.compact(60_000, UNTIMED);
  expect([slabs.liveBytes, slabs.residentBytes <= 4 * MIB]).toEqual([0, true]);
});

it('lets only so many owners wait', () => {
  const slabs = new PoisonedSlabs();
  let freed = 0;
  const owners = new Array(MAX_WAITING_OWNERS / 2).fill({ free: () => freed++ });
  const freedAfterEach = [1, 2, 3].map(() => {
    slabs.freeOwners(owners);
    return freed;
  });
  expect(freedAfterEach).toEqual([0, 0, owners.length]);
});
