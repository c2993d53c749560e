import { Command, Redis } from 'ioredis';
import { type Address, type Endpoint, tlsFor } from '../../../client/wire/endpoint.js';
import { isReplyError } from '../../../client/wire/guarded-command.js';
import { messageOf, printable } from '../../../protocol/errors.js';

/** A command's name and arguments. Text has one character a byte, so that any key or value passes unchanged. */
export type Words = [name: string, ...args: (string | number)[]];

export interface Side {
  readonly role: 'source' | 'target';
  readonly endpoint: Endpoint;
  readonly timeoutMs: number;
}

/** ioredis writes text as UTF-8, and is much slower with Buffers, so only what needs one gets one. */
function encoded(word: string | number): string | number | Buffer {
  return typeof word === 'string' && /[\x80-\xff]/.test(word) ? Buffer.from(word, 'latin1') : word;
}

/** One connection. It is never made again, because a server that went away may have lost writes, or notices of them. */
export class Link {
  readonly name: string;
  readonly redis: Redis;
  private database = 0;
  /** ioredis tells its commands only that the connection closed. */
  private failure: Error | undefined;

  constructor(
    private readonly side: Side,
    address: Address,
  ) {
    const { role, endpoint } = side;
    this.name = `the ${role} at ${printable(address.host)}:${address.port}`;
    this.redis = new Redis({
      ...endpoint,
      ...address,
      tls: tlsFor(endpoint, address),
      // ioredis drops RESP3's notices of changed keys.
      protocol: 2,
      lazyConnect: true,
      enableReadyCheck: false,
      disableClientInfo: true,
      retryStrategy: null,
      connectTimeout: 0,
      disconnectTimeout: 0,
    });
    this.redis.on('error', (error) => {
      this.failure = error;
    });
  }

  async open(): Promise<this> {
    await this.inTime(this.redis.connect()).catch((error) => {
      const cause = this.failure ?? error;
      if (isReplyError(cause)) throw this.refusal('auth', cause);
      throw new Error(`cannot reach ${this.name}: ${messageOf(cause)}`);
    });
    return this;
  }

  /** Sends the commands in one write. A refused command has an Error in the place of its reply. */
  async send(commands: Words[]): Promise<unknown[]> {
    const { stream } = this.redis;
    stream.cork();
    const replies = commands.map(([name, ...args]) => {
      const command = new Command(name, args.map(encoded), { replyEncoding: 'latin1' });
      this.redis.sendCommand(command);
      return command.promise.catch((error) => (isReplyError(error) ? error : Promise.reject(error)));
    });
    stream.uncork();
    return this.inTime(Promise.all(replies)).catch((error) => {
      throw new Error(`lost ${this.name}: ${messageOf(this.failure ?? error)}`);
    });
  }

  async call<Reply = string>(...words: Words): Promise<Reply> {
    const [reply] = await this.send([words]);
    if (reply instanceof Error) throw this.refusal(words[0], reply);
    return reply as Reply;
  }

  /** This waits for the reply, since commands sent behind a refused SELECT would run in the wrong database. */
  async select(database: number): Promise<void> {
    if (database !== this.database) await this.call('select', database);
    this.database = database;
  }

  refusal(command: string, { message }: Error): Error {
    if (message.startsWith('NOAUTH')) return new Error(`${this.name} needs a password: put it in the URL`);
    // The error for an unknown command goes on to quote its arguments, which are values or a password.
    const reason = printable(message.replace(/, with args beginning.*/s, ''));
    return new Error(`${this.name} refused ${command.toUpperCase()}: ${reason}`);
  }

  close(): void {
    if (this.redis.status !== 'end') this.redis.disconnect();
  }

  private inTime<Result>(work: Promise<Result>): Promise<Result> {
    const timer = setTimeout(() => {
      this.failure = new Error(`it did not answer within ${this.side.timeoutMs} ms`);
      this.close();
    }, this.side.timeoutMs);
    return work.finally(() => clearTimeout(timer));
  }
}
