// Commands that meet much untouched memory or overdue work. Each case has a new server, with no warm-up.
import { setTimeout as sleep } from 'node:timers/promises';
import { send } from '../support/generator.mjs';
import { flood, IDS, load } from '../support/load.mjs';
import { atMost, count, mib, ms, seconds } from '../support/rows.mjs';
import {
  infoOf,
  LOAD_CORE,
  pinSelf,
  residentBytes,
  startEbbd,
  stopEverything,
  untilSaved,
} from '../support/servers.mjs';
import { encodeMadds, KEY } from '../support/shapes.mjs';
import { fillSmallFilters, restartSmallFilters } from '../support/small-filters.mjs';
import { interference, METER, stallsDuring } from '../support/stalls.mjs';

const STALL_TARGET_MS = 25;
/** A command may leave work to be done later, so the meter runs on after its reply. */
const AFTERMATH_MS = 2000;
const DOWN_MS = 8 * 60_000;
const RETURN_TARGET_SECONDS = 60;
/** Memory is back when the resident size has fallen by this share of the filter's size. */
const RETURNED_SHARE = 0.9;
const ALONE = { connections: 1 };

const startMetered = () => startEbbd([], { preloads: [METER] });
const fill = (server, ids) => load(server, ['WIN.MADD', KEY, ...IDS], ids, { pipeline: 1 });
const stallRow = (work, stalls, ...details) =>
  atMost(`Longest stall: ${work}`, stalls.max, STALL_TARGET_MS, ms, [...details, interference(stalls)].join('; '));

async function firstBatches(sized, capacity, ids) {
  const [server, batches] = [await startMetered(), encodeMadds('WIN.MADD', sized(ids), 1000)];
  const work = async () => {
    await server.redis.call('WIN.RESERVE', KEY, 'CAPACITY', sized(capacity));
    return send(server, batches, ALONE);
  };
  const stalls = await stallsDuring(server, work, sized(AFTERMATH_MS));
  const what = `the first ${count(sized(ids))} ids, in MADDs of 1,000, into a WIN of CAPACITY ${count(sized(capacity))}`;
  return [stallRow(what, stalls, `a MADD's p99 is ${ms(stalls.result.p99)}`)];
}

async function afterDowntime(sized) {
  const [old, items, batches] = [await startEbbd(), sized(4_000_000), encodeMadds('WIN.MADD', 1000, 1000)];
  await old.redis.call('WIN.RESERVE', KEY, 'WINDOW', '10m');
  await fill(old, items);
  await old.redis.call('REPLAY.INSERT', 'witness', 'TTL', `${DOWN_MS}ms`, 'ITEMS', 'id');
  await old.stop('SIGTERM');
  const shift = new URL(`../support/clock-shift.mjs?ms=${DOWN_MS}`, import.meta.url).href;
  const started = performance.now();
  const server = await startEbbd([], { cwd: old.cwd, preloads: [METER, shift] });
  const startMs = performance.now() - started;
  const stalls = await stallsDuring(server, () => send(server, batches, ALONE), sized(AFTERMATH_MS));
  if ((await server.redis.call('REPLAY.CHECK', 'witness', 'id')) !== 0) throw new Error('the clock did not move');
  const what = `the first MADD of 1,000 after eight minutes down, with ${count(items)} items and WINDOW 10m`;
  return [stallRow(what, stalls, `the start takes ${ms(startMs)}, and the MADD ${ms(stalls.result.p50)}`)];
}

async function smallFilters(sized) {
  const [old, filters] = [await startEbbd(), sized(400_000)];
  await fillSmallFilters(old, filters);
  const { server, took } = await restartSmallFilters(old, 'SIGTERM', filters, [METER]);
  const resting = await stallsDuring(server, () => sleep(sized(AFTERMATH_MS)));
  const flush = await stallsDuring(server, () => server.redis.flushall(), sized(AFTERMATH_MS));
  const what = `${count(filters)} small filters`;
  return [
    atMost(`Restart with ${what}`, took, 5, seconds),
    stallRow(`just after a restart with ${what}`, resting),
    stallRow(`FLUSHALL of ${what}`, flush),
  ];
}

async function listing(sized) {
  const [server, filters] = [await startMetered(), sized(1_000_000)];
  await fillSmallFilters(server, filters);
  await untilSaved(server);
  const stalls = await stallsDuring(server, () => server.redis.keys('*'));
  if (stalls.result.length !== filters) throw new Error('KEYS left out a filter');
  return [stallRow(`KEYS lists ${count(filters)} filters`, stalls)];
}

/** Adds to a filter of a fixed size, at full speed, from some time before `work` begins until it ends. */
async function underLoad(server, sized, work) {
  const add = () => flood(server, 'SBF', 'traffic', sized(10_000_000));
  await add();
  let ended = false;
  const working = work().finally(() => {
    ended = true;
  });
  const loading = async () => {
    while (!ended) await add();
  };
  return (await Promise.all([working, loading()]))[0];
}

/** Deletes the filter. Gives the seconds until its memory is back, with the stalls and the resident sizes. */
async function timeDelete(server, sized, size) {
  const full = residentBytes(server);
  const work = async () => {
    const started = performance.now();
    const elapsed = () => (performance.now() - started) / 1000;
    await server.redis.del(KEY);
    for (; elapsed() < RETURN_TARGET_SECONDS; await sleep(100)) {
      if (full - residentBytes(server) >= size * RETURNED_SHARE) return elapsed();
    }
    return Number.POSITIVE_INFINITY;
  };
  const stalls = await stallsDuring(server, work, sized(AFTERMATH_MS));
  return { stalls, full, after: residentBytes(server) };
}

async function largeDelete(sized, { busy }) {
  const server = await startMetered();
  const idle = residentBytes(server);
  let size = 0;
  for (; size < sized(100 * 2 ** 20); size = (await infoOf(server)).used_memory) await fill(server, sized(500_000));
  await untilSaved(server);
  const work = () => timeDelete(server, sized, size);
  const { stalls, full, after } = await (busy ? underLoad(server, sized, work) : work());
  const show = (value) => (Number.isFinite(value) ? seconds(value) : 'not back');
  const detail = `${mib(idle)} resident when new, ${mib(full)} when full, ${mib(after)} afterwards`;
  const what = `DEL of ${mib(size)}${busy ? ', under full load' : ''}`;
  return [
    stallRow(what, stalls),
    atMost(`Resident memory is back after a ${what}`, stalls.result, RETURN_TARGET_SECONDS, show, detail),
  ];
}

export async function measure({ sized, runCase }) {
  pinSelf(LOAD_CORE);
  const cases = {
    'steps-capacity-1e8': () => firstBatches(sized, 1e8, 20_000),
    'steps-capacity-3e8': () => firstBatches(sized, 3e8, 100_000),
    'steps-downtime': () => afterDowntime(sized),
    'steps-flushall': () => smallFilters(sized),
    'steps-keys': () => listing(sized),
    'steps-del': () => largeDelete(sized, { busy: false }),
    'steps-busy-del': () => largeDelete(sized, { busy: true }),
  };
  const rows = [];
  for (const [name, measureRows] of Object.entries(cases)) {
    rows.push(...(await runCase(name, () => measureRows().finally(stopEverything))));
  }
  return { rows };
}
