import { messageOf } from '../errors.js';
import { formatDuration } from '../units.js';
import type { ProcessSettings } from './claim-options.js';
import type { ClaimReply, ClaimStore, LeaseClock } from './claim-store.js';
import { EbbdError } from './errors.js';

/**
 * These are fractions of a lease's length. A lease is renewed after RENEW_AFTER, or up to RENEW_EARLY sooner if it can
 * then share a command with others. A renewal that fails is tried again after RETRY_AFTER.
 */
const RENEW_AFTER = 1 / 3;
const RENEW_EARLY = 1 / 12;
const RETRY_AFTER = 1 / 8;
/** A lease may be far longer than setTimeout allows. */
const MAX_SLEEP_MS = 60_000;

const NEVER = Number.POSITIVE_INFINITY;

const REASONS = {
  busy: 'another worker holds the item',
  done: 'the item has been marked done',
  free: 'the claim ran out, or was ended by a delete or a clear',
};

export interface HeldLease<Key> {
  readonly key: Key;
  readonly token: string;
  readonly settings: ProcessSettings;
  readonly controller: AbortController | undefined;
  /** Called once the work has been stopped and its lease is over too, so that nobody should wait for it any more. */
  abandon: ((error: EbbdError) => void) | undefined;
  /** NEVER once it is lost. */
  expiresAt: number;
  /** NEVER while a renewal is on its way, and once it is lost or stopped. */
  renewAt: number;
  /** When the work's time is up; NEVER once it is stopped. */
  stopAt: number;
  stopReason: unknown;
  /** Why the last renewal failed. */
  lastError: unknown;
  /** Its place among the leases that are held, or -1 once it has been dropped. */
  index: number;
}

export function leaseLost(reason: string, cause?: unknown): EbbdError {
  return new EbbdError('LEASE_LOST', `the lease is lost: ${reason}`, cause === undefined ? undefined : { cause });
}

/** Renews the leases of running work on one timer, and aborts the work of each that is lost or out of time. */
export class LeaseKeeper<Key> {
  private readonly store: ClaimStore<Key>;
  private readonly clock: LeaseClock;
  /** Not a Set, which would make a new table every few calls as short work comes and goes. */
  private readonly held: HeldLease<Key>[] = [];
  private wakeAt = NEVER;
  private cancelTimer: (() => void) | undefined;

  constructor(store: ClaimStore<Key>, clock: LeaseClock) {
    this.store = store;
    this.clock = clock;
  }

  keep(
    key: Key,
    { token, since }: ClaimReply,
    settings: ProcessSettings,
    controller?: AbortController,
  ): HeldLease<Key> {
    const lease = {
      key,
      token,
      settings,
      controller,
      abandon: undefined,
      expiresAt: since + settings.leaseMs,
      renewAt: since + settings.leaseMs * RENEW_AFTER,
      stopAt: since + settings.timeoutMs,
      stopReason: undefined,
      lastError: undefined,
      index: this.held.length,
    };
    this.held.push(lease);
    this.wakeBy(nextEvent(lease));
    return lease;
  }

  /** It reads the clock, because no timer fires while work blocks the event loop. */
  isLost(lease: HeldLease<Key>): boolean {
    return lease.expiresAt === NEVER || this.clock.now() >= lease.expiresAt;
  }

  /** Aborts the work, and renews its lease no more. */
  stop(lease: HeldLease<Key>, reason: unknown): void {
    if (lease.stopAt === NEVER) return;
    lease.stopAt = lease.renewAt = NEVER;
    lease.stopReason = reason;
    this.abort(lease, reason);
  }

  /** The timer is left to run out, or short work would set and clear one for each call. */
  drop(lease: HeldLease<Key>): void {
    if (lease.index < 0) return;
    const last = this.held[this.held.length - 1];
    this.held[lease.index] = last;
    last.index = lease.index;
    lease.index = -1;
    this.held.pop();
  }

  private wakeBy(time: number): void {
    if (time >= this.wakeAt) return;
    this.cancelTimer?.();
    this.wakeAt = time;
    const sleep = Math.min(MAX_SLEEP_MS, Math.max(1, time - this.clock.now()));
    this.cancelTimer = this.clock.after(sleep, () => this.review(), false);
  }

  private review(): void {
    this.wakeAt = NEVER;
    const now = this.clock.now();
    const isRenewable = (lease: HeldLease<Key>): boolean => now >= lease.renewAt - lease.settings.leaseMs * RENEW_EARLY;
    const due = this.held.filter((lease) => now >= nextEvent(lease) || isRenewable(lease));
    // Sorted, so that the renewals of one token come together and share a command.
    for (const lease of due.sort((one, other) => one.expiresAt - other.expiresAt)) {
      if (now >= lease.stopAt) this.stop(lease, timedOut(lease.settings));
      if (now >= lease.expiresAt) this.expire(lease);
      if (isRenewable(lease)) this.renew(lease);
    }
    this.wakeBy(this.held.reduce((next, lease) => Math.min(next, nextEvent(lease)), NEVER));
  }

  private async renew(lease: HeldLease<Key>): Promise<void> {
    const { leaseMs } = lease.settings;
    let renewAt = NEVER;
    lease.renewAt = NEVER;
    try {
      const { state, since } = await this.store.renew(lease.key, leaseMs, lease.token);
      lease.lastError = undefined;
      if (state !== 'claimed') this.lose(lease, leaseLost(REASONS[state]));
      else if (lease.expiresAt !== NEVER) lease.expiresAt = since + leaseMs;
      renewAt = since + leaseMs * RENEW_AFTER;
    } catch (error) {
      lease.lastError = error;
      renewAt = this.clock.now() + leaseMs * RETRY_AFTER;
    }
    if (lease.expiresAt !== NEVER && lease.stopAt !== NEVER) lease.renewAt = renewAt;
    if (lease.index >= 0) this.wakeBy(nextEvent(lease));
  }

  private expire(lease: HeldLease<Key>): void {
    const { lastError } = lease;
    this.lose(
      lease,
      leaseLost(`it was not renewed in time${lastError ? ` (${messageOf(lastError)})` : ''}`, lastError),
    );
  }

  private lose(lease: HeldLease<Key>, reason: EbbdError): void {
    lease.expiresAt = lease.renewAt = NEVER;
    this.abort(lease, reason);
  }

  private abort(lease: HeldLease<Key>, reason: unknown): void {
    if (lease.index < 0) return;
    lease.controller?.abort(reason);
    if (lease.stopAt !== NEVER || lease.expiresAt !== NEVER) return;
    this.drop(lease);
    const { stopReason } = lease;
    lease.abandon?.(
      leaseLost(`the work was told to stop (${messageOf(stopReason)}), and is still running`, stopReason),
    );
  }
}

function nextEvent({ renewAt, expiresAt, stopAt }: HeldLease<unknown>): number {
  return Math.min(renewAt, expiresAt, stopAt);
}

function timedOut({ timeoutMs }: ProcessSettings): EbbdError {
  return new EbbdError('TIMEOUT', `the work has run for its timeout of ${formatDuration(timeoutMs)}`);
}
