import type { EbbdError } from '../../../protocol/api/errors.js';
import { formatDuration } from '../../../protocol/units.js';
import { NEW } from '../../filters/core/answers.js';
import { prefetchAll } from '../../filters/core/filter.js';
import { BATCH_ITEMS } from '../../kernel/layout.js';
import { viewOf } from '../../kernel/siphash.js';
import { Engine, refusalFor } from '../../library/engine.js';
import type { WindowFilterOptions } from '../../library/options.js';

/** The result of an add is true if the item is new, false if it was seen, or the error that refused it. */
export type AddResult = boolean | EbbdError;

/** Says which items are new, a batch at a time. */
export interface LineFilter {
  /** The bytes must stay as they are until `results` is called. */
  add(bytes: Buffer, start: number, end: number): void;
  /** Returns a result for each item that was added since the last call, in order. */
  results(): Promise<readonly AddResult[]>;
  /** Tries to give back the last batch's new items, for other processes to print. */
  release(): Promise<void>;
  close(): Promise<void>;
}

export interface FilterFlags {
  readonly window: number;
  /** Without it, a filter that exists keeps its own. */
  readonly error?: number;
  readonly url?: string;
  readonly key?: string;
  readonly partitions?: number;
  readonly timeout: number;
}

/** Opens a filter that lives in this process: the one that was kept, or a new one. */
export function openEmbeddedFilter({ window, error }: FilterFlags, kept?: Engine): LineFilter {
  const options: WindowFilterOptions = { window: formatDuration(window), error };
  return new EmbeddedLineFilter(kept ?? new Engine('win', options));
}

/** Hashes each line where it lies, so that a line costs no allocation, and adds the digests a batch at a time. */
class EmbeddedLineFilter implements LineFilter {
  private answers: AddResult[] = [];
  private bytes: Buffer = Buffer.alloc(0);
  private view = viewOf(this.bytes);
  private readonly digests = new Int32Array(BATCH_ITEMS * 2);
  private count = 0;

  constructor(private readonly engine: Engine) {}

  add(bytes: Buffer, start: number, end: number): void {
    if (bytes !== this.bytes) {
      this.bytes = bytes;
      this.view = viewOf(bytes);
    }
    const { hasher } = this.engine.filter;
    hasher.hash(this.view, start, end);
    this.digests[this.count * 2] = hasher.lo;
    this.digests[this.count * 2 + 1] = hasher.hi;
    if (++this.count === BATCH_ITEMS) this.addBatch();
  }

  async results(): Promise<AddResult[]> {
    this.addBatch();
    const { answers } = this;
    this.answers = [];
    return answers;
  }

  private addBatch(): void {
    const { digests, count, answers, engine } = this;
    const now = engine.timeline.stamp();
    const { filter } = engine;
    this.count = 0;
    prefetchAll(filter, digests, 0, count);
    for (let item = 0; item < count; item++) {
      const answer = filter.add(digests[item * 2], digests[item * 2 + 1], now);
      answers.push(answer < 0 ? refusalFor(answer) : answer === NEW);
    }
  }

  async release(): Promise<void> {}

  async close(): Promise<void> {}
}
