// A cluster on one NATS server. Nothing is pinned, since there are more processes than cores.
import { readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../../../dist/client/index.js';
import { fill } from '../support/fill.mjs';
import { alternate, count, median, mib, ms, seconds, times } from '../support/rows.mjs';
import { start, startEbbd, tempDir } from '../support/servers.mjs';

const KEY = 'ids';
/** Time for a new node to take its share, and for the standbys to load. */
const SETTLE_MS = 5000;
const CALLERS = 20;
const DISK_SAMPLE_MS = 100;

/** EBBD_TEST_NATS gives the path of another release. `jetstream` is more for that block of its configuration. */
async function startNats(jetstream = '') {
  const dir = tempDir();
  const file = join(tempDir(), 'nats.conf');
  writeFileSync(file, `listen: "127.0.0.1:-1"\njetstream {\nstore_dir: ${JSON.stringify(dir)}\n${jetstream}\n}`);
  const server = start([process.env.EBBD_TEST_NATS ?? 'nats-server', '-c', file]);
  const [, address] = await server.waitFor(/client connections on (\S+)\s[\s\S]*Server is ready/);
  return { dir, url: `nats://${address}` };
}

/** A file or directory may go while it is being counted. */
function bytesUnder(path) {
  try {
    const stats = statSync(path);
    return stats.isDirectory()
      ? readdirSync(path).reduce((sum, name) => sum + bytesUnder(join(path, name)), 0)
      : stats.size;
  } catch (error) {
    if (error.code === 'ENOENT') return 0;
    throw error;
  }
}

const startNode = (nats) => startEbbd(['--nats', nats.url], { pinned: false });

async function ownerAmong(nodes) {
  for (; ; await sleep(100)) {
    const answers = await Promise.allSettled(nodes.map(({ redis }) => redis.exists(KEY)));
    const owner = nodes[answers.findIndex(({ status }) => status === 'fulfilled')];
    if (owner) return owner;
  }
}

/** The longest gap between answers, and the errors, of a typed client that keeps adding while `disturb` runs. */
async function pauseDuring(seed, disturb) {
  const client = connect(`redis://127.0.0.1:${seed.port}`);
  const handle = client.window(KEY);
  await handle.add('connected');
  const found = { gap: 0, errors: 0 };
  let [lastAnswerAt, endAt] = [performance.now(), Number.POSITIVE_INFINITY];
  const call = async () => {
    while (lastAnswerAt < endAt) {
      if ((await handle.add(String(Math.random())).catch(() => 'failed')) === 'failed') {
        if (++found.errors > 100 * CALLERS) throw new Error('the cluster did not recover');
        continue;
      }
      found.gap = Math.max(found.gap, (performance.now() - lastAnswerAt) / 1000);
      lastAnswerAt = performance.now();
    }
  };
  const calls = Promise.all(Array.from({ length: CALLERS }, call));
  await sleep(500);
  await disturb();
  endAt = performance.now() + 500;
  await calls.finally(() => client.close());
  return found;
}

async function throughputRows(rounds, items) {
  const node = await ownerAmong([await startNode(await startNats())]);
  const { madd } = await alternate(rounds, { madd: () => fill(node, items).finally(() => node.redis.flushall()) });
  return [['`WIN.MADD` of 100 through one node', `${count(madd.rate)} ids a second`]];
}

async function latencyRows(title, jetstream, adds) {
  const { redis } = await ownerAmong([await startNode(await startNats(jetstream))]);
  const waits = [];
  for (let id = 0; id < adds; id++) {
    const started = performance.now();
    await redis.call('WIN.ADD', KEY, id);
    waits.push(performance.now() - started);
  }
  const p99 = waits.toSorted((a, b) => a - b)[Math.floor(adds * 0.99)];
  return [[title, `median ${ms(median(waits))}, 99th percentile ${ms(p99)}`]];
}

async function failoverRows(sized) {
  const items = sized(10_000_000);
  const nats = await startNats();
  let peakDisk = 0;
  const sampler = setInterval(() => {
    peakDisk = Math.max(peakDisk, bytesUnder(nats.dir));
  }, DISK_SAMPLE_MS).unref();
  let nodes = await Promise.all([0, 1, 2].map(() => startNode(nats)));
  await sleep(sized(SETTLE_MS));
  await fill(await ownerAmong(nodes), items);
  const loseOwner = async (signal) => {
    await sleep(sized(SETTLE_MS));
    const owner = await ownerAmong(nodes);
    nodes = nodes.filter((node) => node !== owner);
    const found = await pauseDuring(nodes[0], () => owner.stop(signal));
    nodes.push(await startNode(nats));
    return found;
  };
  const [killed, drained] = [await loseOwner('SIGKILL'), await loseOwner('SIGTERM')];
  clearInterval(sampler);
  const state = await (await ownerAmong(nodes)).redis.call('MEMORY', 'USAGE', KEY);
  return [
    [`The pause when the owner of ${count(items)} items is killed`, seconds(killed.gap)],
    ['The pause when it drains', `${seconds(drained.gap)}, with ${drained.errors} errors`],
    ["NATS's disk at its peak", `${times(peakDisk / state)} the filter's ${mib(state)}`],
  ];
}

export function measure({ rounds, sized, table }) {
  return table(['Work', 'Measured'], {
    throughput: () => throughputRows(rounds, sized(2_000_000)),
    latency: () => latencyRows('An unpipelined `WIN.ADD`', '', sized(3000)),
    'latency-synced': () => latencyRows('The same, with `sync_interval: always`', 'sync_interval: always', sized(3000)),
    failover: () => failoverRows(sized),
  });
}
