import type { StateReader, StateWriter } from '../../tables/state.js';

/** Counts the steps (rotations, decays, demotions) that a filter is due. Segments catch up with it when touched. */
export class Schedule {
  steps = 0;
  running = true;
  private dueAt: number;

  /** An infinite `period` steps only when told to. */
  constructor(
    private period: number,
    now: number,
  ) {
    this.dueAt = now + period;
  }

  /** Gives the number of steps that fell due. */
  advance(now: number): number {
    if (now < this.dueAt || !this.running) return 0;
    const due = Math.floor((now - this.dueAt) / this.period) + 1;
    this.dueAt += due * this.period;
    this.steps += due;
    return due;
  }

  /** One step now. A whole period follows it, so that no item's life is cut short a second time. */
  step(now: number): void {
    this.steps++;
    this.dueAt = now + this.period;
  }

  /** The period in progress gets the new length, or ends now if it is longer than that already. Call `advance` first. */
  setPeriod(period: number, now: number): void {
    if (period === this.period) return;
    this.dueAt = Number.isFinite(this.period) ? Math.max(now, this.dueAt - this.period + period) : now + period;
    this.period = period;
  }

  setRunning(running: boolean, now: number): void {
    if (running && !this.running) this.dueAt = now + this.period;
    this.running = running;
  }

  save(out: StateWriter): void {
    out.put(this.steps, this.running, Number.isFinite(this.dueAt) ? this.dueAt : 0);
  }

  load(input: StateReader): void {
    this.steps = input.integer();
    this.running = input.flag();
    const dueAt = input.time();
    if (Number.isFinite(this.period)) this.dueAt = dueAt;
  }
}
