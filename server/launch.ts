import { readdir } from 'node:fs/promises';
import { resolve } from 'node:path';
import { getHeapStatistics } from 'node:v8';
import type { Logger } from 'pino';
import { messageOf } from '../protocol/errors.js';
import type { Waiting } from './cluster/jetstream/waiting.js';
import type { Services } from './commands/context.js';
import { reloadUsers } from './commands/handlers/users.js';
import { KERNEL_VIEW } from './kernel/kernel.js';
import { AREA_BYTES, SOCKET_AREA } from './kernel/layout.js';
import type { Backend } from './keyspace/backend.js';
import { BatchClock, type Clock, SYSTEM_CLOCK } from './keyspace/clock.js';
import { memoryBackend } from './keyspace/memory-backend.js';
import { Reclaimer } from './keyspace/reclaimer.js';
import { Sweeper } from './keyspace/sweeper.js';
import { createLogger } from './log.js';
import { MemoryBudget } from './memory/budget.js';
import { ErrorWatch } from './monitoring/error-watch.js';
import type { Monitor } from './monitoring/monitor.js';
import { type Access, resolveAccess, resolveHost } from './net/access.js';
import { formatAddress } from './net/address.js';
import { Listener, roomForClients } from './net/listener.js';
import type { ReadArea } from './net/socket-io.js';
import type { HostAndPort, Settings } from './settings.js';
import { SlowLog } from './stats/slow-log.js';
import { Stats } from './stats/stats.js';
import { logsAmong, SNAPSHOT } from './storage/local/names.js';
import { openDirectory } from './storage/local/open.js';

export interface Launched {
  readonly port: number;
  readonly metricsPort: number | null;
  /** Settles once it has stopped, whether by `stop` or by SHUTDOWN. */
  readonly stopped: Promise<void>;
  stop(save?: boolean): Promise<void>;
  /** Reads the TLS files and the users again. Of any that are bad it logs why, and keeps the old ones. */
  reload(): Promise<void>;
}

interface Basics {
  readonly clock: BatchClock;
  readonly budget: MemoryBudget;
  readonly log: Logger;
}

/** Filters may use this share of the heap. The rest is for requests, and for the garbage collector to work in. */
const HEAP_SHARE = 0.5;

/** Sockets are read into the kernel's memory, so that items are hashed where they land. */
const READ_AREA: ReadArea = {
  bytes: Buffer.from(KERNEL_VIEW.buffer, SOCKET_AREA, AREA_BYTES),
  view: KERNEL_VIEW,
};

/** Puts the parts together and starts serving. `signal` ends a wait for NATS, and the start rejects with its reason. */
export async function launch(
  settings: Settings,
  source: Clock = SYSTEM_CLOCK,
  signal?: AbortSignal,
): Promise<Launched> {
  const log = await createLogger(settings.logLevel);
  const budget = new MemoryBudget(settings.maxMemory, getHeapStatistics().heap_size_limit * HEAP_SHARE);
  const basics: Basics = { clock: new BatchClock(source), budget, log };
  let requestStop: (save: boolean) => void = () => undefined;
  const stopRequested = new Promise<boolean>((onRequest) => {
    requestStop = onRequest;
  });
  let failure: Error | null = null;
  const onLost = (error: Error): void => {
    if (!failure) log.fatal('another ebbd has taken over the data directory; exiting');
    failure = error;
    requestStop(false);
  };

  const access = await resolveAccess(settings, (message) => log.warn(message));
  const maxClients = Math.min(settings.maxClients, await roomForClients());
  const listener = new Listener({ ...settings, maxClients }, access.tls, READ_AREA);
  const port = await listener.listen(access.address, settings.port);
  const listening = { host: access.address, port };
  const onDisk = settings.persist && settings.cluster === null;
  let monitor: Monitor | null = null;
  const abandon = async (error: unknown): Promise<never> => {
    monitor?.close();
    await listener.close();
    throw error;
  };
  monitor = await openMonitor(settings, access, log).catch(abandon);
  const waiting: Waiting = { log, signal, onWait: (what) => monitor?.noteWait(what) };
  const { backend, release } = await openBackend(settings, listening, basics, onLost, waiting).catch(abandon);
  const reclaimer = new Reclaimer(backend, budget, basics.clock);
  budget.reclaim = () => reclaimer.freeSome();
  const services: Services = {
    ...basics,
    backend,
    users: access.users,
    reclaimer,
    sessions: new Set(),
    settings: {
      bind: settings.bind,
      port,
      dir: onDisk ? resolve(settings.dir) : null,
      fsync: onDisk ? settings.fsync : 'no',
      maxClients,
      autoCreate: settings.autoCreate,
      bfWindowMs: settings.bfWindowMs,
    },
    slowLog: new SlowLog(settings.slowLogMicroseconds),
    stats: new Stats(),
    shutdown: requestStop,
  };
  const watch = new ErrorWatch(log);
  const sweeper = new Sweeper(backend, basics.clock, budget.slabs, watch.inspect);
  monitor?.attach(services, watch);
  listener.serve(services);
  if (maxClients < settings.maxClients)
    log.warn({ maxclients: maxClients }, 'lowered --maxclients to fit the limit on open files; raise ulimit -n');
  if (access.exposed) log.warn('anyone who can reach this port can read and erase every filter');
  log.info({ port, tls: access.tls !== null }, `listening on ${formatAddress(settings.bind, port)}`);

  const stopped = stopRequested.then(async (save) => {
    if (monitor) monitor.stopping = true;
    await backend.drain();
    await listener.stopServing();
    const closed = listener.close();
    sweeper.stop();
    await backend
      .close(save)
      .finally(release)
      .finally(() => closed)
      .finally(() => monitor?.close());
    if (failure) throw failure;
    log.info('stopped');
  });
  return {
    port,
    metricsPort: monitor?.port ?? null,
    stopped,
    stop(save = true) {
      requestStop(save);
      return stopped;
    },
    async reload() {
      if (!access.tls && !access.users.comeFromFile) log.info('there is no TLS, password or ACL file to reload');
      if (access.users.comeFromFile) await reloadUsers(services).catch(() => undefined);
      await access.tls?.reload().then(
        () => log.info('reloaded the TLS files'),
        (error) => log.error(`kept the old TLS files: ${messageOf(error)}`),
      );
    },
  };
}

async function openMonitor(
  { metricsPort, metricsBind }: Settings,
  access: Access,
  log: Logger,
): Promise<Monitor | null> {
  if (metricsPort === null) return null;
  const { Monitor } = await import('./monitoring/monitor.js');
  return Monitor.open(
    metricsBind === null ? access.address : await resolveHost(metricsBind, '--metrics-bind'),
    metricsPort,
    access,
    log,
  );
}

/** A cluster does not read the directory, so every item in it would be new again. */
async function refuseLocalData(dir: string): Promise<void> {
  const names = await readdir(dir).catch((): string[] => []);
  if (!names.includes(SNAPSHOT) && logsAmong(names).length === 0) return;
  throw new Error(
    `${dir} holds a single server's data, which a cluster does not read; start without --nats to serve it, or save it with ebbd backup --dir, move it away, and restore the backup into the cluster`,
  );
}

async function openBackend(
  settings: Settings,
  listening: HostAndPort,
  basics: Basics,
  onLost: (error: Error) => void,
  waiting: Waiting,
): Promise<{ backend: Backend; release?(): unknown }> {
  if (settings.cluster) {
    await refuseLocalData(resolve(settings.dir));
    const { joinCluster } = await import('./cluster/join.js');
    return { backend: await joinCluster(settings.cluster, listening, basics, waiting) };
  }
  if (!settings.persist) return { backend: memoryBackend(basics.clock, basics.budget) };
  return openDirectory(resolve(settings.dir), settings.fsync, basics, onLost);
}
