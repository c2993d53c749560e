// One server with 50 million items in a filter: stalls, the cost of size, and whether memory_bytes tells the truth.
import { flood, ID, load } from '../support/load.mjs';
import { atMost, bytes, count, mib, ms, note, percent, rate, short, times } from '../support/rows.mjs';
import { empty, infoOf, LOAD_CORE, pinSelf, startEbbd } from '../support/servers.mjs';
import { interference, METER, machineStalls, stallsDuring } from '../support/stalls.mjs';

const STALL_MS = 10;

export async function measure({ sized }) {
  pinSelf(LOAD_CORE);
  const server = await startEbbd([], { preloads: [METER] });
  const { redis } = server;
  const total = sized(50_000_000);
  const add = (family, items) => flood(server, family, family, items);
  const traffic = (family) => load(server, [`${family}.ADD`, family, ID], total / 100);
  const stalls = [];
  const watch = async (name, work) => {
    const found = await stallsDuring(server, work);
    const detail = `p99 ${ms(found.p99)}; ${interference(found)}`;
    stalls.push(atMost(`Longest stall at ${count(total)} items: ${name}`, found.max, STALL_MS, ms, detail));
  };

  // The compiler runs on the same core, so it gets its work done first.
  for (const family of ['WIN', 'DBF', 'SBF']) await add(family, total / 50).then(() => traffic(family));
  await redis.save();
  await redis.flushall();
  const idle = await infoOf(server);

  const steps = [];
  const started = performance.now();
  await watch('WIN growth', async () => {
    for (const share of [0.05, 0.05, 0.4, 0.5]) {
      steps.push({ ...(await add('WIN', total * share)), ...(await infoOf(server)) });
    }
  });
  const fillMs = Math.round(performance.now() - started);
  const [, small, , large] = steps;
  const [smallBytes, largeBytes] = [small.used_memory / (total / 10), large.used_memory / total];
  await watch('a snapshot', async () => {
    let saved = false;
    const saving = redis.save().then(() => {
      saved = true;
    });
    while (!saved) await traffic('WIN');
    await saving;
  });
  // With a window as long as the fill took, full speed keeps about as many items in it, and tables settle to their load.
  await redis.flushall();
  await redis.call('WIN.RESERVE', 'WIN', 'WINDOW', `${fillMs}ms`);
  await add('WIN', total);
  await watch('WIN expiry', () => add('WIN', total * 1.5));
  for (const [family, name] of Object.entries({ DBF: 'DBF rotation', SBF: 'SBF decay' })) {
    await redis.flushall();
    await redis.call(`${family}.RESERVE`, family, 'CAPACITY', total);
    await add(family, total);
    await watch(name, async () => {
      for (let step = 0; step < 2; step++) await redis.call(`${family}.DECAY`, family).then(() => traffic(family));
    });
  }

  await empty(server);
  const machine = await machineStalls(fillMs, STALL_MS);

  const span = `${count(total)} items against ${count(total / 10)}`;
  const resident = large.used_memory_rss - idle.used_memory_rss;
  return {
    rows: [
      ...stalls,
      note(
        `Longest stall of a loop that only reads the clock, on that core, for as long as the growth took`,
        `${ms(machine.max)}; ${machine.long} of over ${STALL_MS} ms in ${short(fillMs / 1000)} s`,
      ),
      note(
        'The load in the second half of the growth',
        `${rate(large.rate)}; server ${percent((large.cpu * large.rate) / 1e9)}, generator ${percent(large.generator)}`,
      ),
      atMost(`WIN, CPU an add at ${span}`, large.cpu / small.cpu, 2, times, `${short(large.cpu)} ns`),
      atMost(`WIN, bytes an item at ${span}`, largeBytes / smallBytes, 1, times, bytes(largeBytes)),
      note(
        'Growth of resident memory, against `memory_bytes`',
        `${times(resident / large.used_memory)}; ${mib(resident)} and ${mib(large.used_memory)}`,
      ),
    ],
  };
}
