import type { CommandSpec } from '../../protocol/command-spec.js';
import { CommandError } from '../../protocol/errors.js';
import { FRAME_LIMITS } from '../../protocol/limits.js';
import type { Request } from '../../protocol/request.js';
import { RequestReader } from '../../protocol/request-reader.js';
import { slotOf } from '../../protocol/slots.js';
import { ReplyQueue } from './replies.js';
import type { User } from './users/user.js';

/** What commands may know of, and do to, the connection behind a session. */
export interface Peer {
  /** The client's IP address, and then the same with its port. */
  readonly host: string;
  readonly address: string;
  readonly localAddress: string;
  readonly inputBytes: number;
  readonly outputBytes: number;
  /** Runs nothing more, sends the replies already made, then closes. */
  finish(): void;
  onAuthenticationChange(): void;
}

/** To make a reader and its buffer takes as long as to run a short transaction, so one is kept for the next. */
const spareFrames: RequestReader[] = [];
const MAX_SPARE_BYTES = 1024;

/** The commands queued by MULTI, kept as they came. Together they have the limits of one request. */
export class Transaction {
  commands = 0;
  /** Set when a command was refused on its way in; EXEC then runs nothing. */
  spoiled = false;
  write = false;
  grows = false;
  wholeKeyspace = false;
  /** The first key named decides where it runs. This is its slot, and where it lies in the view of `frames`. */
  slot: number | null = null;
  keyStart = 0;
  keyEnd = 0;
  readonly frames = spareFrames.pop() ?? new RequestReader();
  private arguments = 0;

  queue(spec: CommandSpec, request: Request): void {
    if (
      this.arguments + request.count > FRAME_LIMITS.arguments ||
      this.frames.unreadBytes + request.frameEnd - request.frameStart > FRAME_LIMITS.requestBytes
    ) {
      throw new CommandError(
        `a transaction is limited to ${FRAME_LIMITS.arguments} arguments and ${FRAME_LIMITS.requestBytes} bytes`,
      );
    }
    if (this.spoiled) return;
    if (spec.firstKey > 0 && this.slot === null) {
      const [start, end] = [request.start(spec.firstKey), request.end(spec.firstKey)];
      this.slot = slotOf(request.view, start, end);
      this.keyStart = this.frames.unreadBytes + start - request.frameStart;
      this.keyEnd = this.keyStart + end - start;
    }
    this.frames.append(request);
    this.commands++;
    this.arguments += request.count;
    this.wholeKeyspace ||= spec.wholeKeyspace;
  }

  /** Ends a transaction whose frames have all been read. */
  finish(): void {
    if (spareFrames.length === 0 && this.frames.heldBytes <= MAX_SPARE_BYTES) spareFrames.push(this.frames);
  }

  spoil(): void {
    this.spoiled = true;
    this.frames.discard();
  }
}

/** The state of one client. */
export class Session {
  readonly replies = new ReplyQueue();
  readonly createdAt = performance.now();
  lastActiveAt = this.createdAt;
  lastCommand = 'NULL';
  /** Of a command that paused to let other clients in: how many times it has prepared an item. */
  preparedItems = 0;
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
