import { printable } from '../../../protocol/errors.js';
import { formatCount, formatDuration, formatSize } from '../../../protocol/units.js';
import { commandRate, type FilterRates, filterRates } from './rates.js';
import { type InfoTexts, type NodeReading, parsePairs, type TopReading, withPrefix } from './reading.js';

const WIDTH = 80;
const MAX_FILTER_ROWS = 20;
const BARS = '▁▂▃▄▅▆▇█';
const FILTER_COLUMNS = [22, 6, 6, 6, 6, 5, 6, 8, 7];
const NODE_COLUMNS = [26, 6, 6, 20, 18];
const COMPACT = new Intl.NumberFormat('en-US', { notation: 'compact', maximumSignificantDigits: 3 });

function short(value: number): string {
  if (!Number.isFinite(value)) return '-';
  return value > 0 && value < 0.01 ? '<0.01' : COMPACT.format(value < 1 ? Number(value.toFixed(2)) : value);
}

function percent(share: number): string {
  return Number.isFinite(share) ? `${Math.round(share * 100)}%` : '-';
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + (value || 0), 0);
}

/** Names often differ only at one end, so the middle goes. */
function shorten(text: string, width: number): string {
  const head = Math.floor((width - 2) / 2);
  return text.length <= width ? text : `${text.slice(0, head)}..${text.slice(head + 2 - width)}`;
}

function row(widths: readonly number[], cells: readonly string[]): string {
  const fitted = cells.map((cell, column) => shorten(printable(cell), widths[column]));
  return fitted.map((cell, column) => (column ? cell.padStart(widths[column]) : cell.padEnd(widths[0]))).join(' ');
}

function keysOf({ fields }: NodeReading): number {
  return sum(withPrefix(fields, 'db').map(([, value]) => Number(parsePairs(value).keys)));
}

function memory(used: number, limit: number): string {
  return `${formatSize(used)} of ${formatSize(limit)}`;
}

function journalState(fields: InfoTexts): string {
  if (fields.storage_full === '1') return 'STORAGE FULL';
  if (fields.aof_last_write_status === 'err') return 'WRITES FAILING';
  if (fields.takes_writes === '0') return 'NOT READY';
  if (fields.rdb_last_bgsave_status === 'err') return 'SNAPSHOT FAILED';
  if (fields.aof_enabled === '0') return 'off';
  return fields.rdb_bgsave_in_progress === '1' ? 'taking a snapshot' : 'ok';
}

/** Each name with its count over all nodes, most first. */
function tally(nodes: readonly NodeReading[], prefix: string): string {
  const counts = new Map<string, number>();
  for (const [name, value] of nodes.flatMap(({ fields }) => withPrefix(fields, prefix)))
    counts.set(name, (counts.get(name) ?? 0) + Number(value.replace('count=', '')));
  const ranked = [...counts].sort((a, b) => b[1] - a[1]);
  return ranked.map(([name, count]) => `${printable(name.toUpperCase())} ${short(count)}`).join(', ') || 'none';
}

function summary(history: readonly TopReading[]): string[] {
  const { nodes } = history[history.length - 1];
  const up = nodes.flatMap(({ fields }) => (fields ? [fields] : []));
  if (up.length === 0) return ['ebbd: no answer; trying again', ...nodes.map((node) => printable(node.failure ?? ''))];
  const total = (name: string): number => sum(up.map((fields) => Number(fields[name])));
  const rates = history
    .map((reading, index) => sum(reading.nodes.map(({ address }) => commandRate(history, index, address))))
    .slice(1);
  const peak = Math.max(1, ...rates);
  const graph = rates.map((rate) => BARS[Math.round((rate / peak) * (BARS.length - 1))]).join('');
  const place = isCluster(nodes) ? `cluster, ${up.length} of ${nodes.length} nodes answer` : nodes[0].address;
  const counts = `keys ${formatCount(sum(nodes.map(keysOf)))}   clients ${formatCount(total('connected_clients'))}`;
  const [used, limit] = [total('used_memory'), total('maxmemory')];
  const log = total('aof_enabled') > 0 ? `, ${formatSize(total('aof_current_size'))} of log` : '';
  return [
    `ebbd ${printable(up[0].ebbd_version)}   ${printable(place)}   ${counts}`,
    `Commands ${`${short(rates.at(-1) ?? Number.NaN)}/s`.padEnd(8)} ${rates.length > 1 ? graph : ''}`,
    `Memory   ${memory(used, limit)} (${percent(used / limit)})`,
    `Journal  ${[...new Set(up.map(journalState))].join(', ')}${log}`,
    `Refused  ${tally(nodes, 'unsupported_')}`,
    `Errors   ${tally(nodes, 'errorstat_')}`,
  ];
}

function isCluster(nodes: readonly NodeReading[]): boolean {
  return nodes.some(({ fields }) => fields?.redis_mode === 'cluster');
}

function nodeTable(history: readonly TopReading[]): string[] {
  const { nodes } = history[history.length - 1];
  if (!isCluster(nodes)) return [];
  const rows = nodes.map((node) => {
    const { address, fields } = node;
    if (!fields) return [address, '-', '-', '-', 'NO ANSWER'];
    const rate = short(commandRate(history, history.length - 1, address));
    const held = memory(Number(fields.used_memory), Number(fields.maxmemory));
    return [address, rate, short(keysOf(node)), held, journalState(fields)];
  });
  return ['', ...[['NODE', 'CMDS/S', 'KEYS', 'MEMORY', 'JOURNAL'], ...rows].map((cells) => row(NODE_COLUMNS, cells))];
}

function filterCells({ filter, adds, duplicateShare, wrongPerDay }: FilterRates): string[] {
  const window = filter.type === 'set' ? undefined : (filter.window_ms ?? filter.ttl_ms ?? filter.duration_ms);
  return [
    `${filter.db === '0' ? '' : `[${filter.db}] `}${Buffer.from(filter.key, 'hex').toString('latin1')}`,
    filter.type,
    window ? formatDuration(Number(window)) : '-',
    short(Number(filter.items)),
    short(adds),
    percent(duplicateShare),
    short(Number(filter.claims)),
    formatSize(Number(filter.memory_bytes)),
    // HOT answers whether an item is frequent, and drops nothing.
    filter.type === 'hot' ? '-' : short(wrongPerDay),
  ];
}

/** Plain lines of at most 80 columns. */
export function screenOf(history: readonly TopReading[]): string[] {
  const filters = filterRates(history).slice(0, MAX_FILTER_ROWS).map(filterCells);
  const heading = ['FILTER', 'TYPE', 'WINDOW', 'ITEMS', 'ADDS/S', 'DUPS', 'CLAIMS', 'MEMORY', 'WRONG/D'];
  const table = [heading, ...filters].map((cells) => row(FILTER_COLUMNS, cells));
  return [...summary(history), ...nodeTable(history), '', ...table].map((line) => line.slice(0, WIDTH).trimEnd());
}
