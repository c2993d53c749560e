import { Command, Option, type OptionValues } from 'commander';
import { clusterSettings, limitOptions, natsOptions } from './cluster-flags.js';
import { ranged } from './flags.js';

export function clusterCommand(): Command {
  const status = new Command('status')
    .description('show the nodes, slot groups, standbys and lag; exits with 1 if a group is not served')
    .action(async (flags) => (await import('./cluster-status.js')).showStatus(flags));
  const reset = new Command('reset-group')
    .description('serve a slot group that NATS has damaged again, with what is left of it')
    .argument('<group>', 'its number, as in cluster status', ranged('count', 0, Number.MAX_SAFE_INTEGER))
    // This has no environment variable, so that it is never given by accident.
    .addOption(new Option('--data-is-lost', 'give up the writes that NATS has lost; without this, nothing is changed'))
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
  const kept = `${loss.keys} of the keys in slots ${loss.slots.join('-')}, as far as NATS still has them`;
  console.log(`Slot group ${group} cannot be loaded: ${loss.cause}.`);
  if (!flags.dataIsLost) throw new Error(`nothing was changed; --data-is-lost keeps ${kept}, and gives up the rest`);
  console.log(`Kept ${kept}.\nThe items that it lost will be new again.`);
}
