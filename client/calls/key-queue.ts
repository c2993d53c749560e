import { clearInterval, clearTimeout, setImmediate, setInterval, setTimeout } from 'node:timers';
import { EbbdError } from '../../protocol/api/errors.js';
import type { Bytes } from '../../protocol/api/items.js';
import { fromReply, type GuardedCommand, isReplyError } from '../wire/guarded-command.js';
import { Batch, type Receiver, type Verb } from './batch.js';
import type { ClientContext } from './context.js';

/** The limit on unanswered commands, counted in full batches. */
const MAX_IN_FLIGHT = 16;
/** How many waiting batches a call may pass to join one of its own kind. */
const MAX_PASSED = 7;
const FIRST_PAUSE_MS = 2;
const MAX_PAUSE_MS = 200;
const MAX_TICK_MS = 100;
const STALL_MS = 1000;

/**
 * Gathers the calls on one key into batches, sends the batches in order, and retries those that were not applied.
 * Any batch in flight may come back refused while a later one succeeds, so two that conflict are never in flight together.
 */
export class KeyQueue {
  private readonly context: ClientContext;
  private readonly key: Bytes;
  private waiting: Batch[] = [];
  private readonly inFlight = new Map<Batch, GuardedCommand>();
  private load = 0;
  private batches = 0;
  private scheduled = false;
  /** This clock advances by timer ticks, so a pause of this process does not count as the server's delay. */
  private clock = 0;
  private answeredAt = 0;
  private ticker: NodeJS.Timeout | undefined;
  /** The failures since the last answer. While there are any, only one batch, the trial batch, is sent at a time. */
  private failures = 0;
  private trialBatch: Batch | null = null;
  private pause: NodeJS.Timeout | undefined;
  private lastError: Error | undefined;

  constructor(context: ClientContext, key: Bytes) {
    this.context = context;
    this.key = key;
  }

  /** Adds a call to a batch that it may share with others. The verb must take many items. */
  join(verb: Verb, item: Bytes, receiver: Receiver): void {
    const { waiting } = this;
    const oldest = Math.max(0, waiting.length - MAX_PASSED - 1);
    let at = waiting.length - 1;
    // Calls on different items may pass each other, so a mixture of them still makes one command of each kind.
    while (at > oldest && waiting[at].verb !== verb && waiting[at].verb.items === 'many' && !waiting[at].has(item))
      at--;
    const joins = at >= 0 && waiting[at].verb === verb && waiting[at].hasRoomFor(item);
    (joins ? waiting[at] : this.append(verb)).add(item, receiver);
  }

  /** Queues a call as a command of its own. */
  single<Reply>(verb: Verb, item: Bytes | null, receiver: Receiver<Reply>): void {
    this.append(verb).add(item, receiver);
  }

  private append(verb: Verb): Batch {
    const batch = new Batch(verb, this.batches++, this.clock);
    this.waiting.push(batch);
    if (!this.ticker) {
      const step = Math.min(MAX_TICK_MS, Math.ceil(this.context.timeout / 10));
      this.ticker = setInterval(() => this.tick(step), step);
      this.context.begin(this);
    }
    if (!this.scheduled) {
      this.scheduled = true;
      setImmediate(() => {
        this.scheduled = false;
        this.sendWaiting();
      });
    }
    return batch;
  }

  private sendWaiting(): void {
    while (this.waiting.length > 0 && this.maySend(this.waiting[0])) this.send(this.waiting.shift() as Batch);
    if (this.waiting.length > 0 || this.inFlight.size > 0) return;
    clearInterval(this.ticker);
    clearTimeout(this.pause);
    this.ticker = this.pause = undefined;
    this.context.end(this);
  }

  private maySend(batch: Batch): boolean {
    if (this.pause || this.trialBatch || this.load >= MAX_IN_FLIGHT) return false;
    for (const other of this.inFlight.keys()) if (other.conflictsWith(batch)) return false;
    return true;
  }

  private send(batch: Batch): void {
    batch.since = this.waitingSince(batch);
    batch.sentAt = this.clock;
    batch.open = false;
    if (this.failures > 0) this.trialBatch = batch;
    const command = batch.command(this.key);
    this.inFlight.set(batch, command);
    this.load += batch.weight;
    command.promise
      .then(
        (reply) => this.answered(batch, reply),
        (error) => this.failed(batch, command, error),
      )
      .then(() => this.sendWaiting());
    try {
      this.context.transport.send(command);
    } catch (error) {
      command.reject(error as Error);
    }
  }

  private removeInFlight(batch: Batch): void {
    this.inFlight.delete(batch);
    this.load = this.inFlight.size === 0 ? 0 : this.load - batch.weight;
    if (this.trialBatch === batch) this.trialBatch = null;
  }

  private answered(batch: Batch, reply: unknown): void {
    this.removeInFlight(batch);
    this.answeredAt = this.clock;
    this.failures = 0;
    this.lastError = undefined;
    batch.answer(reply);
  }

  private failed(batch: Batch, command: GuardedCommand, cause: Error): void {
    this.removeInFlight(batch);
    const { transport } = this.context;
    const reply = isReplyError(cause) ? fromReply(cause) : null;
    const unknown = cause instanceof EbbdError ? cause : null;
    if (unknown) batch.lostReply = true;
    if (reply || unknown || !this.isOverdue(batch)) this.lastError = reply ?? transport.explain(command) ?? cause;
    const error = reply ?? (unknown && !batch.verb.repeatable ? unknown : this.unavailable());
    if (!transport.recover(command, error) || error.code === 'UNKNOWN') batch.fail(error);
    else this.retry(batch);
  }

  private retry(batch: Batch): void {
    if (this.isOverdue(batch)) {
      batch.fail(this.unavailable());
      return;
    }
    const next = this.waiting.findIndex((other) => other.order > batch.order);
    this.waiting.splice(next < 0 ? this.waiting.length : next, 0, batch);
    this.pause ??= setTimeout(
      () => {
        this.pause = undefined;
        this.sendWaiting();
      },
      Math.min(MAX_PAUSE_MS, FIRST_PAUSE_MS * 2 ** this.failures++),
    );
  }

  /** Time spent behind batches that are being answered does not count, or a long list would time out by its length. */
  private waitingSince(batch: Batch): number {
    return batch.sentAt >= 0 ? batch.since : Math.max(batch.since, this.answeredAt);
  }

  private isOverdue(batch: Batch): boolean {
    return this.clock - this.waitingSince(batch) > this.context.timeout;
  }

  private unavailable(): EbbdError {
    const { message, code } = (this.lastError ?? {}) as Partial<NodeJS.ErrnoException>;
    // Node's error for a name with several addresses has a code and no message.
    const reason = (this.lastError?.cause as Error | undefined)?.message || message || code;
    const text = `the server is unavailable: ${reason ?? `no answer within ${this.context.timeout} ms`}`;
    return new EbbdError('UNAVAILABLE', text, { cause: this.lastError });
  }

  private tick(step: number): void {
    const { transport, timeout } = this.context;
    this.clock += step;
    let report = this.clock % STALL_MS < step;
    for (const [batch, command] of this.inFlight) {
      const waited = this.clock - batch.sentAt;
      // A retry sent just before the deadline gets time for its reply, or a plain refusal would become an unknown outcome.
      if (this.isOverdue(batch) && waited >= timeout / 2) {
        command.reject(new Error(`no answer within ${timeout} ms`));
        transport.stalled(command, Number.POSITIVE_INFINITY);
      } else if (report && waited >= STALL_MS) transport.stalled(command, waited);
      report = false;
    }
    this.waiting = this.waiting.filter((batch) => {
      // A call that joined later would inherit this batch's age.
      batch.open = false;
      const overdue = this.isOverdue(batch);
      if (overdue) batch.fail(this.unavailable());
      return !overdue;
    });
    this.sendWaiting();
  }
}
