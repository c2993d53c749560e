import type { Awaitable } from '../../protocol/api/claim-store.js';
import { requireWork } from '../../protocol/api/process.js';
import { createGuard, type HttpFilter, type HttpOptions } from './guard.js';

/** Wraps a Fetch handler, as of Hono or Next.js, so that it runs until it has answered 2xx once for an id. */
export function wrapFetch<Incoming extends Request, Rest extends unknown[]>(
  filter: HttpFilter,
  handler: (request: Incoming, ...rest: Rest) => Awaitable<Response>,
  options: HttpOptions<Incoming> = {},
): (request: Incoming, ...rest: Rest) => Promise<Response> {
  const guard = createGuard('wrapFetch', filter, options, (request, name) => request.headers.get(name));
  requireWork('wrapFetch', handler);
  return async (request, ...rest) => {
    let response!: Response;
    const own = await guard(request, async () => {
      response = await handler(request, ...rest);
      return response.status;
    });
    return own ? new Response(own.body, own) : response;
  };
}
