import { formatDuration } from '../units.js';
import { describe } from './arguments.js';
import { type ProcessOptions, type ProcessSettings, readProcessOptions } from './claim-options.js';
import { type Awaitable, type ClaimReply, type ClaimStore, type LeaseClock, systemClock } from './claim-store.js';
import { EbbdError } from './errors.js';
import { type HeldLease, LeaseKeeper, leaseLost } from './leases.js';
import { maySeeArgument, onAbort } from './signals.js';

const FIRST_POLL_MS = 5;
const MAX_POLL_MS = 500;
/** How many claims in a row may be answered after their lease has run out. */
const MAX_LATE_CLAIMS = 3;

export type Work<Value> = (signal: AbortSignal) => Awaitable<Value>;

export type ProcessResult<Value> =
  | {
      ran: true;
      value: Value;
      /** Present if the item could not be marked done, so that the work may run again. */
      unrecorded?: EbbdError;
      /** Present if the work finished after its lease had run out, so that it may have run elsewhere too. */
      leaseLost?: true;
    }
  | { ran: false; value?: undefined; unrecorded?: undefined; leaseLost?: undefined };

/** What can be closed while work runs. */
export interface Owner {
  /** Aborts when closing begins, with the error for the callers that are only waiting. */
  readonly closing: AbortSignal;
  /** Aborts when closing has waited long enough for running work. */
  readonly overdue: AbortSignal;
  /** Closing waits for each call that has entered and not left. */
  enter(): void;
  leave(): void;
}

export function requireWork(owner: string, work: unknown): void {
  if (typeof work !== 'function') throw new TypeError(`${owner} needs a function to run, not ${describe(work)}`);
}

/** Runs work under claims on the items of one filter. */
export class Processor<Key> {
  readonly store: ClaimStore<Key>;
  readonly owner: Owner | undefined;
  readonly leases: LeaseKeeper<Key>;
  private readonly clock: LeaseClock;

  constructor(store: ClaimStore<Key>, clock: LeaseClock = systemClock, owner?: Owner) {
    this.store = store;
    this.clock = clock;
    this.owner = owner;
    this.leases = new LeaseKeeper(store, clock);
  }

  process<Value>(item: unknown, work: Work<Value>, options?: ProcessOptions): Promise<ProcessResult<Value>> {
    try {
      requireWork('process', work);
      return this.run(this.store.encode(item), work, maySeeArgument(work, 0), readProcessOptions(options));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** `process`, once its arguments have been checked. */
  async run<Value>(
    key: Key,
    work: Work<Value>,
    needsSignal: boolean,
    settings: ProcessSettings,
  ): Promise<ProcessResult<Value>> {
    const { signal, stop } = settings;
    signal?.throwIfAborted();
    this.owner?.enter();
    try {
      const claim = await this.acquire(key, settings);
      if (claim.state === 'done') return { ran: false };

      const lease = this.leases.keep(key, claim, settings, needsSignal ? new AbortController() : undefined);
      const signals = [signal, this.owner?.overdue].filter((each) => each !== undefined);
      const unlisten = signals.map((each) => onAbort(each, (reason) => this.leases.stop(lease, reason)));
      try {
        return await new Promise((resolve, reject) => {
          lease.abandon = reject;
          this.runHeld(lease, work, stop ? [...signals, stop] : signals).then(resolve, reject);
        });
      } finally {
        for (const cancel of unlisten) cancel();
      }
    } finally {
      this.owner?.leave();
    }
  }

  /** Runs the work unless one of `signals` has aborted, and ends its claim. This goes on even if the call is abandoned. */
  private async runHeld<Value>(
    lease: HeldLease<Key>,
    work: Work<Value>,
    signals: readonly AbortSignal[],
  ): Promise<ProcessResult<Value>> {
    let result: ProcessResult<Value>;
    try {
      for (const signal of signals) signal.throwIfAborted();
      result = { ran: true, value: await work(lease.controller?.signal as AbortSignal) };
    } catch (error) {
      await this.giveUp(lease);
      throw error;
    }
    if (this.leases.isLost(lease)) result.leaseLost = true;
    try {
      await this.finish(lease);
    } catch (error) {
      result.unrecorded = error as EbbdError;
    }
    return result;
  }

  /** Work that has finished is recorded even if its lease was lost, which spares later deliveries. */
  finish(lease: HeldLease<Key>): Awaitable<unknown> {
    this.leases.drop(lease);
    return this.store.done(lease.key);
  }

  giveUp(lease: HeldLease<Key>): Promise<void> {
    this.leases.drop(lease);
    return this.release(lease.key, lease.token);
  }

  /** Whether the item is done, or is ours under a lease that has not run out. */
  private isSettled({ state, since }: ClaimReply, leaseMs: number): boolean {
    return state === 'done' || (state === 'claimed' && this.clock.now() < since + leaseMs);
  }

  /** Claims until the item is settled. */
  async acquire(key: Key, settings: ProcessSettings): Promise<ClaimReply> {
    const { leaseMs, waitMs, signal, stop } = settings;
    let claim = await this.store.claim(key, leaseMs);
    if (this.isSettled(claim, leaseMs)) return claim;
    const deadline = this.clock.now() + waitMs;
    const signals = [signal, stop, this.owner?.closing].filter((each) => each !== undefined);
    let pause = FIRST_POLL_MS;
    let late = 0;
    do {
      if (claim.state === 'claimed') {
        if (++late === MAX_LATE_CLAIMS) {
          await this.release(key, claim.token);
          throw leaseLost(`${formatDuration(leaseMs)} ran out before the work could start; use a longer lease`);
        }
        claim = await this.store.claim(key, leaseMs, claim.token);
      } else {
        if (waitMs === 0 || claim.since >= deadline) {
          throw new EbbdError('BUSY', `another worker still holds the item after ${formatDuration(waitMs)}; try later`);
        }
        await this.sleep(Math.max(1, Math.min(pause, deadline - this.clock.now())), signals);
        pause = Math.min(MAX_POLL_MS, pause * 2);
        claim = await this.store.claim(key, leaseMs);
      }
    } while (!this.isSettled(claim, leaseMs));
    return claim;
  }

  /** Rejects as soon as any of the signals aborts. */
  private async sleep(milliseconds: number, signals: readonly AbortSignal[]): Promise<void> {
    for (const signal of signals) signal.throwIfAborted();
    const cancels: (() => void)[] = [];
    try {
      await new Promise<void>((resolve, reject) => {
        cancels.push(this.clock.after(milliseconds, resolve, true), ...signals.map((each) => onAbort(each, reject)));
      });
    } finally {
      for (const cancel of cancels) cancel();
    }
  }

  private async release(key: Key, token: string): Promise<void> {
    try {
      await this.store.release(key, token);
    } catch {
      // The lease frees the item anyway, and the caller needs the error that led here.
    }
  }
}
