import { ReplyQueue } from './replies.js';
import type { Transaction } from './transaction.js';
import type { User } from './users/user.js';

/** What commands may know of, and do to, the connection behind a session. */
export interface Peer {
  /** The client's IP address, and then the same with its port. */
  readonly host: string;
  readonly address: string;
  readonly localAddress: string;
  readonly inputBytes: number;
  readonly outputBytes: number;
  /** False once it is closing, and while too many of its replies are unsent. */
  readonly mayRun: boolean;
  /** Runs nothing more, sends the replies already made, then closes. */
  finish(): void;
  onAuthenticationChange(): void;
}

/** The state of one client. */
export class Session {
  readonly replies = new ReplyQueue();
  readonly createdAt = performance.now();
  lastActiveAt = this.createdAt;
  lastCommand = 'NULL';
  /** Of a command that paused to let other clients in: how many times it has prepared an item. */
  preparedItems = 0;
  database = 0;
  name = '';
  libraryName = '';
  libraryVersion = '';
  transaction: Transaction | null = null;
  /** The backup or the restore that it is part of the way through. */
  transfer: { close(): void } | null = null;

  constructor(
    readonly id: number,
    readonly peer: Peer,
    /** Null until it has given a password. */
    public user: User | null,
  ) {}

  endTransfer(): void {
    this.transfer?.close();
    this.transfer = null;
  }

  get authenticated(): boolean {
    return this.user !== null;
  }
}
