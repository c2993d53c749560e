// Preloaded into a server. It measures only from "start" to "stop".
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';

const delays = monitorEventLoopDelay({ resolution: 1 });
/** The most processor time, in ms, that all the server's threads have used between two ticks of the timer. */
let mostCpu = 0;
let cpuTimer;

function cpuMs() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

function watchCpu() {
  let last = cpuMs();
  mostCpu = 0;
  cpuTimer = setInterval(() => {
    const now = cpuMs();
    mostCpu = Math.max(mostCpu, now - last);
    last = now;
  }, 1);
}

/** A delay is recorded only between two ticks, so the measured work needs a tick on each side of it. */
async function nextTick() {
  for (const { count } = delays; delays.count === count; ) await sleep(1);
}

process.on('message', async (request) => {
  if (request === 'start') {
    delays.reset();
    delays.enable();
    watchCpu();
    await nextTick();
  }
  if (request === 'stop') {
    await nextTick();
    delays.disable();
    clearInterval(cpuTimer);
  }
  process.send({ wall: delays.max / 1e6, cpu: mostCpu });
});
