import { EbbdError } from '../../protocol/api/errors.js';
import type { Owner } from '../../protocol/api/process.js';
import type { Transport } from '../wire/transport.js';

export function closedError(): EbbdError {
  return new EbbdError('CLOSED', 'the client is closed');
}

/** The state that all handles of one client share: its transport, its timeout, and the work that `close` waits for. */
export class ClientContext implements Owner {
  readonly transport: Transport;
  /** In milliseconds. */
  readonly timeout: number;
  /** Whether `close` has stopped waiting, so that nothing more can be sent. */
  ended = false;
  private readonly closer = new AbortController();
  private readonly patience = new AbortController();
  private readonly busy = new Set<object>();
  private calls = 0;
  private unboundedCalls = 0;
  private finished: Promise<void> | null = null;
  private onIdle: (() => void) | null = null;

  constructor(transport: Transport, timeout: number) {
    this.transport = transport;
    this.timeout = timeout;
  }

  get closed(): boolean {
    return this.finished !== null;
  }

  get closing(): AbortSignal {
    return this.closer.signal;
  }

  get overdue(): AbortSignal {
    return this.patience.signal;
  }

  /** `close` waits until each worker that has begun has ended. */
  begin(worker: object): void {
    this.busy.add(worker);
  }

  end(worker: object): void {
    this.busy.delete(worker);
    this.checkIdle();
  }

  /** `close` also waits until each call that runs a caller's work has left. */
  enter(): void {
    this.calls++;
  }

  leave(): void {
    this.calls--;
    this.checkIdle();
  }

  /** Nothing ends the work of `once` or a loop over `filter`, so `close` waits for those no longer than the timeout. */
  enterUnbounded(): void {
    this.unboundedCalls++;
  }

  leaveUnbounded(): void {
    this.unboundedCalls--;
    this.checkIdle();
  }

  close(): Promise<void> {
    if (this.finished) return this.finished;
    const timer = setTimeout(() => {
      this.patience.abort(closedError());
      this.checkIdle();
    }, this.timeout);
    this.finished = new Promise<void>((resolve) => {
      this.onIdle = resolve;
    }).then(() => {
      clearTimeout(timer);
      this.transport.close();
    });
    this.closer.abort(closedError());
    this.checkIdle();
    return this.finished;
  }

  private checkIdle(): void {
    if (!this.onIdle || this.busy.size > 0 || this.calls > 0 || (this.unboundedCalls > 0 && !this.overdue.aborted))
      return;
    this.ended = true;
    this.onIdle();
  }
}
