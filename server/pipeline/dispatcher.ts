// The global of this name is behind a getter, which is a cost in each request.
import { performance } from 'node:perf_hooks';
import { FRAME_LIMITS, UNAUTHENTICATED_LIMITS } from '../../protocol/limits.js';
import { MAX_FRAMES } from '../../protocol/request.js';
import type { RequestReader } from '../../protocol/request-reader.js';
import { slotOf } from '../../protocol/slots.js';
import type { Services } from '../commands/context.js';
import { reportIfUnsupported } from '../commands/unsupported.js';
import type { Refusal } from '../keyspace/backend.js';
import { WAIT } from '../keyspace/backend.js';
import type { Session } from '../session/session.js';
import { FrameBatch } from './batch.js';
import { FrameCall } from './call.js';
import { TransactionRunner } from './exec.js';
import { lookAhead } from './look-ahead.js';
import { commandNamedIn, whyUnknown } from './registry.js';
import type { RunOutcome } from './runner.js';
import { MAX_QUICK_REPLY_BYTES, Runner } from './runner.js';

const CROSS_SLOT = "CROSSSLOT Keys in request don't hash to the same slot";
const STOPPING = 'TRYAGAIN the server is stopping; nothing was applied';
const QUEUED = Buffer.from('+QUEUED\r\n');

/**
 * Why a connection's requests have stopped running: it has no whole one left; it has had its turn, or may not go on; the next
 * must be given again in a moment; or one has yet to reply, and until then the session must not be used.
 */
export type Outcome = 'idle' | 'paused' | 'retry' | Promise<void>;

/** Reads a connection's requests a batch at a time, admits each run of them, has it run, and ties its replies to their commit. */
export class Dispatcher {
  /** Once the server is stopping, every request but QUIT is refused. */
  isStopping = false;
  private readonly runner: Runner;
  private readonly transactions: TransactionRunner;
  /** One batch serves every connection, so only one may run at a time. */
  private readonly batch = new FrameBatch();
  private call: FrameCall;

  constructor(private readonly services: Services) {
    this.runner = new Runner(services);
    this.transactions = new TransactionRunner(services, this.runner);
    this.call = new FrameCall(services, this.batch);
  }

  /** Works until about `deadline`, on the clock of `performance.now`. Throws a ProtocolError at a request that is not RESP. */
  serve(session: Session, reader: RequestReader, deadline: number): Outcome {
    const { batch } = this;
    let outcome: Outcome | null = null;
    while (outcome === null) {
      // The limits change at AUTH, so until then a batch is one frame.
      const { authenticated } = session;
      if (
        !reader.read(
          batch.frames,
          authenticated ? FRAME_LIMITS : UNAUTHENTICATED_LIMITS,
          authenticated ? MAX_FRAMES : 1,
        )
      )
        return 'idle';
      batch.describe(this.services.backend, session.database);
      if (authenticated) lookAhead(batch);
      outcome = this.runBatch(session, deadline);
      if (batch.next < batch.frames.length) reader.rewindTo(batch.frames, batch.next);
      else if (reader.unreadBytes === 0) outcome = outcome instanceof Promise ? outcome : 'idle';
      else outcome ??= mayGoOn(session, deadline) ? null : 'paused';
      batch.release();
    }
    return outcome;
  }

  /** Gives null if it has run every frame, or if the rest must be read again because they are for another database. */
  private runBatch(session: Session, deadline: number): Outcome | null {
    const { batch, call } = this;
    call.session = session;
    call.slice = null;
    const mostBytes = session.replies.length + MAX_QUICK_REPLY_BYTES;
    while (batch.next < batch.frames.length && batch.database === session.database) {
      const isQuick = batch.isQuick(batch.next);
      const outcome = this.dispatch(call);
      if (outcome === 'retry') return outcome;
      if (outcome === 'unfinished') return 'paused';
      if (outcome !== 'finished') {
        this.call = new FrameCall(this.services, batch);
        return outcome;
      }
      const wasLittle = isQuick && session.replies.length <= mostBytes;
      if (!wasLittle && batch.next < batch.frames.length && !(session.authenticated && mayGoOn(session, deadline)))
        return 'paused';
    }
    return null;
  }

  /** Deals with the run that starts at the batch's next frame. */
  private dispatch(call: FrameCall): RunOutcome | 'retry' {
    const { batch, session, out } = call;
    const first = batch.next;
    const command = batch.commands[first];
    const request = batch.frames.select(first);
    if (this.isStopping && command?.spec.name !== 'quit') return this.refuse(call, STOPPING);
    if (command === null) {
      reportIfUnsupported(this.services, request.text(0));
      return this.refuseRequest(call, whyUnknown(request));
    }
    const { spec } = command;
    const { user, transaction } = session;
    session.lastCommand = spec.name;
    call.command = command;

    if (user === null && !command.needsNoUser) return this.refuseRequest(call, 'NOAUTH Authentication required.');
    const forbidden = user?.isRestricted ? user.refusalOf(command.index, request) : null;
    if (forbidden !== null) return this.refuseRequest(call, forbidden);
    if (command.allocates && !this.services.reclaimer.makeHeadroom()) return 'unfinished';
    const refusal = command.isExec ? this.transactions.exec(call) : this.route(call);
    if (refusal !== null) return this.refuse(call, refusal);
    if (command.isExec) return this.finishFrame(call);

    if (transaction !== null && command.isQueued) {
      const unqueued = transaction.queue(command, request, spec.firstKey > 0 ? call.key : null);
      if (unqueued !== null) return this.refuse(call, unqueued);
      out.encoded(QUEUED);
      return this.finishFrame(call);
    }

    const start = out.length;
    const outcome = this.runner.run(call, this.runner.timesEverything ? first + 1 : batch.endOfRun(user));
    if (typeof outcome === 'string') this.runner.hold(call, start, batch.next - first);
    return outcome;
  }

  /** Gives the call its stores. In a cluster, every key must share a slot with the first, and with its transaction. */
  private route(call: FrameCall): Refusal | null {
    const { backend } = this.services;
    const { spec, write, grows } = call.command;
    if (grows && backend.growthRefusal) return backend.growthRefusal;
    if (spec.wholeKeyspace) {
      const stores = backend.routeAll(write);
      if (typeof stores === 'string') return stores;
      call.everyStore = stores;
    } else if (spec.firstKey > 0) {
      if (backend.clustered && !sharesSlot(call)) return CROSS_SLOT;
      const store = backend.route(call.key, write, call.session.database);
      if (typeof store === 'string') return store;
      call.store = store;
    }
    return null;
  }

  /** As in Redis, an EXEC ends the transaction even when it is refused. */
  private refuseRequest(call: FrameCall, reply: string): RunOutcome | 'retry' {
    if (!commandNamedIn(call.request)?.isExec) return this.refuse(call, reply);
    call.session.transaction = null;
    return this.refuse(call, `EXECABORT Transaction discarded because of: ${reply}`);
  }

  /** Answers a command that never reached its handler. That spoils an open transaction. */
  private refuse(call: FrameCall, refusal: Refusal): RunOutcome | 'retry' {
    if (refusal === WAIT) return 'retry';
    call.session.transaction?.spoil();
    this.runner.writeError(call.session, refusal);
    return this.finishFrame(call);
  }

  private finishFrame({ batch }: FrameCall): RunOutcome {
    batch.next++;
    return 'finished';
  }
}

function mayGoOn({ peer }: Session, deadline: number): boolean {
  return peer.mayRun && performance.now() < deadline;
}

function sharesSlot({ command: { spec }, request, key, session }: FrameCall): boolean {
  if (key.slot !== (session.transaction?.slot ?? key.slot)) return false;
  const last = spec.lastKey < 0 ? request.count - 1 : spec.lastKey;
  for (let index = spec.firstKey + spec.keyStep; index <= last; index += spec.keyStep)
    if (slotOf(request.view, request.start(index), request.end(index)) !== key.slot) return false;
  return true;
}
