// Other ways in which programs deal with a message. Most are pipelines whose commands differ, and so cannot run as a batch.
import { randomUUID } from 'node:crypto';
import { encode } from '../support/generator.mjs';
import { openPeers, startedAnew } from '../support/peers.mjs';
import { race, warmedUp } from '../support/race.mjs';
import { byRound, note, rate, ratioOf, times } from '../support/rows.mjs';
import { LOAD_CORE, pinSelf, startEbbd } from '../support/servers.mjs';
import { encodeMadds, KEY } from '../support/shapes.mjs';

const COMMANDS_IN_A_PIPELINE = 64;
const MESSAGES_A_KEY = 10;
const LARGE_MADD = 10_000;

const set = (name) => `SET ${name} 1 NX EX 600`;

/**
 * `ours` gives the commands for one message, and `theirs` those that Redis gets, if they differ. `lines` is the number of lines in our
 * replies, if it is not one for each command. With `hasZeros`, a reply of 0 does not mean that a new id was seen.
 */
const PATTERNS = {
  'exists-set': { title: 'EXISTS, then SET NX', ours: (id) => [`EXISTS ${id}`, set(id)], hasZeros: true },
  'setnx-expire': { title: 'SETNX, then EXPIRE', ours: (id) => [`SETNX ${id} 1`, `EXPIRE ${id} 600`] },
  'setnx-multi': {
    title: 'SETNX and EXPIRE in a transaction',
    ours: (id) => ['MULTI', `SETNX ${id} 1`, `EXPIRE ${id} 600`, 'EXEC'],
    lines: 6,
  },
  'set-del': { title: 'SET NX, then DEL', ours: (id) => [set(id), `DEL ${id}`] },
  'claim-small-keys': {
    title: 'WIN.CLAIM, then WIN.DONE, on small keys',
    ours: (id, key) => [`WIN.CLAIM ${key} ${randomUUID()} WINDOW 10m ITEMS ${id}`, `WIN.DONE ${key} ${id}`],
    theirs: (id, key) => [`SET ${key}:${id} ${randomUUID()} NX PX 30000`, `SET ${key}:${id} 1 EX 600`],
    lines: 4,
  },
  ping: { title: 'PING', ours: () => ['PING'] },
};

function encodeMessages(commandsOf, messages, lines) {
  const keys = Math.ceil(messages / MESSAGES_A_KEY);
  const each = commandsOf('id', 'key').length;
  let commands;
  const wordsOf = (n) => {
    if (n % each === 0) commands = commandsOf(randomUUID(), `user:${Math.floor(Math.random() * keys)}`);
    return commands[n % each].split(' ');
  };
  return encode(messages * each, wordsOf, { pipeline: COMMANDS_IN_A_PIPELINE }).map(({ bytes, ids }) => ({
    bytes,
    ids: ids / each,
    replyLines: (ids / each) * (lines ?? each),
  }));
}

/** Some clients, such as redis-py, send each pipeline as a transaction unless they are told not to. */
function encodeTransactions(wordsOf, messages) {
  const [multi, exec] = ['MULTI', 'EXEC'].map((name) => encode(1, () => [name])[0].bytes);
  return encode(messages, wordsOf, { pipeline: COMMANDS_IN_A_PIPELINE }).map(({ bytes, ids }) => ({
    bytes: Buffer.concat([multi, bytes, exec]),
    ids,
    replyLines: 2 + 2 * ids,
  }));
}

async function compare(title, ourBatches, theirBatches, options, { rounds, peer }) {
  const ebbd = await startEbbd();
  const redis = startedAnew('redis-server', theirBatches);
  const { ours, theirs } = await race(rounds, {
    ours: await warmedUp(ebbd, ourBatches, options),
    theirs: async () => ({ ...(await redis()), options }),
  }).finally(ebbd.stop);
  const detail = `${rate(ours.rate)} and ${rate(theirs.rate)}; ${byRound(ours, theirs)}`;
  return [note(`${title}: messages a second, against ${peer}`, `${times(ratioOf(ours, theirs))}; ${detail}`)];
}

export async function measure({ rounds, sized, runCase }) {
  pinSelf(LOAD_CORE);
  const messages = sized(1_000_000);
  const contest = { rounds, peer: (await openPeers([]))[0].name };
  const rows = [];
  const run = async (name, measureRows) => rows.push(...(await runCase(name, measureRows)));
  for (const [name, { title, ours, theirs, lines, hasZeros }] of Object.entries(PATTERNS)) {
    await run(name, () => {
      const batches = encodeMessages(ours, messages, lines);
      const options = hasZeros ? { leastNew: 0 } : {};
      return compare(title, batches, theirs ? encodeMessages(theirs, messages) : batches, options, contest);
    });
  }
  await run('adds-multi', () => {
    const ours = encodeTransactions(() => ['WIN.ADD', KEY, randomUUID()], messages);
    const theirs = encodeTransactions(() => set(randomUUID()).split(' '), messages);
    return compare(`WIN.ADD, ${COMMANDS_IN_A_PIPELINE} to a transaction`, ours, theirs, {}, contest);
  });
  await run('large-madd', () => {
    const sets = encodeMessages((id) => [set(id)], messages);
    const title = `WIN.MADD of ${LARGE_MADD.toLocaleString('en')}`;
    return compare(title, encodeMadds('WIN.MADD', messages, LARGE_MADD), sets, {}, contest);
  });
  return { rows };
}
