import { performance } from 'node:perf_hooks';

/** Something with requests to run. */
export interface Runnable {
  /** Whether it is in the scheduler's queue. Only the scheduler changes it. */
  isQueued: boolean;
  /** Works until about `deadline`, on the clock of `performance.now`; gives true if there is more to do. */
  run(deadline: number): boolean;
}

/** One connection runs for at most this long before the next one does. */
const SLICE_MS = 0.5;
/**
 * All connections together run for at most this long before the journal, timers and new input are served. A collection, or
 * another thread's time on the core, comes on top of it. Twice as long would add up to 4% to the rate.
 */
const TURN_MS = 1;
/**
 * A turn that begins with connections waiting is shared. New input gets the first of these, which is enough for a prompt
 * PING. Those that wait then get the second, whatever else has taken the turn's time.
 */
const NEW_INPUT_MS = 0.25;
const BACKLOG_MS = 0.75;
/** Requests wait for at most this long while connections are being accepted, and then get as long for themselves. */
const ACCEPTING_MS = 15;

/** Shares the event loop among connections, so that a flood on one cannot starve the rest. */
export class Scheduler {
  /** A Set would rebuild its table in the old generation many times a second, and so bring on full collections. */
  private readonly waiting: Runnable[] = [];
  /** A turn is one pass of the event loop. This is zero between turns. */
  private turnEndsAt = 0;
  private hasBacklog = false;
  /** Requests are held until this many more turns have ended. */
  private heldTurns = 0;
  private acceptingSince = Number.NEGATIVE_INFINITY;

  /**
   * Node accepts one connection in each turn. When many clients connect at once, the last would wait for as many full
   * turns of other clients' requests, so turns are kept empty for as long as each brings a new connection.
   */
  noteAccepted(now: number): void {
    if (now >= this.acceptingSince + 2 * ACCEPTING_MS) this.acceptingSince = now;
    if (now >= this.acceptingSince + ACCEPTING_MS) return;
    if (this.turnEndsAt === 0) this.beginTurn(now);
    this.heldTurns = 2;
  }

  /** Runs it now if this turn has time left, and otherwise after those already waiting. */
  submit(task: Runnable, now: number): void {
    if (this.turnEndsAt === 0) this.beginTurn(now);
    if (this.heldTurns > 0 || now >= this.turnEndsAt || task.isQueued || task.run(now + SLICE_MS)) this.enqueue(task);
  }

  private enqueue(task: Runnable): void {
    if (!task.isQueued) this.waiting.push(task);
    task.isQueued = true;
  }

  private beginTurn(now: number): void {
    this.hasBacklog = this.waiting.length > 0;
    this.turnEndsAt = now + (this.hasBacklog ? NEW_INPUT_MS : TURN_MS);
    setImmediate(this.endTurn);
  }

  private readonly endTurn = (): void => {
    const { turnEndsAt } = this;
    this.turnEndsAt = 0;
    if (this.heldTurns > 0 && --this.heldTurns > 0) {
      this.beginTurn(performance.now());
      return;
    }
    if (this.waiting.length === 0) return;
    let now = performance.now();
    const deadline = this.hasBacklog ? now + BACKLOG_MS : turnEndsAt;
    while (now < deadline && this.waiting.length > 0) {
      const task = this.waiting.shift() as Runnable;
      task.isQueued = false;
      if (task.run(now + SLICE_MS)) this.enqueue(task);
      now = performance.now();
    }
    if (this.waiting.length > 0 && this.turnEndsAt === 0) this.beginTurn(now);
  };
}
