import { Command, Option, type OptionValues } from 'commander';
import { formatSize } from '../../protocol/units.js';
import type { ClusterStatus } from '../cluster/status.js';
import { formatOf, type Member } from '../cluster/view.js';
import { formatAddress } from '../net/address.js';
import { clusterSettings, limitOptions, natsOptions } from './cluster-flags.js';
import { ranged } from './flags.js';

export function clusterCommand(): Command {
  const status = new Command('status')
    .description('show the nodes, slot groups, standbys and lag; exits with 1 if a group is not served')
    .action(showStatus);
  const reset = new Command('reset-group')
    .description('make a slot group whose stream or snapshot is gone an empty one, so that it is served again')
    .argument('<group>', 'its number, as in cluster status', ranged('count', 0, Number.MAX_SAFE_INTEGER))
    // This has no environment variable, so that it is never given by accident.
    .addOption(new Option('--data-is-lost', "give up the group's filters; without this, nothing is changed"))
    .action(resetLostGroup);
  for (const command of [status, reset]) for (const option of natsOptions()) command.addOption(option);
  for (const option of limitOptions('for what the reset creates')) reset.addOption(option);
  return new Command('cluster').description('look at a cluster, or repair it').addCommand(status).addCommand(reset);
}

async function resetLostGroup(group: number, flags: OptionValues): Promise<void> {
  const settings = clusterSettings(flags);
  if (!settings) throw new Error('name the NATS servers with --nats');
  const { resetGroup } = await import('../cluster/reset-group.js');
  const loss = await resetGroup(settings, group, flags.dataIsLost === true);
  const filters = `every filter in slots ${loss.slots.join('-')}`;
  const remains = `what was left in NATS (log messages ${loss.messages}, snapshots ${loss.snapshots})`;
  console.log(`Slot group ${group} cannot be loaded: ${loss.cause}.`);
  if (!flags.dataIsLost) throw new Error(`nothing was changed; --data-is-lost gives up ${filters}, and ${remains}`);
  console.log(`Gave up ${filters}, and ${remains}.\nThe group is empty, so its old items will be new again.`);
}

async function showStatus(flags: OptionValues): Promise<void> {
  const settings = clusterSettings(flags);
  if (!settings) throw new Error('name the NATS servers with --nats');
  const { readStatus } = await import('../cluster/status.js');
  const status = await readStatus(settings.access, settings.name);
  const { nodes, groups, replicas, format } = status;
  const served = groups.filter(({ owner, logBytes }) => owner && logBytes !== null).length;
  const counts = `nodes ${nodes.length}, slot groups served ${served} of ${groups.length}, copies in NATS ${replicas}`;
  console.log(
    `Cluster ${settings.name}: ${counts}, format ${format}\n\n${table(nodeRows(status))}\n\n${table(groupRows(status))}`,
  );
  if (served < groups.length) process.exitCode = 1;
}

function addressOf(member: Member | null): string {
  return member ? formatAddress(member.host, member.port) : 'none';
}

function nodeRows({ nodes, waiting, groups }: ClusterStatus): string[][] {
  const count = (node: Member, role: 'owner' | 'standby'): string =>
    String(groups.filter((group) => group[role] === node).length);
  return [
    ['NODE', 'ID', 'STATE', 'OWNS', 'STANDBY FOR', 'MEMORY', 'FORMAT'],
    ...[...nodes, ...waiting].map((node) => [
      addressOf(node),
      node.id.slice(0, 8),
      waiting.includes(node) ? 'waiting' : node.state,
      count(node, 'owner'),
      count(node, 'standby'),
      formatSize(node.memory),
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
      standby ? String(lag ?? 'loading') : '-',
      logBytes === null ? 'no answer' : formatSize(logBytes),
    ]),
  ];
}

function table(rows: readonly string[][]): string {
  const widths = rows[0].map((_title, column) => Math.max(...rows.map((row) => row[column].length)));
  const line = (row: string[]): string => row.map((cell, column) => cell.padEnd(widths[column])).join('  ');
  return rows.map((row) => line(row).trimEnd()).join('\n');
}
