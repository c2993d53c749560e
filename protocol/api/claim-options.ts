/** The options of `claim`, `process` and `processEach`. */
import { DEFAULT_LEASE_MS, LEASE, type OptionSpec } from '../families.js';
import { MAX_TOKEN_BYTES } from '../limits.js';
import { type Duration, describe, readOption, requireKnownOptions } from './arguments.js';
import type { Item } from './items.js';

const MIN_WAIT_MARGIN_MS = 100;
const DEFAULT_TIMEOUT_MS = 30 * 60_000;
const DEFAULT_CONCURRENCY = 16;
const CONCURRENCY: OptionSpec = { kind: 'count', min: 1, max: 100_000, summary: '' };
export const PROCESS_OPTIONS = ['lease', 'wait', 'timeout', 'signal'];

export interface ClaimOptions {
  /** How long the claim lasts unless it is renewed. The default is `30s`. */
  lease?: Duration;
  /** The token of an earlier claim, to renew it. By default a new one is made. */
  token?: string;
}

export type OnceResult<Value> = { ran: true; value: Value } | { ran: false; value?: undefined };

export type ClaimResult = { state: 'claimed'; token: string } | { state: 'busy' | 'done'; token?: undefined };

export interface ProcessOptions {
  /** How long the item stays claimed if this process dies. The default is `30s`. */
  lease?: Duration;
  /** How long to wait while another holds the item. The default is a little over the lease; `0s` does not wait. */
  wait?: Duration;
  /** How long the work may run before it is stopped as by `signal`. The default is `30m`, or the lease if that is longer. */
  timeout?: Duration;
  /** Ends the wait, or aborts the work's own signal and stops the renewal of its lease. */
  signal?: AbortSignal;
}

export interface ProcessEachOptions<Element> extends ProcessOptions {
  /** Gives an element's item. By default the element is the item. */
  key?: (element: Element) => Item;
  /** The most elements in hand at once. The default is 16. */
  concurrency?: number;
}

export interface ProcessSettings {
  readonly leaseMs: number;
  readonly waitMs: number;
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
  /** Keeps work from starting, and leaves running work alone. */
  readonly stop?: AbortSignal;
}

/** Remembers the last value, since parsing it again would cost more than the rest of a call. */
function durationReader(name: string, spec: OptionSpec): (value: unknown) => number | undefined {
  let last: unknown;
  let milliseconds: number | undefined;
  return (value) => {
    if (value === undefined) return undefined;
    if (value !== last) milliseconds = readOption(name, spec, value) as number;
    last = value;
    return milliseconds;
  };
}

export const readLease = durationReader('lease', LEASE);
const readWait = durationReader('wait', { ...LEASE, min: 0 } as OptionSpec);
const readTimeout = durationReader('timeout', LEASE);

export function readToken(token: unknown): string {
  if (typeof token !== 'string') throw new TypeError(`a token must be a string, not ${describe(token)}`);
  const bytes = Buffer.byteLength(token);
  if (bytes >= 1 && bytes <= MAX_TOKEN_BYTES) return token;
  throw new RangeError(`a token must have 1 to ${MAX_TOKEN_BYTES} bytes, not ${bytes}`);
}

export function readClaimOptions(options: ClaimOptions): { leaseMs: number; token: string | undefined } {
  requireKnownOptions('claim', options, ['lease', 'token']);
  const { lease, token } = options;
  return { leaseMs: readLease(lease) ?? DEFAULT_LEASE_MS, token: token === undefined ? token : readToken(token) };
}

function settingsOf({ lease, wait, timeout, signal }: ProcessOptions): ProcessSettings {
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    throw new TypeError(`signal must be an AbortSignal, not ${describe(signal)}`);
  }
  const leaseMs = readLease(lease) ?? DEFAULT_LEASE_MS;
  // The default wait outlasts the claim of a worker that has just died.
  const waitMs = readWait(wait) ?? leaseMs + Math.max(MIN_WAIT_MARGIN_MS, Math.ceil(leaseMs / 10));
  return { leaseMs, waitMs, timeoutMs: readTimeout(timeout) ?? Math.max(DEFAULT_TIMEOUT_MS, leaseMs), signal };
}

export const DEFAULT_SETTINGS = settingsOf({});

export function readProcessOptions(options: ProcessOptions | undefined): ProcessSettings {
  if (options === undefined) return DEFAULT_SETTINGS;
  requireKnownOptions('process', options, PROCESS_OPTIONS);
  return settingsOf(options);
}

export function readProcessEachOptions<Element>(
  options: ProcessEachOptions<Element>,
): ProcessSettings & { key: (element: Element) => unknown; concurrency: number } {
  requireKnownOptions('processEach', options, ['key', 'concurrency', ...PROCESS_OPTIONS]);
  const { key = (element: Element) => element, concurrency = DEFAULT_CONCURRENCY } = options;
  if (typeof key !== 'function') throw new TypeError(`key must be a function, not ${describe(key)}`);
  return { ...settingsOf(options), key, concurrency: readOption('concurrency', CONCURRENCY, concurrency) as number };
}
