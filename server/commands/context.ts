import type { Logger } from 'pino';
import type { FamilyName } from '../../protocol/families.js';
import type { Reply } from '../../protocol/reply.js';
import type { ReplyWriter } from '../../protocol/reply-writer.js';
import type { Request } from '../../protocol/request.js';
import type { Backend, Store } from '../keyspace/backend.js';
import type { BatchClock } from '../keyspace/clock.js';
import type { Entry } from '../keyspace/entry.js';
import type { Key } from '../keyspace/key.js';
import type { Reclaimer } from '../keyspace/reclaimer.js';
import type { MemoryBudget } from '../memory/budget.js';
import type { Session } from '../session/session.js';
import type { Users } from '../session/users/users.js';
import type { SlowLog } from '../stats/slow-log.js';
import type { Stats } from '../stats/stats.js';
import type { TimeSlice } from '../time-slice.js';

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

/** One command, as its handler sees it. A handler that pauses may go on reading only what does not lie in the request. */
export interface Call {
  readonly services: Services;
  readonly session: Session;
  /** The arguments, where they lie. */
  readonly request: Request;
  /** What follows the name of the command or subcommand, as strings with one character for each byte. */
  readonly args: readonly string[];
  /** The last argument of a command that `hasPayload`. */
  readonly payload: Buffer;
  /** For a command with keys: the first, and the store that has them. */
  readonly key: Key;
  readonly store: Store;
  /** For a command on the whole keyspace: the stores of the selected database, and those of all databases. */
  readonly stores: readonly Store[];
  readonly everyStore: readonly Store[];
  /** For a family's command. */
  readonly family: FamilyName;
  readonly out: ReplyWriter;
  /** False in a transaction, where no other client may run before it ends. */
  readonly mayPause: boolean;
  /** The time for overdue work, from when the batch first met some. */
  slice: TimeSlice | null;
  /** Writes the low and the high half of the digest of each argument from `first` on, for that filter. */
  digestsOf(entry: Entry, first: number, digests: Int32Array): void;
}

/** What a generator yields when it is waiting for something, and not merely letting others have a turn. */
export const WAIT_A_MOMENT = 'wait';
// biome-ignore lint/suspicious/noConfusingVoidType: a bare yield has this type.
export type Pause = typeof WAIT_A_MOMENT | void;

/**
 * A handler throws a CommandError to refuse. It gives its reply, or writes that to `out` and gives undefined. Long work is a
 * generator, which may be paused wherever it yields; work that waits on I/O is a promise.
 */
export type Handler = (call: Call) => Reply | undefined | Promise<Reply> | Generator<Pause, Reply>;
export type Handlers = Record<string, Handler>;
