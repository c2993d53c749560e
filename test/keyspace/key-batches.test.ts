import { expect, it } from 'vitest';
import { hashUnderSecrets } from '../../server/filters/core/batch-hashing.js';
import { MemoryBudget } from '../../server/filters/core/memory.js';
import { bytesOf } from '../../server/filters/core/slabs.js';
import { KERNEL_VIEW, reserveWords } from '../../server/filters/kernel/kernel.js';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { planFilter } from '../../server/plans.js';
import { RecordWriter } from '../../server/storage/records.js';
import { Random } from '../support/random.js';

const PLANS = [planFilter('win', { window: 14_000 }), planFilter('replay', { ttl: 9000 })];
const digests = reserveWords(128);

function open(keys: number) {
  const secrets = new Random(9);
  const keyspace = new Keyspace(new MemoryBudget(), () => secrets.bytes(16));
  const records = new RecordWriter(0, () => undefined);
  keyspace.changes = records;
  for (let key = 0; key < keys; key++) keyspace.create(`k${key}`, PLANS[Number(key % 4 === 3)], 0);
  return { keyspace, records };
}

/** Lays the words out in the kernel's memory, and gives their bounds. */
function layOut(words: string[], start: number) {
  for (const [n, word] of words.entries()) bytesOf(KERNEL_VIEW).set(Buffer.from(word), start + n * 16);
  return Int32Array.from(words.flatMap((word, n) => [start + n * 16, start + n * 16 + word.length]));
}

function addAlone(keyspace, entry, bounds, item, now) {
  if (entry === null) return 'missing';
  const { hasher } = entry;
  hasher.hash(KERNEL_VIEW, bounds[item * 2], bounds[item * 2 + 1]);
  return keyspace.add(entry, hasher.lo, hasher.hi, now);
}

/** Adds as a batch across keys does. Gives the answers, and how many of them came in runs. */
function addTogether(keyspace, names, bounds, now) {
  const keys = keyspace.findMany(KERNEL_VIEW, layOut(names, 0), 64, now);
  hashUnderSecrets(KERNEL_VIEW, bounds, 0, 64, digests);
  const located = keys.filters.find((filter) => filter?.locateAcross)?.locateAcross(keys.filters, digests, now) ?? null;
  const items = { count: 64, digests, answers: new Int32Array(64) };
  const answers = [];
  let inRuns = 0;
  while (answers.length < 64) {
    const stop = keyspace.addAcrossWhilePlain(keys, located, items, answers.length, now);
    inRuns += stop - answers.length;
    answers.push(...items.answers.subarray(answers.length, stop));
    if (stop < 64) answers.push(addAlone(keyspace, keyspace.entryOf(keys, stop), bounds, stop, now));
  }
  return { answers, inRuns };
}

// With few keys they are found by the cache, and with many by the index.
it.each([40, 5000])('adds a batch across %i keys as it would each item alone, while lists become objects', (keys) => {
  const random = new Random(keys);
  const both = [open(keys), open(keys)];
  const [batched, alone] = both.map(({ keyspace }) => keyspace);
  const totals = { inRuns: 0, changesOfForm: 0, kinds: new Set() };
  const forms = () => Array.from({ length: 8 }, (_form, key) => batched.find(`k${key}`, 0)?.asObject === null).join();
  for (let round = 0, now = 0; round < 700; round++, now += random.below(round % 100 === 0 ? 30_000 : 100)) {
    const names = Array.from({ length: 64 }, () => `k${random.below(random.pick([8, 8, keys + 1]))}`);
    const bounds = layOut(
      names.map(() => `id-${random.below(2000)}`),
      2048,
    );
    const [other, change, before] = [random.below(keys), random.below(40), forms()];
    for (const keyspace of [batched, alone]) {
      const entry = keyspace.find(`k${change === 0 ? other % 8 : other}`, now);
      if (entry !== null && change === 0) keyspace.clear(entry, now);
      else if (entry !== null && change === 1 && other >= 8) keyspace.setExpiry(entry, now + 100, now);
      else if (entry !== null) keyspace.sweepFrom(entry, 0, now, { over: false });
    }
    const { answers, inRuns } = addTogether(batched, names, bounds, now);
    expect(answers).toEqual(names.map((name, item) => addAlone(alone, alone.find(name, now), bounds, item, now)));
    for (const keyspace of [batched, alone]) keyspace.shrink();
    totals.inRuns += inRuns;
    totals.changesOfForm += Number(forms() !== before);
    for (const answer of answers) totals.kinds.add(answer);
  }
  expect(both[0].records.takeBatch().equals(both[1].records.takeBatch())).toBe(true);
  const countsOf = (keyspace) => Array.from(keyspace.list(), ({ inserted, adds, bytes }) => [inserted, adds, bytes]);
  expect(countsOf(batched)).toEqual(countsOf(alone));
  expect(totals.kinds).toEqual(new Set([0, 1, 'missing']));
  expect(totals.inRuns).toBeGreaterThan(700 * 32);
  expect(totals.changesOfForm).toBeGreaterThan(10);
});
