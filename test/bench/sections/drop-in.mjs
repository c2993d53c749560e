// Programs written for Redis and RedisBloom: the very same SET NX load on both servers, and BF.ADD beside WIN.ADD.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { MemoryBudget } from '../../../dist/server/filters/core/memory.js';
import { Keyspace } from '../../../dist/server/keyspace/keyspace.js';
import { Key } from '../../../dist/server/keyspace/key.js';
import { encode, send } from '../support/generator.mjs';
import { openPeers, startedAnew } from '../support/peers.mjs';
import { justStarted, race, warmedUp } from '../support/race.mjs';
import { atLeast, atMost, bytes, count, note, rate, ratioOf, seconds, times } from '../support/rows.mjs';
import { empty, infoOf, LOAD_CORE, pinSelf, residentBytes, startEbbd } from '../support/servers.mjs';
import { encodeAdds, encodeMadds, KEY } from '../support/shapes.mjs';

const RATE_TARGET = 5;
const BYTES_TARGET = 24;
const RETURN_TARGET_SECONDS = 60;

const below = (limit) => Math.floor(Math.random() * limit);
const SET_LOADS = {
  'set-same': { title: 'SET id 1 NX EX 600', hasTarget: true, rest: () => ['1', 'NX', 'EX', '600'] },
  'set-mixed': {
    title: 'SET NX, lifetimes of 1 minute to 1 day',
    hasTarget: true,
    rest: () => ['1', 'NX', 'EX', String(60 + below(86_340))],
  },
  'set-nx-last': {
    title: 'SET NX, those lifetimes before the NX',
    rest: () => ['1', 'EX', String(60 + below(86_340)), 'NX'],
  },
  'set-values': { title: 'SET NX, a different value each', rest: () => [String(below(1e9)), 'NX', 'EX', '600'] },
  'set-cold': { title: 'SET NX on a server that has just started', isCold: true, rest: () => ['1', 'NX', 'EX', '600'] },
};

async function setRows(ebbd, { title, hasTarget, isCold, rest }, { rounds, ids }) {
  const batches = encode(ids, () => ['SET', randomUUID(), ...rest()]);
  const [{ name: peer }] = await openPeers([]);
  const { ours, theirs } = await race(rounds, {
    ours: isCold ? justStarted(batches) : await warmedUp(ebbd, batches),
    theirs: startedAnew('redis-server', batches),
  });
  const [work, ratio, detail] = [
    `${title}, against ${peer}`,
    ratioOf(ours, theirs),
    `${rate(ours.rate)} and ${rate(theirs.rate)}`,
  ];
  if (!hasTarget) return [note(work, `${times(ratio)}; ${detail}`)];
  return [
    atLeast(work, ratio, RATE_TARGET, times, detail),
    atMost(
      `${title}: \`used_memory\` a key`,
      ours.memory,
      BYTES_TARGET,
      bytes,
      `${peer} takes ${bytes(theirs.memory)}`,
    ),
  ];
}

/** A steady stream on a clock that this moves, with no sweep: the most memory for each live key, once keys expire as fast as they come. */
function steadyRows({ ids }) {
  const [budget, longestMs] = [new MemoryBudget(), 600_000];
  const { markers } = new Keyspace(budget);
  const deadlines = new Float64Array(ids * 2);
  let worst = 0;
  for (let key = 0; key < deadlines.length; key++) {
    const now = Math.floor((key * longestMs) / ids);
    deadlines[key] = now + 1 + below(longestMs);
    markers.add(Key.of(`key-${key}`), deadlines[key], now);
    if (key < ids || key % Math.ceil(ids / 20) !== 0) continue;
    worst = Math.max(worst, budget.used / deadlines.reduce((live, deadline) => live + Number(deadline > now), 0));
  }
  return [
    atMost(
      'SET NX, a steady stream with lifetimes of up to 10 minutes: memory for each live key',
      worst,
      BYTES_TARGET,
      bytes,
    ),
  ];
}

async function expiryRows({ ids }) {
  const [server, lifetimeMs] = [await startEbbd(), 5000];
  const idle = residentBytes(server);
  const keys = ids * 2;
  await send(
    server,
    encode(keys, () => ['SET', randomUUID(), '1', 'NX', 'PX', String(lifetimeMs)]),
  );
  const [expiredAt, full, { used_memory: used }] = [
    performance.now() + lifetimeMs,
    residentBytes(server),
    await infoOf(server),
  ];
  const since = () => (performance.now() - expiredAt) / 1000;
  const untilTrue = async (isDone) => {
    for (; since() < RETURN_TARGET_SECONDS * 2; await sleep(250)) if (await isDone()) break;
    return since();
  };
  const counted = await untilTrue(async () => (await infoOf(server)).used_memory === 0);
  const resident = await untilTrue(() => full - residentBytes(server) >= used * 0.9);
  const detail = `\`used_memory\` is 0 after ${seconds(counted)}; a new process had grown by ${bytes((full - idle) / keys)} a key`;
  await server.stop();
  return [
    atMost(
      `Resident memory is back after ${count(keys)} keys have expired`,
      resident,
      RETURN_TARGET_SECONDS,
      seconds,
      detail,
    ),
  ];
}

async function bloomRateRows(title, key, { rounds, ids }) {
  const servers = [await startEbbd(), await startEbbd()];
  const on = (server, command) => warmedUp(server, encodeAdds(command, ids, randomUUID, key));
  const { bf, win } = await race(rounds, { bf: await on(servers[0], 'BF.ADD'), win: await on(servers[1], 'WIN.ADD') });
  for (const server of servers) await server.stop();
  return [
    atLeast(`BF.ADD against WIN.ADD, ${title}`, ratioOf(bf, win), 0.9, times, `${rate(bf.rate)} and ${rate(win.rate)}`),
  ];
}

async function bloomSizeRows(ebbd, { ids }) {
  const items = ids / 2;
  const [batches, rows] = [encodeMadds('BF.MADD', items), []];
  for (const [error, capacity] of [
    [0.01, items],
    [1e-6, items],
    [0.01, 100],
    [1e-15, items],
  ]) {
    await ebbd.redis.call('BF.RESERVE', KEY, error, capacity);
    const found = await send(ebbd, batches, { leastNew: 0.99 });
    const [ours, ideal] = [(await infoOf(ebbd)).used_memory / items, -Math.log2(error) / Math.LN2 / 8];
    const work = `BF filter of error ${error} and capacity ${capacity}, with ${count(items)} items`;
    rows.push(
      note(work, `${bytes(ours)} an item, against ${bytes(ideal)} for an ideal Bloom filter; MADD ${rate(found.rate)}`),
    );
    await empty(ebbd);
  }
  return rows;
}

export async function measure({ rounds, sized, runCase }) {
  pinSelf(LOAD_CORE);
  const [ebbd, size] = [await startEbbd(), { rounds, ids: sized(2_000_000) }];
  const cases = {
    ...Object.fromEntries(Object.entries(SET_LOADS).map(([name, load]) => [name, () => setRows(ebbd, load, size)])),
    'set-steady': async () => steadyRows(size),
    'set-expiry': () => expiryRows(size),
    'bf-one-key': () => bloomRateRows('one key', () => KEY, size),
    'bf-1000-keys': () => bloomRateRows('1,000 keys', () => `user:${below(1000)}`, size),
    'bf-memory': () => bloomSizeRows(ebbd, size),
  };
  const rows = [];
  for (const [name, measureRows] of Object.entries(cases)) rows.push(...(await runCase(name, measureRows)));
  return { rows };
}
