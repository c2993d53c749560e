/** What Express and Fastify share: their handlers answer by writing to one of Node's responses. */
import type { IncomingHttpHeaders, ServerResponse } from 'node:http';
import { type Guard, isSuccess, type OwnResponse } from './guard.js';

const SENDING_METHODS = ['flushHeaders', 'write', 'end'] as const;
/** Stands for the status of a response that was broken off. */
const BROKEN_OFF = 500;

export interface NodeRequest {
  headers: IncomingHttpHeaders;
}

export function nodeHeader(request: NodeRequest, name: string): unknown {
  return request.headers[name];
}

/**
 * Reports a 2xx when it ends. Any other status is reported before its first byte is sent, and the response is then held
 * back until the returned function is called.
 */
function watch(response: ServerResponse, report: (status: number) => void): () => void {
  let held: (() => void)[] | undefined = [];
  for (const name of SENDING_METHODS) {
    const send = response[name];
    const sendOrHold = (...args: unknown[]): unknown => {
      const { statusCode } = response;
      if (name === 'end' || !isSuccess(statusCode)) report(statusCode);
      if (!held || isSuccess(statusCode)) return Reflect.apply(send, response, args);
      // The framework must see a held response as sent, or it would send another. `writeHead` itself sends nothing.
      if (!response.headersSent) response.writeHead(statusCode);
      if (name === 'end') Object.defineProperty(response, 'writableEnded', { value: true, configurable: true });
      held.push(() => Reflect.apply(send, response, args));
      return name === 'end' ? response : true;
    };
    Object.assign(response, { [name]: sendOrHold });
  }
  // A framework destroys a response whose handler throws after beginning it. A sender that hangs up decides nothing.
  response.once('close', () => {
    const { socket } = response.req;
    const hungUp = !response.errored && (socket.readableEnded || socket.errored);
    if (response.headersSent && !hungUp) report(BROKEN_OFF);
  });
  return () => {
    const calls = held ?? [];
    held = undefined;
    Reflect.deleteProperty(response, 'writableEnded');
    for (const call of calls) call();
  };
}

/** `proceed` starts the handler. It is given a way to report a status that will never be written. */
export async function guardResponse<Incoming>(
  guard: Guard<Incoming>,
  request: Incoming,
  response: ServerResponse,
  proceed: (report: (status: number) => void) => void,
): Promise<OwnResponse | undefined> {
  let sendHeld: (() => void) | undefined;
  const handle = (): Promise<number> =>
    new Promise((report) => {
      sendHeld = watch(response, report);
      proceed(report);
    });
  try {
    return await guard(request, handle);
  } finally {
    sendHeld?.();
  }
}
