import { expect, it } from 'vitest';
import { MemoryAccount, MemoryBudget } from '../../server/memory/budget.js';
import { mix } from '../../server/tables/bits.js';
import { EntryLayout, MAX_CAPACITY, PAYLOAD } from '../../server/tables/exact/layout.js';
import { ABSENT } from '../../server/tables/exact/segment.js';
import { ExactTable, NO_CUTOFF } from '../../server/tables/exact/table.js';
import { StateReader } from '../../server/tables/state.js';
import { Random } from '../support/random.js';

const SMALL = { payloadWords: 1, tagBits: 14, growth: 1.15, indexLoad: 0.72, splitEntries: 40 };

it.each([
  ['ordered', { isOrdered: true }, Number.POSITIVE_INFINITY],
  ['scattered, with tags in its keys', { isScattered: true, tagIsKey: true }, Number.POSITIVE_INFINITY],
  ['wide and short of memory', { payloadWords: 3, growth: 2 }, 20_000],
])('holds what a Map does when it is %s', (_name, options, limit) => {
  const random = new Random(7);
  const budget = new MemoryBudget(limit);
  const layout = new EntryLayout({ ...SMALL, ...options });
  const table = new ExactTable(layout, new MemoryAccount(budget));
  const digests = Array.from({ length: 1500 }, () => [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0]);
  const model = new Map();
  let now = 2 ** 32 - 10_000;
  let removing = ABSENT;
  let refusals = 0;
  table.onDrop = (segment, at) => {
    const id = segment.words[at + PAYLOAD];
    if (id !== removing && model.get(id) > now) expect.fail(`${id} was dropped early`);
    if (!model.delete(id)) expect.fail(`${id} was dropped twice`);
  };
  for (let step = 0; step < 40_000; step++, now++) {
    const id = random.below(digests.length * (layout.keyMask ? 2 : 1));
    const [lo, hi] = digests[id % digests.length];
    const tag = Math.floor(id / digests.length);
    const lifetime = layout.isOrdered ? 2000 : random.pick([1, 500, 4000, Number.POSITIVE_INFINITY]);
    const segment = table.segmentOf(lo, hi, tag);
    const at = segment.find(lo, hi, tag);
    if ((at === ABSENT ? undefined : segment.timeAt(at)) !== model.get(id)) expect.fail(`wrong at step ${step}`);
    if (at === ABSENT) {
      const target = table.makeRoom(lo, hi, tag, now);
      if (target) {
        target.words[table.append(target, lo, hi, tag, now + lifetime) + PAYLOAD] = id;
        model.set(id, now + lifetime);
      } else refusals++;
    } else if (random.below(2) === 0) {
      removing = id;
      table.remove(segment, at);
      removing = ABSENT;
    } else if (!layout.isOrdered) {
      table.setTime(segment, at, now + lifetime);
      model.set(id, now + lifetime);
    }
    if (step % 100 !== 0) continue;
    table.sweep(random.pick(table.segments.all), now);
    expect([table.count, budget.used, budget.used <= limit]).toEqual([model.size, table.bytes, true]);
    const { oldest } = layout.isOrdered ? table : {};
    if (oldest) expect(oldest.words[oldest.first + PAYLOAD]).toBe(model.keys().next().value);
  }
  expect([table.segments.size > 4, refusals > 0]).toEqual([true, Number.isFinite(limit)]);
  const saved = [...table.save({ now })].flatMap((run) => [
    ...run.filter((_word, at) => at % layout.width === PAYLOAD),
  ]);
  table.expireBelow(0, now);
  expect(saved.sort()).toEqual([...model.keys()].sort());
  table.free();
  expect(budget.slabs.liveBytes).toBe(0);
});

it('loads a stored segment of the greatest size whole, and splits it when it is full', () => {
  const layout = new EntryLayout({ ...SMALL, payloadWords: 0, isOrdered: true, splitEntries: 4096 });
  const table = new ExactTable(layout, new MemoryAccount(new MemoryBudget()));
  const stored = Int32Array.from({ length: MAX_CAPACITY * 4 }, (_, at) => [at >> 2, mix(at >> 2), at >> 2, 0][at % 4]);
  const arrays = [new Uint8Array(stored.buffer), new Uint8Array(0)];
  table.segments.nth(0).load(new StateReader({ numbers: [MAX_CAPACITY, MAX_CAPACITY, 0], arrays }));
  const countFound = () =>
    stored.filter((id, at) => at % 4 === 0 && table.segmentOf(id, mix(id)).find(id, mix(id)) !== ABSENT).length;
  expect([countFound(), table.segments.size]).toEqual([MAX_CAPACITY, 1]);
  table.makeRoom(-1, -1, 0, NO_CUTOFF);
  expect([countFound(), table.segments.size, table.oldest.earliest]).toEqual([MAX_CAPACITY, 2, 0]);
});
