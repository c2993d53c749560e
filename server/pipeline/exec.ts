import { FRAME_LIMITS } from '../../protocol/limits.js';
import { MAX_FRAMES } from '../../protocol/request.js';
import type { Services } from '../commands/context.js';
import { EXEC_OVERDUE, ExecTimer } from '../commands/work-limits.js';
import type { Refusal, Store } from '../keyspace/backend.js';
import { WAIT } from '../keyspace/backend.js';
import type { Transaction } from '../session/transaction.js';
import { FrameBatch } from './batch.js';
import { FrameCall } from './call.js';
import { lookAhead } from './look-ahead.js';
import type { Command } from './registry.js';
import type { Runner } from './runner.js';
import { commitOfAll } from './runner.js';

const MAX_EXEC_REPLY_BYTES = 64 * 1024 * 1024;
const FEW_COMMANDS = 16;
const NO_STORES: readonly Store[] = [];

/** Feeds the queued frames of a transaction to the runner. It never pauses, so their records are stored whole or not at all. */
export class TransactionRunner {
  private readonly call: FrameCall;

  constructor(
    private readonly services: Services,
    private readonly runner: Runner,
  ) {
    this.call = new FrameCall(services, new FrameBatch());
  }

  /** Runs the session's transaction, or gives the reason why it did not. */
  exec({ session, command, out }: FrameCall): Refusal | null {
    const { transaction } = session;
    if (transaction === null) return 'ERR EXEC without MULTI';
    const refusal = transaction.spoiled
      ? 'EXECABORT Transaction discarded because of previous errors.'
      : this.route(transaction, session.database);
    if (refusal !== WAIT) session.transaction = null;
    if (refusal !== null) return refusal;

    const { call, services } = this;
    const { batch } = call;
    const start = out.length;
    services.stats.calls[command.index]++;
    out.array(transaction.commands);
    call.session = session;
    const timer = new ExecTimer();
    call.timer = timer;
    while (transaction.frames.read(batch.frames, FRAME_LIMITS, MAX_FRAMES)) {
      batch.describe(services.backend, session.database);
      lookAhead(batch);
      // A few quick commands are not worth a look at the clock.
      const isTimed = transaction.commands > FEW_COMMANDS;
      while (batch.next < batch.frames.length && batch.database === session.database)
        this.runNext((isTimed || timer.hasStarted || !batch.isQuick(batch.next)) && timer.overdue, out.length - start);
      if (batch.next < batch.frames.length) transaction.frames.rewindTo(batch.frames, batch.next);
    }
    batch.release();
    transaction.finish();
    const commit = transaction.wholeKeyspace
      ? commitOfAll(call.everyStore)
      : transaction.hasKey
        ? call.store.commit()
        : null;
    if (commit !== null) out.hold(start, commit);
    return null;
  }

  private route(transaction: Transaction, database: number): Refusal | null {
    const { backend } = this.services;
    const { write, grows, wholeKeyspace, hasKey } = transaction;
    if (grows && backend.growthRefusal) return backend.growthRefusal;
    const store = hasKey ? backend.route(transaction.key, write, database) : this.call.store;
    const stores = wholeKeyspace ? backend.routeAll(write) : NO_STORES;
    if (typeof store === 'string') return store;
    if (typeof stores === 'string') return stores;
    this.call.store = store;
    this.call.everyStore = stores;
    return null;
  }

  private runNext(isOverdue: boolean, replyBytes: number): void {
    const { call, runner } = this;
    const { batch, session } = call;
    const { user } = session;
    const command = batch.commands[batch.next] as Command;
    call.command = command;
    // A SELECT may have run since the transaction was routed.
    call.store = batch.storeOf(batch.next) ?? call.store;
    // The user or its rights may have changed since the command was queued.
    let refusal = user?.isRestricted ? user.refusalOf(command.index, batch.frames.select(batch.next)) : null;
    if (isOverdue) refusal ??= `ERR ${EXEC_OVERDUE}`;
    if (!command.write && replyBytes > MAX_EXEC_REPLY_BYTES)
      refusal ??= `ERR not run: a transaction's replies are limited to ${MAX_EXEC_REPLY_BYTES} bytes`;
    if (refusal === null) {
      runner.run(call, runner.timesEverything ? batch.next + 1 : batch.endOfRun(user));
      return;
    }
    runner.writeError(session, refusal);
    batch.next++;
  }
}
