import { describe, readOption, requireKnownOptions } from '../../protocol/api/arguments.js';
import type { Bytes, Item } from '../../protocol/api/items.js';
import { ReadAhead, requireSource, type Source } from '../../protocol/api/read-ahead.js';

const MAX_BATCH = 100_000;
const MAX_RUN_BYTES = 16 * 1024 * 1024;

export interface FilterOptions<Element> {
  /** Gives an element's item. By default the element is the item. */
  key?: (element: Element) => Item;
  /** The most elements read ahead of the consumer: 1,000 on WIN and REPLAY, and 1 in the families without claims. */
  batch?: number;
}

/** What `filter` needs from a family. */
interface Sieve<Element> {
  readonly defaultBatch: number;
  encode(item: unknown): Bytes;
  passNew(elements: Element[], items: Bytes[]): AsyncGenerator<Element, void>;
}

/** Checks its arguments at once, which a generator would put off until the first read. */
export function onlyNew<Element>(
  source: Source<Element>,
  options: FilterOptions<Element>,
  sieve: Sieve<Element>,
): AsyncGenerator<Element, void> {
  requireKnownOptions('filter', options, ['key', 'batch']);
  const { key = (element) => element as Item, batch = sieve.defaultBatch } = options;
  if (typeof key !== 'function') throw new TypeError(`key must be a function, not ${describe(key)}`);
  requireSource(source);
  const limit = readOption('batch', { kind: 'count', min: 1, max: MAX_BATCH, summary: '' }, batch) as number;
  return pass(sieve, source, key, limit);
}

async function* pass<Element>(
  sieve: Sieve<Element>,
  source: Source<Element>,
  key: (element: Element) => Item,
  limit: number,
): AsyncGenerator<Element, void> {
  const reader = new ReadAhead(source);
  try {
    while (!reader.done) {
      const elements: Element[] = [];
      const items: Bytes[] = [];
      let bytes = 0;
      const run = reader.run((element) => {
        const item = sieve.encode(key(element));
        items.push(item);
        bytes += item.length;
        return elements.push(element) < limit && bytes < MAX_RUN_BYTES;
      });
      // What was read before a failure is still passed on, and then the failure is thrown.
      await run.catch(() => undefined);
      yield* sieve.passNew(elements, items);
      await run;
    }
  } finally {
    await reader.close();
  }
}
