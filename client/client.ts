import type { ConnectionOptions } from 'node:tls';
import { type Duration, describe, readOption, requireKnownOptions } from '../protocol/api/arguments.js';
import type { DbfInfo, HotInfo, InfoOf, ReplayInfo, SbfInfo, WindowInfo } from '../protocol/api/info.js';
import { type Bytes, textBytes } from '../protocol/api/items.js';
import {
  type OnUnknown,
  type OptionsOf,
  readHandleOptions,
  readOnUnknown,
  type SeenOptions,
} from '../protocol/api/options.js';
import type { FamilyKind } from '../protocol/families/descriptor.js';
import { FAMILIES, FAMILY_NAMES, type Families, type FamilyName } from '../protocol/families.js';
import { MAX_KEY_BYTES } from '../protocol/limits.js';
import { ClientContext } from './calls/context.js';
import { RemoteFilter } from './calls/remote-filter.js';
import { ClaimingHandle } from './handles/claiming.js';
import { CountingHandle } from './handles/handle.js';
import { DecayingHandle, SeenHandle } from './handles/seen.js';
import { BorrowedTransport, isRedisLike, keyPrefixOf, type RedisLike } from './wire/borrowed.js';
import { parseEndpoint } from './wire/endpoint.js';
import { Router } from './wire/router.js';

const DEFAULT_TIMEOUT = '10s';
const MAX_TIMEOUT_MS = 86_400_000;
const MAX_REMEMBERED_FILTERS = 1024;

interface HandlesByKind<Info> {
  seen: SeenHandle<Info>;
  claiming: ClaimingHandle<Info>;
  decaying: DecayingHandle<Info>;
  counting: CountingHandle<Info>;
}

const HANDLE_CLASSES: { [Kind in FamilyKind]: new (remote: RemoteFilter) => HandlesByKind<unknown>[Kind] } = {
  seen: SeenHandle,
  claiming: ClaimingHandle,
  decaying: DecayingHandle,
  counting: CountingHandle,
};

export type WindowHandle = ClaimingHandle<WindowInfo>;
export type ReplayHandle = ClaimingHandle<ReplayInfo>;
export type DbfHandle = DecayingHandle<DbfInfo>;
export type SbfHandle = DecayingHandle<SbfInfo>;
export type HotHandle = CountingHandle<HotInfo>;

/** Editors and declaration files show these exported names. A family that is not listed has the same types, unnamed. */
interface NamedHandles {
  win: WindowHandle;
  replay: ReplayHandle;
  dbf: DbfHandle;
  sbf: SbfHandle;
  hot: HotHandle;
}

type HandleOf<Family extends FamilyName> = Family extends keyof NamedHandles
  ? NamedHandles[Family]
  : HandlesByKind<InfoOf<Family>>[Families[Family]['kind']];

type FamilyMethods = {
  [Family in FamilyName as Families[Family]['method']]: (
    name: string | Uint8Array,
    options?: OptionsOf<Family>,
  ) => HandleOf<Family>;
};

export interface ClientOptions {
  /** How long a call waits for a server that is down, silent or handing over. The default is `10s`. */
  timeout?: Duration;
  /** What an add gives when its outcome is unknown. The default is `reject`. */
  onUnknown?: OnUnknown;
  /** Goes before every filter's name, and after the `keyPrefix` of an ioredis instance. */
  keyPrefix?: string;
  /** With a URL: in place of the user name in it. */
  username?: string;
  /** With a URL: in place of the password in it. */
  password?: string;
  /** With a URL: turns TLS on, with these options of `tls.connect`. */
  tls?: ConnectionOptions;
}

/** Each family has a method, such as `window`, that returns a handle on the filter with the given name. */
export interface Client extends FamilyMethods {}

// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: the static block defines every method of the interface.
export class Client {
  static {
    for (const family of FAMILY_NAMES) {
      const { kind, method } = FAMILIES[family];
      function value(this: Client, name: string | Uint8Array, options: SeenOptions = {}): unknown {
        return new HANDLE_CLASSES[kind](this.filter(family, name, options));
      }
      Object.defineProperty(Client.prototype, method, { value, writable: true, configurable: true });
    }
  }

  private readonly context: ClientContext;
  private readonly keyPrefix: Bytes;
  private readonly onUnknown: OnUnknown;
  /** Recent filters are kept, so that handles made afresh for each request share batches and keep their order. */
  private readonly filters = new Map<string, RemoteFilter>();

  constructor(target: string | URL | RedisLike, options: ClientOptions) {
    const isUrl = typeof target === 'string' || target instanceof URL;
    if (!isUrl && !isRedisLike(target)) {
      throw new TypeError(`connect needs a URL, or a Redis or Cluster of ioredis, not ${describe(target)}`);
    }
    const names = ['timeout', 'onUnknown', 'keyPrefix', ...(isUrl ? ['username', 'password', 'tls'] : [])];
    requireKnownOptions(isUrl ? 'connect' : 'connect, with an ioredis instance,', options, names);
    const { username, password, tls } = options;
    if (username !== undefined && typeof username !== 'string') throw new TypeError('username must be a string');
    if (password !== undefined && typeof password !== 'string') throw new TypeError('password must be a string');
    if (tls !== undefined && typeof tls !== 'object') throw new TypeError('tls must be an object');
    const timeout = readOption(
      'timeout',
      { kind: 'duration', min: 1, max: MAX_TIMEOUT_MS, summary: '' },
      options.timeout ?? DEFAULT_TIMEOUT,
    ) as number;
    this.onUnknown = readOnUnknown(options.onUnknown ?? 'reject');
    this.keyPrefix = (isUrl ? '' : keyPrefixOf(target)) + textBytes('keyPrefix', options.keyPrefix ?? '');
    const transport = isUrl
      ? new Router(parseEndpoint(String(target), { username, password, tls }), timeout)
      : new BorrowedTransport(target);
    this.context = new ClientContext(transport, timeout);
  }

  /** Refuses new calls, waits for those already made, stops work that runs past the timeout, and closes its own connections. */
  close(): Promise<void> {
    return this.context.close();
  }

  private filter(family: FamilyName, name: string | Uint8Array, options: SeenOptions): RemoteFilter {
    const key = this.keyPrefix + textBytes("a filter's name", name);
    if (key.length > MAX_KEY_BYTES) throw new RangeError(`a key may have ${MAX_KEY_BYTES} bytes, not ${key.length}`);
    const settings = readHandleOptions(family, options, this.onUnknown);
    const signature = JSON.stringify(settings) + key;
    const filter = this.filters.get(signature) ?? new RemoteFilter(this.context, key, settings);
    this.filters.delete(signature);
    this.filters.set(signature, filter);
    if (this.filters.size > MAX_REMEMBERED_FILTERS) this.filters.delete(this.filters.keys().next().value as string);
    return filter;
  }
}

/** Makes a client from the URL of a server or of any node of a cluster, or on your own ioredis. It connects when first used. */
export function connect(target: string | URL | RedisLike, options: ClientOptions = {}): Client {
  return new Client(target, options);
}
