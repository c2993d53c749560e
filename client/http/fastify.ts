import { channel } from 'node:diagnostics_channel';
import type { ServerResponse } from 'node:http';
import { createGuard, type HttpFilter, type HttpOptions } from './guard.js';
import { guardResponse, type NodeRequest, nodeHeader } from './node-response.js';

/** The part of Fastify's reply that is used here. */
interface Reply {
  raw: ServerResponse;
  code(status: number): unknown;
  headers(values: Record<string, string>): unknown;
  send(...body: unknown[]): unknown;
  then(fulfilled: () => void, rejected: (error: Error) => void): void;
}

const handlerEnds = channel('tracing:fastify.request.handler:asyncEnd');
const onReturn = new WeakMap<Reply, () => void>();

function handlerEnded(message: unknown): void {
  const ended = message as { reply: Reply };
  if (!('error' in ended)) onReturn.get(ended.reply)?.();
}

/** Once the sender has hung up, Fastify writes no response for an async handler that returns nothing. */
function reportUnwritten(reply: Reply, report: (status: number) => void): void {
  const { raw, then } = reply;
  onReturn.set(reply, () => raw.req.socket.destroyed && report(raw.statusCode));
  // A handler that returns its reply answers later. A hang-up settles its promise while the work may yet fail.
  // biome-ignore lint/suspicious/noThenProperty: A reply is a thenable already.
  reply.then = (fulfilled, rejected) => {
    onReturn.delete(reply);
    then.call(reply, fulfilled, rejected);
  };
}

/** A `preHandler` hook for Fastify 5, which runs the handler until it has answered 2xx once for an id. */
export function fastifyHook<Incoming extends NodeRequest = NodeRequest>(
  filter: HttpFilter,
  options: HttpOptions<Incoming> = {},
): (request: NoInfer<Incoming>, reply: Reply, done: (error?: Error) => void) => void {
  const guard = createGuard('fastifyHook', filter, options, nodeHeader);
  // One subscription serves every hook.
  handlerEnds.unsubscribe(handlerEnded);
  handlerEnds.subscribe(handlerEnded);
  return (request, reply, done) => {
    guardResponse(guard, request, reply.raw, (report) => {
      reportUnwritten(reply, report);
      done();
    })
      .then((own) => {
        if (!own) return;
        reply.code(own.status);
        reply.headers(own.headers);
        reply.send(own.body);
      })
      .catch(done);
  };
}
