import { Redis } from 'ioredis';
import { watchConnection } from './clean-stop.js';
import { type Address, type Endpoint, tlsFor } from './endpoint.js';

/** One server. Its connection is made on demand and never revived, so ioredis has no occasion to resend anything. */
export class NodeConnection {
  readonly address: Address;
  /** Why the latest connection failed. ioredis tells its commands only that it closed. */
  failure: Error | undefined;
  private readonly seed: Endpoint;
  private redis: Redis | null = null;

  constructor(seed: Endpoint, address: Address) {
    this.seed = seed;
    this.address = address;
  }

  get isOpen(): boolean {
    return this.redis !== null && this.redis.status !== 'end';
  }

  /** A new connection has `timeoutMs` milliseconds to become ready. */
  connection(timeoutMs: number): Redis {
    if (this.redis && this.isOpen) return this.redis;
    const redis = new Redis({
      host: this.address.host,
      port: this.address.port,
      db: this.seed.database,
      username: this.seed.username,
      password: this.seed.password,
      tls: tlsFor(this.seed, this.address),
      // The check sends INFO, which a user may have no right to; and a server answers nothing until it has loaded.
      enableReadyCheck: false,
      retryStrategy: null,
      connectTimeout: 0,
      disconnectTimeout: 0,
      keepAlive: 30_000,
      maintNotifications: 'disabled',
      clientInfoTag: 'ebbd',
    });
    const timer = setTimeout(() => {
      this.failure = new Error(`${this.address.host}:${this.address.port} did not answer within ${timeoutMs} ms`);
      redis.disconnect();
    }, timeoutMs).unref();
    let isDatabaseRefused = false;
    redis.on('error', (error: Error & { command?: { name: string } }) => {
      if (isDatabaseRefused) return;
      this.failure = error;
      isDatabaseRefused = error.command?.name === 'select';
      // ioredis would carry on in database 0.
      if (isDatabaseRefused) redis.stream.destroy();
    });
    redis.once('end', () => clearTimeout(timer));
    redis.once('ready', () => {
      clearTimeout(timer);
      if (!isDatabaseRefused) this.failure = undefined;
    });
    watchConnection(redis);
    this.redis = redis;
    return redis;
  }

  disconnect(): void {
    if (this.isOpen) this.redis?.disconnect();
    this.redis = null;
  }
}
