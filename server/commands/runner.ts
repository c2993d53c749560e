// The global of this name is behind a getter, which is a cost in each request.
import { performance } from 'node:perf_hooks';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { CommandSpec } from '../../protocol/command-spec.js';
import { CommandError, INTERNAL_ERROR } from '../../protocol/errors.js';
import type { FamilyName } from '../../protocol/families.js';
import type { Reply } from '../../protocol/reply.js';
import type { Request } from '../../protocol/request.js';
import { FilterError } from '../filters/core/errors.js';
import type { Store } from '../keyspace/backend.js';
import { Commit } from '../keyspace/commit.js';
import { type Command, type Handler, type Pause, type Services, WAIT_A_MOMENT } from './context.js';
import { isMarker } from './filter-lookup.js';
import { NOT_READY } from './overdue-work.js';
import type { Session } from './session.js';
import { EXEC_OVERDUE, type ExecTimer, requireFewItems } from './work-limits.js';

const PARTLY_APPLIED = 'UNKNOWN the command may have been applied to some slots and not to others';
/** Reading the clock twice would be a large part of a one-item or quick command, so those are timed only for a threshold this low. */
const TIME_EVERYTHING_BELOW_MICROSECONDS = 1000;
const MAX_QUICK_BYTES = 256;
const WAIT_MS = 5;
/** For INFO's totals, one in this many such commands is timed. A prime does not fall in step with a client's loop. */
const SAMPLE_EVERY = 17;

/** Calls the handler of a command that has been checked and routed, and writes its reply or its error. */
export class Runner {
  /** Whether the slow log needs the time of every single command. */
  readonly timesEverything: boolean;
  private untimed = 0;

  constructor(readonly services: Services) {
    const threshold = services.slowLog.thresholdMicroseconds;
    this.timesEverything = threshold >= 0 && threshold < TIME_EVERYTHING_BELOW_MICROSECONDS;
  }

  /** Runs a command that carries items, and its repeats. Gives false if it only did overdue work, and must be run again. */
  runItems(command: Command, session: Session, request: Request, store: Store, mayPause: boolean): boolean {
    const { services } = this;
    const out = session.replies;
    const commands = 1 + request.repeats;
    const mayBeSlow = request.count - commands > 2 || this.timesEverything;
    const weight = mayBeSlow || commands > 1 ? 1 : this.sampleWeight(command);
    const started = weight > 0 ? performance.now() : 0;
    const start = out.length;
    const family = command.spec.family as FamilyName;
    const writeFailure = (error: unknown): void => this.writeError(session, this.replyFor(error));
    try {
      command.itemHandler?.({
        request,
        family,
        store,
        session,
        out,
        mayPause,
        slice: null,
        wrapsAnswers: false,
        writeFailure,
        services,
      });
    } catch (error) {
      out.length = start;
      if (error === NOT_READY) return false;
      this.writeError(session, this.replyFor(error), commands);
    }
    session.preparedItems = 0;
    services.stats.calls[command.index] += commands;
    if (weight === 0) return true;
    const elapsed = performance.now() - started;
    services.stats.milliseconds[command.index] += elapsed * weight;
    if (command.write) store.keyspace.replayMs += elapsed * weight;
    if (mayBeSlow && services.slowLog.isSlow(elapsed))
      services.slowLog.add(command.spec, request, session, elapsed, namesFilter(command.spec, request, store));
    return true;
  }

  /** Runs any other command. It writes the reply, or gives a promise that will; with a transaction's `timer` it never pauses. */
  run(
    command: Command,
    session: Session,
    request: Request,
    stores: readonly Store[],
    timer: ExecTimer | null,
  ): Promise<void> | null {
    const { services } = this;
    const mayBeSlow = !isQuick(command, request) || this.timesEverything;
    const weight = mayBeSlow ? 1 : this.sampleWeight(command);
    const started = weight > 0 ? performance.now() : 0;
    services.stats.calls[command.index]++;
    // The command may delete the filter, so this cannot wait until it is known to be slow.
    const namedFilter = mayBeSlow && command.write && namesFilter(command.spec, request, stores[0]);
    try {
      requireFewItems(request.count - 1);
      let result = command.keyHandler
        ? command.keyHandler(request, stores[0], services)
        : this.callHandler(command, session, request, stores, timer === null);
      if (isGenerator(result)) {
        let step = result.next();
        while (!step.done && timer !== null)
          // A command makes its change in its last step, so one that is stopped has made none.
          step = timer.overdue ? result.throw(new CommandError(EXEC_OVERDUE)) : result.next();
        result = step.done ? step.value : finishInSlices(result);
      }
      if (result instanceof Promise) return this.replyLater(result, session, stores);
      if (result !== undefined) session.replies.write(result);
    } catch (error) {
      this.writeError(session, this.replyFor(error));
    }
    if (weight === 0) return null;
    const elapsed = performance.now() - started;
    services.stats.milliseconds[command.index] += elapsed * weight;
    if (mayBeSlow && services.slowLog.isSlow(elapsed))
      services.slowLog.add(
        command.spec,
        request,
        session,
        elapsed,
        namedFilter || namesFilter(command.spec, request, stores[0]),
      );
    return null;
  }

  /** Makes the reply that begins at `start` wait until the journals of `stores` hold all that it may have seen. */
  holdFor(stores: readonly Store[], session: Session, start: number): void {
    if (stores.length === 0) return;
    const commit = stores.length === 1 ? stores[0].commit() : commitOfAll(stores);
    if (commit !== null) session.replies.hold(start, commit);
  }

  writeError(session: Session, reply: string, times = 1): void {
    for (let left = times; left > 0; left--) {
      this.services.stats.countError(reply);
      session.replies.error(reply);
    }
  }

  replyFor(error: unknown): string {
    if (error instanceof CommandError) return error.reply;
    if (error instanceof FilterError) return `ERR ${error.message}`;
    this.services.log.error({ err: error }, 'a command failed unexpectedly');
    return INTERNAL_ERROR;
  }

  private callHandler(
    { spec, handler }: Command,
    session: Session,
    request: Request,
    stores: readonly Store[],
    mayPause: boolean,
  ): ReturnType<Handler> {
    const words = request.count - Number(spec.hasPayload);
    const args = words === 1 ? [] : request.decode(words).slice(spec.name.includes('|') ? 2 : 1);
    const payload = spec.hasPayload ? request.bytes.subarray(request.start(words), request.end(words)) : null;
    return (handler as Handler)({ services: this.services, session, stores, args, payload, mayPause });
  }

  /** How many commands this one's time stands for, or 0 if it is not to be timed. */
  private sampleWeight({ index }: Command): number {
    if (this.services.stats.calls[index] < SAMPLE_EVERY) return 1;
    this.untimed = (this.untimed + 1) % SAMPLE_EVERY;
    return this.untimed === 0 ? SAMPLE_EVERY : 0;
  }

  private async replyLater(result: Promise<Reply>, session: Session, stores: readonly Store[]): Promise<void> {
    const keyspaces = stores.map((store) => store.keyspace);
    try {
      const reply = await result;
      if (stores.some((store, index) => !store.serving || store.keyspace !== keyspaces[index])) {
        throw new CommandError('the keys were reloaded or moved while the command ran', 'TRYAGAIN');
      }
      const start = session.replies.length;
      session.replies.write(reply);
      this.holdFor(stores, session, start);
    } catch (error) {
      this.writeError(session, this.replyFor(error));
    }
  }
}

/** Whether the request takes so little time that to read the clock around it would be much of its cost. */
export function isQuick({ quick }: Command, { frameStart, frameEnd }: Request): boolean {
  return quick && frameEnd - frameStart <= MAX_QUICK_BYTES;
}

function commitOfAll(stores: readonly Store[]): Commit | null {
  const commits = stores.flatMap((store) => store.commit() ?? []);
  return commits.length > 1 ? Commit.all(commits, PARTLY_APPLIED) : (commits[0] ?? null);
}

/** Whether the command's key may be shown. A name that is, was or will be a marker's is one of the users' items. */
function namesFilter({ firstKey, family }: CommandSpec, request: Request, store: Store): boolean {
  if (firstKey === 0) return false;
  const [start, end] = [request.start(firstKey), request.end(firstKey)];
  if (family !== null) return !isMarker(store, request.view, start, end);
  return store.keyspace.findBytes(request.view, start, end, store.time.now) !== null;
}

function isGenerator(result: ReturnType<Handler>): result is Generator<Pause, Reply> {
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
