/** MULTI, DISCARD and EXEC. */
import type { CommandSpec } from '../../protocol/command-spec.js';
import { CommandError } from '../../protocol/errors.js';
import { FRAME_LIMITS } from '../../protocol/limits.js';
import { OK } from '../../protocol/reply.js';
import type { ReplyWriter } from '../../protocol/reply-writer.js';
import { Request } from '../../protocol/request.js';
import type { RequestReader } from '../../protocol/request-reader.js';
import { type Backend, type Refusal, type Store, WAIT } from '../keyspace/backend.js';
import type { Command, Handlers } from './context.js';
import type { Runner } from './runner.js';
import { type Session, Transaction } from './session.js';
import { EXEC_OVERDUE, ExecTimer } from './work-limits.js';

const NOT_QUEUED = new Set(['multi', 'exec', 'discard', 'quit', 'reset']);
const QUEUED = Buffer.from('+QUEUED\r\n');
const MAX_EXEC_REPLY_BYTES = 64 * 1024 * 1024;
/** Reused for every queued command, since EXEC never pauses. */
const queued = new Request();

export const TRANSACTION_HANDLERS: Handlers = {
  multi({ session }) {
    if (session.transaction) throw new CommandError('MULTI calls can not be nested');
    session.transaction = new Transaction();
    return OK;
  },

  discard({ session }) {
    if (!session.transaction) throw new CommandError('DISCARD without MULTI');
    session.transaction = null;
    return OK;
  },
};

/** Whether an open transaction queues this command, and does not run it at once. */
export function isQueued(spec: CommandSpec): boolean {
  return !NOT_QUEUED.has(spec.name);
}

export function enqueue(transaction: Transaction, command: Command, request: Request, out: ReplyWriter): void {
  if (command.spec.flags.includes('no_multi')) throw new CommandError('Command not allowed inside a transaction');
  transaction.queue(command.spec, request);
  transaction.write ||= command.write;
  transaction.grows ||= command.grows;
  out.encoded(QUEUED);
}

/**
 * Runs the session's transaction, or gives the reason why it did not. It runs without a pause, so that its records
 * fall in one batch and are stored whole or not at all.
 */
export function exec(
  command: Command,
  session: Session,
  runner: Runner,
  resolve: (request: Request) => Command,
  takeRepeats: (reader: RequestReader, request: Request) => void,
): Refusal | null {
  const { transaction, replies } = session;
  if (!transaction) return 'ERR EXEC without MULTI';
  const routes = transaction.spoiled
    ? 'EXECABORT Transaction discarded because of previous errors.'
    : routeTransaction(transaction, runner.services.backend);
  if (routes !== WAIT) session.transaction = null;
  if (typeof routes === 'string') return routes;
  runner.services.stats.calls[command.index]++;
  const start = replies.length;
  replies.array(transaction.commands);
  const timer = new ExecTimer();
  while (transaction.frames.next(queued, FRAME_LIMITS)) {
    takeRepeats(transaction.frames, queued);
    const next = resolve(queued);
    const refusal = refusalFor(next, session, runner) ?? limitReached(next, timer, replies.length - start);
    if (refusal !== null) runner.writeError(session, refusal, 1 + queued.repeats);
    else if (next.itemHandler) runner.runItems(next, session, queued, routes.keyed[0], false);
    else runner.run(next, session, queued, next.spec.wholeKeyspace ? routes.all : routes.keyed, timer);
  }
  queued.release();
  transaction.finish();
  runner.holdFor(transaction.wholeKeyspace ? routes.all : routes.keyed, session, start);
  return null;
}

function limitReached({ write }: Command, timer: ExecTimer, replyBytes: number): string | null {
  if (timer.overdue) return `ERR ${EXEC_OVERDUE}`;
  if (write || replyBytes <= MAX_EXEC_REPLY_BYTES) return null;
  return `ERR not run: a transaction's replies are limited to ${MAX_EXEC_REPLY_BYTES} bytes`;
}

/** The user or its rights may have changed since the command was queued. */
function refusalFor(command: Command, { user }: Session, runner: Runner): string | null {
  try {
    if (user?.isRestricted) user.authorize(command.index, queued);
    return null;
  } catch (error) {
    return runner.replyFor(error);
  }
}

function routeTransaction(
  { frames, slot, keyStart, keyEnd, write, grows, wholeKeyspace }: Transaction,
  backend: Backend,
): { keyed: Store[]; all: readonly Store[] } | Refusal {
  if (grows && backend.growthRefusal) return backend.growthRefusal;
  const store = slot === null ? null : backend.route(frames.view, keyStart, keyEnd, write);
  if (typeof store === 'string') return store;
  const all = wholeKeyspace ? backend.routeAll(write) : [];
  return typeof all === 'string' ? all : { keyed: store ? [store] : [], all };
}
