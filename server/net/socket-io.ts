import { writeSync } from 'node:fs';
import { Socket, type SocketConstructorOpts } from 'node:net';
import type { ReadArea } from '../../protocol/request-reader.js';

/** The chunk is valid only during the call. */
type ChunkHandler = (chunk: Buffer, length: number, view?: DataView) => void;

const redirects = new WeakMap<Socket, (receive: ChunkHandler) => void>();

/**
 * Node offers `onread` only on a socket that we construct, so a paused, accepted socket's handle is moved into one.
 * That is undocumented: if the handle is not as expected, the socket is given back as it is.
 */
export function withSharedBuffer(accepted: Socket, area: ReadArea): Socket {
  const owner = accepted as { _handle?: { useUserBuffer?: unknown } | null };
  const handle = owner._handle;
  if (typeof handle?.useUserBuffer !== 'function') return accepted;
  const { bytes, view } = area;
  let receive: ChunkHandler;
  const callback = (length: number): void => receive(bytes, length, view);
  const options = { handle, onread: { buffer: bytes, callback }, allowHalfOpen: true, pauseOnCreate: true };
  owner._handle = null;
  accepted.destroy();
  const socket = new Socket(options as SocketConstructorOpts);
  redirects.set(socket, (receiver) => {
    receive = receiver;
  });
  return socket;
}

export function startReading(socket: Socket, receive: ChunkHandler): void {
  const redirect = redirects.get(socket);
  if (redirect) redirect(receive);
  else socket.on('data', (chunk) => receive(chunk, chunk.length));
  socket.resume();
}

/** Gives a plain socket's descriptor, or -1. It is undocumented, and good only until the socket is destroyed. */
export function descriptorOf(socket: Socket): number {
  return 'encrypted' in socket ? -1 : ((socket as { _handle?: { fd?: number } | null })._handle?.fd ?? -1);
}

/**
 * Writes the first `length` bytes straight to the descriptor if nothing is queued before, which costs much less than a
 * stream's write. The stream takes whatever is left, and so reports any error.
 */
export function writeTo(socket: Socket, descriptor: number, bytes: Buffer, length: number): void {
  let written = 0;
  try {
    if (descriptor >= 0 && !socket.destroyed && socket.writableLength === 0)
      written = writeSync(descriptor, bytes, 0, length);
  } catch {
    // The kernel's buffer is full, or the connection has failed.
  }
  if (written < length) socket.write(bytes.subarray(written, length));
}
