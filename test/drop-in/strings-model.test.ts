import { expect, it } from 'vitest';
import { NEW, SEEN } from '../../server/filters/core/answers.js';
import { Key } from '../../server/keyspace/key.js';
import { LAST_DEADLINE, MISSING, NEVER } from '../../server/keyspace/strings/entries.js';
import { forEachEntry, NO_VALUES } from '../../server/keyspace/strings/runs.js';
import { Value } from '../../server/keyspace/strings/value.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { Live } from '../storage/live.js';
import { Random } from '../support/random.js';

const names = Array.from({ length: 60_000 }, (_, n) => Key.of(`name-${n}`));

it.each([1, 2, 3])(
  'holds what a Map does, through sweeps, a snapshot that it outruns, and a replay (seed %i)',
  async (seed) => {
    const random = new Random(seed);
    const budget = new MemoryBudget();
    const live = new Live(random, budget);
    const { keyspace } = live;
    const { strings } = keyspace;
    const model = new Map();
    const expected = (name) => (model.get(name) > live.time ? model.get(name) : MISSING);
    const values = new Map();
    const isWrong = (held, name) =>
      held.deadlineOf(name, live.time) !== expected(name) ||
      (expected(name) !== MISSING && !held.foundValue.equals(values.get(name)));
    const wrongIn = (held) => names.filter((name) => isWrong(held, name)).length;
    const value = (step) => {
      const padding = random.below(500) === 0 ? 20_000 : random.below(100);
      return Value.of(Buffer.from(random.pick(['', '1', 'done', 'busy', `${step}`, `${step}`.padEnd(padding)])));
    };
    const deadline = () =>
      random.pick([
        NEVER,
        LAST_DEADLINE,
        2 ** 32 + 5,
        live.time + 1,
        live.time + 1 + random.below(40_000),
        live.time + 9000,
      ]);
    const clock = {
      get now() {
        return live.time;
      },
    };
    let sweep = strings.sweep(clock);
    for (let step = 1; step <= 150_000; step++) {
      const name = random.pick(names);
      if (isWrong(strings, name)) expect.fail(`a key is wrong at step ${step}`);
      const isHeld = expected(name) !== MISSING;
      model.set(name, isHeld && random.below(3) === 0 ? MISSING : deadline());
      const keepsValue = isHeld && (model.get(name) === MISSING || random.below(2) === 0);
      if (!keepsValue) values.set(name, value(step));
      if (keepsValue) strings.change(name, model.get(name), live.time);
      else if (strings[isHeld ? 'set' : 'add'](name, values.get(name), model.get(name), live.time) !== NEW)
        expect.fail(`a write failed at step ${step}`);
      if (step % 100 === 0) strings.compact();
      live.time += Number(random.below(4) === 0);
      if (step % 500 === 0 && sweep.next().done) sweep = strings.sweep(clock);
      if (step % 300 === 0) live.endBatch();
      if (step > 100_000 && step % 3000 === 0) live.saveChunk();
      // One history is flushed in the middle of its snapshot.
      if (seed !== 3 || step !== 110_000) continue;
      keyspace.dropAll(live.time);
      model.clear();
    }
    expect(wrongIn(strings)).toBe(0);
    for (const withSnapshot of [true, false]) expect(wrongIn((await live.rebuild(withSnapshot)).strings)).toBe(0);
    for (const _moved of strings.sweep(clock));
    const held = names.map(expected).filter((each) => each !== MISSING);
    expect([strings.count, strings.expiring]).toEqual([held.length, held.filter((each) => each !== NEVER).length]);
    expect([budget.used, held.length > 15_000]).toEqual([strings.bytes, true]);
    keyspace.close();
    while (keyspace.finishDropping());
    expect([budget.used, budget.slabs.liveBytes]).toEqual([0, 0]);
  },
);

it.each([1, 2])('answers adds with many repeats as a Map does, while segments split (seed %i)', async (seed) => {
  const random = new Random(seed);
  const live = new Live(random);
  const { strings } = live.keyspace;
  const model = new Map();
  for (let round = 0; round < 1500; round++) {
    const few = Array.from({ length: 48 }, () => `name-${random.below(names.length)}`);
    const keys = Array.from({ length: 64 }, () => random.pick(few));
    for (const key of keys) {
      // Nothing expires at first, so that segments split both with and without expired string keys.
      const deadline = live.time + (round < 300 ? 300 : 1) + random.below(1200);
      const expected = model.get(key) > live.time ? SEEN : NEW;
      if (strings.add(Key.of(key), null, deadline, live.time) !== expected)
        expect.fail(`${key} is wrong in round ${round}`);
      if (expected === NEW) model.set(key, deadline);
    }
    live.time++;
  }
  const deadlines = names.map((_name, n) => (model.get(`name-${n}`) > live.time ? model.get(`name-${n}`) : MISSING));
  live.endBatch();
  for (const held of [strings, (await live.rebuild(false)).strings])
    expect(names.filter((name, n) => held.deadlineOf(name, live.time) !== deadlines[n]).length).toBe(0);
  for (const _moved of strings.sweep({ now: live.time }));
  expect(strings.count).toBe(deadlines.filter((deadline) => deadline !== MISSING).length);
});

it('spreads a forged backup whose digests are all alike over its segments', () => {
  const live = new Live(new Random(1));
  const { strings } = live.keyspace;
  const secret = Buffer.alloc(16);
  for (let run = 0; run < 8; run++) {
    const words = Int32Array.from({ length: 8192 * 4 }, (_, at) => [0, run * 8192 + (at >> 2), 0, -1 << 14][at % 4]);
    strings.merge({ secret, entries: Buffer.from(words.buffer), values: NO_VALUES }, 0, live.time);
  }
  const sizes = Array.from(strings.save({ now: live.time }), ({ entries }) => entries.length / 16);
  expect([strings.count, sizes.length <= 64, Math.min(...sizes) > 500]).toEqual([65_536, true, true]);
});

it('saves no key with the value of another, when values are replaced between the runs of one segment', () => {
  const live = new Live(new Random(1));
  const { strings } = live.keyspace;
  const few = names.slice(0, 40);
  // A key's deadline says which value is its own.
  const set = (n) => strings.set(few[n], Value.of(Buffer.from(`${n}`.padEnd(20_000))), live.time + 1 + n, live.time);
  for (const n of few.keys()) set(n);
  const saved = [];
  for (const run of strings.save({ now: live.time })) {
    forEachEntry(run, (_lo, _hi, _slot, deadline, value) =>
      saved.push([deadline - live.time - 1, Number(Buffer.from(value.bytes).toString())]),
    );
    for (const n of few.keys()) set(n);
  }
  expect(saved).toEqual(few.map((_name, n) => [n, n]));
});
