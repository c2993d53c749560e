import type { MemoryBudget } from '../memory/budget.js';
import { TimeSlice } from '../time-slice.js';
import type { Backend, Store } from './backend.js';

/** Before a command that may allocate, this much is made free if it can be. Most commands then never meet the limit. */
const HEADROOM_BYTES = 2 * 1024 * 1024;
const HEADROOM_SHARE = 1 / 32;
/**
 * A pass over every filter holds good for a millisecond of filter time for each so many segments that it visited. A
 * full server thus spends a few percent of its time on passes, and a small one looks again for every refusal.
 */
const SEGMENTS_A_MILLISECOND = 100;
/** Rebuilding a table of string keys takes far longer than visiting a filter's segment, so it counts as one for each so many. */
const STRINGS_A_SEGMENT = 100;
const ONE_SEGMENT = { over: true };
const STEPS_BETWEEN_CLOCK_CHECKS = 8;

/** Frees what has expired when memory is short, so that nothing is refused for want of room that is there to be had. */
export class Reclaimer {
  private pass: Generator<void> | null = null;
  private passWasLeft = false;
  private segmentsVisited = 0;
  /** By the clock of the current batch. Until then, another pass would find too little to be worth its time. */
  private restUntil = Number.NEGATIVE_INFINITY;
  private readonly headroom: number;

  constructor(
    private readonly backend: Backend,
    private readonly budget: MemoryBudget,
    private readonly clock: { readonly monotonic: number },
  ) {
    this.headroom = Math.min(HEADROOM_BYTES, budget.limit * HEADROOM_SHARE);
  }

  /** Works for one slice at most if memory is short. Gives false if there is more to do before a command should run. */
  makeHeadroom(): boolean {
    if (this.budget.allows(this.headroom)) return true;
    const slice = new TimeSlice();
    for (let steps = 1; !this.budget.allows(this.headroom) && this.step(); steps++) {
      if (steps % STEPS_BETWEEN_CLOCK_CHECKS === 0 && slice.over) return false;
    }
    this.passWasLeft = this.pass !== null;
    return true;
  }

  /** Frees something, however long that takes to find. Gives false if nothing is left to free. */
  freeSome(): boolean {
    const before = this.budget.used;
    while (this.budget.used >= before && this.step());
    this.passWasLeft = this.pass !== null;
    return this.budget.used < before;
  }

  /** Gives false if there is nothing more to do for now. */
  private step(): boolean {
    const stores = this.backend.stores();
    for (const { keyspace, time, writable } of stores) {
      if (keyspace.finishDropping() || (writable && keyspace.dropNextExpired(time.now))) return true;
    }
    const now = Math.floor(this.clock.monotonic);
    if (this.pass === null) {
      if (now <= this.restUntil) return this.backend.giveUpCopy?.() ?? false;
      this.pass = this.sweepAll(stores);
      this.segmentsVisited = 0;
    }
    if (!this.pass.next().done) return true;
    this.pass = null;
    // A pass that was left once it had freed enough has missed what expired since, so another follows it at once.
    if (!this.passWasLeft) this.restUntil = now + Math.floor(this.segmentsVisited / SEGMENTS_A_MILLISECOND);
    this.passWasLeft = false;
    return true;
  }

  private *sweepAll(stores: readonly Store[]): Generator<void> {
    for (const { keyspace, time } of stores) {
      for (const entry of keyspace.list()) {
        let next = 0;
        do {
          next = keyspace.sweepFrom(entry, next, time.now, ONE_SEGMENT);
          this.segmentsVisited++;
          yield;
        } while (next > 0 && !entry.dropped);
      }
      for (const scanned of keyspace.strings.sweep(time)) {
        this.segmentsVisited += 1 + scanned / STRINGS_A_SEGMENT;
        yield;
      }
    }
  }
}
