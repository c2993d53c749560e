// Compares servers under load. A shared machine's speed can change twofold within a minute, so they take short turns.
import { openLoad, send } from './generator.mjs';
import { mediansOf } from './rows.mjs';
import { empty, startRedis } from './servers.mjs';

const TURNS = 10;
const WARM_UPS = 2;

async function fill(server, options) {
  if (options?.fill) await send(server, options.fill);
}

/**
 * A contender is a function that gives `{ server, batches, options, finish }` for one round, with the server empty
 * but for what the batches in `options.fill` store.
 * This makes one of a running ebbd, which first takes the load unmeasured, so that its code is compiled.
 */
export async function warmedUp(server, batches, options) {
  const finish = () => empty(server);
  for (let pass = 0; pass < WARM_UPS; pass++) {
    await fill(server, options);
    await send(server, batches, options).finally(finish);
  }
  return async () => {
    await fill(server, options);
    return { server, batches, options, finish };
  };
}

/** A peer gets a new process in each round, so that its log starts empty. It has no code to compile. */
export function startedAnew(path, batches, options) {
  return async () => {
    const server = await startRedis(path);
    await fill(server, options);
    return { server, batches, options, finish: server.stop };
  };
}

/** Gives each contender's figures, in order, as `mediansOf` does. */
export async function race(rounds, contenders) {
  const results = [];
  for (let round = 0; round < rounds; round++) {
    const entrants = [];
    for (const contender of contenders) entrants.push(await contender());
    results.push(await takeTurns(entrants));
    for (const { finish } of entrants) await finish();
  }
  return contenders.map((_, index) => mediansOf(results.map((round) => round[index])));
}

/** A server is suspended between its turns, so that its snapshots and collections are done in its own time. */
async function takeTurns(entrants) {
  const signalAll = (signal) => {
    for (const { server } of entrants) server.child.kill(signal);
  };
  const turns = entrants.map(() => []);
  const loads = await Promise.all(entrants.map(({ server, options }) => openLoad(server, options)));
  try {
    for (let turn = 0; turn < TURNS; turn++) {
      for (const [index, { server, batches }] of shuffled([...entrants.entries()])) {
        const [first, end] = [turn, turn + 1].map((n) => Math.floor((batches.length * n) / TURNS));
        signalAll('SIGSTOP');
        server.child.kill('SIGCONT');
        if (end > first) turns[index].push(await loads[index].send(batches.slice(first, end)));
      }
    }
  } finally {
    signalAll('SIGCONT');
    for (const load of loads) load.close();
  }
  return turns.map(totalOf);
}

/** A turn is slowed by what the one before left in the caches and for the disk, so the order is random. */
function shuffled(values) {
  return Array.from({ length: values.length }, () => values.splice(Math.floor(Math.random() * values.length), 1)[0]);
}

function totalOf(turns) {
  const sum = (measure) => turns.reduce((total, turn) => total + measure(turn), 0);
  const mean = (measure) => sum((turn) => turn.ids * measure(turn)) / sum((turn) => turn.ids);
  return {
    rate: 1 / mean((turn) => 1 / turn.rate),
    cpu: mean((turn) => turn.cpu),
    generator: mean((turn) => turn.generator),
  };
}
