import { once } from 'node:events';
import { createConnection, createServer, type Socket } from 'node:net';
import { Redis } from 'ioredis';
import { Redis as Redis5 } from 'ioredis5';
import { onTestFinished } from 'vitest';
import { connect } from '../../client/index.js';
import { freePort } from '../support/ports.js';
import { launchServer } from '../support/servers.js';

export const urlOf = (port) => `redis://127.0.0.1:${port}`;
export const ids = (count, prefix = 'id') => Array.from({ length: count }, (_none, at) => `${prefix}-${at}`);

/** The error that a promise rejects with. */
export function failure(promise) {
  return promise.then(
    (value) => Promise.reject(new Error(`expected a rejection, got ${JSON.stringify(value)}`)),
    (error) => error,
  );
}

export function open(target, options = {}) {
  const ebb = connect(typeof target === 'number' ? urlOf(target) : target, options);
  onTestFinished(() => ebb.close());
  return ebb;
}

/** A caller's instance. Unless `options` say otherwise, it reconnects and resends as ioredis does by default. */
export function own(Class, port, options = {}) {
  const redis = new Class({ host: '127.0.0.1', port, retryStrategy: () => 5, ...options });
  redis.on('error', () => undefined);
  onTestFinished(() => redis.disconnect());
  return redis;
}

export const VERSIONS = [
  ['ioredis 5', Redis5],
  ['ioredis 6', Redis],
] as const;

const FILTER_COMMAND = /\r\n((?:win|dbf|sbf|replay|hot)\.\w+)\r\n/gi;

/** Stands between a client and a server, notes the filter commands, and misbehaves on request. */
export class Relay {
  port = 0;
  commands: string[] = [];
  /** Asked for each filter command. If it says so, the connection is cut when the server's reply arrives. */
  cut: (name: string) => boolean = () => false;
  /** Swallows the server's replies. */
  mute = false;
  private readonly sockets = new Set<Socket>();
  private readonly server = createServer((client) => this.relay(client));

  constructor(private readonly target: number) {
    onTestFinished(() => this.stop());
  }

  async start() {
    this.port ||= await freePort();
    await once(this.server.listen(this.port, '127.0.0.1'), 'listening');
    return this;
  }

  stop() {
    this.server.close();
    for (const socket of this.sockets) socket.destroy();
  }

  cutNext(name: string) {
    this.cut = (seen) => {
      if (seen === name) this.cut = () => false;
      return seen === name;
    };
  }

  private relay(client: Socket) {
    const upstream = createConnection(this.target, '127.0.0.1');
    let doomed = false;
    client.on('data', (chunk) => {
      for (const [, name] of chunk.toString('latin1').matchAll(FILTER_COMMAND)) {
        this.commands.push(name);
        doomed ||= this.cut(name);
      }
      upstream.write(chunk);
    });
    upstream.on('data', (chunk) => (doomed ? client.destroy() : this.mute || client.write(chunk)));
    for (const socket of [client, upstream]) {
      this.sockets.add(socket.setNoDelay());
      socket.on('error', () => undefined);
    }
    client.on('close', () => upstream.end());
    upstream.on('close', () => client.end());
  }
}

/** A server on a fake clock, a direct connection to it, and a client that reaches it through a proxy. */
export async function setUp(options = {}, settings = {}) {
  const server = await launchServer(settings);
  const proxy = await new Relay(server.port).start();
  return { ...server, proxy, ebb: open(proxy.port, options) };
}
