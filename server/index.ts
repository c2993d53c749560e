/** `ebbd/server`: a real server inside the caller's process, for tests. */
import { quoted } from '../protocol/errors.js';
import type { OptionSpec } from '../protocol/families.js';
import { parseValue } from '../protocol/options.js';
import type { Clock } from './keyspace/clock.js';
import { type Launched, launch } from './launch.js';
import { defaultSettings, type Settings } from './settings.js';

export interface ServerOptions {
  /** The port on 127.0.0.1. By default a free one. */
  readonly port?: number | undefined;
  /** Keeps the filters in this directory. By default they are in memory only. */
  readonly dir?: string | undefined;
  readonly password?: string | undefined;
  /** The memory for all filters together, in bytes or as text such as '64mb'. */
  readonly maxMemory?: number | string | undefined;
  /** The time that filters and key expiry follow, in milliseconds. By default the real clock. */
  readonly clock?: (() => number) | undefined;
}

export interface RunningServer {
  readonly host: string;
  readonly port: number;
  /** A redis:// URL, with the password if there is one. */
  readonly url: string;
  /** Closes every connection, the port and the directory. It can be called more than once. */
  stop(): Promise<void>;
}

const OPTION_NAMES = ['port', 'dir', 'password', 'maxMemory', 'clock'];
const PORT: OptionSpec = { kind: 'count', min: 0, max: 65_535, summary: '' };
const MEMORY: OptionSpec = { kind: 'size', min: 1, max: 2 ** 50, summary: '' };

/** Resolves once the server takes commands. It logs nothing, and reads no environment variable. */
export async function startServer(options: ServerOptions = {}): Promise<RunningServer> {
  const settings = settingsFor(options);
  const server = await launch(settings, options.clock === undefined ? undefined : clockFrom(options.clock));
  // A failure is reported by `stop`; left unhandled until then, it would end the caller's process.
  server.stopped.catch(() => undefined);
  const credentials = options.password === undefined ? '' : `:${encodeURIComponent(options.password)}@`;
  return {
    host: settings.bind,
    port: server.port,
    url: `redis://${credentials}${settings.bind}:${server.port}`,
    stop: stopperOf(server),
  };
}

/** It lets go of the server, so that a caller who keeps the handle does not keep the filters too. */
function stopperOf(server: Launched): () => Promise<void> {
  let running: Launched | null = server;
  const { stopped } = server;
  return () => {
    running?.stop();
    running = null;
    return stopped;
  };
}

function settingsFor(options: ServerOptions): Settings {
  if (typeof options !== 'object' || options === null) throw new TypeError('the options must be an object');
  const unknown = Object.keys(options).find((name) => !OPTION_NAMES.includes(name));
  if (unknown) throw new TypeError(`unknown option ${quoted(unknown)}; startServer takes ${OPTION_NAMES.join(', ')}`);
  const defaults = defaultSettings();
  const { port = 0, dir, password, maxMemory = defaults.maxMemory } = options;
  for (const [name, text] of Object.entries({ dir, password })) {
    if (text !== undefined && (typeof text !== 'string' || text === '')) {
      throw new TypeError(`${name} must be a string that is not empty`);
    }
  }
  return {
    ...defaults,
    port: parseValue('port', PORT, String(port)) as number,
    maxMemory: parseValue('maxMemory', MEMORY, String(maxMemory)) as number,
    persist: dir !== undefined,
    dir: dir ?? defaults.dir,
    password: password ?? null,
    logLevel: 'silent',
  };
}

/** The server reads its clock where nothing could catch an error, so time stands still through a bad reading. */
function clockFrom(clock: () => number): Clock {
  let latest = typeof clock === 'function' ? clock() : Number.NaN;
  if (!isTime(latest)) throw new TypeError('clock must be a function that gives milliseconds, as Date.now does');
  const read = (): number => {
    try {
      const time = clock();
      if (isTime(time) && time > latest) latest = time;
    } catch {
      // As for a reading that is not a time.
    }
    return latest;
  };
  return { monotonic: read, wall: read };
}

function isTime(time: unknown): boolean {
  return typeof time === 'number' && !Number.isNaN(new Date(time).getTime());
}
