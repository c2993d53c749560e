// Compares servers under load. A shared machine's speed can change twofold within a minute, so they take short turns.
import { openLoad, send } from './generator.mjs';
import { median, mediansOf } from './rows.mjs';
import { empty, infoOf, startEbbd } from './servers.mjs';

const TURNS = 10;

/**
 * A contender is a function that gives `{ server, batches, options, finish }` for one round, with the server empty. This
 * makes one of a server that lasts. The warm-up is a whole round, since V8 goes on compiling until the first snapshots.
 */
export async function warmedUp(server, batches, options) {
  const finish = () => empty(server);
  await send(server, batches, options).finally(finish);
  return () => ({ server, batches, options, finish });
}

/** A contender that is a new ebbd in each round, so that its rate includes the compiling of its code. */
export function justStarted(batches, checkout) {
  return async () => {
    const server = await startEbbd([], { checkout });
    return { server, batches, finish: server.stop };
  };
}

/** Gives each contender's figures, as `send` does, with the growth of `used_memory` and of resident memory an id. */
export async function race(rounds, contenders) {
  const present = Object.entries(contenders).filter(([, contender]) => contender);
  const results = [];
  for (let round = 0; round < rounds; round++) {
    const entrants = [];
    try {
      for (const [, contender] of present) entrants.push(await contender());
      results.push(await takeTurns(entrants));
    } finally {
      for (const { finish } of entrants) await finish();
    }
  }
  return Object.fromEntries(present.map(([name], index) => [name, mediansOf(results.map((round) => round[index]))]));
}

/** A server is suspended between its turns, so that its snapshots and collections are done in its own time. */
async function takeTurns(entrants) {
  const signalAll = (signal) => {
    for (const { server } of entrants) server.child?.kill(signal);
  };
  const weighAll = () => Promise.all(entrants.map(({ server }) => infoOf(server)));
  const [before, turns] = [await weighAll(), entrants.map(() => [])];
  const loads = await Promise.all(entrants.map(({ server, options }) => openLoad(server, options)));
  try {
    for (let turn = 0; turn < TURNS; turn++) {
      for (const [index, { server, batches }] of shuffled([...entrants.entries()])) {
        const [first, end] = [turn, turn + 1].map((n) => Math.floor((batches.length * n) / TURNS));
        signalAll('SIGSTOP');
        server.child?.kill('SIGCONT');
        if (end > first) turns[index].push(await loads[index].send(batches.slice(first, end)));
      }
    }
  } finally {
    signalAll('SIGCONT');
    for (const load of loads) load.close();
  }
  const after = await weighAll();
  return turns.map((found, index) => totalOf(found, (field) => after[index][field] - before[index][field]));
}

/** A turn is slowed by what the one before left in the caches and for the disk, so the order is random. */
function shuffled(values) {
  return Array.from({ length: values.length }, () => values.splice(Math.floor(Math.random() * values.length), 1)[0]);
}

function totalOf(turns, growthOf) {
  const sum = (measure) => turns.reduce((total, turn) => total + measure(turn), 0);
  const middle = (field) => median(turns.map((turn) => turn[field]));
  const ids = sum((turn) => turn.ids);
  return {
    rate: ids / sum((turn) => turn.ids / turn.rate),
    cpu: sum((turn) => turn.ids * turn.cpu) / ids,
    p50: middle('p50'),
    p99: middle('p99'),
    generator: middle('generator'),
    memory: growthOf('used_memory') / ids,
    resident: growthOf('used_memory_rss') / ids,
  };
}
