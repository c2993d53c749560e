import type { Slabs } from '../memory/slabs.js';
import { TimeSlice } from '../time-slice.js';
import type { Backend, Store } from './backend.js';
import type { BatchClock } from './clock.js';
import type { Entry } from './entry.js';

const MIN_PAUSE_MS = 100;
const MAX_PAUSE_MS = 6000;
/** A visit to a key takes time even when nothing is due, so many keys lengthen the pause further. */
const MIN_PAUSE_MS_A_KEY = 0.1;
const MAX_PAUSE_MS_A_KEY = 0.3;
const MAX_PAUSE_MS_A_STRING = 0.001;
/** Pausing this many times as long as a pass took keeps idle sweeps under 0.5% of a core. */
const PAUSE_FACTOR = 300;
/** An expired key is missing whether or not it has been dropped, and an idle server pays for each time that it wakes. */
const EXPIRY_CHECK_MS = 100;
const IDLE_EXPIRY_CHECK_MS = 1000;
/** The server is busy if its event loop has worked for more than this share of the time since the last check. */
const BUSY_SHARE = 0.5;

/** Expires keys and items that no request touches, a slice at a time. No answer depends on when it runs. */
export class Sweeper {
  private passTimer: NodeJS.Timeout;
  private expiryTimer: NodeJS.Timeout;
  private pass: Generator<void> | null = null;
  private busyMs = 0;
  private slice = new TimeSlice();
  private loopUse = performance.eventLoopUtilization();

  /** `inspect` sees each live segmented filter once a pass, just after it is swept. */
  constructor(
    private readonly backend: Backend,
    private readonly clock: BatchClock,
    private readonly slabs: Slabs,
    private readonly inspect: (entry: Entry, store: Store) => void,
  ) {
    this.passTimer = setTimeout(this.continuePass, MIN_PAUSE_MS).unref();
    this.expiryTimer = setTimeout(this.expireKeys, EXPIRY_CHECK_MS).unref();
  }

  stop(): void {
    clearTimeout(this.passTimer);
    clearTimeout(this.expiryTimer);
  }

  /** Keys come from a queue in order of expiry, so this costs nothing for those that are not due. It also gives memory back. */
  private readonly expireKeys = (): void => {
    const slice = new TimeSlice();
    this.clock.read();
    for (const { keyspace, time, writable } of this.backend.stores()) {
      while (writable && keyspace.dropNextExpired(time.now) && !slice.over);
      while (keyspace.compact() && !slice.over);
    }
    this.slabs.compact(performance.now(), slice, this.wasBusy());
    const mayExpire = this.backend.stores().some(({ keyspace }) => keyspace.expiring > 0);
    const pauseMs = slice.over ? 1 : mayExpire ? EXPIRY_CHECK_MS : IDLE_EXPIRY_CHECK_MS;
    this.expiryTimer = setTimeout(this.expireKeys, pauseMs).unref();
  };

  private readonly continuePass = (): void => {
    const started = performance.now();
    this.clock.read();
    this.pass ??= this.sweepAll();
    this.slice = new TimeSlice();
    const { done } = this.pass.next();
    this.busyMs += performance.now() - started;
    this.passTimer = setTimeout(this.continuePass, done ? this.pauseMs() : 1).unref();
    if (!done) return;
    this.pass = null;
    this.busyMs = 0;
  };

  private wasBusy(): boolean {
    const before = this.loopUse;
    this.loopUse = performance.eventLoopUtilization();
    return performance.eventLoopUtilization(this.loopUse, before).utilization > BUSY_SHARE;
  }

  private pauseMs(): number {
    let keys = 0;
    let strings = 0;
    for (const { keyspace } of this.backend.stores()) {
      keys += keyspace.size;
      strings += keyspace.strings.count;
    }
    const longest = Math.max(MAX_PAUSE_MS, keys * MAX_PAUSE_MS_A_KEY + strings * MAX_PAUSE_MS_A_STRING);
    return Math.min(longest, Math.max(keys * MIN_PAUSE_MS_A_KEY, MIN_PAUSE_MS + this.busyMs * PAUSE_FACTOR));
  }

  private sweepSegmented({ keyspace, time }: Store, entry: Entry, first: number): number {
    const started = performance.now();
    const next = keyspace.sweepFrom(entry, first, time.now, this.slice);
    keyspace.replayMs += performance.now() - started;
    return next;
  }

  private *sweepAll(): Generator<void> {
    for (const store of this.backend.stores()) {
      const { keyspace, time } = store;
      for (let next = keyspace.sweepSmall(0, time.now); next > 0; next = keyspace.sweepSmall(next, time.now))
        if (this.slice.over) yield;
      for (const entry of keyspace.listSegmented()) {
        let next = this.sweepSegmented(store, entry, 0);
        while (next > 0) {
          yield;
          next = entry.dropped ? 0 : this.sweepSegmented(store, entry, next);
        }
        if (!entry.dropped && time.now < entry.expiresAt) this.inspect(entry, store);
        if (this.slice.over) yield;
      }
      for (const _moved of keyspace.strings.sweep(time)) if (this.slice.over) yield;
    }
  }
}
