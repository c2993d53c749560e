#!/usr/bin/env node
import { Command } from 'commander';
import { messageOf } from '../../protocol/errors.js';
import { withoutPasswords } from '../../protocol/without-passwords.js';
import { VERSION } from '../version.js';
import { backupCommand, restoreCommand } from './backup.js';
import { checkCommand } from './check.js';
import { clusterCommand } from './cluster.js';
import { dedupeCommand } from './dedupe.js';
import { dropServiceLinks } from './flags.js';
import { importCommand } from './import.js';
import { planCommand } from './plan.js';
import { serveCommand } from './serve.js';
import { topCommand } from './top.js';

const program = new Command('ebbd')
  .description('Filters that forget, served over the Redis protocol: have I seen this lately?')
  .version(VERSION)
  .addCommand(serveCommand())
  .addCommand(topCommand())
  .addCommand(dedupeCommand())
  .addCommand(planCommand())
  .addCommand(backupCommand())
  .addCommand(restoreCommand())
  .addCommand(importCommand())
  .addCommand(checkCommand())
  .addCommand(clusterCommand())
  .hook('preSubcommand', (_program, subcommand) => {
    // This replaces the command line, which every user of the machine can read, and where a URL may hold a password.
    process.title = `ebbd ${subcommand.name()}`;
  });

function hidePasswordsInErrors(command: Command): void {
  command.configureOutput({ outputError: (message, write) => write(withoutPasswords(message)) });
  command.commands.forEach(hidePasswordsInErrors);
}

hidePasswordsInErrors(program);
dropServiceLinks(process.env);

try {
  await program.parseAsync();
} catch (error) {
  process.stderr.write(`ebbd: ${withoutPasswords(messageOf(error))}\n`, () => process.exit(1));
}
