import { once } from 'node:events';
import { connect } from 'node:net';
import { onTestFinished } from 'vitest';
import { createSocketServer, shareReadBuffer } from '../../server/net/socket-io.js';

/** A server that accepts as ebbd's listener does. With `bytes`, its sockets read into them. */
export async function listening(bytes?: Buffer) {
  const server = createSocketServer(() => undefined).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  if (bytes) shareReadBuffer(server, { bytes, view: new DataView(bytes.buffer) });
  return { server, port: (server.address() as { port: number }).port };
}

/** Both ends of a connection to such a server. */
export async function socketPair(bytes?: Buffer) {
  const { server, port } = await listening(bytes);
  const client = connect(port, '127.0.0.1');
  const [socket] = await once(server, 'connection');
  onTestFinished(() => [client, socket].forEach((end) => void end.destroy()));
  return { client, socket };
}
