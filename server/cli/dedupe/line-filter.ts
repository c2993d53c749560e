import { WIN } from '../../../protocol/families/win.js';
import { formatDuration } from '../../../protocol/units.js';
import { NEW } from '../../filters/core/answers.js';
import { prefetchAll } from '../../filters/core/filter.js';
import { HashBatch } from '../../kernel/hash-batch.js';
import { BATCH_ITEMS } from '../../kernel/layout.js';
import { type SipHash, viewOf } from '../../kernel/siphash.js';
import { Engine, refusalFor } from '../../library/engine.js';
import type { WindowFilterOptions } from '../../library/options.js';

/** The result of an add is true if the item is new, false if it was seen, or the error that refused it. */
export type AddResult = boolean | Error;

/** Says which items are new, a batch at a time. */
export interface LineFilter {
  /** The bytes must stay as they are until `results` is called. */
  add(bytes: Buffer, start: number, end: number): void;
  /** Returns a result for each item that was added since the last call, in order. Nothing after an error is taken. */
  results(): Promise<readonly AddResult[]>;
  /** Call once the last batch's new lines have been written. */
  finish?(): Promise<void>;
  /** Gives back what has not been finished, for other processes to print. */
  close?(): Promise<void>;
}

export interface FilterFlags {
  readonly window?: number;
  /** Without it, a filter that exists keeps its own. */
  readonly error?: number;
  readonly url?: string;
  readonly key?: string;
  readonly partitions?: number;
  readonly timeout: number;
}

/** Without --window a filter has the longest that there is, ten years. */
export function filterOptions({ window = WIN.options.window.max, error }: FilterFlags): WindowFilterOptions {
  return { window: formatDuration(window), error };
}

/** Opens a filter that lives in this process: the one that was kept, or a new one. */
export function openEmbeddedFilter(flags: FilterFlags, kept?: Engine): LineFilter {
  return new EmbeddedLineFilter(kept ?? new Engine('win', filterOptions(flags)));
}

/** Hashes each line where it lies, so that a line costs no allocation, and adds the digests a batch at a time. */
class EmbeddedLineFilter implements LineFilter {
  private answers: AddResult[] = [];
  private bytes: Buffer = Buffer.alloc(0);
  private view = viewOf(this.bytes);
  private readonly digests = new Int32Array(BATCH_ITEMS * 2);
  private readonly hashes = new HashBatch();
  private refusal = 0;

  constructor(private readonly engine: Engine) {}

  add(bytes: Buffer, start: number, end: number): void {
    if (bytes !== this.bytes) {
      this.addBatch();
      this.bytes = bytes;
      this.view = viewOf(bytes);
    }
    // Only a program that uses the library can give a filter another hash.
    this.hashes.push(this.engine.filter.hasher as SipHash, start, end);
    if (this.hashes.count === BATCH_ITEMS) this.addBatch();
  }

  async results(): Promise<AddResult[]> {
    this.addBatch();
    const { answers } = this;
    this.answers = [];
    return answers;
  }

  private addBatch(): void {
    const { digests, hashes, answers, engine } = this;
    const { count } = hashes;
    const now = engine.timeline.stamp();
    const { filter } = engine;
    hashes.finish(this.view, digests);
    prefetchAll(filter, digests, 0, count);
    for (let item = 0; item < count; item++) {
      // The run stops at a refusal, so a later line would be remembered and never printed.
      const answer = this.refusal || filter.add(digests[item * 2], digests[item * 2 + 1], now);
      if (answer < 0) this.refusal = answer;
      answers.push(answer < 0 ? refusalFor(answer) : answer === NEW);
    }
  }
}
