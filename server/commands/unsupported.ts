import { unsupportedName } from '../../protocol/unsupported-commands.js';
import type { Services } from './context.js';

const LOG_EVERY_MS = 60_000;

/** Some libraries swallow errors, so the server itself must show that a program needs a command that it lacks. */
export function reportIfUnsupported({ clock, log, stats }: Services, word: string): void {
  const command = unsupportedName(word);
  if (command === null) return;
  const count = (stats.unsupported.get(command) ?? 0) + 1;
  stats.unsupported.set(command, count);
  if (clock.monotonic < (stats.unsupportedQuietUntil.get(command) ?? 0)) return;
  stats.unsupportedQuietUntil.set(command, clock.monotonic + LOG_EVERY_MS);
  log.warn({ command, count }, 'a client sent a Redis command that ebbd does not serve');
}
