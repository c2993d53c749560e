import { Command, Option } from 'commander';
import { nonEmpty, ranged } from './flags.js';

const DAY_MS = 86_400_000;
const NOTES = `
The user name and the password for --url are in the URL, or in EBBD_USER and EBBD_PASSWORD.
A backup holds the filters' secret keys, so keep it as private as the data directory.`;

function withServer(command: Command): Command {
  const timeout = new Option('--timeout <duration>', 'how long to wait for a server that is down or silent');
  return command
    .option('--url <url>', 'a running server, or any node of a cluster: redis://HOST:PORT')
    .addOption(timeout.argParser(ranged('duration', 1, DAY_MS)).default(30_000, '30s'))
    .addHelpText('after', NOTES);
}

export function backupCommand(): Command {
  return withServer(new Command('backup').description('save filters to one file'))
    .argument('<file>', 'the file to write; - is standard output')
    .option('--dir <directory>', 'a data directory that no server is using', nonEmpty)
    .option('--match <pattern>', 'save only the keys that match this glob pattern', nonEmpty, '*')
    .option('--allow-partial', 'accept a backup that is empty, or lacks keys that the user may not read')
    .action(async (file, flags) => (await import('./backup/backup.js')).backup(file, flags));
}

export function restoreCommand(): Command {
  return withServer(new Command('restore').description('load a backup into a server or a cluster'))
    .argument('<file>', 'the file to read; - is standard input')
    .option('--replace', 'replace keys that exist')
    .action(async (file, flags) => (await import('./backup/restore.js')).restore(file, flags));
}
