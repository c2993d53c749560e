import { expect, it } from 'vitest';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { planFilter } from '../../server/plans.js';
import { RecordWriter } from '../../server/storage/records.js';
import { restore } from '../../server/storage/restore.js';
import { snapshotChunks } from '../../server/storage/snapshot-writer.js';
import { Random } from '../support/random.js';
import { Live } from './live.js';

it.each([1, 2, 3])(
  'restores names that were swapped, reused and replaced during a snapshot (seed %i)',
  async (seed) => {
    const random = new Random(seed);
    const keyspace = new Keyspace(new MemoryBudget());
    const records = new RecordWriter(0, () => undefined);
    keyspace.log = records;
    const plans = [planFilter('replay', {}), planFilter('replay', { shards: 16 })];
    const anyName = (n = random.below(300)) => `k${n}`.padEnd(n % 50, '.');
    const change = () => {
      const name = anyName();
      const entry = keyspace.find(name, 1) ?? keyspace.create(name, random.pick(plans), 1);
      keyspace.add(entry, entry.id, entry.id, 1);
      if (random.below(2) === 0) keyspace.rename(entry, Buffer.from(anyName()), 1);
    };
    for (let count = 0; count < 600; count++) change();
    records.takeBatch();

    const start = records.position;
    const subject = { keyspaces: [keyspace], time: 1, skew: 0, position: start };
    const chunks = [];
    for (const chunk of snapshotChunks(subject)) {
      chunks.push(Buffer.from(chunk));
      for (let count = 0; count < 40; count++) change();
      subject.position = records.position;
    }
    const batch = records.takeBatch();
    const journal = {
      loadSnapshot: async () => ({ source: '', chunks }),
      read: async (_from, visit) => visit(start, batch),
    };
    const restored = (await restore(journal, new MemoryBudget())).keyspace;

    const view = (space) =>
      Array.from(space.list(), ({ id, key }) => [id, key, space.find(key, 1).filter.check(id, id, 1)]);
    expect(chunks.length).toBeGreaterThan(3);
    expect(view(restored)).toEqual(view(keyspace));
    expect(view(keyspace).every(([, , held]) => held === 1)).toBe(true);
    expect(keyspace.formerNames.size).toBe(0);
  },
);

it('keeps the items that a small filter which is renamed gets while a snapshot has paused before it', async () => {
  const live = new Live(new Random(1));
  const { keyspace, time } = live;
  const plans = [planFilter('win', {}), planFilter('replay', {})];
  // This one ends the first chunk, so that the others are renamed before they are saved.
  keyspace.create('padding', planFilter('replay', { shards: 127 }), time);
  const entries = Array.from({ length: 300 }, (_, n) => keyspace.create(`k${n}`, plans[n % 2], time));
  let pauses = 0;
  for (; live.saveChunk(); pauses++) {
    for (const entry of entries) {
      if (pauses === 0) keyspace.rename(entry, Buffer.from(`new ${entry.id}`), time);
      keyspace.add(entry, 0, pauses, time);
    }
  }
  const restored = await live.rebuild(true);
  const heldBy = ({ id }) =>
    Array.from({ length: pauses }, (_, item) => restored.withId(id).filter.check(0, item, time));
  expect(pauses).toBeGreaterThan(1);
  expect(entries.filter((entry) => heldBy(entry).includes(0)).map(({ id }) => id)).toEqual([]);
});
