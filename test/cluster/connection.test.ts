import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { Nats } from '../../server/cluster/jetstream/connection.js';
import { spawnNode } from '../support/cluster.js';
import { startNats } from '../support/nats.js';
import { freePort } from '../support/ports.js';
import { runEbbd, until } from '../support/processes.js';

test.each([
  ['idle', 0],
  ['with more to send than the socket takes', 64],
])('leaves a frozen NATS server for another at the first try, %s', async (_how, messages) => {
  const servers = await Promise.all([startNats(), startNats()]);
  const nats = await Nats.connect({ urls: servers.map(({ url }) => url) });
  onTestFinished(() => nats.close());
  const { connection } = nats;
  const events = [];
  void (async () => {
    for await (const { type } of connection.status()) if (type.includes('reconnect')) events.push(type);
  })();
  servers.find(({ port }) => port === connection.info.port).child.process.kill('SIGSTOP');
  for (let sent = 0; sent < messages; sent++) connection.publish('anything', randomBytes(512 * 1024));
  await until(() => events.includes('reconnect'), 'a reconnection', 20_000);
  expect(events).toEqual(['reconnecting', 'reconnect']);
});

test('a node refuses a server that greets it as NATS 2.9', async () => {
  const port = await freePort();
  const old = createServer((socket) => {
    socket.write('INFO {"version":"2.9.10","proto":1,"headers":true,"jetstream":true,"max_payload":1048576}\r\n');
    socket.on('data', (bytes) => bytes.includes('PING') && socket.write('PONG\r\n')).on('error', () => undefined);
  }).listen(port, '127.0.0.1');
  onTestFinished(() => void old.close());
  await once(old, 'listening');
  const { code, stderr } = await runEbbd(['serve', '--port', '0', '--nats', `nats://127.0.0.1:${port}`]);
  expect(stderr).toContain('release 2.9.10, and ebbd needs 2.10 or later');
  expect(code).toBe(1);
});

test('a node exits on SIGTERM while it is dialling a frozen NATS server', async () => {
  const nats = await startNats();
  const { child } = await spawnNode(nats.url, ['--groups', '1']);
  nats.child.process.kill('SIGSTOP');
  await child.waitFor(/lost the connection to NATS/);
  expect(await child.stop('SIGTERM')).toBe(0);
});
