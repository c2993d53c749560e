import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { ms } from './rows.mjs';
import { SERVER_CORE, start } from './servers.mjs';

export const METER = new URL('stall-meter.mjs', import.meta.url).href;

/** The server must have been started with METER as a preload. */
export async function askMeter({ child, closed, printed }, request) {
  child.send(request);
  const answer = await Promise.race([once(child, 'message'), closed.then(() => undefined)]);
  if (answer === undefined) throw new Error(`the server exited:\n${printed()}`);
  return answer[0];
}

/** The steal time of the server's core: for how long a virtual machine's host has kept it from running. Linux counts in tens of ms. */
function stolenMs() {
  const lines = readFileSync('/proc/stat', 'latin1').split('\n');
  const line = lines.find((text) => text.startsWith(`cpu${SERVER_CORE ?? ''} `));
  return Number(line.split(/ +/)[8]) * 10;
}

/** The event loop's longest delay and its p99, in ms, during `work` and for `afterMs` more. */
export async function stallsDuring(server, work, afterMs = 0) {
  const stolenBefore = stolenMs();
  await askMeter(server, 'start');
  const result = await work();
  await sleep(afterMs);
  return { ...(await askMeter(server, 'stop')), stolen: stolenMs() - stolenBefore, result };
}

/** What tells the server's part in the stalls from the machine's. It is shown beside a stall, and never taken off it. */
export function interference({ mostCpu, stolen, faults }) {
  return `at most ${ms(mostCpu)} of CPU between two ticks; ${ms(stolen)} of steal time, ${faults} pages read back from the disk`;
}

function spin(forMs, longMs) {
  const found = { max: 0, long: 0 };
  for (let last = performance.now(), end = last + forMs; last < end; ) {
    const now = performance.now();
    found.max = Math.max(found.max, now - last);
    if (now - last > longMs) found.long++;
    last = now;
  }
  console.log(JSON.stringify(found));
}

/** The stalls that the machine gives to any program on the server's core: the longest, in ms, and how many are `long`. */
export async function machineStalls(forMs, longMs) {
  const loop = start([process.execPath, '-e', `(${spin})(${forMs}, ${longMs})`], SERVER_CORE);
  await loop.closed;
  return JSON.parse(loop.printed());
}
