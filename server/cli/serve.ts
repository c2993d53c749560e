import { Command, type Option, type OptionValues } from 'commander';
import { DURATION } from '../../protocol/families/descriptor.js';
import { formatDuration, formatSize } from '../../protocol/units.js';
import { defaultSettings, FSYNC_POLICIES, LOG_LEVELS, type Settings } from '../settings.js';
import { clusterSettings, natsOptions, nodeOptions } from './cluster-flags.js';
import { nonEmpty, ranged, setting, switchValue } from './flags.js';

const MIB = 1024 * 1024;
const MAX_BYTES = 2 ** 50;
const EXIT_GRACE_MS = 2000;
const HOUR_MS = 3_600_000;

const parsePort = ranged('count', 0, 65_535);

function text(flags: string, description: string): Option {
  return setting(flags, description).argParser(nonEmpty);
}

function parseSlowLogThreshold(value: string): number {
  return value.toLowerCase() === 'off' ? -1 : ranged('duration', 0, HOUR_MS)(value) * 1000;
}

function optionsFor(defaults: Settings): Option[] {
  return [
    setting('--port <port>', 'TCP port; 0 takes a free one').argParser(parsePort).default(defaults.port),
    text('--bind <address>', 'address to listen on').default(defaults.bind),
    text('--dir <directory>', 'where the data is kept').default(defaults.dir),
    setting('--no-persist', 'keep nothing on disk'),
    setting('--fsync <policy>', 'when the log is synced to disk').choices(FSYNC_POLICIES).default(defaults.fsync),
    setting('--no-auto-create', 'refuse an add to a missing key'),
    setting(
      '--bf-window <duration>',
      'make the filters that BF commands create forget an item after this long',
    ).argParser(ranged('duration', DURATION.min, DURATION.max)),
    setting('--maxmemory <size>', 'memory for all filters together')
      .argParser(ranged('size', MIB, MAX_BYTES))
      .default(defaults.maxMemory, `60% of memory, here ${formatSize(defaults.maxMemory)}`),
    setting('--maxclients <count>', 'most connections at once')
      .argParser(ranged('count', 1, 1_000_000))
      .default(defaults.maxClients),
    setting('--max-input <size>', 'memory for the unfinished requests of all connections together')
      .argParser(ranged('size', MIB, MAX_BYTES))
      .default(defaults.maxInputBytes, formatSize(defaults.maxInputBytes)),
    text('--password-file <file>', 'file that holds the password; or set EBBD_PASSWORD'),
    text('--acl-file <file>', "users and their rights, in the syntax of Redis's ACL file"),
    setting('--allow-unauthenticated', 'listen beyond loopback with no password or client certificates'),
    setting('--auth-timeout <duration>', 'time allowed for a TLS handshake, and for the password')
      .argParser(ranged('duration', 1, HOUR_MS))
      .default(defaults.authTimeoutMs, formatDuration(defaults.authTimeoutMs)),
    text('--tls-cert <file>', 'serve TLS with this PEM certificate chain'),
    text('--tls-key <file>', "the certificate's PEM private key"),
    text('--tls-ca <file>', 'require client certificates signed by these PEM authorities'),
    setting('--metrics-port <port>', 'serve /metrics, /livez and /readyz over HTTP').argParser(parsePort),
    text('--metrics-bind <address>', 'address for --metrics-port, if not that of --bind'),
    setting('--slowlog-threshold <duration>', 'keep commands this slow in SLOWLOG; or "off"')
      .argParser(parseSlowLogThreshold)
      .default(defaults.slowLogMicroseconds, formatDuration(defaults.slowLogMicroseconds / 1000)),
    setting('--log-level <level>', 'least severe log lines to write').choices(LOG_LEVELS).default(defaults.logLevel),
    ...natsOptions(),
    ...nodeOptions(),
  ];
}

export function serveCommand(): Command {
  const defaults = defaultSettings();
  const command = new Command('serve').description('run the server');
  const options = optionsFor(defaults);
  for (const option of options) command.addOption(option);
  return command.action(async (flags) => {
    const fromCommandLine = (name: string): boolean => command.getOptionValueSource(name) === 'cli';
    for (const option of options.filter((candidate) => !candidate.required)) {
      const name = option.attributeName();
      flags[name] = switchValue(option, fromCommandLine(name), process.env);
    }
    // There is no flag for it, since any user of the machine can read a command line.
    const password = fromCommandLine('passwordFile') ? null : (process.env.EBBD_PASSWORD ?? null);
    if (password === '') throw new Error('EBBD_PASSWORD is empty; give it a value, or unset it');
    await serve({ ...defaults, ...asSettings(flags), password, cluster: clusterSettings(flags) });
  });
}

/** Most flags have the name of their setting. */
function asSettings({
  bfWindow,
  maxmemory,
  maxclients,
  maxInput,
  authTimeout,
  slowlogThreshold,
  ...rest
}: OptionValues): Partial<Settings> {
  return {
    ...rest,
    bfWindowMs: bfWindow ?? null,
    maxMemory: maxmemory,
    maxClients: maxclients,
    maxInputBytes: maxInput,
    authTimeoutMs: authTimeout,
    slowLogMicroseconds: slowlogThreshold,
  };
}

async function serve(settings: Settings): Promise<void> {
  const { launch } = await import('../launch.js');
  const stopping = new AbortController();
  const launching = launch(settings, undefined, stopping.signal);
  // A signal ends a wait for NATS. At any other point of the start, it is acted on once started.
  const stop = (): void => {
    stopping.abort();
    launching.then((server) => server.stop()).catch(() => undefined);
  };
  const reload = (): void => void launching.then((server) => server.reload()).catch(() => undefined);
  process.on('SIGINT', stop).on('SIGTERM', stop).on('SIGHUP', reload);
  try {
    await (await launching).stopped;
  } catch (error) {
    if (!stopping.signal.aborted || error !== stopping.signal.reason) throw error;
  } finally {
    // A socket that is still being dialled must not hold up the exit.
    setTimeout(() => process.exit(), EXIT_GRACE_MS).unref();
  }
}
