import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { LOAD_CORE, ROOT, start } from './servers.mjs';

/** Gives the seconds that an ebbd command took, and the most resident memory that it was seen to have had. */
export async function timed(...args) {
  const started = performance.now();
  const command = start([process.execPath, join(ROOT, 'dist/server/cli/main.js'), ...args], LOAD_CORE);
  let resident = 0;
  const look = () => {
    const peak = /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${command.child.pid}/status`, 'latin1'));
    resident = Math.max(resident, Number(peak?.[1] ?? 0) * 1024);
  };
  const timer = setInterval(look, 20);
  command.child.once('exit', () => clearInterval(timer));
  if ((await command.closed)[0] !== 0) throw new Error(command.printed());
  return { seconds: (performance.now() - started) / 1000, resident };
}
