/** What ebbd expects of the NATS client beyond its manual, where no test of the cluster would see it fail. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { Nats } from '../../server/cluster/jetstream/connection.js';
import { reasonOf } from '../../server/cluster/jetstream/fenced-stream.js';
import { bytesOf, dialledHost } from '../../server/cluster/jetstream/workarounds.js';
import { startNats } from '../support/nats.js';

async function connected(server?: { url: string }) {
  const nats = await Nats.connect({ urls: [(server ?? (await startNats())).url] });
  onTestFinished(() => nats.close());
  return nats;
}

it("reads a stored message without the client's decoder", async () => {
  const { manager, js } = await connected();
  const bytes = Buffer.from([0, 255, 13, 10]);
  await manager.streams.add({ name: 'stream', subjects: ['subject'] });
  const { seq } = await js.publish('subject', bytes);
  const message = await manager.streams.getMessage('stream', { seq });
  Object.defineProperty(message, 'data', { get: () => expect.unreachable("the client's decoder was used") });
  expect(bytesOf(message)).toEqual(bytes);
});

it('knows the error for a subject on which no stream listens', async () => {
  const { js } = await connected();
  expect(await js.publish('subject').catch(reasonOf)).toMatch(/^no NATS server answers for the stream/);
});

it('names the host that it dials', async () => {
  expect(dialledHost((await connected()).connection)).toBe('127.0.0.1');
});

it('can drop a socket on which no greeting has come', async () => {
  const server = await startNats();
  const nats = await connected(server);
  await server.child.stop('SIGKILL');
  const silent = createServer().listen(server.port, '127.0.0.1');
  onTestFinished(() => void silent.close());
  const [socket] = await once(silent, 'connection');
  onTestFinished(() => void socket.destroy());
  const closed = once(socket.resume(), 'close', { signal: AbortSignal.timeout(20_000) });
  await nats.close();
  await expect(closed).resolves.toEqual([false]);
});
