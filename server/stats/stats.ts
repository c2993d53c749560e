import { ALL_COMMANDS } from '../../protocol/commands.js';
import { BusyFilters } from './busy-filters.js';

/** How often a command that de-duplicates has given each answer. */
class AnswerCounts {
  new = 0;
  duplicate = 0;

  count(isNew: boolean): void {
    if (isNew) this.new++;
    else this.duplicate++;
  }
}

/** The counters behind INFO and the metrics. */
export class Stats {
  readonly startedAt = performance.now();
  /** By position in ALL_COMMANDS. */
  readonly calls = new Float64Array(ALL_COMMANDS.length);
  /** The time that those calls took. */
  readonly milliseconds = new Float64Array(ALL_COMMANDS.length);
  /** By error code. The codes are all our own, so this stays small. */
  readonly errors = new Map<string, number>();
  /** `setnx` includes SET with NX, and `sadd` counts members. */
  readonly answers = { setnx: new AnswerCounts(), sadd: new AnswerCounts() };
  /** By the names in protocol/unsupported-commands.ts: the refusals, and when one may next be logged. */
  readonly unsupported = new Map<string, number>();
  readonly unsupportedQuietUntil = new Map<string, number>();
  readonly busyFilters = new BusyFilters();
  /** Filters that an add created with no options. */
  defaultFilters = 0;
  connections = 0;
  rejectedConnections = 0;
  failedHandshakes = 0;
  inputBytes = 0;
  outputBytes = 0;
  /** Held for all connections together. */
  bufferedInput = 0;
  bufferedOutput = 0;
  /** Told how long a connection's oldest unanswered request took, each time that its replies are all sent. */
  onLatency: ((seconds: number) => void) | null = null;

  get commands(): number {
    return this.calls.reduce((total, count) => total + count, 0);
  }

  /** Zeroes the counters. What is held at this moment stays. */
  reset(): void {
    this.calls.fill(0);
    this.milliseconds.fill(0);
    this.errors.clear();
    this.unsupported.clear();
    for (const counts of Object.values(this.answers)) counts.new = counts.duplicate = 0;
    this.defaultFilters = this.connections = this.rejectedConnections = this.failedHandshakes = 0;
    this.inputBytes = this.outputBytes = 0;
  }

  countError(reply: string): void {
    const code = reply.slice(0, reply.indexOf(' '));
    this.errors.set(code, (this.errors.get(code) ?? 0) + 1);
  }
}
