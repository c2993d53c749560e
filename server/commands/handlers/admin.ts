import { CommandError } from '../../../protocol/errors.js';
import { compileGlob } from '../../../protocol/glob.js';
import { DATABASES, FRAME_LIMITS } from '../../../protocol/limits.js';
import { map, OK, status } from '../../../protocol/reply.js';
import { SLOW_LOG_LENGTH } from '../../stats/slow-log.js';
import { arityError, keyword, parseInteger, syntaxError } from '../arguments.js';
import type { Handlers, Services } from '../context.js';

const MAX_CONFIG_PATTERNS = 64;

/** For text from this machine, such as a path, to go into a reply as UTF-8. */
function asBytes(text: string): string {
  return Buffer.from(text).toString('latin1');
}

function settingsOf({ settings, budget, slowLog, backend }: Services): Record<string, string | number> {
  const yesNo = (value: boolean): string => (value ? 'yes' : 'no');
  return {
    bind: settings.bind,
    port: settings.port,
    dir: asBytes(settings.dir ?? ''),
    save: '',
    appendonly: yesNo(backend.persistence() !== null),
    appendfsync: settings.fsync,
    databases: backend.clustered ? 1 : DATABASES,
    timeout: 0,
    maxclients: settings.maxClients,
    maxmemory: budget.limit,
    'maxmemory-policy': 'noeviction',
    'auto-create': yesNo(settings.autoCreate),
    'cluster-enabled': yesNo(backend.clustered),
    'proto-max-bulk-len': FRAME_LIMITS.argumentBytes,
    'slowlog-log-slower-than': slowLog.thresholdMicroseconds,
    'slowlog-max-len': SLOW_LOG_LENGTH,
  };
}

export const ADMIN_HANDLERS: Handlers = {
  time({ services }) {
    const wall = services.clock.source.wall();
    return [String(Math.floor(wall / 1000)), String(Math.floor((wall % 1000) * 1000))];
  },

  'config|get'({ services, args }) {
    if (args.length > MAX_CONFIG_PATTERNS)
      throw new CommandError(`CONFIG GET takes at most ${MAX_CONFIG_PATTERNS} patterns`);
    const patterns = args.map((pattern) => compileGlob(pattern.toLowerCase()));
    const settings = Object.entries(settingsOf(services)).filter(([name]) => patterns.some((matches) => matches(name)));
    return map(Object.fromEntries(settings.map(([name, value]) => [name, String(value)])));
  },

  'config|resetstat'({ services }) {
    services.stats.reset();
    for (const { keyspace } of services.backend.stores()) keyspace.expired = 0;
    return OK;
  },

  // Redis gives these replies while its latency monitor and its latency tracking are off.
  'latency|latest': () => [],
  'latency|history': () => [],
  'latency|histogram': () => map({}),
  'latency|reset': () => 0,

  save: ({ services }) => services.backend.save().then(() => OK),

  bgsave({ services, args }) {
    if (args.length > 1 || !args.every((word) => keyword(word) === 'schedule')) throw syntaxError();
    const persistence = services.backend.persistence();
    if (!persistence) throw new CommandError('nothing is saved: the server runs with --no-persist');
    if (persistence.saving && args.length === 0) throw new CommandError('Background save already in progress');
    // A failure is logged where it happens, and shows in INFO.
    services.backend.save().catch(() => undefined);
    return status(persistence.saving ? 'Background saving scheduled' : 'Background saving started');
  },

  lastsave({ services: { backend, stats } }) {
    return Math.floor((backend.persistence()?.lastSaveAt ?? performance.timeOrigin + stats.startedAt) / 1000);
  },

  shutdown({ services, session, args }) {
    const words = args.map(keyword);
    if (words.length === 1 && words[0] === 'abort') throw new CommandError('No shutdown in progress.');
    const known = words.every((word) => ['save', 'nosave', 'now', 'force'].includes(word));
    if (!known || (words.includes('save') && words.includes('nosave'))) throw syntaxError();
    session.peer.finish();
    services.shutdown(!words.includes('nosave'));
    return undefined;
  },

  'slowlog|len': ({ services }) => services.slowLog.entries.length,

  'slowlog|get'({ services, args }) {
    if (args.length > 1) throw arityError('slowlog|get');
    const problem = 'count should be greater than or equal to -1';
    const count = parseInteger(args[0] ?? '10', problem);
    if (count < -1) throw new CommandError(problem);
    return services.slowLog.entries.slice(0, count === -1 ? undefined : count);
  },

  'slowlog|reset'({ services }) {
    services.slowLog.entries = [];
    return OK;
  },
};
