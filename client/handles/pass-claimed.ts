/** `filter` on a family with claims. An element is done only once the loop has had it, so a crash loses none. */
import { DEFAULT_SETTINGS } from '../../protocol/api/claim-options.js';
import type { ClaimReply } from '../../protocol/api/claim-store.js';
import { BatchError, type EbbdError } from '../../protocol/api/errors.js';
import type { Bytes } from '../../protocol/api/items.js';
import type { HeldLease } from '../../protocol/api/leases.js';
import type { Processor } from '../../protocol/api/process.js';
import { onAbort } from '../../protocol/api/signals.js';
import type { ClientContext } from '../calls/context.js';

/** Another loop may hold an element for as long as work may run, and a loop has no later delivery to fall back on. */
const SETTINGS = { ...DEFAULT_SETTINGS, waitMs: DEFAULT_SETTINGS.timeoutMs + DEFAULT_SETTINGS.waitMs };

/** An item is ours, or done, or unsettled: another holds it, or its claim failed. */
type Outcome = HeldLease<Bytes> | 'done' | 'unsettled';

/** Yields the new elements of one batch, in order. A BatchError lists those that it did not reach. */
export async function* passClaimed<Element>(
  processor: Processor<Bytes>,
  context: ClientContext,
  elements: readonly Element[],
  items: readonly Bytes[],
): AsyncGenerator<Element, void> {
  const firstCopies = new Map<Bytes, Element>();
  for (const [at, item] of items.entries()) if (!firstCopies.has(item)) firstCopies.set(item, elements[at]);
  const keys = [...firstCopies.keys()];
  const endings: Promise<unknown>[] = [];
  let unrecorded: unknown;
  let next = 0;
  /** The outcomes from `next` on, last first. */
  let ahead: Outcome[] = [];

  const hold = (key: Bytes, claim: ClaimReply): Outcome => {
    if (claim.state === 'claimed') return processor.leases.keep(key, claim, SETTINGS);
    return claim.state === 'done' ? 'done' : 'unsettled';
  };
  const tryClaim = async (key: Bytes): Promise<Outcome> => {
    try {
      return hold(key, await processor.store.claim(key, SETTINGS.leaseMs));
    } catch {
      // It is tried again when its turn comes, and fails the loop then.
      return 'unsettled';
    }
  };
  const waitFor = async (key: Bytes): Promise<Outcome> => {
    try {
      return hold(key, await processor.acquire(key, SETTINGS));
    } catch (error) {
      const left = [...firstCopies.values()].slice(next);
      throw new BatchError(left, new Array<EbbdError>(left.length).fill(error as EbbdError));
    }
  };
  const giveBack = (): void => {
    for (const outcome of ahead.splice(0)) if (typeof outcome === 'object') endings.push(processor.giveUp(outcome));
  };
  const finish = async (lease: HeldLease<Bytes>): Promise<void> => {
    try {
      await processor.finish(lease);
    } catch (error) {
      unrecorded ??= error;
    }
  };

  context.enterUnbounded();
  const unlisten = onAbort(context.closing, giveBack);
  try {
    for (let size = keys.length; next < keys.length; next++) {
      if (ahead.length === 0) {
        ahead = (await Promise.all(keys.slice(next, next + size).map(tryClaim))).reverse();
        size *= 2;
      }
      let outcome = ahead[ahead.length - 1];
      if (context.closed || outcome === 'unsettled' || (outcome !== 'done' && processor.leases.isLost(outcome))) {
        // Two loops that held claims while they waited could wait for each other.
        giveBack();
        size = 1;
        outcome = await waitFor(keys[next]);
      } else ahead.pop();
      if (typeof outcome !== 'object') continue;
      try {
        yield firstCopies.get(keys[next]) as Element;
      } finally {
        endings.push(finish(outcome));
      }
    }
  } finally {
    unlisten();
    giveBack();
    await Promise.all(endings);
    context.leaveUnbounded();
  }
  if (unrecorded) throw unrecorded;
}
