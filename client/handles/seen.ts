import { BatchError, EbbdError } from '../../protocol/api/errors.js';
import { type Bytes, type Item, workId } from '../../protocol/api/items.js';
import type { Source } from '../../protocol/api/read-ahead.js';
import type { RemoteFilter } from '../calls/remote-filter.js';
import { Handle, type Reading, throwIfFailed } from './handle.js';
import { type FilterOptions, onlyNew } from './only-new.js';

const asBoolean: Reading<boolean> = (result) => (typeof result === 'number' ? result === 1 : result);

/** The methods of every family that answers "new" or "seen". */
export class SeenHandle<Info> extends Handle<Info> {
  private readonly isNew: Reading<boolean>;
  /** An add cannot be taken back, so `filter` makes none ahead of its loop. */
  protected readonly defaultBatch: number = 1;

  constructor(remote: RemoteFilter) {
    super(remote);
    const { onUnknown } = remote.settings;
    this.isNew = (result) => {
      if (typeof result === 'number') return result === 1;
      return result.code === 'UNKNOWN' && onUnknown !== 'reject' ? onUnknown === 'new' : result;
    };
  }

  /** Tests and adds in one step. True if the item is new, false if it was already seen. */
  add(item: Item): Promise<boolean> {
    return this.one(this.remote.insert, item, this.isNew);
  }

  /** Adds in order. If any item fails, rejects with a BatchError whose `results` say which of the others were new. */
  addMany(items: Iterable<Item>): Promise<boolean[]> {
    return this.many(this.remote.insert, items, this.isNew);
  }

  /** True if the item was probably seen. Changes nothing. */
  check(item: Item): Promise<boolean> {
    return this.one(this.remote.check, item, asBoolean);
  }

  checkMany(items: Iterable<Item>): Promise<boolean[]> {
    return this.many(this.remote.check, items, asBoolean);
  }

  /** Passes on the elements of `source` that are new, and remembers them, in order and at the consumer's pace. */
  filter<Element extends Item>(
    source: Source<Element>,
    options?: FilterOptions<Element>,
  ): AsyncGenerator<Element, void>;
  filter<Element>(
    source: Source<Element>,
    options: FilterOptions<Element> & { key: (element: Element) => Item },
  ): AsyncGenerator<Element, void>;
  filter<Element>(source: Source<Element>, options: FilterOptions<Element> = {}): AsyncGenerator<Element, void> {
    return onlyNew(source, options, {
      defaultBatch: this.defaultBatch,
      encode: (item) => this.remote.encode(workId(item)),
      passNew: (elements, items) => this.passNew(elements, items),
    });
  }

  /** Yields the new elements of one batch, and then throws for those that failed. */
  protected async *passNew<Element>(elements: Element[], items: Bytes[]): AsyncGenerator<Element, void> {
    const answers = (await this.remote.askMany(this.remote.insert, items)).map(this.isNew);
    for (const [at, element] of elements.entries()) if (answers[at] === true) yield element;
    const failed = elements.filter((_element, at) => answers[at] instanceof EbbdError);
    if (failed.length > 0)
      throw new BatchError(
        failed,
        answers.filter((answer) => answer instanceof EbbdError),
      );
  }
}

/**
 * The handle of a family whose forgetting can be controlled. Each control creates the filter first, so that it also
 * holds for partitions that have no item yet.
 */
export class DecayingHandle<Info> extends SeenHandle<Info> {
  async stopDecay(): Promise<void> {
    throwIfFailed(await this.remote.everywhere('reserve', 'stopdecay'));
  }

  async startDecay(): Promise<void> {
    throwIfFailed(await this.remote.everywhere('reserve', 'startdecay'));
  }

  /** Takes one step now. */
  async decay(): Promise<void> {
    throwIfFailed(await this.remote.everywhere('reserve', 'decay'));
  }
}
