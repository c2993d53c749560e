import { readdir, readFile } from 'node:fs/promises';
import { availableParallelism, constants, getPriority, setPriority } from 'node:os';

/** With more cores than this, a helper thread seldom has to share one with the event loop. */
const FEW_CORES = 2;
/** This is enough that a helper seldom gets two turns on a core in a row, and too little for a busy machine to starve it. */
export const HELPER_NICENESS = 4;

/**
 * Whether /proc/self/status shows that it is safe to try. The ids in a /proc of another namespace are not ours, and a
 * filter of system calls may kill a process that sets a priority.
 */
export function maySetPriorities(status: string, pid: number): boolean {
  return new RegExp(`^Pid:\\s+${pid}$`, 'm').test(status) && /^Seccomp:\s+0$/m.test(status);
}

/**
 * Makes Node's threads for compiling, collecting and files yield to the event loop. It works only on Linux, where each
 * thread has its own priority. Threads that start later are left as they are.
 */
export async function lowerHelperThreads(): Promise<void> {
  if (process.platform !== 'linux' || availableParallelism() > FEW_CORES) return;
  try {
    if (!maySetPriorities(await readFile('/proc/self/status', 'latin1'), process.pid)) return;
    const priority = Math.min(constants.priority.PRIORITY_LOW, getPriority() + HELPER_NICENESS);
    for (const thread of await readdir('/proc/self/task'))
      if (Number(thread) !== process.pid) setPriority(Number(thread), priority);
  } catch {
    // The server works as well without this, though its longest pauses are a few milliseconds longer.
  }
}
