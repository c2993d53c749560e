import { writeSync } from 'node:fs';
import { createServer, type Server, Socket, type SocketConstructorOpts } from 'node:net';

/** The chunk is valid only during the call. */
type ChunkHandler = (chunk: Buffer, length: number, view?: DataView) => void;

/** The memory that every socket is read into, which saves an allocation for each read. */
export interface ReadArea {
  readonly bytes: Buffer;
  /** An offset in `bytes` names the same byte in this view. */
  readonly view: DataView;
}

const KEEP_ALIVE_MS = 300_000;

const redirects = new WeakMap<Socket, (receive: ChunkHandler) => void>();

interface ListeningHandle {
  onconnection?(error: number, accepted?: { useUserBuffer?: unknown }): void;
}

/** Makes a server whose sockets begin paused. */
export function createSocketServer(accept: (socket: Socket) => void): Server {
  const options = { noDelay: true, allowHalfOpen: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
  return createServer({ ...options, pauseOnConnect: true }, accept);
}

/**
 * Node offers `onread` only on a socket that we construct, so a listening server is made to give us each accepted handle.
 * That is undocumented: if a handle is not as expected, Node makes the socket as usual.
 */
export function shareReadBuffer(server: Server, area: ReadArea): void {
  const listening = (server as { _handle?: ListeningHandle | null })._handle;
  if (typeof listening?.onconnection !== 'function') return;
  const acceptAsUsual = listening.onconnection.bind(listening);
  listening.onconnection = (error, accepted) => {
    if (error || typeof accepted?.useUserBuffer !== 'function') acceptAsUsual(error, accepted);
    else server.emit('connection', socketReadingInto(area, accepted));
  };
}

function socketReadingInto({ bytes, view }: ReadArea, handle: object): Socket {
  let receive: ChunkHandler;
  const callback = (length: number): void => receive(bytes, length, view);
  const options = { handle, onread: { buffer: bytes, callback }, allowHalfOpen: true, pauseOnCreate: true };
  const socket = new Socket(options as SocketConstructorOpts).setNoDelay().setKeepAlive(true, KEEP_ALIVE_MS);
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
