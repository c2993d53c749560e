import { resolve } from 'node:path';
import { Command } from 'commander';
import { DEFAULT_DIR } from '../settings.js';
import { describeKeys } from './backup/progress.js';
import { setting } from './flags.js';

const MAX_FLAWS_SHOWN = 100;

export function checkCommand(): Command {
  return new Command('check')
    .description('verify a data directory that no server is using')
    .addOption(setting('--dir <directory>', 'the data directory').default(DEFAULT_DIR))
    .option('--repair', 'keep what is sound, and set the original files aside')
    .action(({ dir, repair }) => check(resolve(dir), repair === true));
}

async function check(dir: string, repair: boolean): Promise<void> {
  const { checkDirectory } = await import('../storage/local/check.js');
  const { describeFlaw } = await import('../storage/errors.js');
  const { filters, strings, flaws, tornBytes, setAsideIn } = await checkDirectory(dir, repair);
  const held = describeKeys(filters, strings);
  for (const flaw of flaws.slice(0, MAX_FLAWS_SHOWN)) console.log(describeFlaw(flaw));
  if (flaws.length > MAX_FLAWS_SHOWN) console.log(`... and ${flaws.length - MAX_FLAWS_SHOWN} more`);
  if (tornBytes > 0) console.log(`The log ends in a torn record of ${tornBytes} bytes, which a start drops.`);
  if (flaws.length === 0) {
    console.log(`${dir} is sound: ${held}.`);
  } else if (setAsideIn) {
    console.log(`Repaired: kept ${held}. What is listed above is lost, so items added there will count as new.`);
    console.log(`The original files are in ${setAsideIn}`);
  } else {
    console.log(`${dir} is damaged. Restore a backup, or run this with --repair to keep what is sound (${held}).`);
    process.exitCode = 1;
  }
}
