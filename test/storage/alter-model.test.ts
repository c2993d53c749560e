/** ALTER and ONREPEAT against an exact account of each item, through deletes, claims, snapshots and replay. */

import { describe, expect, it } from 'vitest';
import { CLAIMED, NEW, OUT_OF_MEMORY, SEEN, UNCHANGED } from '../../server/filters/core/answers.js';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { alteredPlan } from '../../server/plans.js';
import { RecordWriter } from '../../server/storage/records.js';
import { restore } from '../../server/storage/restore.js';
import { snapshotChunks } from '../../server/storage/snapshot-writer.js';
import { planOf } from '../support/filter-harness.js';
import { Random } from '../support/random.js';

const START = 1_900_000_000_000;
const digestOf = (random) => [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0];

/** One filter with a journal in memory. Its snapshots are taken a part at a time, between other changes. */
class Journalled {
  now = START;
  keyspace: Keyspace;
  private records: RecordWriter;
  private batches: [number, Buffer][] = [];
  private snapshot: Buffer[] | null = null;
  private saving: { chunks: Generator<Buffer>; written: Buffer[] } | null = null;

  constructor(line: string, random: Random) {
    this.record(new Keyspace(new MemoryBudget(), () => random.bytes(16)), 0);
    this.keyspace.create('k', planOf(line), this.now);
  }

  get entry() {
    return this.keyspace.find('k', this.now);
  }

  /** Says whether it could, as the command does. */
  alter(changes) {
    const plan = alteredPlan(this.entry.plan, changes);
    if (this.entry.filter.retained) return false;
    if (plan !== this.entry.plan) this.keyspace.alter(this.entry, plan, this.now);
    return true;
  }

  saveSome() {
    const self = this;
    const subject = {
      keyspaces: [this.keyspace],
      skew: 0,
      get position() {
        return self.records.position;
      },
      get time() {
        return self.now;
      },
    };
    this.saving ??= { chunks: snapshotChunks(subject), written: [] };
    const { done, value } = this.saving.chunks.next();
    if (!done) this.saving.written.push(Buffer.from(value));
    else [this.snapshot, this.saving] = [this.saving.written, null];
  }

  async restart() {
    this.batches.push([this.records.position - this.records.batchBytes, Buffer.from(this.records.takeBatch())]);
    const replica = await restore(
      {
        loadSnapshot: async () => this.snapshot && { source: '', chunks: this.snapshot },
        read: async (from, visit) => {
          for (const [at, batch] of this.batches) if (at + batch.length > from) visit(at, batch);
        },
      },
      new MemoryBudget(),
    );
    this.saving = null;
    this.record(replica.keyspace, replica.position);
  }

  private record(keyspace: Keyspace, position: number) {
    this.keyspace = keyspace;
    this.records = new RecordWriter(position, () => undefined);
    keyspace.log = this.records;
  }
}

describe.each([
  'win WINDOW 1s ERROR 1e-9',
  'win WINDOW 1s ERROR 1e-9 SHARDS 200',
  'win WINDOW 1s ERROR 1e-9 CAPACITY 300 ONREPEAT extend',
  'replay TTL 1s',
  'replay TTL 1s SHARDS 200 ONREPEAT extend',
])('%s', (line) => {
  const isExact = line.startsWith('replay');
  const option = isExact ? 'ttl' : 'window';

  it.each([1, 2, 3])('forgets nothing early and keeps nothing past its bound (seed %i)', async (seed) => {
    const random = new Random(seed);
    const rig = new Journalled(line, random);
    const items = Array.from({ length: 400 }, () => ({ digest: digestOf(random), from: 0, until: 0, goneAt: 0 }));
    const counts = { alters: 0, extended: 0, mustHave: 0, mustLack: 0 };
    const period = () => rig.entry.plan.options[option];
    const begin = (item) => {
      const goneAt = rig.now + Math.ceil(period() * (isExact ? 1 : 1.1));
      Object.assign(item, { from: rig.now, until: rig.now + period(), goneAt });
    };
    const look = (item, step) => {
      const held = rig.entry.filter.check(...item.digest, rig.now) === 1;
      if (rig.now < item.until && !held) expect.fail(`forgotten ${item.until - rig.now} ms early at step ${step}`);
      if (rig.now >= item.goneAt && held) expect.fail(`kept ${rig.now - item.goneAt} ms too long at step ${step}`);
      counts.mustHave += Number(rig.now < item.until);
      counts.mustLack += Number(rig.now >= item.goneAt);
      if (!held) item.goneAt = 0;
      return held;
    };

    for (let step = 0; step < 6000; step++) {
      rig.now += random.below(random.below(60) === 0 ? 500 : 6);
      const { keyspace, entry, now } = rig;
      const item = random.pick(items);
      const action = random.below(200);
      const held = look(item, step);
      const extendsIt = held && entry.plan.options.onrepeat === 'extend';
      if (action < 90) {
        expect(keyspace.add(entry, ...item.digest, now)).toBe(held ? SEEN : NEW);
        if (!held || extendsIt) begin(item);
        counts.extended += Number(extendsIt);
      } else if (action < 110) {
        const lease = { tokenLo: 1, tokenHi: 1, deadline: now + 50 };
        expect(keyspace.claim(entry, ...item.digest, lease, now)).toBe(held ? SEEN : CLAIMED);
        // With no room in the segments, the item is parked among the claims.
        const { filter } = rig.entry;
        if (action < 95) filter.remember = () => OUT_OF_MEMORY;
        if (!held) keyspace.finish(rig.entry, ...item.digest, now);
        delete filter.remember;
        if (!held || extendsIt) begin(item);
      } else if (action < 116) {
        expect(keyspace.erase(entry, ...item.digest, now) !== UNCHANGED).toBe(held);
        Object.assign(item, { until: 0, goneAt: 0 });
      } else if (action < 120) {
        const changes = random.pick([
          { [option]: random.pick([200, 700, 1000, 1001, 3000, 20_000]) },
          { [option]: 100 + random.below(3000), onrepeat: random.pick(['keep', 'extend']) },
          isExact ? { maxitems: 1000 + random.below(9) } : { capacity: random.pick([10, 300, 100_000]) },
        ]);
        const before = period();
        if (!rig.alter(changes) || period() === before) continue;
        counts.alters++;
        // Nothing is looked at here, so that the segments are left to take the change in late.
        for (const each of items) {
          each.until = now < each.until ? each.from + period() : 0;
          if (now < each.goneAt) each.goneAt = isExact ? each.until : now + Math.ceil(period() * 1.1);
        }
      } else if (action < 130) rig.saveSome();
      else if (action < 131 && random.below(3) === 0) await rig.restart();
      else if (action < 134) keyspace.sweepFrom(entry, 0, now, { over: random.below(2) === 0 });
    }
    await rig.restart();
    for (const item of items) look(item, 'the end');
    expect(Math.min(...Object.values(counts))).toBeGreaterThan(20);
  });
});

it.each(['keep', 'extend'])(
  'keeps a WIN with ONREPEAT %s under its ERROR while its window and load change',
  (onrepeat) => {
    const random = new Random(1);
    const rig = new Journalled(`win WINDOW 1s ERROR 0.01 ONREPEAT ${onrepeat}`, random);
    const rates = [];
    for (const window of [1000, 8000, 500, 4000, 1000, 16_000]) {
      rig.alter({ window });
      for (let elapsed = 0; elapsed < window * 2.5; elapsed++, rig.now++) {
        for (let count = 0; count < 4; count++) rig.keyspace.add(rig.entry, ...digestOf(random), rig.now);
      }
      const { entry, now } = rig;
      rates.push(
        Array.from({ length: 30_000 }, () => entry.filter.check(...digestOf(random), now)).filter(Boolean).length /
          30_000,
      );
    }
    expect(Math.max(...rates)).toBeLessThanOrEqual(0.01);
    // Without extension the tables give up precision, which shows that the rate is being spent and measured.
    if (onrepeat === 'keep') expect(Math.max(...rates)).toBeGreaterThan(0.0003);
  },
);

it.each([
  ['dbf DURATION 1s M 14 SHARDS 4', (random) => ({ duration: 200 + random.below(3000) })],
  ['dbf DURATION 1s EXACT SHARDS 4', (random) => ({ duration: 200 + random.below(3000) })],
  [
    'sbf CAPACITY 500 INTERVAL 100ms SHARDS 4',
    (random) => ({ interval: 20 + random.below(300), decay: random.below(20) / 100 }),
  ],
  [
    'hot WIDTH 12 SHARDS 4',
    (random) => ({ interval: 200 + random.below(900), demoteat: 0.01 + random.below(20) / 100 }),
  ],
])('gives %s the same answers through ALTERs, whenever it is swept, saved or restarted', async (line, changesFrom) => {
  const random = new Random(2);
  const [busy, quiet] = [new Journalled(line, new Random(3)), new Journalled(line, new Random(3))];
  const digests = Array.from({ length: 300 }, () => digestOf(random));
  const answers = [[], []];
  for (let step = 0; step < 4000; step++) {
    busy.now = quiet.now += random.below(random.below(30) === 0 ? 600 : 8);
    const [action, digest] = [random.below(100), random.pick(digests)];
    const changes = changesFrom(random);
    if (action < 4 && busy.alter(changes)) quiet.alter(changes);
    else if (action < 10) busy.saveSome();
    else if (action === 10) await busy.restart();
    else if (action < 40) busy.keyspace.sweepFrom(busy.entry, 0, busy.now, { over: false });
    else
      for (const [at, rig] of [busy, quiet].entries())
        answers[at].push(rig.keyspace.add(rig.entry, ...digest, rig.now));
  }
  expect(answers[0]).toEqual(answers[1]);
  expect(new Set(answers[0]).size).toBeGreaterThan(1);
});
