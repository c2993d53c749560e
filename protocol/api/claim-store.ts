/** What `process` needs from a filter, be it on a server or in this process. */
import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';

export type Awaitable<Value> = Value | PromiseLike<Value>;

export interface ClaimReply<State = 'claimed' | 'busy' | 'done'> {
  readonly state: State;
  readonly token: string;
  /** A time on the `LeaseClock` no later than the start of the lease. */
  readonly since: number;
}

export type RenewalReply = ClaimReply<ClaimReply['state'] | 'free'>;

/** `Key` is an item in the store's own form. Each method throws, or rejects with, an EbbdError if it fails. */
export interface ClaimStore<Key> {
  /** Throws a TypeError for what is not an item, or is empty. The key must not change if the caller reuses a buffer. */
  encode(item: unknown): Key;
  /** Without `token`, it claims with one that has never held this item. */
  claim(key: Key, leaseMs: number, token?: string): Awaitable<ClaimReply>;
  /** Claims with a new token, for as long as the filter would remember the item. */
  claimForLifetime(key: Key): Awaitable<ClaimReply>;
  /** It never takes a free item, so a holder learns that its claim was ended. */
  renew(key: Key, leaseMs: number, token: string): Awaitable<RenewalReply>;
  /** Fails unless the item is now remembered as done. */
  done(key: Key): Awaitable<unknown>;
  release(key: Key, token: string): Awaitable<unknown>;
}

export interface LeaseClock {
  /** Monotonic, in milliseconds. */
  now(): number;
  /** Calls `run` after at most a minute, and gives a function that cancels it. */
  after(milliseconds: number, run: () => void, keepsProcessAlive: boolean): () => void;
}

export const systemClock: LeaseClock = {
  now: () => performance.now(),
  after(milliseconds, run, keepsProcessAlive) {
    const timer = setTimeout(run, Math.ceil(milliseconds));
    if (!keepsProcessAlive) timer.unref();
    return () => clearTimeout(timer);
  },
};
