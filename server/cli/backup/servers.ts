import { setTimeout as sleep } from 'node:timers/promises';
import { type Address, type Endpoint, parseEndpoint } from '../../../client/wire/endpoint.js';
import { isReplyError } from '../../../client/wire/guarded-command.js';
import { NodeConnection } from '../../../client/wire/node-connection.js';
import { messageOf } from '../../../protocol/errors.js';
import { credentialsFor } from '../flags.js';

const PASSING = /^(MOVED|TRYAGAIN|CLUSTERDOWN|UNKNOWN|LOADING) /;
const MAX_REPLY_WAIT_MS = 20_000;
const MAP_WAIT_MS = 2000;
const PAUSE_MS = 100;

type Word = string | number | Buffer;

/** A failure that may pass, such as a lost connection or a failover. */
export class PassingError extends Error {}

/**
 * One server, or the nodes of a cluster. Unlike the typed client it never sends a command again by itself, because a
 * transfer belongs to one connection and has to start again after a failure.
 */
export class Servers {
  private readonly nodes = new Map<string, NodeConnection>();
  private ranges: { first: number; last: number; node: NodeConnection }[] = [];
  private learning: Promise<void> | null = null;
  private readonly seed: NodeConnection;
  private readonly otherDatabases = new Map<number, Servers>();

  private constructor(
    private readonly endpoint: Endpoint,
    private readonly timeoutMs: number,
  ) {
    this.seed = this.nodeAt(endpoint);
  }

  /** A wrong address or password fails at once. It is in database 0, whichever the URL names. */
  static async open(url: string, timeoutMs: number): Promise<Servers> {
    const servers = new Servers({ ...parseEndpoint(url, credentialsFor(url)), database: 0 }, timeoutMs);
    try {
      const hello = await servers.send(servers.seed, ['hello']);
      if (Object.values(hello as object).some((value) => String(value) === 'cluster'))
        await servers.learnFrom(servers.seed);
      return servers;
    } catch (error) {
      servers.close();
      throw error;
    }
  }

  get isCluster(): boolean {
    return this.ranges.length > 0;
  }

  /** Connections to a database of the same server. They are closed with these. */
  inDatabase(database: number): Servers {
    if (database === 0) return this;
    const servers = this.otherDatabases.get(database) ?? new Servers({ ...this.endpoint, database }, this.timeoutMs);
    this.otherDatabases.set(database, servers);
    return servers;
  }

  /** Sends a command to the owner of `slot`. Strings in the reply are Buffers. */
  call(slot: number, ...words: Word[]): Promise<unknown> {
    return this.send(this.ranges.find(({ first, last }) => slot >= first && slot <= last)?.node ?? this.seed, words);
  }

  /** Sends a command to the server, or to each node that has slots now. Gives the replies by address. */
  async callEach(...words: Word[]): Promise<Map<string, Promise<unknown>>> {
    if (this.isCluster) await this.recover();
    const nodes = new Set(this.isCluster ? this.ranges.map(({ node }) => node) : [this.seed]);
    return new Map([...nodes].map((node) => [`${node.address.host}:${node.address.port}`, this.send(node, words)]));
  }

  /** Makes attempts until one does not fail in passing, or they have gone on for the timeout. */
  async retrying<Result>(attempt: (isRepeat: boolean) => Promise<Result>): Promise<Result> {
    for (let since: number | null = null; ; ) {
      try {
        return await attempt(since !== null);
      } catch (error) {
        since ??= performance.now();
        if (!(error instanceof PassingError) || performance.now() - since > this.timeoutMs) throw error;
        await this.recover();
      }
    }
  }

  close(): void {
    for (const node of this.nodes.values()) node.disconnect();
    for (const servers of this.otherDatabases.values()) servers.close();
  }

  /** Many commands fail together, and share one look at the slot map. */
  private recover(): Promise<void> {
    const learn = async (): Promise<void> => {
      await sleep(PAUSE_MS);
      if (this.isCluster) await Promise.any([...this.nodes.values()].map((node) => this.learnFrom(node)));
    };
    this.learning ??= learn()
      .catch(() => undefined)
      .finally(() => {
        this.learning = null;
      });
    return this.learning;
  }

  private async learnFrom(source: NodeConnection): Promise<void> {
    const slots = (await this.send(source, ['cluster', 'slots'], MAP_WAIT_MS)) as [number, number, [Buffer, number]][];
    this.ranges = slots.map(([first, last, [host, port]]) => {
      return { first, last, node: this.nodeAt({ host: String(host) || source.address.host, port }) };
    });
  }

  private nodeAt({ host, port }: Address): NodeConnection {
    const node = this.nodes.get(`${host}:${port}`) ?? new NodeConnection(this.endpoint, { host, port });
    this.nodes.set(`${host}:${port}`, node);
    return node;
  }

  private async send(node: NodeConnection, [name, ...args]: Word[], waitMs = MAX_REPLY_WAIT_MS): Promise<unknown> {
    const { host, port } = node.address;
    const limit = Math.min(waitMs, this.timeoutMs);
    const timer = setTimeout(() => {
      node.failure = new Error(`it did not answer within ${limit} ms`);
      node.disconnect();
    }, limit);
    try {
      return await node.connection(limit).callBuffer(String(name), ...args);
    } catch (error) {
      const cause = isReplyError(error) ? error : (node.failure ?? error);
      const reason = messageOf(cause);
      if (reason.startsWith('NOAUTH'))
        throw new Error('the server needs a password: set EBBD_PASSWORD, or put it in the URL');
      if (reason.startsWith('ERR unknown command'))
        throw new Error(`${host}:${port} has no backup commands; upgrade it, or stop it and use ebbd backup --dir`);
      if (isReplyError(cause)) throw new (PASSING.test(reason) ? PassingError : Error)(reason);
      throw new PassingError(`cannot reach ${host}:${port}: ${reason}`);
    } finally {
      clearTimeout(timer);
    }
  }
}
