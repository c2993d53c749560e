import { release, type } from 'node:os';
import { ALL_COMMANDS } from '../../../protocol/commands.js';
import { DATABASES } from '../../../protocol/limits.js';
import { verbatim } from '../../../protocol/reply.js';
import { formatSize } from '../../../protocol/units.js';
import type { Keyspace } from '../../keyspace/keyspace.js';
import { REDIS_VERSION, VERSION } from '../../version.js';
import { keyword } from '../arguments.js';
import { MODULE_INFO } from '../bloom/module.js';
import type { Handlers, Services } from '../context.js';
import { topSection } from './info-top.js';

type Fields = Record<string, string | number>;

function total({ backend }: Services, measure: (keyspace: Keyspace) => number): number {
  return backend.stores().reduce((sum, store) => sum + (store.serving ? measure(store.keyspace) : 0), 0);
}

const SECTIONS: Record<string, (services: Services) => Fields> = {
  Server({ backend, settings, stats }) {
    const uptime = Math.floor((performance.now() - stats.startedAt) / 1000);
    return {
      redis_version: REDIS_VERSION,
      ebbd_version: VERSION,
      redis_mode: backend.clustered ? 'cluster' : 'standalone',
      os: `${type()} ${release()} ${process.arch}`,
      arch_bits: 64,
      node_version: process.versions.node,
      process_id: process.pid,
      tcp_port: settings.port,
      uptime_in_seconds: uptime,
      uptime_in_days: Math.floor(uptime / 86_400),
    };
  },
  Clients: ({ sessions, settings, stats }) => ({
    connected_clients: sessions.size,
    maxclients: settings.maxClients,
    blocked_clients: 0,
    buffered_input_bytes: stats.bufferedInput,
    buffered_output_bytes: stats.bufferedOutput,
  }),
  Memory({ budget }) {
    const sizes = { used_memory: budget.used, used_memory_rss: process.memoryUsage.rss(), maxmemory: budget.limit };
    const fields = Object.entries(sizes).flatMap(([name, bytes]) => [
      [name, bytes],
      [`${name}_human`, formatSize(bytes).replace(/ |iB/g, '')],
    ]);
    return { ...Object.fromEntries(fields), maxmemory_policy: 'noeviction' };
  },
  Persistence({ backend, settings }): Fields {
    const state = backend.persistence();
    if (!state) return { loading: 0, rdb_bgsave_in_progress: 0, aof_enabled: 0 };
    return {
      loading: 0,
      rdb_bgsave_in_progress: Number(state.saving),
      rdb_last_save_time: Math.floor(state.lastSaveAt / 1000),
      rdb_last_bgsave_status: state.lastSaveFailed ? 'err' : 'ok',
      rdb_saves: state.saves,
      aof_enabled: 1,
      aof_rewrite_in_progress: 0,
      aof_last_write_status: state.failing ? 'err' : 'ok',
      aof_current_size: state.logBytes,
      aof_base_size: state.snapshotBytes,
      aof_fsync: settings.fsync,
    };
  },
  Stats: (services) => ({
    total_connections_received: services.stats.connections,
    total_commands_processed: services.stats.commands,
    total_net_input_bytes: services.stats.inputBytes,
    total_net_output_bytes: services.stats.outputBytes,
    rejected_connections: services.stats.rejectedConnections,
    expired_keys: total(services, ({ expired, strings }) => expired + strings.expired),
    evicted_keys: 0,
    filters_created_by_default: services.stats.defaultFilters,
    setnx_keys: total(services, ({ strings }) => strings.count),
    setnx_new: services.stats.answers.setnx.new,
    setnx_duplicates: services.stats.answers.setnx.duplicate,
    sadd_new: services.stats.answers.sadd.new,
    sadd_duplicates: services.stats.answers.sadd.duplicate,
    total_error_replies: [...services.stats.errors.values()].reduce((sum, count) => sum + count, 0),
  }),
  Replication: () => ({ role: 'master', connected_slaves: 0 }),
  CPU() {
    const { system, user } = process.cpuUsage();
    return { used_cpu_sys: (system / 1e6).toFixed(6), used_cpu_user: (user / 1e6).toFixed(6) };
  },
  Modules: () => ({ module: MODULE_INFO }),
  Commandstats({ stats }) {
    const lines = ALL_COMMANDS.flatMap((spec, index) => {
      const calls = stats.calls[index];
      const usec = Math.round(stats.milliseconds[index] * 1000);
      const line = `calls=${calls},usec=${usec},usec_per_call=${(usec / calls).toFixed(2)}`;
      return calls === 0 ? [] : [[`cmdstat_${spec.name}`, line]];
    });
    return Object.fromEntries(lines);
  },
  Errorstats: ({ stats }) =>
    Object.fromEntries([...stats.errors].map(([code, count]) => [`errorstat_${code}`, `count=${count}`])),
  Cluster: ({ backend }) => ({ cluster_enabled: Number(backend.clustered) }),
  Keyspace(services): Fields {
    const lines = Array.from({ length: DATABASES }, (_line, number) => {
      const sum = (measure: (keyspace: Keyspace) => number): number =>
        total(services, (keyspace) => (keyspace.database === number ? measure(keyspace) : 0));
      const keys = sum(({ size, strings }) => size + strings.count);
      const expires = sum(({ expiring, strings }) => expiring + strings.expiring);
      return keys === 0 ? [] : [[`db${number}`, `keys=${keys},expires=${expires},avg_ttl=0`]];
    });
    return Object.fromEntries(lines.flat());
  },
};

function formatSection(name: string, fields: Fields): string {
  return [`# ${name}`, ...Object.entries(fields).map((field) => field.join(':')), ''].join('\r\n');
}

export const INFO_HANDLERS: Handlers = {
  info(call) {
    const { services, args } = call;
    const asked = new Set(args.length > 0 ? args.map(keyword) : ['default']);
    const wanted = (name: string): boolean =>
      asked.has(name.toLowerCase()) ||
      asked.has('all') ||
      asked.has('everything') ||
      (asked.has('default') && name !== 'Commandstats');
    const sections = Object.keys(SECTIONS)
      .filter(wanted)
      .map((name) => formatSection(name, SECTIONS[name](services)));
    // It names keys, so it is left out of what people paste into a report.
    if (asked.has('top')) sections.push(formatSection('Top', topSection(call)));
    return verbatim(sections.join('\r\n'));
  },
};
