import {
  type ClaimOptions,
  type ClaimResult,
  type OnceResult,
  type ProcessOptions,
  readClaimOptions,
  readToken,
} from '../../protocol/api/claim-options.js';
import { EbbdError } from '../../protocol/api/errors.js';
import type { Bytes, Item } from '../../protocol/api/items.js';
import { runOnce } from '../../protocol/api/once.js';
import type { Processor, ProcessResult, Work } from '../../protocol/api/process.js';
import { type ProcessEach, processEachOn } from '../../protocol/api/process-each.js';
import { claimsOf } from '../calls/remote-claims.js';
import { passClaimed } from './pass-claimed.js';
import { SeenHandle } from './seen.js';

/** The handle of a family that has claims with leases. */
export class ClaimingHandle<Info> extends SeenHandle<Info> {
  private readonly claims = claimsOf(this.remote);

  /** For `ebbd dedupe`, which holds a batch of claims while it writes. */
  static processorOf(handle: ClaimingHandle<unknown>): Processor<Bytes> {
    return handle.claims.processor;
  }

  protected override readonly defaultBatch: number = 1000;

  protected override passNew<Element>(elements: Element[], items: Bytes[]): AsyncGenerator<Element, void> {
    return passClaimed(this.claims.processor, this.remote.context, elements, items);
  }

  /** Releases an item whose add gave true. On WIN, any other use may remove a different item. */
  async delete(item: Item): Promise<boolean> {
    const result = await this.remote.delete(this.remote.encode(item));
    if (result instanceof EbbdError) throw result;
    return result === 1;
  }

  /** Runs `work` if the item is new. If `work` throws, the item is released, so that a later attempt runs. */
  async once<Value>(item: Item, work: () => Value | PromiseLike<Value>): Promise<OnceResult<Value>> {
    this.remote.context.enterUnbounded();
    try {
      return await runOnce(this.claims, item, work);
    } finally {
      this.remote.context.leaveUnbounded();
    }
  }

  /**
   * Claims the item, runs `work` while renewing the lease, and then marks the item done. If `work` throws, the item is
   * released. Work that stops early because of its signal must throw, since returning means that it has finished.
   * `{ ran: false }` means that the work has finished somewhere. While another holds the item, it waits.
   */
  process<Value>(item: Item, work: Work<Value>, options?: ProcessOptions): Promise<ProcessResult<Value>> {
    return this.claims.processor.process(item, work, options);
  }

  /** Does `process` for each element of `source`, several at a time, and stops at the first failure. */
  readonly processEach: ProcessEach = processEachOn(this.claims.processor);

  /** Takes a lease on the item, for work that finishes elsewhere. Passing its token again renews the lease. */
  async claim(item: Item, options: ClaimOptions = {}): Promise<ClaimResult> {
    const { leaseMs, token } = readClaimOptions(options);
    const reply = await this.claims.claim(this.claims.encode(item), leaseMs, token);
    return reply.state === 'claimed' ? { state: 'claimed', token: reply.token } : { state: reply.state };
  }

  /** Ends any claim and remembers the item. False if it was done already, or if there is no filter. */
  async done(item: Item): Promise<boolean> {
    return this.claims.markDone(this.claims.encode(item));
  }

  /** Frees the item if `token` holds it, and says whether it did. */
  async release(item: Item, token: string): Promise<boolean> {
    return this.claims.free(this.claims.encode(item), readToken(token));
  }
}
