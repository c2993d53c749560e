import { expect, it, vi } from 'vitest';
import { hashUnderSecrets } from '../../server/filters/core/batch-hashing.js';
import { MemoryBudget } from '../../server/filters/core/memory.js';
import { bytesOf } from '../../server/filters/core/slabs.js';
import { KERNEL_VIEW, reserveWords } from '../../server/filters/kernel/kernel.js';
import { batchIds } from '../../server/keyspace/key-batch.js';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { alteredPlan, planFilter } from '../../server/plans.js';
import { Random } from '../support/random.js';

const PLANS = [planFilter('win', {}), planFilter('replay', {}), planFilter('win', { shards: 2 })];
const STEP = 128;
const digests = reserveWords(128);
const noise = new Random(1);

/** What a batch gets for each name. The bytes that follow a name differ every time, and each name is its own item. */
function findTogether(keyspace, names: string[]) {
  const bytes = Buffer.from(bytesOf(KERNEL_VIEW).buffer, 0, 64 * STEP).fill(noise.bytes(7));
  const bounds = Int32Array.from(
    names.flatMap((name, n) => [n * STEP, n * STEP + bytes.write(name, n * STEP, 'latin1')]),
  );
  const keys = keyspace.findMany(KERNEL_VIEW, bounds, names.length, 0);
  hashUnderSecrets(KERNEL_VIEW, bounds, 0, names.length, digests);
  return names.map((_name, item) => {
    const entry = keyspace.entryOf(keys, item);
    return entry && [entry.key, batchIds[item], keys.plans[item], keys.filters[item], digests[item * 2]];
  });
}

function findAlone(keyspace, name: string, item: number) {
  const entry = keyspace.find(name, 0);
  if (entry === null) return null;
  const { hasher } = entry;
  hasher.hash(KERNEL_VIEW, item * STEP, item * STEP + name.length);
  return [name, entry.id, entry.plan, entry.asObject, hasher.lo];
}

/** Plans and filters are compared as objects, not by their contents. */
function wrongAmong(keyspace, names: string[]) {
  const found = findTogether(keyspace, names);
  return names.filter((name, item) => {
    const expected = findAlone(keyspace, name, item);
    return expected === null ? found[item] !== null : expected.some((value, at) => value !== found[item]?.[at]);
  });
}

const CHANGES = {
  drop: (keyspace, entry) => keyspace.drop(entry, 0),
  rename: (keyspace, entry, name) => keyspace.rename(entry, Buffer.from(name, 'latin1'), 0),
  expand: (_keyspace, entry) => entry.filter,
  shrink: (keyspace) => keyspace.shrink(),
  clear: (keyspace, entry) => keyspace.clear(entry, 0),
  alter(keyspace, entry) {
    if (entry.plan.family === 'win') keyspace.alter(entry, alteredPlan(entry.plan, { window: 1000 + entry.id }), 0);
  },
};

it.each([60, 3000])('gives a batch what the index would, while %i names of two keyspaces change', (count) => {
  const random = new Random(count);
  const keyspaces = [0, 1].map(() => new Keyspace(new MemoryBudget(), () => random.bytes(16)));
  // The names differ in one byte at any place. Some are empty, and some are too long for a row.
  const names = Array.from({ length: count }, () => {
    const name = Buffer.alloc(random.below(random.pick([18, 18, 100])), random.pick(['k', '\0']));
    name[random.below(name.length + 1)] = random.below(256);
    return name.toString('latin1');
  });
  let found = 0;
  for (let round = 0; round < 600; round++) {
    const keyspace = keyspaces[(round >> 3) % 2];
    const batch = Array.from({ length: 64 }, () => random.pick(names));
    if (round % 250 === 249) keyspace.dropAll(0);
    expect(wrongAmong(keyspace, batch)).toEqual([]);
    for (const name of batch.slice(0, 16)) {
      const entry = keyspace.find(name, 0);
      if (entry === null) keyspace.create(name, random.pick(PLANS), 0);
      else random.pick(Object.values(CHANGES))(keyspace, entry, random.pick(batch));
    }
    expect(wrongAmong(keyspace, batch)).toEqual([]);
    found += batch.filter((name) => keyspace.find(name, 0) !== null).length;
  }
  expect(found).toBeGreaterThan(600 * 16);
});

it('tells apart names that share a hint or a row', () => {
  const keyspace = new Keyspace(new MemoryBudget());
  const nameOf = (n) => `${n}`.padStart(n % 3 === 0 ? 6 : 12, '-').padEnd(n % 2 === 0 ? 0 : 20, '-');
  // The 4,000 that stay have slots 0 to 1,999 and 4,096 to 6,095, so each pair has one row.
  for (let n = 0; n < 6096; n++) keyspace.create(nameOf(n), PLANS[0], 0);
  for (let n = 2000; n < 4096; n++) keyspace.drop(keyspace.find(nameOf(n), 0), 0);
  for (let first = 0; first < 24_000; first += 64)
    expect(
      wrongAmong(
        keyspace,
        Array.from({ length: 64 }, (_name, n) => nameOf(first + n)),
      ),
    ).toEqual([]);
});

it('needs the index only once for a name of up to 88 bytes', () => {
  const keyspace = new Keyspace(new MemoryBudget());
  const names = [0, 1, 8, 9, 88, 89].map((length) => 'k'.repeat(length));
  for (const name of names) keyspace.create(name, PLANS[0], 0);
  findTogether(keyspace, names);
  const find = vi.spyOn(keyspace.table.names, 'find');
  findTogether(keyspace, names);
  expect(find.mock.calls.map(([, , start, end]) => end - start)).toEqual([89]);
});
