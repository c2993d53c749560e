import { Command } from 'commander';

export function topCommand(): Command {
  return new Command('top')
    .description('watch a server or a cluster, and its busiest filters')
    .option('--url <url>', 'a running server, or any node of a cluster', 'redis://127.0.0.1:6389')
    .option('--once', 'print one plain table, as it does off a terminal')
    .addHelpText('after', '\nThe user name and the password are in the URL, or in EBBD_USER and EBBD_PASSWORD.')
    .action(async ({ url, once }: { url: string; once?: boolean }) => {
      const { runTop } = await import('./top/run.js');
      await runTop(url, !once && process.stdout.isTTY);
    });
}
