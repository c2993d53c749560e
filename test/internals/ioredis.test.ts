/** What the client expects of ioredis beyond its manual, where a fallback would hide a change from the other tests. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { Cluster } from 'ioredis';
import { Cluster as Cluster5 } from 'ioredis5';
import { describe, expect, it, onTestFinished } from 'vitest';
import { addCommands } from '../../client/index.js';
import { BorrowedTransport } from '../../client/wire/borrowed.js';
import { stoppedCleanly, watchConnection } from '../../client/wire/clean-stop.js';
import { encodeRequest, GuardedCommand } from '../../client/wire/guarded-command.js';
import { own, VERSIONS } from '../client/support.js';
import { freePort } from '../support/ports.js';
import { launchServer } from '../support/servers.js';

/** A cluster of one node, which redirects the first add to itself. */
async function redirectingNode() {
  const node = { port: await freePort(), adds: 0 };
  const replyTo = (name: string) => {
    if (name === 'cluster') return `*1\r\n*3\r\n:0\r\n:16383\r\n*2\r\n$9\r\n127.0.0.1\r\n:${node.port}\r\n`;
    if (name !== 'win.add') return '+OK\r\n';
    return node.adds++ > 0 ? ':1\r\n' : `-MOVED 7629 127.0.0.1:${node.port}\r\n`;
  };
  const server = createServer((socket) => {
    socket.on('error', () => undefined);
    socket.on('data', (chunk) => {
      for (const [, name] of String(chunk).matchAll(/\*\d+\r\n\$\d+\r\n(\S+)/g))
        socket.write(replyTo(name.toLowerCase()));
    });
  }).listen(node.port, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  return node;
}

describe.each([
  [5, Cluster5],
  [6, Cluster],
])('a Cluster of ioredis %i', (_version, Class) => {
  async function connected() {
    const node = await redirectingNode();
    const options = { enableReadyCheck: false, redisOptions: { protocol: 2, enableReadyCheck: false } };
    const cluster = new Class([{ host: '127.0.0.1', port: node.port }], options);
    onTestFinished(() => cluster.disconnect());
    await once(cluster, 'ready');
    return { node, cluster };
  }

  it('leaves a redirection to its caller when it is given the slot', async () => {
    const { node, cluster } = await connected();
    const command = new GuardedCommand('win.add', 'k', encodeRequest(['win.add', 'k', 'a']));
    new BorrowedTransport(cluster).send(command);
    await expect(command.promise).rejects.toThrow(/^MOVED/);
    expect(node.adds).toBe(1);
  });

  it('lets the guard see a refusal before it tries again', async () => {
    const { node, cluster } = await connected();
    expect(await addCommands(cluster).winAdd('k', 'a')).toBe(1);
    expect(node.adds).toBe(2);
  });
});

it.each(VERSIONS)('%s tells the server its name', async (_name, Class) => {
  const redis = own(Class, (await launchServer()).port);
  expect(await redis.call('client', 'info')).toMatch(/ lib-name=ioredis\s/);
});

it.each(VERSIONS)('the socket of %s is watched from the start of each connection', async (_name, Class) => {
  const { server, port } = await launchServer();
  const redis = own(Class, port, { retryStrategy: () => null });
  watchConnection(redis);
  await redis.ping();
  const socket = redis.stream;
  await Promise.all([server.stop(), new Promise((resolve) => socket.once('close', resolve))]);
  expect(stoppedCleanly(socket)).toBe(true);
});
