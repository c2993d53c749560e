import type { Logger } from 'pino';
import type { CommandSpec } from '../../protocol/command-spec.js';
import type { FamilyName } from '../../protocol/families.js';
import type { Reply } from '../../protocol/reply.js';
import type { ReplyWriter } from '../../protocol/reply-writer.js';
import type { Request } from '../../protocol/request.js';
import type { MemoryBudget } from '../filters/core/memory.js';
import type { Backend, Store } from '../keyspace/backend.js';
import type { BatchClock } from '../keyspace/clock.js';
import type { Reclaimer } from '../keyspace/reclaimer.js';
import type { TimeSlice } from '../time-slice.js';
import type { Session } from './session.js';
import type { SlowLog } from './slow-log.js';
import type { Stats } from './stats.js';
import type { Users } from './users/users.js';

/** The settings that commands act on or report. None is secret. */
export interface PublicSettings {
  readonly bind: string;
  readonly port: number;
  readonly dir: string | null;
  readonly fsync: string;
  readonly maxClients: number;
  readonly autoCreate: boolean;
  readonly bfWindowMs: number | null;
}

/** The parts of the server that commands can reach. */
export interface Services {
  readonly backend: Backend;
  readonly budget: MemoryBudget;
  readonly clock: BatchClock;
  readonly log: Logger;
  readonly reclaimer: Reclaimer;
  readonly sessions: Set<Session>;
  readonly settings: PublicSettings;
  readonly slowLog: SlowLog;
  readonly stats: Stats;
  readonly users: Users;
  shutdown(save: boolean): void;
}

export interface Call {
  readonly services: Services;
  readonly session: Session;
  /** The store of the command's keys, or every store for a command on the whole keyspace. */
  readonly stores: readonly Store[];
  /** What follows the name of the command or subcommand, with one character for each byte. */
  readonly args: readonly string[];
  /** The last argument of a command that `hasPayload`. It is good until the handler returns. */
  readonly payload: Buffer | null;
  /** False in a transaction, where the handler must not give a promise. */
  readonly mayPause: boolean;
}

/** What a generator yields when it is waiting for something, and not merely letting others have a turn. */
export const WAIT_A_MOMENT = 'wait';
// biome-ignore lint/suspicious/noConfusingVoidType: a bare yield has this type.
export type Pause = typeof WAIT_A_MOMENT | void;

/**
 * A handler throws a CommandError to refuse, and gives undefined for no reply. Long work is a generator, which may be
 * paused wherever it yields; work that waits on I/O is a promise.
 */
export type Handler = (call: Call) => Reply | undefined | Promise<Reply> | Generator<Pause, Reply>;
export type Handlers = Record<string, Handler>;

/** Runs a command on a key of any kind, such as EXISTS or EXPIRE. It reads its arguments where they lie in the request. */
export type KeyHandler = (request: Request, store: Store, services: Services) => Reply;

/** A command that carries items. Its handler reads them where they lie in the request, and writes its own replies. */
export interface ItemCall {
  readonly request: Request;
  /** SET and the BF commands belong to no family, and do not read this. */
  readonly family: FamilyName;
  readonly store: Store;
  readonly session: Session;
  readonly out: ReplyWriter;
  /** False in a transaction, where no other client may run before it ends. */
  readonly mayPause: boolean;
  /** The time for overdue work, from when the command first met some. */
  slice: TimeSlice | null;
  /** Whether each answer is an array of one, as it is when each item came in an INSERT, MADD or MCHECK of its own. */
  wrapsAnswers: boolean;
  /** Writes the error reply for what one of the request's commands threw. */
  writeFailure(error: unknown): void;
  readonly services: Services;
}

/** Writes one reply for the request and one for each of its repeats, or throws before changing anything. */
export type ItemHandler = (call: ItemCall) => void;

/** A row of the command table, bound to its code. */
export interface Command {
  readonly spec: CommandSpec;
  /** Its position in ALL_COMMANDS. */
  readonly index: number;
  readonly write: boolean;
  readonly allocates: boolean;
  /** True of a write that does not delete. */
  readonly grows: boolean;
  /** True of a command that does no more work than one add, if its request is short. */
  readonly quick: boolean;
  readonly itemHandler: ItemHandler | null;
  /** Whether the requests that follow one may join it as repeats. With 'after options', one item must follow its options. */
  readonly repeats: 'always' | 'with one item' | 'with any value' | 'after options' | 'never';
  readonly keyHandler: KeyHandler | null;
  /** Null for a command that has one of the other handlers, for a command that only has subcommands, and for EXEC. */
  readonly handler: Handler | null;
}
