import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FAMILY_NAMES, FAMILY_OPTIONS } from '../../protocol/families.js';
import type { Entry } from '../../server/keyspace/entry.js';
import type { Keyspace } from '../../server/keyspace/keyspace.js';
import { planFilter } from '../../server/plans.js';
import { ByteReader, ByteWriter } from '../../server/storage/bytes.js';
import { readIdentity, writeIdentity } from '../../server/storage/identity.js';
import { type History, histories, play } from '../filters/histories.js';
import { planOf } from '../support/filter-harness.js';
import { Random } from '../support/random.js';
import { digestOf } from './digest.js';
import { FRAMES_IN_A_CHUNK, Live } from './live.js';

function add(keyspace: Keyspace, entry: Entry, item: number, now: number) {
  const { lo, hi } = digestOf(entry, item);
  return keyspace.add(entry, lo, hi, now);
}

function live(history: History, description: string) {
  const random = new Random(history.seed);
  const plan = planOf(description);
  const subject = new Live(random);
  const { keyspace } = subject;
  // Its segments all but fill the first chunk, which then ends just before the filter or within it.
  keyspace.create('padding', planOf(`replay SHARDS ${FRAMES_IN_A_CHUNK - 2 - random.below(5)}`), subject.time);
  const entry = () => keyspace.find('k', subject.time) ?? keyspace.create('k', plan, subject.time);
  const rarely = [
    () => keyspace.clear(entry(), subject.time),
    () => keyspace.drop(entry(), subject.time),
    () => keyspace.dropAll(subject.time),
    () => keyspace.setExpiry(entry(), subject.time + random.pick([700, 5000, 1e9]), subject.time),
    () => keyspace.setExpiry(entry(), Number.POSITIVE_INFINITY, subject.time),
  ];
  const used = play(history, {
    add: (item) => add(keyspace, entry(), item, subject.time),
    remove(item) {
      const { lo, hi } = digestOf(entry(), item);
      if (plan.family === 'win' || plan.family === 'replay') keyspace.erase(entry(), lo, hi, subject.time);
    },
    control(action) {
      if (plan.family === 'dbf' || plan.options.mode === 'time') keyspace.control(entry(), action, subject.time);
    },
    wait(milliseconds) {
      subject.time += milliseconds;
    },
    disturb() {
      if (random.below(2) === 0) keyspace.sweepFrom(entry(), 0, subject.time, { over: false });
      if (random.below(6) === 0) subject.saveChunk();
      if (random.below(2) === 0) subject.endBatch();
      rarely[random.below(80)]?.();
    },
  });
  entry();
  return { subject, used };
}

/** All that can be seen of a keyspace now, and as it goes on working. */
function future(keyspace: Keyspace, start: number, used: number) {
  const entry = keyspace.find('k', start);
  const seen = [
    Array.from(keyspace.list(), ({ id, key, expiresAt }) => [id, key, expiresAt]),
    keyspace.nextId,
    Buffer.from(entry.filter.secret),
  ];
  for (const wait of [0, 300, 650, 1050]) {
    const now = start + wait;
    keyspace.sweepFrom(entry, 0, now, { over: false });
    // REPLAY's spare room depends on when it was swept.
    const { memory_bytes: _, ...info } = entry.filter.describe();
    const held = Array.from({ length: used }, (_, item) => {
      const { lo, hi } = digestOf(entry, item);
      return entry.filter.check(lo, hi, now);
    });
    const answers = keyspace.budget.waive(() =>
      Array.from({ length: 300 }, (_, n) => add(keyspace, entry, used - 200 + n + wait / 10, now)),
    );
    seen.push(info, held.join(''), answers.join(''));
  }
  return seen;
}

test.each([
  ['win WINDOW 1s ERROR 0.05 SHARDS 4', 400],
  ['win WINDOW 1s ERROR 0.01 SHARDS 300', 400],
  ['win WINDOW 1s ERROR 0.1', 40],
  ['win WINDOW 1s ERROR 0.1', 400],
  ['replay TTL 1s', 40],
  ['replay TTL 1s MAXITEMS 300 ONFULL evict', 400],
  ['win WINDOW 1s ERROR 0.002 CAPACITY 600 SHARDS 2', 30_000],
  ['dbf DURATION 1s M 18 SHARDS 4', 400],
  ['dbf DURATION 1s CAPACITY 100 ERROR 0.1 PARTITIONS 3', 400],
  ['dbf DURATION 1s EXACT SHARDS 4 ENTRYBYTES 4', 400],
  ['dbf DURATION 1s EXACT SHARDS 2', 30_000],
  ['sbf INTERVAL 1s DECAY 0.05 BITS 262144 SHARDS 4', 400],
  ['sbf INTERVAL 1s DECAY 0.2 CAPACITY 300 ERROR 0.1', 400],
  ['sbf MODE stream BYTES 32kb SHARDS 4', 400],
  ['sbf MODE stream BYTES 512 CELLBITS 2 ERROR 0.05', 400],
  ['replay TTL 1s MAXITEMS 150 SHARDS 4', 400],
  ['replay TTL 1s MAXITEMS 150 ONFULL evict SHARDS 300', 400],
  ['replay TTL 1s MAXITEMS 30000 ONFULL evict SHARDS 2', 30_000],
  ['hot INTERVAL 1s WIDTH 18 DEMOTEAT 0.001 SHARDS 4', 400],
  ['hot WIDTH 8 DEPTH 5 DEMOTEAT 0.5', 400],
])(
  '%s, rebuilt from a snapshot and the log or from the log alone, is as if never stopped',
  async (description, scale) => {
    const property = fc.asyncProperty(histories(scale), async (history) => {
      const { subject, used } = live(history, description);
      const rebuilt = [await subject.rebuild(true), await subject.rebuild(false)];
      const expected = future(subject.keyspace, subject.time, used);
      for (const keyspace of rebuilt) expect(future(keyspace, subject.time, used)).toEqual(expected);
    });
    await fc.assert(property, { seed: 3, numRuns: scale > 400 ? 3 : 25, endOnFailure: true });
  },
);

test.each(FAMILY_NAMES)('whatever options %s accepts, it is stored in a way that plans the same filter', (family) => {
  const values = Object.entries(FAMILY_OPTIONS[family]).map(([name, spec]) => {
    if (spec.kind === 'flag') return [name, [true]];
    if (spec.kind === 'choice') return [name, spec.choices];
    const between = spec.kind === 'rate' ? [0.003, 0.07] : [3, 20, 1000, 123_457, 1e7];
    return [name, [spec.min, spec.max, ...between.filter((value) => value > spec.min && value < spec.max)]];
  });
  const random = new Random(1);
  let accepted = 0;
  for (let tries = 0; tries < 1500; tries++) {
    const given = values.filter(() => random.below(3) === 0).map(([name, choices]) => [name, random.pick(choices)]);
    let plan = null;
    try {
      plan = planFilter(family, Object.fromEntries(given));
    } catch (error) {
      expect(error.name).toBe('CommandError');
    }
    if (plan === null || plan.bytes > 2 ** 22) continue;
    const out = new ByteWriter();
    writeIdentity(out, { id: 1, keyBytes: Buffer.from('k'), plan, secret: random.bytes(16), createdAt: 0 });
    const loaded = readIdentity(new ByteReader(out.written)).plan;
    expect([loaded.options, loaded.bytes]).toEqual([plan.options, plan.bytes]);
    accepted++;
  }
  expect(accepted).toBeGreaterThan(100);
});
