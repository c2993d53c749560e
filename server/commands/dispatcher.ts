import { isWord } from '../../protocol/commands.js';
import { CommandError } from '../../protocol/errors.js';
import type { Request } from '../../protocol/request.js';
import type { RequestReader } from '../../protocol/request-reader.js';
import { slotOf } from '../../protocol/slots.js';
import { type Refusal, type Store, WAIT } from '../keyspace/backend.js';
import type { Command, Services } from './context.js';
import { resolve, variationOf } from './registry.js';
import { isQuick, Runner } from './runner.js';
import type { Session } from './session.js';
import { enqueue, exec, isQueued } from './transactions.js';

/** Nothing was done; give the same request again shortly. */
export const RETRY = -1;
/** The request used up its time on overdue work; give it again once other clients have had their turn. */
export const UNFINISHED = -2;

/**
 * The work done, counted in arguments of an item command; or RETRY or UNFINISHED; or a promise, until which the session must not be
 * used.
 */
export type Outcome = number | Promise<void>;

/** A connection checks its deadline after this much work. A command with no items counts as all of it, unless it is quick. */
export const WORK_BETWEEN_CLOCK_CHECKS = 192;
const QUICK_WORK = 8;

/** Batch at most 64 pipelined commands between deadline checks. */
const MAX_REPEATS = WORK_BETWEEN_CLOCK_CHECKS / 3 - 1;

const EXEC = Buffer.from('exec');
const CROSS_SLOT = "CROSSSLOT Keys in request don't hash to the same slot";

/** Checks a request, finds the store of its keys, has it run, and ties its reply to the commit that it depends on. */
export class Dispatcher {
  private readonly runner: Runner;

  constructor(private readonly services: Services) {
    this.runner = new Runner(services);
  }

  /** Takes into the request that `reader` has just read those after it that may run with it, as repeats. */
  takeRepeats(session: Session, reader: RequestReader, request: Request): void {
    const mayRepeat = reader.unreadBytes > 0 && runsAtOnce(session) && !this.runner.timesEverything;
    const variation = mayRepeat ? variationOf(request) : null;
    // In a cluster, other keys could belong to other stores.
    if (variation !== null)
      reader.takeRepeats(request, MAX_REPEATS, this.services.backend.clustered ? 'nothing' : variation);
  }

  execute(session: Session, request: Request): Outcome {
    try {
      const command = resolve(request);
      session.lastCommand = command.spec.name;
      if (session.user?.isRestricted) session.user.authorize(command.index, request);
      if (command.allocates && session.user !== null && !this.services.reclaimer.makeHeadroom()) return UNFINISHED;
      return command.itemHandler !== null && runsAtOnce(session)
        ? this.executeItems(command, session, request)
        : this.executeGeneral(command, session, request);
    } catch (error) {
      return this.refuseRequest(session, request, this.runner.replyFor(error));
    }
  }

  private executeItems(command: Command, session: Session, request: Request): Outcome {
    const commands = 1 + request.repeats;
    const { backend } = this.services;
    const store =
      (command.grows && backend.growthRefusal) ||
      backend.route(request.view, request.start(1), request.end(1), command.write);
    if (typeof store === 'string') return this.refuse(session, store, commands);
    const start = session.replies.length;
    if (!this.runner.runItems(command, session, request, store, true)) return UNFINISHED;
    const commit = store.commit();
    if (commit !== null) session.replies.hold(start, commit, commands);
    return request.count + 2 * request.repeats;
  }

  private executeGeneral(command: Command, session: Session, request: Request): Outcome {
    const { spec } = command;
    const { transaction, replies } = session;
    if (!session.authenticated && !spec.flags.includes('no_auth'))
      throw new CommandError('Authentication required.', 'NOAUTH');
    if (spec.name === 'exec') {
      const refusal = exec(command, session, this.runner, resolve, (reader, queued) =>
        this.takeRepeats(session, reader, queued),
      );
      return refusal === null ? WORK_BETWEEN_CLOCK_CHECKS : this.refuse(session, refusal);
    }
    const stores = this.route(command, request, transaction?.slot ?? null);
    if (typeof stores === 'string') return this.refuse(session, stores);
    if (transaction && isQueued(spec)) {
      enqueue(transaction, command, request, replies);
      return request.count;
    }
    const start = replies.length;
    const pending = this.runner.run(command, session, request, stores, null);
    if (pending) return pending;
    this.runner.holdFor(stores, session, start);
    return isQuick(command, request) ? QUICK_WORK : WORK_BETWEEN_CLOCK_CHECKS;
  }

  /** In a cluster, every key must share a slot with the first, and be in `earlierSlot`. */
  private route(
    { spec, write, grows }: Command,
    request: Request,
    earlierSlot: number | null,
  ): readonly Store[] | Refusal {
    const { backend } = this.services;
    if (grows && backend.growthRefusal) return backend.growthRefusal;
    if (spec.wholeKeyspace) return backend.routeAll(write);
    if (spec.firstKey === 0) return [];
    if (backend.clustered) {
      const slotAt = (index: number): number => slotOf(request.view, request.start(index), request.end(index));
      const slot = earlierSlot ?? slotAt(spec.firstKey);
      const last = spec.lastKey < 0 ? request.count - 1 : spec.lastKey;
      for (let index = spec.firstKey; index <= last; index++) if (slotAt(index) !== slot) return CROSS_SLOT;
    }
    const store = backend.route(request.view, request.start(spec.firstKey), request.end(spec.firstKey), write);
    return typeof store === 'string' ? store : [store];
  }

  /** As in Redis, an EXEC ends the transaction even when it is refused. */
  private refuseRequest(session: Session, request: Request, reply: string): number {
    if (!isWord(request.bytes, request.start(0), request.end(0), EXEC))
      return this.refuse(session, reply, 1 + request.repeats);
    session.transaction = null;
    return this.refuse(session, `EXECABORT Transaction discarded because of: ${reply}`);
  }

  /** Answers commands that never reached their handler. That spoils an open transaction. */
  private refuse(session: Session, refusal: Refusal, commands = 1): number {
    if (refusal === WAIT) return RETRY;
    session.transaction?.spoil();
    this.runner.writeError(session, refusal, commands);
    return WORK_BETWEEN_CLOCK_CHECKS;
  }
}

function runsAtOnce(session: Session): boolean {
  return session.user !== null && session.transaction === null;
}
