import { expect, it } from 'vitest';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { planFilter } from '../../server/plans.js';
import { RecordWriter } from '../../server/storage/records.js';
import { restore } from '../../server/storage/restore.js';
import { snapshotChunks } from '../../server/storage/snapshot-writer.js';
import { Random } from '../support/random.js';

const PLANS = [planFilter('replay', { ttl: 60_000 }), planFilter('replay', { ttl: 60_000, shards: 2 })];
const ITEMS = [1, 2, 3, 4, 5, 6];

const contentsOf = (keyspace) =>
  Array.from(keyspace.list(), ({ id, key, filter }) => [
    id,
    key,
    ITEMS.map((item) => filter.check(item << 20, item, 1)),
  ]);

it.each([1, 2, 3])('restores databases that changed in turn during a snapshot (seed %i)', async (seed) => {
  const [random, budget, records] = [new Random(seed), new MemoryBudget(), new RecordWriter(0, () => undefined)];
  const keyspaces = [0, 1, 2].map((database) =>
    Object.assign(Keyspace.forDatabase(database, budget), { log: records }),
  );
  const batches = [];
  const change = (count) => {
    for (let done = 0; done < count; done++) {
      const [keyspace, name, item] = [random.pick(keyspaces), `k${random.below(300)}`, random.pick(ITEMS)];
      const entry = keyspace.find(name, 1) ?? keyspace.create(name, random.pick(PLANS), 1);
      if (random.below(8) === 0) keyspace.drop(entry, 1);
      else keyspace.add(entry, item << 20, item, 1);
    }
    const batch = Buffer.from(records.takeBatch());
    batches.push([records.position - batch.length, batch]);
  };
  change(2000);
  const subject = { keyspaces, time: 1, skew: 0, position: records.position };
  const chunks = [];
  for (const chunk of snapshotChunks(subject)) {
    chunks.push(Buffer.from(chunk));
    change(200);
    subject.position = records.position;
  }
  const journal = {
    loadSnapshot: async () => ({ source: 'the snapshot', chunks }),
    read: async (_from, visit) => {
      for (const [position, batch] of batches.slice(1)) visit(position, batch);
    },
  };
  const replica = await restore(journal, new MemoryBudget());
  expect(chunks.length).toBeGreaterThan(5);
  expect(replica.keyspaces.map(contentsOf)).toEqual(keyspaces.map(contentsOf));
  expect(replica.keyspaces.map(({ nextId }) => nextId)).toEqual(keyspaces.map(({ nextId }) => nextId));
});
