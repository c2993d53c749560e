import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { Server } from 'node:net';
import { constants } from 'node:os';
import { expect, it } from 'vitest';
import { shareReadBuffer, startReading } from '../../server/net/socket-io.js';
import { listening, socketPair } from '../support/socket-pair.js';

const bytes = Buffer.alloc(64);

const readFrom = (socket) =>
  new Promise((resolve) => startReading(socket, (chunk, length) => resolve(chunk.toString('latin1', 0, length))));

it.each([true, false])('can answer a client that has closed its side (shared buffer: %s)', async (shared) => {
  const { client, socket } = await socketPair(shared ? bytes : undefined);
  client.end('question');
  const ended = once(socket, 'end');
  expect(await readFrom(socket)).toBe('question');
  await ended;
  await new Promise(setImmediate);
  socket.end('answer');
  expect(String(await once(client, 'data'))).toBe('answer');
});

it.each([true, false])('probes a client after five silent minutes (shared buffer: %s)', async (shared) => {
  const { socket } = await socketPair(shared ? bytes : undefined);
  const [local, remote] = [socket.localPort, socket.remotePort].map((port) =>
    port.toString(16).toUpperCase().padStart(4, '0'),
  );
  // Timer 02 is the keep-alive, and its time is in hundredths of a second.
  const row = new RegExp(`:${local} \\w+:${remote} 01 \\S+ 02:(\\w+)`).exec(readFileSync('/proc/net/tcp', 'latin1'));
  expect(Number.parseInt(row[1], 16) / 100).toBeCloseTo(300, -2);
});

it("leaves a failed accept to Node, which reports it as the server's error", async () => {
  const { server } = await listening(bytes);
  const failed = once(server, 'error');
  server._handle.onconnection(-constants.errno.EMFILE);
  expect(await failed).toMatchObject([{ code: 'EMFILE', syscall: 'accept' }]);
});

it('leaves a server as it is if it has no handle of the expected kind', () => {
  const server = Object.assign(new Server(), { _handle: {} });
  shareReadBuffer(server, { bytes, view: new DataView(bytes.buffer) });
  expect(server._handle).toEqual({});
});
