import { messageOf } from '../errors.js';
import type { OnceResult } from './claim-options.js';
import type { Awaitable, ClaimStore } from './claim-store.js';
import { EbbdError } from './errors.js';
import { requireWork } from './process.js';

/** Runs work at most once. Its claim lasts as long as an add would, so a crash does not free the item. */
export async function runOnce<Key, Value>(
  store: ClaimStore<Key>,
  item: unknown,
  work: () => Awaitable<Value>,
): Promise<OnceResult<Value>> {
  requireWork('once', work);
  const key = store.encode(item);
  const { state, token } = await store.claimForLifetime(key);
  if (state !== 'claimed') return { ran: false };
  let value: Value;
  try {
    value = await work();
  } catch (cause) {
    try {
      await store.release(key, token);
    } catch (error) {
      const message = `the work failed (${messageOf(cause)}), and its item may still count as seen: ${messageOf(error)}`;
      throw new EbbdError('UNRELEASED', message, { cause });
    }
    throw cause;
  }
  try {
    await store.done(key);
  } catch {
    // The claim keeps the item from running again just as well.
  }
  return { ran: true, value };
}
