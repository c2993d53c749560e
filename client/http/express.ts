import type { IncomingMessage, ServerResponse } from 'node:http';
import { createGuard, type HttpFilter, type HttpOptions } from './guard.js';
import { guardResponse, type NodeRequest, nodeHeader } from './node-response.js';

/** Middleware for Express 4 and 5, which runs the rest of the route until it has answered 2xx once for an id. */
export function expressMiddleware<Incoming extends NodeRequest = IncomingMessage>(
  filter: HttpFilter,
  options: HttpOptions<Incoming> = {},
): (request: Incoming, response: ServerResponse, next: (error?: unknown) => void) => void {
  const guard = createGuard('expressMiddleware', filter, options, nodeHeader);
  return (request, response, next) => {
    guardResponse(guard, request, response, () => next())
      .then((own) => own && response.writeHead(own.status, own.headers).end(own.body))
      .catch(next);
  };
}
