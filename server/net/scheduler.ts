/** Something with requests to run. */
export interface Runnable {
  /** Works until about `deadline`, on the clock of `performance.now`; gives true if there is more to do. */
  run(deadline: number): boolean;
}

/** One connection runs for at most this long before the next one does. */
const SLICE_MS = 0.5;
/** All connections together run for at most this long before the journal, timers and new input are served. */
const TURN_MS = 2;
/**
 * A turn that begins with connections waiting is shorter. New input gets the first of these, which is enough for a prompt
 * PING. Those that wait then get the second, whatever else has taken the turn's time.
 */
const NEW_INPUT_MS = 0.5;
const BACKLOG_MS = 1;
/** Requests wait for at most this long while connections are being accepted, and then get as long for themselves. */
const ACCEPTING_MS = 15;

/** Shares the event loop among connections, so that a flood on one cannot starve the rest. */
export class Scheduler {
  private readonly waiting = new Set<Runnable>();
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
    if (this.heldTurns > 0 || now >= this.turnEndsAt || this.waiting.has(task) || task.run(now + SLICE_MS))
      this.waiting.add(task);
  }

  private beginTurn(now: number): void {
    this.hasBacklog = this.waiting.size > 0;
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
    if (this.waiting.size === 0) return;
    let now = performance.now();
    const deadline = this.hasBacklog ? now + BACKLOG_MS : turnEndsAt;
    for (const task of this.waiting) {
      if (now >= deadline) break;
      this.waiting.delete(task);
      if (task.run(now + SLICE_MS)) this.waiting.add(task);
      now = performance.now();
    }
    if (this.waiting.size > 0 && this.turnEndsAt === 0) this.beginTurn(now);
  };
}
