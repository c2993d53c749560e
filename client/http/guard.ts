/** Runs a request's handler under a claim on its id. It knows no framework. */
import { describe, requireKnownOptions } from '../../protocol/api/arguments.js';
import { PROCESS_OPTIONS, type ProcessOptions, readProcessOptions } from '../../protocol/api/claim-options.js';
import type { Awaitable } from '../../protocol/api/claim-store.js';
import { EbbdError } from '../../protocol/api/errors.js';
import { type Item, itemBytes, workId } from '../../protocol/api/items.js';
import { messageOf } from '../../protocol/errors.js';

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const RETRY_AFTER = { 'retry-after': '5' };

/** A WIN or REPLAY filter of the client or the library. */
export interface HttpFilter {
  process(item: Item, work: () => Promise<void>, options?: ProcessOptions): Promise<unknown>;
}

export interface HttpOptions<Incoming> extends ProcessOptions {
  /** The header that holds a request's id, or a function that gives the id. The default is `webhook-id`. */
  id?: string | ((request: Incoming) => Awaitable<Item | null | undefined>);
  /** How long to wait while another request holds the id. The default is `5s`. */
  wait?: string;
}

/** What is sent in place of running the handler. */
export interface OwnResponse {
  status: number;
  headers: Record<string, string>;
  body: string;
}

/**
 * `handle` runs the handler and gives its status. If it is called, the guard gives nothing, or rejects as `handle` did,
 * and by then the id is done or free.
 */
export type Guard<Incoming> = (request: Incoming, handle: () => Promise<number>) => Promise<OwnResponse | undefined>;

export function isSuccess(status: number): boolean {
  return status >= 200 && status < 300;
}

function respond(status: number, text: string, headers = {}): OwnResponse {
  return { status, headers: { 'content-type': 'text/plain; charset=utf-8', ...headers }, body: `${text}\n` };
}

/** The sender gets only an error's code, since its message may name a key or an address. */
function refusalFor(error: unknown, signal: AbortSignal | undefined): OwnResponse {
  if (signal?.aborted) return respond(503, 'the receiver is stopping', RETRY_AFTER);
  if (!(error instanceof EbbdError)) throw error;
  if (error.code === 'BUSY') return respond(409, 'another request with this id is being handled', RETRY_AFTER);
  return respond(503, `the id could not be checked: ${error.code}`, RETRY_AFTER);
}

export function createGuard<Incoming>(
  owner: string,
  filter: HttpFilter,
  options: HttpOptions<Incoming>,
  headerOf: (request: Incoming, name: string) => unknown,
): Guard<Incoming> {
  if (typeof filter?.process !== 'function') {
    throw new TypeError(`${owner} needs a WIN or REPLAY filter, not ${describe(filter)}`);
  }
  requireKnownOptions(owner, options, ['id', ...PROCESS_OPTIONS]);
  const { id: source = 'webhook-id', wait = '5s', ...others } = options;
  if (typeof source !== 'function' && !(typeof source === 'string' && HEADER_NAME.test(source))) {
    throw new TypeError("id must be a header's name or a function of the request");
  }
  const processOptions = { ...others, wait };
  // A bad option should stop the program as it starts, and not fail each request.
  readProcessOptions(processOptions);
  const idOf = typeof source === 'function' ? source : (request: Incoming) => headerOf(request, source.toLowerCase());
  const noId = typeof source === 'function' ? 'the request has no id' : `the request needs a ${source} header`;

  return async (request, handle) => {
    const id = await idOf(request);
    try {
      itemBytes(workId(id));
    } catch (error) {
      return respond(400, id ? messageOf(error) : noId);
    }
    let status: Promise<number> | undefined;
    const work = async (): Promise<void> => {
      status = handle();
      if (!isSuccess(await status)) throw new Error('the handler did not answer 2xx');
    };
    try {
      await filter.process(id as Item, work, processOptions);
    } catch (error) {
      if (!status) return refusalFor(error, options.signal);
    }
    if (!status) return respond(200, 'already handled');
    // A handler that has outlived its timeout and its lease still gives its own response.
    await status;
    return undefined;
  };
}
