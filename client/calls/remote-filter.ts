import { EbbdError } from '../../protocol/api/errors.js';
import { optionsIn, parseInfo } from '../../protocol/api/info.js';
import { type Bytes, itemBytes, partitionOf } from '../../protocol/api/items.js';
import { type HandleSettings, itemLengthOf } from '../../protocol/api/options.js';
import type { FilterOperation } from '../../protocol/command-spec.js';
import { FAMILY_OPTIONS, type FamilyName, type Options } from '../../protocol/families.js';
import { filterCommandName } from '../../protocol/filter-commands.js';
import { formatOptions } from '../../protocol/options.js';
import type { Receiver, Verb } from './batch.js';
import { type ClientContext, closedError } from './context.js';
import { KeyQueue } from './key-queue.js';
import { PartitionCheck } from './partition-check.js';

const REPEATABLE: FilterOperation[] = ['mcheck', 'info', 'reserve', 'stopdecay', 'alter'];

/** The options of one partition. Sizes round up, so that the partitions together are no smaller than was asked. */
function shareOf(family: FamilyName, options: Options, partitions = options.partitions as number): Options {
  const share = { ...options };
  for (const [name, spec] of Object.entries(FAMILY_OPTIONS[family])) {
    const whole = options[name];
    if (typeof whole !== 'number' || !('min' in spec)) continue;
    if (spec.share === 'divide') share[name] = Math.max(spec.min, Math.ceil(whole / partitions));
    if (spec.share === 'exponent') share[name] = Math.max(spec.min, whole - Math.floor(Math.log2(partitions)));
  }
  return share;
}

export function isMissing(result: unknown): boolean {
  return result instanceof EbbdError && result.message.startsWith('ERR no such filter');
}

/** One filter on the server, over all its partitions. Results and errors alike go to receivers; nothing here throws. */
export class RemoteFilter {
  readonly settings: HandleSettings;
  readonly insert: Verb;
  readonly check: Verb;
  readonly context: ClientContext;
  /** What INSERT and CLAIM say about the filter, up to their items. */
  readonly creationWords: readonly string[];
  private readonly remove: Verb;
  private readonly key: Bytes;
  private readonly partitions: number;
  private readonly itemLength: number | undefined;
  private readonly optionWords: string[];
  private readonly queues: KeyQueue[] = [];
  private readonly partitionCheck: PartitionCheck;

  constructor(context: ClientContext, key: Bytes, settings: HandleSettings) {
    const { family, options, create } = settings;
    this.context = context;
    this.key = key;
    this.settings = settings;
    this.partitions = options.partitions as number;
    this.itemLength = itemLengthOf(family, options);
    this.optionWords = formatOptions(family, shareOf(family, options));
    // With partitions, `create: false` is decided by partition 0, since the others appear only as items reach them.
    const mayCreate = create || this.partitions > 1;
    this.creationWords = [...(mayCreate ? [] : ['NOCREATE']), ...this.optionWords, 'ITEMS'];
    this.insert = { ...this.verb('insert', 'many', this.creationWords), creates: true };
    this.check = this.verb('mcheck', 'many');
    this.remove = this.verb('del', 'one');
    this.partitionCheck = new PartitionCheck(context, (creates) => this.verify(creates));
  }

  /** Throws for what is not an item. */
  encode(item: unknown): Bytes {
    return itemBytes(item, this.itemLength);
  }

  ask(verb: Verb, item: Bytes, receiver: Receiver): void {
    const creates = verb.creates === true;
    // An INSERT or a CLAIM on the only partition is its own check.
    const clear = this.partitionCheck.verified || (creates && this.partitions === 1 && this.partitionCheck.isEmpty);
    if (clear && !this.context.closed) this.queueFor(item).join(verb, item, receiver);
    else this.admit(creates, () => this.queueFor(item).join(verb, item, receiver), receiver);
  }

  /** Sends a command that follows from a claim. It needs no partition check, and is sent even while the client closes. */
  followUp(verb: Verb, item: Bytes, receiver: Receiver): void {
    if (this.context.ended) receiver(closedError());
    else this.queueFor(item).join(verb, item, receiver);
  }

  askMany(verb: Verb, items: readonly Bytes[]): Promise<(number | EbbdError)[]> {
    return new Promise((resolve) => {
      const results = new Array<number | EbbdError>(items.length);
      let left = items.length;
      if (left === 0) resolve(results);
      items.forEach((item, at) => {
        this.ask(verb, item, (result) => {
          results[at] = result;
          if (--left === 0) resolve(results);
        });
      });
    });
  }

  delete(item: Bytes): Promise<number | EbbdError> {
    return new Promise((resolve) => {
      this.admit(false, () => this.queueFor(item).single(this.remove, item, resolve), resolve);
    });
  }

  /** Runs commands on every partition, and gives all their results. `drop` is the keyspace's DEL. */
  everywhere(...operations: (FilterOperation | 'drop')[]): Promise<unknown[]> {
    return new Promise((resolve) => {
      const run = (): void => {
        const partitions = Array.from({ length: this.partitions }, (_none, partition) => partition);
        resolve(Promise.all(operations.flatMap((name) => partitions.map((partition) => this.run(name, partition)))));
      };
      this.admit(operations.includes('reserve'), run, (error) => resolve([error]));
    });
  }

  /**
   * Alters every partition, and gives all the results. Partitions that no item has reached yet are first made like
   * partition 0, or an old worker could later create one with the old options. Partition 0 is altered last.
   */
  async alter(changes: Options): Promise<unknown[]> {
    const { family } = this.settings;
    const words = formatOptions(family, shareOf(family, changes, this.partitions));
    const admitted = await new Promise<EbbdError | null>((resolve) => this.admit(false, () => resolve(null), resolve));
    if (admitted !== null) return [admitted];
    const alterOne = (partition: number): Promise<unknown> => this.run('alter', partition, words);
    if (this.partitions === 1) return [await alterOne(0)];
    const first = await this.run('info', 0);
    if (first instanceof EbbdError) return [first];
    const likeFirst = formatOptions(family, optionsIn(family, parseInfo(family, first)));
    const alterOrCreate = async (partition: number): Promise<unknown> => {
      const reply = await alterOne(partition);
      if (!isMissing(reply)) return reply;
      // If a worker creates it meanwhile, this may be refused, which does no harm.
      await this.run('reserve', partition, likeFirst);
      return alterOne(partition);
    };
    const others = await Promise.all(Array.from({ length: this.partitions - 1 }, (_none, n) => alterOrCreate(n + 1)));
    return others.some((reply) => reply instanceof EbbdError) ? others : [await alterOne(0)];
  }

  /** After the keys are deleted, someone else may create the filter with other partitions. */
  forget(): void {
    this.partitionCheck.verified = false;
  }

  private admit(creates: boolean, run: () => void, fail: (error: EbbdError) => void): void {
    if (this.context.closed) fail(closedError());
    else if (this.partitionCheck.verified) run();
    else this.partitionCheck.hold(creates, run, fail);
  }

  private async verify(creates: boolean): Promise<boolean | EbbdError> {
    if (creates && this.settings.create) {
      const reply = await this.run('reserve', 0);
      return reply instanceof EbbdError ? reply : true;
    }
    const reply = await this.run('info', 0);
    if (reply instanceof EbbdError) return isMissing(reply) && !creates ? false : reply;
    const { partitions } = parseInfo(this.settings.family, reply);
    if (partitions === this.partitions) return true;
    const message = `ERR the filter exists with PARTITIONS ${partitions}, but this handle has ${this.partitions}`;
    return new EbbdError('ERR', message);
  }

  private run(operation: FilterOperation | 'drop', partition: number, words?: string[]): Promise<unknown> {
    const verb: Verb =
      operation === 'drop'
        ? { name: 'del', words: [], items: 'none', repeatable: false }
        : this.verb(operation, 'none', words ?? (operation === 'reserve' ? this.optionWords : []));
    return new Promise((resolve) => this.queue(partition).single(verb, null, resolve));
  }

  private verb(operation: FilterOperation, items: Verb['items'], words: readonly string[] = []): Verb {
    const name = filterCommandName(this.settings.family, operation);
    return { name, words, items, repeatable: REPEATABLE.includes(operation) };
  }

  private queueFor(item: Bytes): KeyQueue {
    return this.queue(this.partitions === 1 ? 0 : partitionOf(item, this.partitions));
  }

  private queue(partition: number): KeyQueue {
    this.queues[partition] ??= new KeyQueue(this.context, partition === 0 ? this.key : `${this.key}:${partition}`);
    return this.queues[partition];
  }
}
