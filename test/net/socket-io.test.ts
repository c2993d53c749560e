import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, Server } from 'node:net';
import { constants } from 'node:os';
import { expect, it, onTestFinished } from 'vitest';
import { createSocketServer, shareReadBuffer, startReading } from '../../server/net/socket-io.js';

const bytes = Buffer.alloc(64);
const area = { bytes, view: new DataView(bytes.buffer) };

async function listening(shared: boolean) {
  const server = createSocketServer(() => undefined).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  if (shared) shareReadBuffer(server, area);
  return server;
}

async function pairOn(server) {
  const client = connect(server.address().port, '127.0.0.1');
  const [socket] = await once(server, 'connection');
  onTestFinished(() => [client, socket].forEach((end) => void end.destroy()));
  return { client, socket };
}

const readFrom = (socket) =>
  new Promise((resolve) => startReading(socket, (chunk, length) => resolve(chunk.toString('latin1', 0, length))));

it.each([true, false])('can answer a client that has closed its side (shared buffer: %s)', async (shared) => {
  const { client, socket } = await pairOn(await listening(shared));
  client.end('question');
  const ended = once(socket, 'end');
  expect(await readFrom(socket)).toBe('question');
  await ended;
  await new Promise(setImmediate);
  socket.end('answer');
  expect(String(await once(client, 'data'))).toBe('answer');
});

it.each([true, false])('probes a client after five silent minutes (shared buffer: %s)', async (shared) => {
  const { socket } = await pairOn(await listening(shared));
  const [local, remote] = [socket.localPort, socket.remotePort].map((port) =>
    port.toString(16).toUpperCase().padStart(4, '0'),
  );
  // Timer 02 is the keep-alive, and its time is in hundredths of a second.
  const row = new RegExp(`:${local} \\w+:${remote} 01 \\S+ 02:(\\w+)`).exec(readFileSync('/proc/net/tcp', 'latin1'));
  expect(Number.parseInt(row[1], 16) / 100).toBeCloseTo(300, -2);
});

it("leaves a failed accept to Node, which reports it as the server's error", async () => {
  const server = await listening(true);
  const failed = once(server, 'error');
  server._handle.onconnection(-constants.errno.EMFILE);
  expect(await failed).toMatchObject([{ code: 'EMFILE', syscall: 'accept' }]);
});

it('leaves a server as it is if it has no handle of the expected kind', () => {
  const server = Object.assign(new Server(), { _handle: {} });
  shareReadBuffer(server, area);
  expect(server._handle).toEqual({});
});
