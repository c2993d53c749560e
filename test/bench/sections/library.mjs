// In-process adds of 36-character strings, each filter sized for them at the same error rate.
import bloomFilters from 'bloom-filters';
import { BloomFilter } from 'bloomfilter';
import { WindowFilter } from '../../../dist/server/library/index.js';
import { makeIds } from '../support/fill.mjs';
import { alternate, count } from '../support/rows.mjs';
import { pinSelf, SERVER_CORE } from '../support/servers.mjs';

/** bloom-filters is so slow that it gets only this share of the ids. */
const SLOW_SHARE = 0.02;

function timed(filter, ids, use = (id) => filter.add(id)) {
  const started = performance.now();
  for (const id of ids) use(id);
  return { rate: (ids.length * 1000) / (performance.now() - started) };
}

export function measure({ rounds, sized, table }) {
  pinSelf(SERVER_CORE);
  const capacity = sized(1_000_000);
  const ids = makeIds(capacity);
  const row = (title, run) => async () => {
    const contenders = { strict: () => run(1e-6), loose: () => run(1e-3) };
    await alternate(1, contenders);
    const { strict, loose } = await alternate(rounds, contenders);
    return [[title, count(strict.rate), count(loose.rate)]];
  };
  return table(['Adds a second', 'ERROR 1e-6', 'ERROR 0.001'], {
    ebbd: row('`WindowFilter`', (error) => timed(new WindowFilter({ capacity, error }), ids)),
    bloomfilter: row("npm's bloomfilter, `test` then `add`", (error) => {
      const filter = BloomFilter.withTargetError(capacity, error);
      return timed(filter, ids, (id) => filter.test(id) || filter.add(id));
    }),
    'bloom-filters': row("npm's bloom-filters, `add`", (error) =>
      timed(bloomFilters.BloomFilter.create(capacity, error), ids.slice(0, capacity * SLOW_SHARE)),
    ),
  });
}
