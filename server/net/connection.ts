import type { Socket } from 'node:net';
// The global of this name is behind a getter, which is a cost in each request.
import { performance } from 'node:perf_hooks';
import { assert, INTERNAL_ERROR } from '../../protocol/errors.js';
import { farewell } from '../../protocol/farewell.js';
import { HttpRequestError } from '../../protocol/inline.js';
import { RequestReader } from '../../protocol/request-reader.js';
import { ProtocolError } from '../../protocol/scanner.js';
import type { Services } from '../commands/context.js';
import type { Commit, CommitWaiter } from '../keyspace/commit.js';
import type { Dispatcher, Outcome } from '../pipeline/dispatcher.js';
import { type Peer, Session } from '../session/session.js';
import { formatAddress } from './address.js';
import type { Runnable, Scheduler } from './scheduler.js';
import { descriptorOf, writeTo } from './socket-io.js';
import { QUIET_CHECKS, readsFarewell, resendsByItself } from './stopping.js';

/** What all the connections of one listener share. */
export interface ConnectionContext {
  readonly services: Services;
  readonly dispatcher: Dispatcher;
  readonly scheduler: Scheduler;
  readonly authTimeoutMs: number;
  onInputGrown(): void;
  onHttp(connection: Connection): void;
  onClosed(connection: Connection): void;
}

/** Where a connection is in its request loop. */
type State =
  /** It has no whole request. Input makes it ready. */
  | 'idle'
  /** It may have whole requests, and waits for its turn from the scheduler. */
  | 'ready'
  | 'running'
  /** A command has not finished, or must be tried again. It is ready again after that. */
  | 'awaitingCommand'
  /** Too many replies are unsent. It is ready again once the client has read some. */
  | 'awaitingOutput';

/**
 * Why a connection is closing. That can begin in any state, and no further request then runs. A client that caused the
 * close, as with QUIT or bad input, may read its last replies at its own pace; an evicted one has only LINGER_MS.
 */
type CloseCause = 'client' | 'eviction';

const MIB = 1024 * 1024;
/** The limit is large, because some clients write a whole pipeline before they read anything. */
const MAX_OUTPUT_BYTES = 8 * MIB;
/** Once all connections together hold this much output, each may hold only a little. */
const MAX_TOTAL_OUTPUT_BYTES = 256 * MIB;
const SMALL_OUTPUT_BYTES = 16 * 1024;
/** Pausing and resuming a socket are system calls, which are not worth making for this little. */
const SMALL_INPUT_BYTES = 16 * 1024;
const RETRY_MS = 2;
/** How long a closing connection has to take its last replies. */
const LINGER_MS = 2000;

/** Serves one client's socket. It reads requests, runs them in order, and writes each reply once it may go. */
export class Connection implements Peer, Runnable, CommitWaiter {
  readonly session: Session;
  readonly host: string;
  readonly address: string;
  readonly localAddress: string;
  inputBytes = 0;
  outputBytes = 0;
  isQueued = false;
  private readonly reader = new RequestReader();
  private readonly descriptor: number;
  private state: State = 'idle';
  private closing: CloseCause | null = null;
  private sentBytes = 0;
  private quietChecks = 0;
  private awaited: Commit | null = null;
  private unansweredSince = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    id: number,
    private readonly socket: Socket,
    private readonly context: ConnectionContext,
  ) {
    this.descriptor = descriptorOf(socket);
    this.host = socket.remoteAddress ?? '';
    this.address = formatAddress(this.host, socket.remotePort ?? 0);
    this.localAddress = formatAddress(socket.localAddress ?? '', socket.localPort ?? 0);
    this.session = new Session(id, this, context.services.users.anonymous);
    this.onAuthenticationChange();
    socket.on('end', () => this.wake());
    socket.on('drain', () => this.flush());
    socket.on('error', () => socket.destroy());
    socket.on('close', () => this.onClose());
  }

  /** Whether it has closed its side, with every reply handed to the kernel. */
  get answered(): boolean {
    return this.socket.writableFinished;
  }

  get mayRun(): boolean {
    return this.closing === null && !this.outputIsFull;
  }

  /** The chunk is borrowed: the next read, on any connection, may overwrite it. */
  receive(chunk: Buffer, length: number, view?: DataView): void {
    // A closing connection still reads, because closing with unread input would reset it and lose the last reply.
    if (this.closing !== null) return;
    const { reader } = this;
    const now = performance.now();
    this.session.lastActiveAt = now;
    this.quietChecks = 0;
    if (this.unansweredSince === 0) this.unansweredSince = now;
    this.context.services.stats.inputBytes += length;
    reader.push(chunk, length, view);
    if (this.state === 'idle') this.state = 'ready';
    if (this.state === 'ready') this.context.scheduler.submit(this, now);
    if (this.hasBacklog) this.keepInput();
    assert(reader.unreadBytes <= reader.heldBytes, 'a borrowed chunk must be kept before the next read');
  }

  run(deadline: number): boolean {
    if (this.isBlocked || this.closing !== null) return false;
    if (this.state !== 'idle') this.takeTurn(deadline);
    if (this.state === 'idle' && this.socket.readableEnded) this.closing ??= 'client';
    this.keepInput();
    this.flush();
    return this.state === 'ready' && this.closing === null;
  }

  onSettled(): void {
    this.awaited = null;
    if (this.state !== 'running') this.flush();
  }

  /** Closes once the replies already made are sent. `reason` is a last error reply. */
  finish(reason?: string): void {
    const wasClosing = this.closing !== null;
    const isOwnRequest = this.state === 'running';
    if (!isOwnRequest && this.closing !== 'eviction') {
      this.closing = 'eviction';
      if (this.socket.writableEnded) this.linger();
    }
    if (!isOwnRequest) this.context.services.sessions.delete(this.session);
    if (wasClosing) return;
    this.closing ??= 'client';
    if (reason) {
      this.context.services.stats.countError(reason);
      this.session.replies.error(reason);
    }
    if (isOwnRequest) return;
    this.keepInput();
    this.flush();
  }

  /** A stopping server calls this every few milliseconds. */
  finishIfQuiet(): void {
    if (this.hasBacklog || this.session.replies.length > 0) this.quietChecks = 0;
    if (resendsByItself(this.session) || ++this.quietChecks > QUIET_CHECKS) this.finish();
  }

  destroy(): void {
    this.socket.destroy();
  }

  onAuthenticationChange(): void {
    if (this.closing !== null) return;
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.session.authenticated) return;
    const { authTimeoutMs } = this.context;
    this.timer = setTimeout(
      () => this.finish(`NOAUTH no password was given within ${authTimeoutMs} ms`),
      authTimeoutMs,
    );
  }

  /** Whether whole requests may be waiting in the reader. */
  private get hasBacklog(): boolean {
    return this.state !== 'idle';
  }

  private get isBlocked(): boolean {
    return this.state === 'awaitingCommand' || this.state === 'awaitingOutput';
  }

  private takeTurn(deadline: number): void {
    const { dispatcher, services } = this.context;
    services.clock.read();
    this.state = 'running';
    try {
      this.state = this.stateAfter(
        this.outputIsFull ? 'paused' : dispatcher.serve(this.session, this.reader, deadline),
      );
    } catch (error) {
      this.refuseInput(error);
      this.state = 'ready';
    }
  }

  private stateAfter(outcome: Outcome): State {
    if (outcome === 'idle') return 'idle';
    if (outcome === 'paused') return this.closing === null && this.outputIsFull ? 'awaitingOutput' : 'ready';
    if (outcome === 'retry') setTimeout(this.resumeAfterCommand, RETRY_MS);
    else void outcome.then(this.resumeAfterCommand);
    return 'awaitingCommand';
  }

  private refuseInput(error: unknown): void {
    const { log } = this.context.services;
    if (error instanceof HttpRequestError) {
      this.context.onHttp(this);
      this.finish();
    } else if (error instanceof ProtocolError) {
      this.finish(`ERR Protocol error: ${error.message}${this.session.authenticated ? '' : ' (before AUTH)'}`);
    } else {
      log.error({ err: error, client: this.address }, 'a connection failed unexpectedly');
      this.finish(INTERNAL_ERROR);
    }
  }

  private readonly resumeAfterCommand = (): void => {
    assert(this.state === 'awaitingCommand', 'no request may run while a command is unfinished');
    this.state = 'ready';
    if (this.closing === null) this.wake();
    else this.flush();
  };

  private wake(): void {
    this.context.scheduler.submit(this, performance.now());
  }

  private get outputIsFull(): boolean {
    const bytes = this.session.replies.length + this.socket.writableLength;
    if (bytes <= SMALL_OUTPUT_BYTES) return false;
    const crowded = this.context.services.stats.bufferedOutput > MAX_TOTAL_OUTPUT_BYTES;
    return bytes > MAX_OUTPUT_BYTES || crowded || !this.session.authenticated;
  }

  /** Keeps what is unread, counts it, and stops reading while many whole requests wait. */
  private keepInput(): void {
    const { reader, session, socket, context } = this;
    assert(this.state !== 'running', 'input must not move while a request points into it');
    if (this.closing === null) reader.keep(this.state === 'ready');
    else {
      reader.discard();
      session.transaction = null;
    }
    const pause = this.hasBacklog && reader.unreadBytes > SMALL_INPUT_BYTES;
    if (pause !== socket.isPaused()) {
      if (pause) socket.pause();
      else socket.resume();
    }
    const growth = reader.heldBytes + (session.transaction?.frames.heldBytes ?? 0) - this.inputBytes;
    this.inputBytes += growth;
    context.services.stats.bufferedInput += growth;
    if (growth > 0) context.onInputGrown();
  }

  private readonly send = (bytes: Buffer, length: number): boolean => {
    this.context.services.stats.outputBytes += length;
    this.sentBytes += length;
    writeTo(this.socket, this.descriptor, bytes, length);
    return this.socket.writableLength === 0;
  };

  private flush(): void {
    const { socket } = this;
    const { replies } = this.session;
    if (socket.destroyed || socket.writableEnded) return;
    // While the socket is backed up, replies gather in one buffer and not as many small writes.
    if (this.awaited === null && (this.closing !== null || !socket.writableNeedDrain)) {
      this.awaited = replies.release(this.send);
      this.awaited?.notify(this);
    }
    this.setOutputBytes(replies.length + socket.writableLength);
    if (replies.length === 0 && this.unansweredSince > 0 && !this.isBlocked) {
      this.context.services.stats.onLatency?.((performance.now() - this.unansweredSince) / 1000);
      if (!this.hasBacklog) this.unansweredSince = 0;
    }
    if (this.closing !== null) {
      if (replies.length === 0 && this.state !== 'awaitingCommand') this.end();
    } else if (this.state === 'awaitingOutput' && !this.outputIsFull) {
      this.state = 'ready';
      setImmediate(() => this.wake());
    }
  }

  private end(): void {
    const { socket, session } = this;
    // Other clients get no deadline, because a reply that is cut off is an add that the client never hears of.
    if (this.closing === 'eviction' || !session.authenticated) this.linger();
    const stopped = this.context.dispatcher.isStopping || session.lastCommand === 'shutdown';
    if (stopped && readsFarewell(session)) socket.write(farewell(this.sentBytes));
    socket.end(() => this.linger());
  }

  private linger(): void {
    clearTimeout(this.timer);
    if (!this.socket.destroyed) this.timer = setTimeout(() => this.socket.destroy(), LINGER_MS);
  }

  private setOutputBytes(bytes: number): void {
    this.context.services.stats.bufferedOutput += bytes - this.outputBytes;
    this.outputBytes = bytes;
  }

  private onClose(): void {
    clearTimeout(this.timer);
    this.closing ??= 'client';
    this.keepInput();
    this.setOutputBytes(0);
    this.session.endTransfer();
    this.context.onClosed(this);
  }
}
