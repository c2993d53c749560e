// Pipelined adds over the network, beside the peers. One ebbd process serves every case in turn, as a shared server would.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { barChart } from '../support/charts.mjs';
import { nameOf, openPeers } from '../support/peers.mjs';
import { justStarted, race, warmedUp } from '../support/race.mjs';
import {
  atLeast,
  atMost,
  byRound,
  bytes,
  count,
  ms,
  note,
  percent,
  rate,
  ratioOf,
  short,
  times,
} from '../support/rows.mjs';
import { connectTo, LOAD_CORE, pinSelf, startEbbd, tempDir } from '../support/servers.mjs';
import { BATCH, encodeAdds, encodeMadds, encodeShape, KEY, peerKey, shapesOf } from '../support/shapes.mjs';

const TARGET_SHARES = { WIN: 1, REPLAY: 2 / 3 };
const OTHER_TARGETS = { 'DBF.ADD': 6, 'SBF.ADD': 6, 'HOT.TOUCH': 6, 'WIN.MADD': 9, 'DBF.MADD': 9 };
/** Two runs of the same code differ by about 5%, so this share of the baseline's rate counts as no slower. */
const NO_SLOWER = 0.95;
const PASSWORD = 'benchmark';
const SATURATED = 0.9;

const details = ({ rate: value, p50, p99, cpu, generator }) =>
  `${rate(value)}, p50 ${ms(p50)}, p99 ${ms(p99)}, CPU ${short(cpu)} ns, generator ${percent(generator)}${generator > SATURATED ? ', which limits the rate' : ''}`;
const sizes = ({ memory, resident }) => `${bytes(memory)} an id, ${bytes(resident)} resident`;

/** The servers and the figures that the cases share. */
class Contest {
  bars = [];
  peerRows = [];
  /** Redis's contender for each load that has been run. */
  references = new Map();

  constructor(fields) {
    Object.assign(this, fields);
  }

  /** Races the contenders with Redis, whose figures are `reference`. The other peers join a load's first race. */
  async raceWithPeers(shape, contenders) {
    const isFirst = !this.references.has(shape.peerLoad);
    const peers = isFirst ? this.peers.map((peer) => peer.contender(this.ids, () => peerKey(shape))) : [];
    if (isFirst) this.references.set(shape.peerLoad, peers[0]);
    const found = await race(this.rounds, { ...peers, 0: this.references.get(shape.peerLoad), ...contenders });
    for (const index of peers.keys()) {
      const ratio = ratioOf(found[index], found[0]);
      const name = `${this.peers[index].name} SET, ${shape.peerLoad === 'uuids' ? 'UUIDs' : shape.title}`;
      this.peerRows.push(note(name, `${times(ratio)}; ${details(found[index])}; ${sizes(found[index])}`));
      this.addBar(name, ratio, false);
    }
    return { ...found, reference: found[0] };
  }

  addBar(name, ratio, ours) {
    this.bars.push({ name, value: ratio, label: times(ratio), ours });
  }

  /** Sends the same batches to each of these ebbd servers. */
  async raceOwn(servers, batches) {
    const contenders = {};
    for (const [name, server] of Object.entries(servers)) contenders[name] = await warmedUp(server, batches);
    return race(this.rounds, contenders);
  }

  /** The rows of one command's rate, against Redis and against the baseline. */
  async rateRows(name, shape, target, batches, options) {
    const { ours, before, reference } = await this.raceWithPeers(shape, {
      ours: await warmedUp(this.ebbd, batches, options),
      before: this.before && (await warmedUp(this.before, batches, options)),
    });
    const ratio = ratioOf(ours, reference);
    this.addBar(name, ratio, true);
    const both = `${details(ours)}; it does ${rate(reference.rate)}; ${byRound(ours, reference)}`;
    const work = `${name}, against ${this.peers[0].name}`;
    const rows = [target ? atLeast(work, ratio, target, times, both) : note(work, `${times(ratio)}; ${both}`)];
    if (before) {
      const detail = `it does ${rate(before.rate)}, at ${bytes(before.memory)} an id against ${bytes(ours.memory)}`;
      rows.push(atLeast(`${name}, against the baseline`, ratioOf(ours, before), NO_SLOWER, times, detail));
    }
    return rows;
  }
}

async function shapeRows(contest, family, shape) {
  const name = `${family}.${shape.insert ? 'INSERT' : 'ADD'}, ${shape.title}`;
  const batches = encodeShape(family, shape, contest.ids);
  const rows = await contest.rateRows(name, shape, shape.target && shape.target * TARGET_SHARES[family], batches);
  if (!shape.bytesTarget) return rows;
  // A server that has held filters before may reuse their pages, which would hide the growth.
  const { memory, resident } = (await race(1, { fresh: justStarted(batches) })).fresh;
  const [used, grown] = [`${name}: \`used_memory\` an id, key and head included`, `${name}: resident growth an id`];
  return [
    ...rows,
    family === 'WIN' ? atMost(used, memory, shape.bytesTarget, bytes) : note(used, bytes(memory)),
    note(grown, `${bytes(resident)}, in a new process, so with its buffers and compiled code`),
  ];
}

function otherRows(contest, command, oneKey) {
  const many = command.endsWith('MADD');
  const batches = (many ? encodeMadds : encodeAdds)(command, contest.ids);
  // With default options, these ids overfill the families of a fixed size, which then report many as seen.
  const options = command.startsWith('WIN') ? {} : { leastNew: 0 };
  return contest.rateRows(many ? `${command} of ${BATCH}` : command, oneKey, OTHER_TARGETS[command], batches, options);
}

async function coldRows(contest, oneKey, baseline) {
  const batches = encodeAdds('WIN.ADD', contest.ids);
  const { ours, before, reference } = await contest.raceWithPeers(oneKey, {
    ours: justStarted(batches),
    before: baseline && justStarted(batches, baseline),
  });
  const work = 'WIN.ADD, one key, on a server that has just started';
  const rows = [
    note(`${work}, against ${contest.peers[0].name}`, `${times(ratioOf(ours, reference))}; ${details(ours)}`),
  ];
  return before ? [...rows, note(`${work}, against the baseline`, times(ratioOf(ours, before)))] : rows;
}

async function logRows(contest) {
  const servers = { logged: contest.ebbd, unlogged: await startEbbd(['--no-persist']) };
  const found = await contest.raceOwn(servers, encodeAdds('WIN.ADD', contest.ids)).finally(servers.unlogged.stop);
  return [atLeast('WIN.ADD with the log, against `--no-persist`', ratioOf(found.logged, found.unlogged), 0.8, percent)];
}

/** The default user is the one that a server with no ACL file has. */
async function userRows(contest, shape) {
  const withUser = async (rules) => {
    const file = join(tempDir(), 'users.acl');
    writeFileSync(file, `user default on >${PASSWORD} ${rules}`);
    return startEbbd(['--acl-file', file], { password: PASSWORD });
  };
  const servers = {
    plain: await startEbbd(),
    free: await withUser('allkeys allcommands'),
    limited: await withUser(`~${KEY.slice(0, 4)}* +@all -win.clear`),
  };
  const stop = () => Promise.all(Object.values(servers).map((server) => server.stop()));
  const { plain, free, limited } = await contest.raceOwn(servers, encodeShape('WIN', shape, contest.ids)).finally(stop);
  return [
    atLeast('WIN.ADD by a user without restrictions, against no users', ratioOf(free, plain), NO_SLOWER, times),
    note('WIN.ADD by a user with a key pattern, against no users', times(ratioOf(limited, plain))),
  ];
}

/** The server is the user's own, so only our one key is touched. */
async function bloomRows(contest, url, oneKey) {
  const server = connectTo(url);
  const [peer, rows] = [await nameOf(server), []];
  for (const [command, batches] of [
    ['BF.ADD', encodeAdds('BF.ADD', contest.ids)],
    [`BF.MADD of ${BATCH}`, encodeMadds('BF.MADD', contest.ids)],
  ]) {
    const { bloom, reference } = await contest.raceWithPeers(oneKey, {
      async bloom() {
        await server.redis.call('BF.RESERVE', KEY, 1e-6, contest.ids);
        return { server, batches, finish: () => server.redis.del(KEY) };
      },
    });
    contest.addBar(`${peer} ${command}`, ratioOf(bloom, reference), false);
    rows.push(note(`${peer} ${command}`, `${times(ratioOf(bloom, reference))}; ${details(bloom)}`));
  }
  return rows;
}

export async function measure({ rounds, sized, peers, baseline, redisbloom, runCase }) {
  pinSelf(LOAD_CORE);
  const contest = new Contest({
    rounds,
    ids: sized(2_000_000),
    peers: await openPeers(peers),
    ebbd: await startEbbd(),
    before: baseline && (await startEbbd([], { checkout: baseline })),
  });
  const shapes = shapesOf(sized);
  const rows = [];
  const run = async (name, measureRows) => rows.push(...(await runCase(name, measureRows)));
  for (const shape of shapes) {
    for (const family of Object.keys(TARGET_SHARES)) {
      await run(`${family.toLowerCase()}-${shape.name}`, () => shapeRows(contest, family, shape));
    }
  }
  for (const command of Object.keys(OTHER_TARGETS)) {
    await run(command.toLowerCase().replace('.', '-'), () => otherRows(contest, command, shapes[0]));
  }
  await run('win-cold', () => coldRows(contest, shapes[0], baseline));
  await run('log-cost', () => logRows(contest));
  await run('users', () => userRows(contest, shapes[0]));
  if (redisbloom) await run('redisbloom', () => bloomRows(contest, redisbloom, shapes[0]));

  const conditions = [
    `${count(contest.ids)} ids from empty, UUIDs unless stated; 50 connections, pipeline 64 (a MADD goes alone); server on one core.`,
    "Logs on, and no automatic AOF rewrite. SET is SET id 1 NX EX 600, with the key's name before the id if there are many.",
    `A ratio is against ${contest.peers[0].name} on the same shape. Keys are picked at random.`,
  ];
  const chart = barChart('New ids a second against Redis, for each shape of load', conditions, contest.bars);
  return { rows: [...contest.peerRows, ...rows], charts: { 'throughput.svg': chart } };
}
