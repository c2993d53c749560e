import { Counter, Gauge, Histogram, type Registry } from 'prom-client';
import { ALL_COMMANDS } from '../../protocol/commands.js';
import type { Services } from '../commands/context.js';
import type { PersistenceStatus } from '../keyspace/backend.js';

const SECONDS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10];
/** The event loop is sampled seldom enough that an idle server stays idle. */
const LOOP_SAMPLE_MS = 100;

/** A metric that is read when it is scraped. A name that ends in `_total` is a counter's. */
export function expose(registry: Registry, name: string, help: string, read: () => number | boolean): void {
  const metric = new (name.endsWith('_total') ? Counter : Gauge)({
    name,
    help,
    registers: [registry],
    collect: () => {
      metric.reset();
      metric.inc(Number(read()));
    },
  });
}

function exposeBy(
  registry: Registry,
  name: string,
  help: string,
  label: string,
  read: () => Iterable<[string, number]>,
): void {
  new Counter({
    name,
    help,
    labelNames: [label],
    registers: [registry],
    collect() {
      this.reset();
      for (const [value, count] of read()) this.inc({ [label]: value }, count);
    },
  });
}

/** Adds the metrics that are known before the data is loaded. Gives the timer that samples the event loop. */
export function addProcessMetrics(registry: Registry, isReady: () => boolean): NodeJS.Timeout {
  expose(registry, 'ebbd_ready', '1 if the server takes writes.', isReady);
  expose(registry, 'process_resident_memory_bytes', 'Memory of the whole process.', () => process.memoryUsage.rss());
  expose(registry, 'process_start_time_seconds', 'When the process started.', () => performance.timeOrigin / 1000);
  expose(registry, 'process_cpu_seconds_total', 'Processor time used.', () => {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6;
  });
  const help = 'How late a timer ran, sampled ten times a second.';
  const delay = new Histogram({ name: 'ebbd_event_loop_delay_seconds', help, buckets: SECONDS, registers: [registry] });
  let last = performance.now();
  return setInterval(() => {
    const now = performance.now();
    delay.observe(Math.max(0, now - last - LOOP_SAMPLE_MS) / 1000);
    last = now;
  }, LOOP_SAMPLE_MS).unref();
}

export function addServiceMetrics(registry: Registry, { backend, budget, sessions, settings, stats }: Services): void {
  const add = (name: string, help: string, read: () => number | boolean): void =>
    expose(registry, `ebbd_${name}`, help, read);
  // Every series is there from the start, since Prometheus sees no increase in one that has just appeared.
  exposeBy(registry, 'ebbd_commands_total', 'Commands run.', 'command', () =>
    ALL_COMMANDS.map((spec, index) => [spec.name, stats.calls[index]]),
  );
  exposeBy(
    registry,
    'ebbd_errors_total',
    'Error replies, by their first word.',
    'code',
    () =>
      new Map([
        ...['ERR', 'FULL', 'OOM', 'UNSUPPORTED', 'WRONGPASS'].map((code) => [code, 0] as const),
        ...stats.errors,
      ]),
  );
  const answers = Object.entries(stats.answers);
  exposeBy(registry, 'ebbd_new_answers_total', 'Keys of SET NX and members of SADD that were new.', 'command', () =>
    answers.map(([command, counts]) => [command, counts.new]),
  );
  exposeBy(
    registry,
    'ebbd_duplicate_answers_total',
    'Keys of SET NX and members of SADD that were there already.',
    'command',
    () => answers.map(([command, counts]) => [command, counts.duplicate]),
  );
  exposeBy(
    registry,
    'ebbd_unsupported_commands_total',
    'Redis commands that were refused as not served.',
    'command',
    () => stats.unsupported,
  );
  const latency = new Histogram({
    name: 'ebbd_reply_latency_seconds',
    help: 'From reading a request, or the first of a pipeline, to writing the replies; the journal included.',
    buckets: SECONDS,
    registers: [registry],
  });
  stats.onLatency = (seconds) => latency.observe(seconds);

  add('connections', 'Clients connected.', () => sessions.size);
  add('connections_limit', 'The --maxclients in force.', () => settings.maxClients);
  add('connections_accepted_total', 'Connections accepted.', () => stats.connections);
  add('connections_rejected_total', 'Connections refused at --maxclients.', () => stats.rejectedConnections);
  add('tls_handshake_failures_total', 'TLS handshakes that failed.', () => stats.failedHandshakes);
  add('received_bytes_total', 'Bytes read from clients.', () => stats.inputBytes);
  add('sent_bytes_total', 'Bytes written to clients.', () => stats.outputBytes);
  add('buffered_input_bytes', 'Memory held for unfinished requests.', () => stats.bufferedInput);
  add('buffered_output_bytes', 'Replies that clients have yet to take.', () => stats.bufferedOutput);
  add('memory_used_bytes', 'Memory of all filters.', () => budget.used);
  add('memory_limit_bytes', 'The --maxmemory in force.', () => budget.limit);
  add('filters', 'Filters served.', () =>
    backend.stores().reduce((total, store) => total + (store.serving ? store.keyspace.size : 0), 0),
  );
  add('setnx_keys', 'String keys.', () =>
    backend.stores().reduce((total, store) => total + (store.serving ? store.keyspace.strings.count : 0), 0),
  );

  if (backend.persistence() === null) return;
  const state = (): PersistenceStatus => backend.persistence() as PersistenceStatus;
  add('journal_failing', '1 while the journal cannot be written.', () => state().failing);
  add('journal_bytes', 'Bytes of records since the last snapshot.', () => state().logBytes);
  add('journal_appends_total', 'Batches written to the journal.', () => state().appends);
  add('journal_appended_bytes_total', 'Bytes written to the journal.', () => state().appendedBytes);
  add('journal_append_failures_total', 'Batches that could not be written.', () => state().appendFailures);
  add('snapshots_total', 'Snapshots taken.', () => state().saves);
  add('snapshot_bytes', 'Size of the last snapshot.', () => state().snapshotBytes);
  add('snapshot_failed', '1 if the last snapshot failed.', () => state().lastSaveFailed);
  add('snapshot_timestamp_seconds', 'When the last snapshot ended.', () => state().lastSaveAt / 1000);
}
