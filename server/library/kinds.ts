/** The methods of each kind of family. They are those of the client's handles, but return their answers at once. */

import {
  type ClaimOptions,
  type ClaimResult,
  type OnceResult,
  type ProcessOptions,
  readClaimOptions,
  readToken,
} from '../../protocol/api/claim-options.js';
import type { InfoOf } from '../../protocol/api/info.js';
import { type Item, listOf, textBytes } from '../../protocol/api/items.js';
import { runOnce } from '../../protocol/api/once.js';
import type { ChangesFor } from '../../protocol/api/options.js';
import { Processor, type ProcessResult, type Work } from '../../protocol/api/process.js';
import { type ProcessEach, processEachOn } from '../../protocol/api/process-each.js';
import type { FamilyKind } from '../../protocol/families/descriptor.js';
import { FAMILIES, type Families, type FamilyName } from '../../protocol/families.js';
import { MAX_KEY_BYTES } from '../../protocol/limits.js';
import { NEW } from '../filters/core/answers.js';
import { EmbeddedClaims } from './claims.js';
import { Engine } from './engine.js';
import type { AnyFilterOptions, FilterOptionsOf } from './options.js';
import { SavedFilter } from './saved.js';

/** `load` passes its filter through the options, so that a subclass's constructor need not know of it. */
const savedFor = new WeakMap<object, SavedFilter>();

class EmbeddedFilter<Info> {
  protected readonly engine: Engine;

  constructor(family: FamilyName, options: AnyFilterOptions) {
    this.engine = new Engine(family, options, savedFor.get(options));
  }

  /** Changes options, and keeps the items. */
  alter(changes: ChangesFor<Info>): void {
    this.engine.alter(changes);
  }

  /** Gives the whole filter, secret key included, for `load` or for `ebbd restore`, which gives it the name `key`. */
  save(key: string | Uint8Array = 'filter'): Uint8Array {
    const name = textBytes('a key', key);
    if (name.length > MAX_KEY_BYTES) throw new RangeError(`a key may have ${MAX_KEY_BYTES} bytes, not ${name.length}`);
    return this.engine.save(Buffer.from(name, 'latin1'));
  }

  info(): Info {
    return this.engine.info() as Info;
  }

  /** Forgets every item and keeps the options. */
  clear(): void {
    this.engine.clear();
  }
}

class SeenFilter<Info> extends EmbeddedFilter<Info> {
  /** Tests and adds in one step. True if the item is new, false if it was already seen. */
  add(item: Item): boolean {
    return this.engine.add(item) === NEW;
  }

  /** Adds in order. If any item is refused, throws a BatchError whose `results` say which of the others were new. */
  addMany(items: Iterable<Item>): boolean[] {
    return this.engine.addMany(items, (answer) => answer === NEW);
  }

  /** True if the item was probably seen. Changes nothing. */
  check(item: Item): boolean {
    return this.engine.check(item) === 1;
  }

  checkMany(items: Iterable<Item>): boolean[] {
    return listOf(items).map((item) => this.check(item));
  }
}

class ClaimingFilter<Info> extends SeenFilter<Info> {
  private readonly claims = new EmbeddedClaims(this.engine);
  private readonly processor = new Processor(this.claims);

  /**
   * Claims the item, runs `work` while renewing the lease, and then marks the item done. If `work` throws, the item is
   * released. `{ ran: false }` means that the work has finished. While another call holds the item, it waits.
   */
  process<Value>(item: Item, work: Work<Value>, options?: ProcessOptions): Promise<ProcessResult<Value>> {
    return this.processor.process(item, work, options);
  }

  /** Does `process` for each element of `source`, several at a time, and stops at the first failure. */
  readonly processEach: ProcessEach = processEachOn(this.processor);

  /** Takes a lease on the item, for work that finishes elsewhere. Passing its token again renews the lease. */
  claim(item: Item, options: ClaimOptions = {}): ClaimResult {
    const given = readClaimOptions(options);
    const { state, token } = this.claims.claim(this.claims.encode(item), given.leaseMs, given.token);
    return state === 'claimed' ? { state, token } : { state };
  }

  /** Ends any claim and remembers the item. False if it was done already. */
  done(item: Item): boolean {
    return this.claims.done(this.claims.encode(item));
  }

  /** Frees the item if `token` holds it, and says whether it did. */
  release(item: Item, token: string): boolean {
    return this.claims.release(this.claims.encode(item), readToken(token));
  }

  /** Releases an item whose add gave true. On WIN, any other use may remove a different item. */
  delete(item: Item): boolean {
    return this.engine.remove(item);
  }

  /** Runs `work` if the item is new. If `work` throws, the item is released, so that a later attempt runs. */
  once<Value>(item: Item, work: () => Value | PromiseLike<Value>): Promise<OnceResult<Value>> {
    return runOnce(this.claims, item, work);
  }
}

class DecayingFilter<Info> extends SeenFilter<Info> {
  stopDecay(): void {
    this.engine.control('stop');
  }

  startDecay(): void {
    this.engine.control('start');
  }

  /** Takes one step now. */
  decay(): void {
    this.engine.control('step');
  }
}

class CountingFilter<Info> extends EmbeddedFilter<Info> {
  /** Counts the item. Gives 1 the first time, then 2, and so on up to depth + 1. */
  touch(item: Item): number {
    return this.engine.add(item);
  }

  touchMany(items: Iterable<Item>): number[] {
    return this.engine.addMany(items, (count) => count);
  }

  /** Gives the item's count, from 0 to depth, and changes nothing. */
  get(item: Item): number {
    return this.engine.check(item);
  }

  getMany(items: Iterable<Item>): number[] {
    return listOf(items).map((item) => this.get(item));
  }
}

interface FiltersByKind<Info> {
  seen: SeenFilter<Info>;
  claiming: ClaimingFilter<Info>;
  decaying: DecayingFilter<Info>;
  counting: CountingFilter<Info>;
}

const BASE_CLASSES: Record<FamilyKind, typeof EmbeddedFilter<unknown>> = {
  seen: SeenFilter,
  claiming: ClaimingFilter,
  decaying: DecayingFilter,
  counting: CountingFilter,
};

export interface FilterClass<Family extends FamilyName> {
  new (options?: FilterOptionsOf<Family>): FiltersByKind<InfoOf<Family>>[Families[Family]['kind']];
  /**
   * Gives back the filter that `save` gave, older by the time that has passed since. Any of the family's options that
   * are given must be those that it was saved with.
   */
  load<Loaded>(
    this: new (
      options?: FilterOptionsOf<Family>,
    ) => Loaded,
    bytes: Uint8Array,
    options?: FilterOptionsOf<Family>,
  ): Loaded;
}

/** Makes the base class of a family's filter, which has the family's options and the methods of its kind. */
export function filterClass<Family extends FamilyName>(family: Family): FilterClass<Family> {
  const Base = BASE_CLASSES[FAMILIES[family].kind];
  return class extends Base {
    constructor(options: AnyFilterOptions = {}) {
      super(family, options);
    }

    static load(bytes: Uint8Array, options: AnyFilterOptions = {}): unknown {
      const marked = typeof options === 'object' && options !== null ? { ...options } : options;
      if (marked !== options) savedFor.set(marked, new SavedFilter(bytes));
      return new this(marked);
    }
  } as unknown as FilterClass<Family>;
}
