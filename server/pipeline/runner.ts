// The global of this name is behind a getter, which is a cost in each request.
import { performance } from 'node:perf_hooks';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { CommandError, INTERNAL_ERROR } from '../../protocol/errors.js';
import type { Reply } from '../../protocol/reply.js';
import type { Handler, Pause, Services } from '../commands/context.js';
import { WAIT_A_MOMENT } from '../commands/context.js';
import { isStringKey } from '../commands/filter-lookup.js';
import { NOT_READY } from '../commands/overdue-work.js';
import { EXEC_OVERDUE, requireFewItems } from '../commands/work-limits.js';
import { FilterError } from '../filters/core/errors.js';
import type { Store } from '../keyspace/backend.js';
import { Commit } from '../keyspace/commit.js';
import type { Session } from '../session/session.js';
import type { FrameCall } from './call.js';
import type { Command } from './registry.js';

const PARTLY_APPLIED = 'UNKNOWN the command may have been applied to some slots and not to others';
/** Quick commands are timed one by one only for a slow log whose threshold is this low. */
const TIME_EVERYTHING_BELOW_MICROSECONDS = 1000;
/** For INFO's totals, one in this many short runs is timed. A prime does not fall in step with a client's loop. */
const SAMPLE_EVERY = 17;
const WAIT_MS = 5;
/** A quick command may reply with a large value. Past this much, the connection's limit on output is asked again. */
export const MAX_QUICK_REPLY_BYTES = 16 * 1024;

/** How a run ended: at its end; before a command that met overdue work; or in a command that has yet to reply. */
export type RunOutcome = 'finished' | 'unfinished' | Promise<void>;

/** Calls the handler for each frame of a run that has been admitted, and writes its reply or its error. */
export class Runner {
  /** Whether the slow log needs the time of every single command. */
  readonly timesEverything: boolean;
  private untimed = 0;

  constructor(private readonly services: Services) {
    const threshold = services.slowLog.thresholdMicroseconds;
    this.timesEverything = threshold >= 0 && threshold < TIME_EVERYTHING_BELOW_MICROSECONDS;
  }

  /** Runs the batch's frames up to `end`, or fewer if their replies are large. A command that is not quick is a run by itself. */
  run(call: FrameCall, end: number): RunOutcome {
    const { stats, slowLog } = this.services;
    const { batch, command, request } = call;
    const first = batch.next;
    const mayBeSlow = !batch.isQuick(first) || this.timesEverything;
    const weight = mayBeSlow || end - first > SAMPLE_EVERY ? 1 : this.sampleWeight(command);
    const started = weight > 0 ? performance.now() : 0;
    // The command may delete the filter, so this cannot wait until it is known to be slow.
    const namedFilter = mayBeSlow && command.write && namesFilter(call, first);
    let outcome: RunOutcome = 'finished';
    const { out } = call;
    const mostBytes = out.length + MAX_QUICK_REPLY_BYTES;
    while (outcome === 'finished' && batch.next < end && out.length <= mostBytes) outcome = this.runNext(call);
    stats.calls[command.index] += batch.next - first;
    if (command.write && command.hasItems && batch.next > first) this.sampleFilter(call, first);
    if (weight === 0 || outcome !== 'finished') return outcome;
    const elapsed = performance.now() - started;
    stats.milliseconds[command.index] += elapsed * weight;
    if (command.write && command.hasItems) call.store.keyspace.replayMs += elapsed * weight;
    if (mayBeSlow && slowLog.isSlow(elapsed))
      slowLog.add(command.spec, request, call.session, elapsed, namedFilter || namesFilter(call, first));
    return outcome;
  }

  /** Makes the replies that begin at `start` wait until the journals hold all that the call's commands may have seen. */
  hold(call: FrameCall, start: number, replies: number): void {
    const { firstKey, wholeKeyspace } = call.command.spec;
    const commit = firstKey > 0 ? call.store.commit() : wholeKeyspace ? commitOfAll(call.everyStore) : null;
    if (commit !== null && replies > 0) call.out.hold(start, commit, replies);
  }

  writeError(session: Session, reply: string): void {
    this.services.stats.countError(reply);
    session.replies.error(reply);
  }

  private runNext(call: FrameCall): RunOutcome {
    const { out, command, session } = call;
    const start = out.length;
    let outcome: RunOutcome = 'finished';
    call.selectNext();
    try {
      if (!command.hasItems) requireFewItems(call.request.count - 1);
      const result = (command.handler as Handler)(call);
      if (result !== undefined) outcome = this.reply(call, result);
    } catch (error) {
      out.length = start;
      if (error === NOT_READY) return 'unfinished';
      this.writeError(session, this.replyFor(error));
    }
    session.preparedItems = 0;
    call.batch.next++;
    return outcome;
  }

  private reply(call: FrameCall, result: Reply | Promise<Reply> | Generator<Pause, Reply>): RunOutcome {
    if (result instanceof Promise) return this.replyLater(call, result);
    if (!isGenerator(result)) {
      call.out.write(result);
      return 'finished';
    }
    const { timer } = call;
    let step = result.next();
    // Only reads work in steps within a transaction, so one that is stopped has changed nothing.
    while (!step.done && timer !== null)
      step = timer.overdue ? result.throw(new CommandError(EXEC_OVERDUE)) : result.next();
    return this.reply(call, step.done ? step.value : finishInSlices(result));
  }

  private async replyLater(call: FrameCall, result: Promise<Reply>): Promise<void> {
    const { session, command } = call;
    const stores = command.spec.firstKey > 0 ? [call.store] : command.spec.wholeKeyspace ? call.everyStore : [];
    const keyspaces = stores.map((store) => store.keyspace);
    try {
      const reply = await result;
      if (stores.some((store, index) => !store.serving || store.keyspace !== keyspaces[index]))
        throw new CommandError('the keys were reloaded or moved while the command ran', 'TRYAGAIN');
      const start = session.replies.length;
      session.replies.write(reply);
      this.hold(call, start, 1);
    } catch (error) {
      this.writeError(session, this.replyFor(error));
    }
  }

  private replyFor(error: unknown): string {
    if (error instanceof CommandError) return error.reply;
    if (error instanceof FilterError) return `ERR ${error.message}`;
    this.services.log.error({ err: error }, 'a command failed unexpectedly');
    return INTERNAL_ERROR;
  }

  /** Now and then, notes the filter of one of the frames that have run since `first`. */
  private sampleFilter({ batch, request, store }: FrameCall, first: number): void {
    const { stats, clock } = this.services;
    const frames = batch.next - first;
    const weight = stats.busyFilters.weigh(frames * request.count, clock.monotonic);
    if (weight === 0) return;
    const entry = store.keyspace.findKey(batch.keyOf(first + Math.floor(Math.random() * frames)), store.time);
    if (entry !== null) stats.busyFilters.add(store.keyspace.database, entry.key, weight);
  }

  /** How many runs this one's time stands for, or 0 if it is not to be timed. */
  private sampleWeight({ index }: Command): number {
    if (this.services.stats.calls[index] < SAMPLE_EVERY) return 1;
    if (++this.untimed === SAMPLE_EVERY) this.untimed = 0;
    return this.untimed === 0 ? SAMPLE_EVERY : 0;
  }
}

export function commitOfAll(stores: readonly Store[]): Commit | null {
  const commits = [...new Set(stores.flatMap((store) => store.commit() ?? []))];
  return commits.length > 1 ? Commit.all(commits, PARTLY_APPLIED) : (commits[0] ?? null);
}

/** Whether a frame's key may be shown. A name that is, was or will be a string key's is one of the users' items. */
function namesFilter({ command, batch, store }: FrameCall, frame: number): boolean {
  if (command.spec.firstKey === 0) return false;
  const key = batch.keyOf(frame);
  return command.spec.family !== null ? !isStringKey(store, key) : store.keyspace.findKey(key, store.time) !== null;
}

function isGenerator(result: Reply | Generator<Pause, Reply>): result is Generator<Pause, Reply> {
  return typeof result === 'object' && result !== null && 'next' in result;
}

async function finishInSlices(work: Generator<Pause, Reply>): Promise<Reply> {
  for (let pause: Pause = undefined; ; ) {
    await (pause === WAIT_A_MOMENT ? sleep(WAIT_MS) : nextTurn());
    const step = work.next();
    if (step.done) return step.value;
    pause = step.value;
  }
}
