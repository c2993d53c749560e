import type { OptionValues } from 'commander';
import { formatSize } from '../../protocol/units.js';
import { type ClusterStatus, readStatus } from '../cluster/status.js';
import { formatOf, type Member } from '../cluster/view.js';
import { formatAddress } from '../net/address.js';
import { clusterSettings } from './cluster-flags.js';

export async function showStatus(flags: OptionValues): Promise<void> {
  const settings = clusterSettings(flags);
  if (!settings) throw new Error('name the NATS servers with --nats');
  const status = await readStatus(settings.access, settings.name);
  const { nodes, groups, replicas, format } = status;
  const served = groups.filter(({ owner, logBytes }) => owner && logBytes !== null).length;
  const counts = `nodes ${nodes.length}, slot groups served ${served} of ${groups.length}, copies in NATS ${replicas}`;
  console.log(
    `Cluster ${settings.name}: ${counts}, format ${format}\n${memoryVerdict(status)}\n\n${table(nodeRows(status))}\n\n${table(groupRows(status))}`,
  );
  if (served < groups.length) process.exitCode = 1;
}

function memoryVerdict({ withoutRoom, canLoseNode }: ClusterStatus): string {
  if (withoutRoom.length > 0)
    return `No node has memory for slot groups ${withoutRoom.join(', ')}. Add a node or raise --maxmemory.`;
  return `It ${canLoseNode ? 'could' : 'could not'} lose a node and still fit in memory.`;
}

function addressOf(member: Member | null): string {
  return member ? formatAddress(member.host, member.port) : 'none';
}

function nodeRows({ nodes, waiting, groups }: ClusterStatus): string[][] {
  const count = (node: Member, role: 'owner' | 'standby'): string =>
    String(groups.filter((group) => group[role] === node).length);
  return [
    ['NODE', 'ID', 'STATE', 'OWNS', 'STANDBY FOR', 'MEMORY', 'LIMIT', 'FORMAT'],
    ...[...nodes, ...waiting].map((node) => [
      addressOf(node),
      node.id.slice(0, 8),
      waiting.includes(node) ? 'waiting' : node.state,
      count(node, 'owner'),
      count(node, 'standby'),
      formatSize(node.memory),
      node.limit ? formatSize(node.limit) : 'none',
      String(formatOf(node)),
    ]),
  ];
}

function groupRows({ groups }: ClusterStatus): string[][] {
  return [
    ['GROUP', 'SLOTS', 'OWNER', 'STANDBY', 'LAG', 'LOG'],
    ...groups.map(({ group, slots, owner, standby, lag, logBytes }) => [
      String(group),
      slots.join('-'),
      addressOf(owner),
      addressOf(standby),
      standby ? String(lag ?? 'no copy') : '-',
      logBytes === null ? 'no answer' : formatSize(logBytes),
    ]),
  ];
}

function table(rows: readonly string[][]): string {
  const widths = rows[0].map((_title, column) => Math.max(...rows.map((row) => row[column].length)));
  const line = (row: string[]): string => row.map((cell, column) => cell.padEnd(widths[column])).join('  ');
  return rows.map((row) => line(row).trimEnd()).join('\n');
}
