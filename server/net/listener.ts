import { readFile } from 'node:fs/promises';
import type { Server, Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Services } from '../commands/context.js';
import { Dispatcher } from '../pipeline/dispatcher.js';
import { listen } from './address.js';
import { Connection, type ConnectionContext } from './connection.js';
import { Scheduler } from './scheduler.js';
import type { ReadArea } from './socket-io.js';
import { createSocketServer, shareReadBuffer, startReading } from './socket-io.js';
import { CHECK_MS } from './stopping.js';
import type { TlsGate } from './tls.js';

export interface ListenerSettings {
  readonly maxClients: number;
  readonly maxInputBytes: number;
  readonly authTimeoutMs: number;
}

const HTTP_WARNING_MS = 60_000;
const REFUSING_MS = 1000;
const CLOSE_GRACE_MS = 3000;
const PEER_CLOSE_MS = 1000;
/** Telling a client why it is refused takes a socket, and perhaps a handshake, so that has limits too. */
const MAX_REFUSALS = 64;
const REFUSAL_MS = 3000;
const TOO_MANY_CLIENTS = '-ERR max number of clients reached\r\n';

/** File descriptors kept back for the data files, the runtime, metrics requests and clients that are being refused. */
const RESERVED_FILES = 192;

/** Gives how many clients the limit on open files has room for. With more, a snapshot could not open its file. */
export async function roomForClients(): Promise<number> {
  const limits = await readFile('/proc/self/limits', 'latin1').catch(() => '');
  const files = Number(/^Max open files +(\d+)/m.exec(limits)?.[1] ?? Number.POSITIVE_INFINITY);
  return Math.max(1, files - RESERVED_FILES);
}

/** Accepts connections, within the limits that they share. */
export class Listener {
  private readonly server: Server;
  private readonly connections = new Set<Connection>();
  private context: ConnectionContext | null = null;
  private httpQuietUntil = 0;
  private lastClientId = 0;
  /** The sockets that count as clients, including those in a handshake or waiting for the data to load. */
  private readonly admitted = new Set<Socket>();
  private readonly refused = new Set<Socket>();

  constructor(
    private readonly settings: ListenerSettings,
    private readonly tls: TlsGate | null,
    private readonly readArea: ReadArea,
  ) {
    this.server = createSocketServer((socket) => this.accept(socket));
  }

  /** Takes the port. Clients that connect before `serve` is called wait for it. */
  async listen(bind: string, port: number): Promise<number> {
    const taken = await listen(this.server, bind, port, '--port');
    if (!this.tls) shareReadBuffer(this.server, this.readArea);
    return taken;
  }

  serve(services: Services): void {
    this.context = {
      services,
      dispatcher: new Dispatcher(services),
      scheduler: new Scheduler(),
      authTimeoutMs: this.settings.authTimeoutMs,
      onInputGrown: () => this.evictLargestInput(services),
      onHttp: (connection) => this.warnOfHttp(connection, services),
      onClosed: (connection) => {
        this.connections.delete(connection);
        services.sessions.delete(connection.session);
      },
    };
    this.server.on('error', (error) => services.log.error({ err: error }, 'could not accept a connection'));
    if (this.tls) {
      this.tls.onFailure = (reason) => {
        services.stats.failedHandshakes++;
        services.log.debug({ reason }, 'a TLS handshake failed');
      };
    }
    for (const socket of this.admitted) if (!socket.destroyed) this.open(socket, this.context);
  }

  /** Refuses further requests for a moment, and gives clients the replies that they are owed. */
  async stopServing(): Promise<void> {
    this.server.close();
    if (this.context) this.context.dispatcher.isStopping = true;
    const answered = (): boolean => [...this.connections].every((connection) => connection.answered);
    await waitUntil(() => {
      for (const connection of this.connections) connection.finishIfQuiet();
      return answered();
    }, REFUSING_MS);
    for (const connection of this.connections) connection.finish();
    await waitUntil(answered, CLOSE_GRACE_MS);
  }

  /** Lets clients close first: a request that met a closed socket would reset it, and could lose our last replies. */
  async close(): Promise<void> {
    this.server.close();
    await waitUntil(() => this.connections.size === 0, PEER_CLOSE_MS);
    for (const connection of this.connections) connection.destroy();
    for (const socket of [...this.admitted, ...this.refused]) socket.destroy();
  }

  private accept(socket: Socket): void {
    socket.on('error', () => socket.destroy());
    this.context?.scheduler.noteAccepted(performance.now());
    if (this.admitted.size >= this.settings.maxClients) {
      this.refuse(socket);
      return;
    }
    track(socket, this.admitted);
    if (this.context) this.open(socket, this.context);
  }

  private open(socket: Socket, context: ConnectionContext): void {
    this.secured(socket, (stream) => {
      context.services.stats.connections++;
      const connection = new Connection(++this.lastClientId, stream, context);
      this.connections.add(connection);
      context.services.sessions.add(connection.session);
      startReading(stream, (chunk, length, view) => connection.receive(chunk, length, view));
      if (!this.server.listening) connection.finish();
    });
  }

  private refuse(socket: Socket): void {
    if (this.context) this.context.services.stats.rejectedConnections++;
    if (this.refused.size >= MAX_REFUSALS) {
      if (!this.tls) socket.write(TOO_MANY_CLIENTS);
      socket.destroy();
      return;
    }
    track(socket, this.refused);
    setTimeout(() => socket.destroy(), REFUSAL_MS).unref();
    this.secured(socket, (stream) => {
      stream.on('error', () => stream.destroy());
      startReading(stream.end(TOO_MANY_CLIENTS), () => undefined);
    });
  }

  private secured(socket: Socket, use: (stream: Socket) => void): void {
    if (this.tls) this.tls.secure(socket, use);
    else use(socket);
  }

  /** A misdirected health check or a scanner would otherwise fill the log. */
  private warnOfHttp({ address }: Connection, { log }: Services): void {
    if (performance.now() < this.httpQuietUntil) return;
    this.httpQuietUntil = performance.now() + HTTP_WARNING_MS;
    log.warn({ client: address }, 'dropped a connection that spoke HTTP; this is logged at most once a minute');
  }

  /** Closes the connection that holds the most input, so that a few huge requests cannot shut out the small ones. */
  private evictLargestInput({ stats, log }: Services): void {
    const limit = this.settings.maxInputBytes;
    if (stats.bufferedInput <= limit) return;
    const largest = [...this.connections].reduce((a, b) => (b.inputBytes > a.inputBytes ? b : a));
    log.warn({ client: largest.address, bytes: largest.inputBytes }, 'closed a connection: --max-input is used up');
    largest.finish(
      `ERR the server holds more than ${limit} bytes of unfinished requests (--max-input), and this was the largest`,
    );
  }
}

async function waitUntil(isDone: () => boolean, limitMs: number): Promise<void> {
  for (const deadline = performance.now() + limitMs; !isDone() && performance.now() < deadline; ) await sleep(CHECK_MS);
}

function track(socket: Socket, sockets: Set<Socket>): void {
  sockets.add(socket);
  socket.on('close', () => sockets.delete(socket));
}
