import { Readable } from 'node:stream';
import { type ProcessEachOptions, readProcessEachOptions } from './claim-options.js';
import type { Item } from './items.js';
import { type Processor, requireWork } from './process.js';
import { ReadAhead, requireSource, type Source } from './read-ahead.js';
import { maySeeArgument, onAbort } from './signals.js';

export type ElementWork<Element> = (element: Element, signal: AbortSignal) => unknown;

export interface ProcessEachResult {
  /** The elements whose work ran here. */
  ran: number;
  /** The elements that were done already. */
  skipped: number;
  /** Those of `ran` that could not be marked done, and so may run again. */
  unrecorded: number;
  /** Those of `ran` that finished after their lease had run out. It is absent if none did. */
  leaseLost?: number;
}

/** The `processEach` of a handle or a filter. An element that is not itself an item needs a `key`. */
export interface ProcessEach {
  <Element extends Item>(
    source: Source<Element>,
    work: ElementWork<Element>,
    options?: ProcessEachOptions<Element>,
  ): Promise<ProcessEachResult>;
  <Element>(
    source: Source<Element>,
    work: ElementWork<Element>,
    options: ProcessEachOptions<Element> & { key: (element: Element) => Item },
  ): Promise<ProcessEachResult>;
}

export function processEachOn<Key>(processor: Processor<Key>): ProcessEach {
  return <Element>(source: Source<Element>, work: ElementWork<Element>, options?: ProcessEachOptions<Element>) =>
    processEach(processor, source, work, options);
}

function ignore(): void {}

/** Processes the elements of a source. At the first failure it stops reading, lets running work finish, and rejects. */
async function processEach<Key, Element>(
  processor: Processor<Key>,
  source: Source<Element>,
  work: ElementWork<Element>,
  options: ProcessEachOptions<Element> = {},
): Promise<ProcessEachResult> {
  requireSource(source);
  requireWork('processEach', work);
  const { key: itemOf, concurrency, ...given } = readProcessEachOptions(options);
  const needsSignal = maySeeArgument(work, 1);
  const stopper = new AbortController();
  const settings = { ...given, stop: stopper.signal };
  const counts: ProcessEachResult = { ran: 0, skipped: 0, unrecorded: 0 };
  const reader = new ReadAhead(source);
  const running = new Map<Key, Promise<void>>();
  let inHand = 0;
  let failure = null as { error: unknown } | null;
  let wake = ignore;

  const change = (): Promise<void> =>
    new Promise((resolve) => {
      wake = resolve;
    });

  const fail = (error: unknown): void => {
    failure ??= { error };
    stopper.abort(error);
    wake();
  };

  const handle = async (key: Key, element: Element): Promise<void> => {
    try {
      const result = await processor.run(key, (signal) => work(element, signal), needsSignal, settings);
      counts[result.ran ? 'ran' : 'skipped']++;
      if (result.unrecorded) counts.unrecorded++;
      if (result.leaseLost) counts.leaseLost = (counts.leaseLost ?? 0) + 1;
    } catch (error) {
      fail(error);
    }
    running.delete(key);
    putDown();
  };

  const putDown = (): void => {
    inHand--;
    wake();
  };

  const take = (element: Element): boolean => {
    if (failure) return false;
    const key = processor.store.encode(itemOf(element));
    const first = running.get(key);
    inHand++;
    if (first) {
      // A copy waits for the first however long its work takes. If that fails, so does the whole call.
      counts.skipped++;
      first.then(putDown);
    } else running.set(key, handle(key, element));
    return inHand < concurrency;
  };

  const signals = [given.signal, processor.owner?.closing].filter((signal) => signal !== undefined);
  for (const signal of signals) if (signal.aborted) fail(signal.reason);
  const unlisten = signals.map((signal) => onAbort(signal, fail));

  // A read is never awaited, since a failure must end the call even while the source is quiet.
  let reading = false;
  const endRead = (): void => {
    reading = false;
    wake();
  };
  while (!failure && !reader.done) {
    if (!reading && inHand < concurrency) {
      reading = true;
      reader.run(take).then(endRead, fail);
    }
    if (!failure) await change();
  }
  // Each element that is in hand now sees to the signals itself.
  for (const stop of unlisten) stop();
  while (inHand > 0) await change();
  if (!failure) return counts;

  // A stream's iterator would leave a quiet stream open, and end a busy one with an AbortError that `pipeline` reports.
  if (source instanceof Readable) source.on('error', ignore).destroy(failure.error as Error);
  // An error in closing would hide the one that matters.
  await reader.close().catch(ignore);
  throw failure.error;
}
