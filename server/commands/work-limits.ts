/** A command or a transaction runs without a break, so these bound how long it can keep other clients waiting. */
import { performance } from 'node:perf_hooks';
import { CommandError } from '../../protocol/errors.js';
import { MAX_ITEMS } from '../../protocol/limits.js';

/** What every filter takes, so that a client can batch without knowing the filter. */
export const MIN_ITEMS = 1000;
export const MAX_EXEC_CPU_MS = 1000;
export const EXEC_OVERDUE = `not run: a transaction is limited to ${MAX_EXEC_CPU_MS} ms of work`;
/** Processor time takes a system call to read, which most transactions are too short to need. */
const CHECK_EVERY_MS = 20;

/** `weight` is the work of one item, in ordinary adds. */
export function requireFewItems(count: number, weight = 1): void {
  if (count <= MIN_ITEMS || count * weight <= MAX_ITEMS) return;
  const most = Math.max(MIN_ITEMS, Math.floor(MAX_ITEMS / weight));
  const command = weight > 1 ? 'adds to this filter are slow, so a command' : 'a command';
  throw new CommandError(`${command} takes at most ${most} items or keys, not ${count}; send them in several`);
}

/** Counts processor time and not elapsed time, so that a busy or suspended machine cannot cut a transaction short. */
export class ExecTimer {
  private checkAt: number | null = null;
  private start: NodeJS.CpuUsage | null = null;
  private expired = false;

  /** It starts when it is first asked whether it is overdue. */
  get hasStarted(): boolean {
    return this.checkAt !== null;
  }

  get overdue(): boolean {
    this.checkAt ??= performance.now() + CHECK_EVERY_MS;
    if (this.expired || performance.now() < this.checkAt) return this.expired;
    this.checkAt = performance.now() + CHECK_EVERY_MS;
    this.start ??= process.cpuUsage();
    const { user, system } = process.cpuUsage(this.start);
    this.expired = user + system > MAX_EXEC_CPU_MS * 1000;
    return this.expired;
  }
}
