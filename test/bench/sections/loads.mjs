// The default run: what programs send for each message, beside the same job on each peer and on a baseline build.
import { randomUUID } from 'node:crypto';
import { encode } from '../support/generator.mjs';
import { race, startedAnew, warmedUp } from '../support/race.mjs';
import { count, percent, ratioOf, ratiosOf, short, times } from '../support/rows.mjs';
import { LOAD_CORE, nameOfPeer, pinSelf, startEbbd } from '../support/servers.mjs';

// A job gives the commands for one message. A peer gets `theirs`, if there is one. `before` is sent unmeasured. `lines` counts the lines of the replies to `ours`.
const set = (name) => `SET ${name} 1 NX EX 600`;
const ADD = { ours: (id, key) => [`WIN.ADD ${key} ${id}`], theirs: (name) => [set(name)] };
const CLAIM = {
  ours: (id, key) => [`WIN.CLAIM ${key} ${randomUUID()} WINDOW 10m ITEMS ${id}`, `WIN.DONE ${key} ${id}`],
  theirs: (name) => [`SET ${name} ${randomUUID()} NX PX 30000`, `SET ${name} 1 EX 600`],
  lines: 4,
};
const SET = { ours: (id) => [set(id)] };
const SADD = { ours: (id, key) => [`SADD ${key} ${id}`] };
// The 0 of each EXISTS counts as one "seen" a message, so the run still fails if a SET is refused.
const EXISTS = { ours: (id) => [`EXISTS ${id}`, set(id)], leastNew: 0 };
// Every key is found, and each value counts as one "seen".
const GET = { ours: (id) => [`GET ${id}`], before: (id) => [set(id)], lines: 2, leastNew: 0 };
const MULTI = { ours: (id) => ['MULTI', `SETNX ${id} 1`, `EXPIRE ${id} 600`, 'EXEC'], lines: 6 };

/** Each has a title, a job, the messages in a round, the messages in a pipeline, and the keys if there are several. */
const LOADS = {
  'claim-1': ['`WIN.CLAIM` then `WIN.DONE`, one key', CLAIM, 300_000, 32],
  'claim-1k': ['`WIN.CLAIM` then `WIN.DONE`, 1,000 keys', CLAIM, 300_000, 32, 1000],
  'exists-set': ['`EXISTS` then `SET NX`', EXISTS, 300_000, 32],
  'setnx-multi': ['`SETNX` and `EXPIRE` in a transaction', MULTI, 200_000, 16],
  'set-nx': ['`SET NX`', SET, 500_000, 64],
  get: ['`GET`', GET, 500_000, 64],
  sadd: ['`SADD`, one key', SADD, 1_000_000, 64],
  'add-unpipelined': ['`WIN.ADD`, one key', ADD, 50_000, 1],
  'add-shallow': ['`WIN.ADD`, one key', ADD, 300_000, 8],
  'add-1': ['`WIN.ADD`, one key', ADD, 1_000_000, 64],
  'add-1k': ['`WIN.ADD`, 1,000 keys', ADD, 1_000_000, 64, 1000],
  'add-100k': ['`WIN.ADD`, 100,000 keys', ADD, 2_000_000, 64, 100_000],
};

async function raceLoad(
  [, { ours, theirs, before, lines, leastNew }, messages, depth, keys],
  { rounds, sized, peers, baseline },
) {
  const key = () => (keys ? `user:${Math.floor(Math.random() * keys)}` : 'ids');
  const peerName = () => (keys ? `${key()}:${randomUUID()}` : randomUUID());
  const ids = Array.from({ length: sized(messages) }, () => randomUUID());
  const batches = encode(ids.length, (n) => ours(ids[n], key()), { depth, lines });
  const options = { leastNew, fill: before && encode(ids.length, (n) => before(ids.at(-1 - n))) };
  const peerBatches = theirs ? encode(sized(messages), () => theirs(peerName()), { depth }) : batches;
  const build = async (checkout) => warmedUp(await startEbbd([], { checkout }), batches, options);
  return race(rounds, [
    await build(),
    ...peers.map((path) => startedAnew(path, peerBatches, options)),
    ...(baseline ? [await build(baseline)] : []),
  ]);
}

export async function measure(context) {
  pinSelf(LOAD_CORE);
  const rivals = await Promise.all(context.peers.map(nameOfPeer));
  if (context.baseline) rivals.push('the baseline');
  const row = (name, load) => async () => {
    const [title, , , depth] = load;
    const [ours, ...others] = await raceLoad(load, context);
    const rounds = others.map((other) => ratiosOf(ours, other).map(short).join(' ')).join('; ');
    console.error(
      `${name}: by round ${rounds}; CPU ${short(ours.cpu)} ns a message; generator ${percent(ours.generator)} busy`,
    );
    return [[title, depth, count(ours.rate), ...others.map((other) => times(ratioOf(ours, other)))]];
  };
  await context.table(
    ['Load', 'Depth', 'Messages a second', ...rivals.map((name) => `Against ${name}`)],
    Object.fromEntries(Object.entries(LOADS).map(([name, load]) => [name, row(name, load)])),
  );
}
