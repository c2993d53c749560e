import { type JetStreamClient, type JetStreamManager, jetstream, jetstreamManager } from '@nats-io/jetstream';
import { type NatsConnection, PermissionViolationError } from '@nats-io/transport-node';
import type { Logger } from 'pino';
import { messageOf } from '../../../protocol/errors.js';
import type { NatsAccess } from '../../settings.js';
import { dial } from './dial.js';
import { SetupError } from './waiting.js';
import { dropSocket, hangUp } from './workarounds.js';

const REQUEST_TIMEOUT_MS = 2000;
/** A frozen NATS server must be left before the other nodes take this one for dead. */
const PING_MS = 250;
/** The pause before a server that has refused is tried again. To connect to one that is up takes much less. */
const RECONNECT_MS = 250;
/** This is longer than an election, so a server that has given no answer for this long may be cut off from its peers. */
const STUCK_MS = 15_000;
/** Pings, heartbeats and acknowledgements queue behind what is being read, and NATS drops a client that is 64 MiB behind. */
const MAX_BULK_READS = 16;

/** Lets only so many pieces of work run at once. The rest wait in order. */
class Semaphore {
  private readonly waiting: (() => void)[] = [];

  constructor(private free: number) {}

  async run<T>(work: () => Promise<T>): Promise<T> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      return await work();
    } finally {
      const next = this.waiting.shift();
      if (next) next();
      else this.free++;
    }
  }
}

/** Whether a request failed because nothing answered for JetStream, or JetStream had no leader to answer with. */
export function isUnanswered(error: unknown): boolean {
  return /timeout|not enabled$|no responders|temporarily unavailable|no leader/i.test(messageOf(error));
}

/** A connection that keeps reconnecting for as long as it is open. */
export class Nats {
  connected = true;
  reconnects = 0;
  /** Whether no server took its first tries at the last reconnection, as when all of them restart. */
  foundNoServer = false;
  /** What NATS said when it first refused this user a subject. */
  denied: string | null = null;
  /** Every read of a log or a snapshot goes through this, however many groups are loading. */
  readonly bulkReads = new Semaphore(MAX_BULK_READS);
  private connectedAt = performance.now();

  private constructor(
    readonly connection: NatsConnection,
    readonly manager: JetStreamManager,
    readonly js: JetStreamClient,
    readonly domain: string | undefined,
    private readonly log: Logger | undefined,
  ) {}

  /** Tries each server once. Throws a SetupError if trying again would not help. */
  static async connect(access: NatsAccess, log?: Logger): Promise<Nats> {
    const connection = await dial(access, {
      name: 'ebbd',
      timeout: REQUEST_TIMEOUT_MS,
      pingInterval: PING_MS,
      maxPingOut: 4,
      maxReconnectAttempts: -1,
      reconnectTimeWait: RECONNECT_MS,
      reconnectJitterTLS: 100,
      ignoreAuthErrorAbort: true,
      noAsyncTraces: true,
    });
    const version = connection.info?.version ?? '';
    if (/^(1|2\.\d)\./.test(version)) {
      await connection.close();
      throw new SetupError(`the NATS server is release ${version}, and ebbd needs 2.10 or later; upgrade NATS first`);
    }
    // With checkAPI, merely opening a bucket would be a request that can time out.
    const options = { timeout: REQUEST_TIMEOUT_MS, checkAPI: false, domain: access.domain };
    const manager = await jetstreamManager(connection, { ...options });
    const nats = new Nats(connection, manager, jetstream(connection, { ...options }), access.domain, log);
    void nats.watch();
    return nats;
  }

  get closed(): boolean {
    return this.connection.isClosed();
  }

  async close(): Promise<void> {
    this.connected = false;
    await this.connection.close();
    dropSocket(this.connection);
  }

  /**
   * Call while JetStream has given no answer since `since`. A server whose routes are broken still answers pings, so the
   * client would stay with it for ever. Connecting again tries the next server, and makes every subscription anew.
   */
  reconnectIfStuck(since: number): void {
    if (!this.connected || performance.now() - Math.max(since, this.connectedAt) < STUCK_MS) return;
    this.connectedAt = performance.now();
    this.log?.warn(
      { server: this.connection.getServer() },
      'JetStream does not answer through this server; reconnecting',
    );
    this.connection.reconnect().catch(() => undefined);
  }

  private async watch(): Promise<void> {
    const { log } = this;
    let lostAt = 0;
    for await (const status of this.connection.status()) {
      if (status.type === 'staleConnection') {
        hangUp(this.connection);
      } else if (status.type === 'disconnect') {
        this.connected = false;
        lostAt = performance.now();
        log?.warn({ server: status.server }, 'lost the connection to NATS; refusing commands until it is back');
      } else if (status.type === 'reconnect') {
        this.connected = true;
        this.reconnects++;
        this.connectedAt = performance.now();
        this.foundNoServer = this.connectedAt - lostAt > RECONNECT_MS * 0.8;
        log?.info({ server: status.server }, 'reconnected to NATS');
      } else if (status.type === 'error') {
        // Without word of full storage a node learns of it by itself, and older permissions do not allow that subject.
        if (status.error instanceof PermissionViolationError && !status.error.subject.endsWith('.full'))
          this.denied ??= status.error.message;
        log?.error({ reason: messageOf(status.error) }, 'NATS reported an error');
      }
    }
    this.connected = false;
  }
}
