import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import type { Filter } from '../../server/filters/core/filter.js';
import { UNPOOLED } from '../../server/memory/slabs.js';
import { HEADER } from '../../server/tables/cuckoo/bucket.js';
import { Table } from '../../server/tables/cuckoo/table.js';
import { type State, StateError, StateReader, StateWriter } from '../../server/tables/state.js';
import { copyState, FilterHarness } from '../support/filter-harness.js';
import { type History, histories, play } from './histories.js';

/** Plays a history while saving one segment now and then, and recovers a second filter from that and the journal. */
function recoverAfter(history: History, description: string) {
  const { seed } = history;
  const live = new FilterHarness(description, { seed });
  const { family, options } = live.filter.plan;
  const journal: ((filter: Filter, position: number) => void)[] = [];
  const head = copyState(live.filter.saveHead());
  const unsaved = live.filter.saveSegments();
  const segments: State[] = [];
  const positions: number[] = [];
  const saveNext = () => {
    const { done, value } = unsaved.next();
    if (done) return false;
    segments.push(copyState(value));
    positions.push(journal.length + 1);
    return true;
  };
  live.filter.onEvict = (lo, hi) => {
    const { now } = live;
    journal.push((filter, position) => filter.redoEvict(lo, hi, now, position));
  };

  const used = play(history, {
    add(item) {
      const [answer, { lo, hi }, { now }] = [live.add(item), live.filter.hasher, live];
      if (answer >= 0) journal.push((filter, position) => filter.redoAdd(answer, lo, hi, now, position));
    },
    remove(item) {
      if ((family !== 'win' && family !== 'replay') || !live.remove(item)) return;
      const [{ lo, hi }, { now }] = [live.filter.hasher, live];
      journal.push((filter, position) => filter.redoRemove(lo, hi, now, position));
    },
    control(action) {
      if (family !== 'dbf' && options.mode !== 'time') return;
      const { now } = live;
      live.control(action);
      journal.push((filter) => filter.control(action, now));
    },
    wait: (milliseconds) => live.wait(milliseconds),
    disturb(items) {
      if (items[0] % 2 === 0) live.filter.sweep(live.now);
      if (items[1] % 3 === 0) saveNext();
    },
  });
  while (saveNext());

  const recovered = new FilterHarness(description, { seed });
  recovered.load({ head, segments }, positions);
  for (const [index, redo] of journal.entries()) redo(recovered.filter, index + 1);
  recovered.wait(live.clock.monotonic());
  return { live, recovered, used };
}

it.each([
  ['win WINDOW 1s ERROR 0.05 SHARDS 4', 400],
  ['win WINDOW 1s ERROR 0.002 CAPACITY 600', 20_000],
  ['dbf DURATION 1s EXACT', 20_000],
  ['dbf DURATION 1s CAPACITY 3000', 20_000],
  ['dbf DURATION 1s M 19 SHARDS 1', 40_000],
  ['sbf INTERVAL 1s DECAY 0.05 BITS 262144 HASHES 1 SHARDS 4', 20_000],
  ['replay TTL 1s MAXITEMS 15000 ONFULL evict SHARDS 1', 20_000],
  ['dbf DURATION 1s M 18 SHARDS 4', 400],
  ['dbf DURATION 1s EXACT SHARDS 4', 400],
  ['sbf INTERVAL 1s DECAY 0.05 BITS 262144 SHARDS 4', 400],
  ['sbf MODE stream BYTES 32kb SHARDS 4', 400],
  ['replay TTL 1s MAXITEMS 150 SHARDS 4', 400],
  ['replay TTL 1s MAXITEMS 150 ONFULL evict SHARDS 4', 400],
  ['hot INTERVAL 1s WIDTH 18 DEMOTEAT 0.001 SHARDS 4', 400],
])('%s recovers from segments saved at different moments, and a journal', (description, scale) => {
  const property = fc.property(histories(scale), (history) => {
    const { live, recovered, used } = recoverAfter(history, description);
    const [expected, actual] = [live, recovered].map((filter) => {
      // REPLAY's spare room depends on when it was swept.
      const { memory_bytes: _, ...info } = filter.info();
      const held = Array.from({ length: used }, (_, item) => filter.check(item)).join('');
      filter.wait(500);
      filter.addRange(used, 100);
      return { info, held, later: filter.addRange(Math.max(0, used - 300), 300) };
    });
    expect(actual).toEqual(expected);
  });
  fc.assert(property, { seed: 2, numRuns: scale > 400 ? 6 : 25 });
});

describe.each(['win', 'dbf M 17', 'dbf EXACT', 'sbf BITS 131072', 'sbf MODE stream BYTES 16kb', 'replay', 'hot'])(
  '%s',
  (description) => {
    const DAMAGE: Record<string, (saved: { head: State; segments: State[] }) => unknown> = {
      'a missing segment': ({ segments }) => segments.pop(),
      'a repeated segment': ({ segments }) => segments.push(segments[0]),
      'a short head': ({ head }) => head.numbers.pop(),
      'a short segment': ({ segments }) => segments[0].numbers.pop(),
      'a missing array': ({ segments }) => segments[0].arrays.pop(),
      'arrays of the wrong length': ({ segments }) => segments[0].arrays.fill(new Uint8Array(3)),
      'a fraction': ({ segments }) => segments[0].numbers.fill(0.5, 3, 4),
      'an absurd depth': ({ segments }) => segments[0].numbers.fill(40, 1, 2),
    };

    it.each(Object.keys(DAMAGE))('refuses to load %s', (damage) => {
      const filter = new FilterHarness(`${description} SHARDS 2`);
      filter.addRange(0, 100);
      const saved = filter.save();
      DAMAGE[damage](saved);
      expect(() => filter.load(saved)).toThrow(StateError);
    });
  },
);

it('refuses a WIN table in which the stamp of any one slot differs from what it counts', () => {
  const table = new Table(5, 40, UNPOOLED);
  for (let entry = 0; entry < 30; entry++) {
    expect(table.insert(table.find(Math.imul(entry + 1, 0x9e3779b9), entry), (entry % 15) + 1)).toBe(true);
  }
  const saved = new StateWriter();
  table.save(saved);
  const load = (state) => Table.load(new StateReader(state), 20, UNPOOLED);
  expect(load(saved).count).toBe(30);
  for (let slot = 0; slot < 40; slot++) {
    const damaged = copyState(saved);
    damaged.arrays[0][HEADER + (slot >> 3) * table.stride + ((slot & 7) >> 1)] ^= slot % 2 === 0 ? 0x01 : 0x10;
    expect(() => load(damaged)).toThrow('a table does not hold what it counts');
  }
});
