import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { jetstream, jetstreamManager } from '@nats-io/jetstream';
import { connect as connectToNats } from '@nats-io/transport-node';
import { onTestFinished } from 'vitest';
import { freePort } from './ports.js';
import { Child, tempDir, until } from './processes.js';

/** Debian installs nats-server outside a user's path. */
export const NATS_PATH = `${process.env.PATH}:/usr/sbin:/sbin`;

/** EBBD_TEST_NATS gives the path of another release to test against. */
export const NATS_SERVER = process.env.EBBD_TEST_NATS ?? 'nats-server';

/** A real nats-server with JetStream. It can be killed and started again on the same port and data. */
export class NatsServer {
  child: Child;
  /** The program that the next start runs. */
  binary = NATS_SERVER;
  readonly storeDir = tempDir();
  readonly file: string;
  /** The monitoring port, which only the servers of a cluster have. */
  httpPort = 0;

  constructor(
    readonly port: number,
    private readonly config: string,
    jetstream = '',
  ) {
    this.file = join(tempDir(), 'nats.conf');
    this.configure(jetstream);
  }

  /** Sets what else is in the `jetstream` block, from the next start on. */
  configure(jetstream: string) {
    const block = `jetstream {\nstore_dir: ${JSON.stringify(this.storeDir)}\n${jetstream}\n}`;
    writeFileSync(this.file, `listen: 127.0.0.1:${this.port}\n${block}\n${this.config}`);
  }

  get url() {
    return `nats://127.0.0.1:${this.port}`;
  }

  async start() {
    this.child = new Child(this.binary, ['-c', this.file], { env: { PATH: NATS_PATH } });
    await this.child.waitFor(/Server is ready/);
    return this;
  }
}

export async function startNats(config = '', jetstream = '') {
  return new NatsServer(await freePort(), config, jetstream).start();
}

/** Three servers, not yet started. They do not advertise one another, so a node reaches only the addresses that it was given. */
export async function planNatsCluster(jetstream = '', config = '') {
  const routePorts = [await freePort(), await freePort(), await freePort()];
  const routes = routePorts.map((port) => `"nats://127.0.0.1:${port}"`).join(', ');
  const configOf = (port: number) =>
    `server_name: n${port}\ncluster { name: test, listen: 127.0.0.1:${port}, routes: [${routes}], no_advertise: true }`;
  const plan = async (port: number) => {
    const httpPort = await freePort();
    const server = new NatsServer(
      await freePort(),
      `${configOf(port)}\nhttp: 127.0.0.1:${httpPort}\n${config}`,
      jetstream,
    );
    return Object.assign(server, { httpPort });
  };
  return Promise.all(routePorts.map(plan));
}

/**
 * Waits until JetStream has all three servers as members. A fresh NATS 2.10.27 sometimes leaves one out, with no client
 * involved, and this then restarts that server as docs/cluster.md tells an operator to.
 */
export async function untilFormed(servers: NatsServer[]) {
  const ask = async ({ httpPort }: NatsServer, path: string) =>
    (await fetch(`http://127.0.0.1:${httpPort}/${path}`)).json();
  const names = await Promise.all(servers.map(async (server) => (await ask(server, 'varz')).server_name));
  let incomplete = 0;
  await until(async () => {
    await sleep(100);
    const groups = await Promise.all(servers.map(async (server) => (await ask(server, 'jsz')).meta_cluster));
    const led = groups.find((group, at) => group?.leader === names[at]);
    if (!led) return false;
    const members = [led.leader, ...(led.replicas ?? []).map(({ name }) => name)];
    const absent = servers.find((_server, at) => !members.includes(names[at]));
    if (absent && ++incomplete % 50 === 0) {
      console.log('NATS left a server out of JetStream; restarting that server');
      await absent.child.stop();
      await absent.start();
    }
    return !absent;
  }, 'NATS to form its cluster');
  return servers;
}

/**
 * Waits until every server has caught up, since NATS cannot elect leaders if one is killed before that. After they all
 * restart, NATS 2.10 sometimes leaves a replica behind for good, so its server is restarted, as an operator would do.
 */
export async function untilHealthy(servers: NatsServer[]) {
  for (const server of servers) {
    let unhealthy = 0;
    await until(async () => {
      if ((await fetch(`http://127.0.0.1:${server.httpPort}/healthz`)).ok) return true;
      await sleep(200);
      if (++unhealthy % 100 > 0) return false;
      console.log('NATS left a replica behind; restarting its server');
      await server.child.stop();
      await server.start();
    }, 'NATS to be healthy');
  }
}

export async function startNatsCluster(jetstream = '', config = '') {
  return untilFormed(await Promise.all((await planNatsCluster(jetstream, config)).map((server) => server.start())));
}

/** Configuration that puts every client into an account with this much storage. */
export function limitedAccount(size: string) {
  return `\naccounts { ebbd { jetstream { max_file: ${size} }, users: [{ user: ebbd, password: ebbd }] } }\nno_auth_user: ebbd`;
}

/** A stream that only takes up room. */
export async function addFiller(servers: NatsServer[], replicas = 1) {
  const connection = await connectToNats({
    servers: servers.map(({ url }) => url),
    reconnectTimeWait: 100,
    maxReconnectAttempts: -1,
  });
  onTestFinished(() => connection.close());
  // JetStream may be electing a leader, so the first request must be one that is tried again.
  const { streams } = await jetstreamManager(connection, { checkAPI: false });
  const config = { name: 'filler', subjects: ['filler'], num_replicas: replicas };
  await until(() => streams.add(config).catch(() => sleep(200)), 'a filler stream');
  return {
    write: (size: number, options = {}) => jetstream(connection).publish('filler', Buffer.alloc(size), options),
    async remove() {
      await until(() => streams.delete('filler').catch(({ message }) => /not found/.test(message)), 'room');
      await connection.close();
    },
  };
}

/** Takes the account's room with a stream of its own, until a message of each size is refused. Gives a function that frees it. */
export async function fillStorage(servers: NatsServer[], sizes = [512 * 1024]) {
  const filler = await addFiller(servers);
  const isRefused = (size: number) =>
    filler.write(size).then(
      () => false,
      ({ message }) => /resource|exceeded/.test(message),
    );
  for (const size of sizes) await until(() => isRefused(size), 'storage to be full');
  return filler.remove;
}

/** The network between a node and one NATS server. */
export class Link {
  url = '';
  /** Which bytes get through. Those that do not are lost in silence, as in a partition. */
  passes = { up: true, down: true };
  private readonly sockets = new Set<Socket>();

  static async to({ port }: NatsServer) {
    const link = new Link();
    const own = await freePort();
    const server = createServer({ noDelay: true }, (near) => link.join(near, port)).listen(own, '127.0.0.1');
    await once(server, 'listening');
    link.url = `nats://127.0.0.1:${own}`;
    onTestFinished(() => {
      server.close();
      link.mend();
    });
    return link;
  }

  cut() {
    this.passes = { up: false, down: false };
  }

  /** The connections that lost bytes are closed. */
  mend() {
    for (const socket of this.sockets) socket.destroy();
    this.passes = { up: true, down: true };
  }

  private join(near: Socket, port: number) {
    const far = connect({ port, host: '127.0.0.1', noDelay: true });
    for (const [from, to, way] of [
      [near, far, 'up'],
      [far, near, 'down'],
    ] as const) {
      this.sockets.add(from);
      from.on('data', (chunk) => this.passes[way] && to.write(chunk));
      from.on('error', () => undefined);
      from.on('close', () => {
        this.sockets.delete(from);
        to.destroy();
      });
    }
  }
}
