import { Command, Option } from 'commander';
import { nonEmpty, ranged, setting } from './flags.js';

const HOUR_MS = 3_600_000;
const NOTES = `
The user name and the password for --url are in the URL, or in EBBD_USER and EBBD_PASSWORD.
The status is 0 if every key was copied, 2 if some were left behind, and 1 after a failure.`;

export function importCommand(): Command {
  const from = setting('--from <url>', 'Redis or Valkey, or any node of its cluster; /N takes that database alone');
  const follow = new Option('--follow', 'also carry over changes; catch up and exit on SIGINT or SIGTERM');
  const timeout = new Option('--timeout <duration>', 'how long to wait for a silent server');
  return new Command('import')
    .description('copy strings and sets from Redis or Valkey')
    .addOption(from.makeOptionMandatory())
    .option('--url <url>', 'a running ebbd server, or any node of a cluster: redis://HOST:PORT')
    .option('--match <pattern>', 'copy only the keys that match this glob pattern', nonEmpty, '*')
    .option('--check', 'write nothing; report what would move, its memory, and the commands that ebbd lacks')
    .addOption(follow.conflicts('check'))
    .addOption(timeout.argParser(ranged('duration', 1, HOUR_MS)).default(30_000, '30s'))
    .addHelpText('after', NOTES)
    .action(async (flags) => (await import('./import/run.js')).runImport(flags));
}
