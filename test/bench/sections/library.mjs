// In-process adds of 36-character strings, each filter sized for them at the same error rate.
import bloomFilters from 'bloom-filters';
import { BloomFilter } from 'bloomfilter';
import { WindowFilter } from '../../../dist/server/library/index.js';
import { makeIds } from '../support/load.mjs';
import { alternate, atLeast, note, rate, ratioOf, times } from '../support/rows.mjs';
import { pinSelf, SERVER_CORE } from '../support/servers.mjs';

/** bloom-filters is so slow that it gets only this share of the ids. */
const SLOW_SHARE = 0.02;

function timed(filter, ids, use = (id) => filter.add(id)) {
  const started = performance.now();
  for (const id of ids) use(id);
  return { rate: (ids.length * 1000) / (performance.now() - started) };
}

export async function measure({ rounds, sized }) {
  pinSelf(SERVER_CORE);
  const capacity = sized(1_000_000);
  const ids = makeIds(capacity);
  const rows = [];
  for (const error of [1e-6, 1e-3]) {
    const contenders = {
      ours: () => timed(new WindowFilter({ capacity, error }), ids),
      slow: () => timed(bloomFilters.BloomFilter.create(capacity, error), ids.slice(0, capacity * SLOW_SHARE)),
      add: () => timed(BloomFilter.withTargetError(capacity, error), ids),
      testAndAdd() {
        const filter = BloomFilter.withTargetError(capacity, error);
        return timed(filter, ids, (id) => filter.test(id) || filter.add(id));
      },
    };
    await alternate(1, contenders);
    const { ours, slow, add, testAndAdd } = await alternate(rounds, contenders);
    const work = `In-process WIN add, ERROR ${error.toExponential()}, against`;
    const rates = (other) => `${rate(ours.rate)} and ${rate(other.rate)}`;
    rows.push(
      atLeast(`${work} npm bloom-filters`, ratioOf(ours, slow), 1, times, rates(slow)),
      atLeast(`${work} npm bloomfilter's \`add\``, ratioOf(ours, add), 1, times, rates(add)),
      note(`${work} its \`test\` then \`add\``, `${times(ratioOf(ours, testAndAdd))}; ${rates(testAndAdd)}`),
    );
  }
  return { rows };
}
