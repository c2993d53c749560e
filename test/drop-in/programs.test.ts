/** Programs that were written for Redis and RedisBloom, on the stock clients, with nothing changed but the address. */
import { join } from 'node:path';
import { Cluster, Redis } from 'ioredis';
import { createClient, createCluster } from 'redis';
import { expect, it, onTestFinished } from 'vitest';
import { items } from '../storage/directories.js';
import { spawnNode, startCluster, untilBalanced } from '../support/cluster.js';
import { ROOT, run, runEbbd, tempDir } from '../support/processes.js';
import { spawnServer } from '../support/servers.js';

const count = async (answers) => (await Promise.all(answers)).filter(Boolean).length;

async function withRedisPy(port, mode) {
  const { stdout, stderr } = await run('/usr/bin/python3', [join(ROOT, 'test/drop-in/program.py'), String(port), mode]);
  expect(stderr).toBe('');
  return JSON.parse(stdout);
}

async function withNodeRedis(port, mode) {
  const url = `redis://127.0.0.1:${port}`;
  const redis = mode === 'cluster' ? createCluster({ rootNodes: [{ url }] }) : createClient({ url });
  await redis.connect();
  try {
    const ids = items('node', 100);
    await redis.bf
      .reserve('node-filter', 0.000001, 1000)
      .catch((error) => expect(error.message).toBe('ERR item exists'));
    const counts = {
      set: await count(
        ids.map((id) => redis.set(id, '1', { condition: 'NX', expiration: { type: 'EX', value: 600 } })),
      ),
      add: await count(ids.map((id) => redis.bf.add('node-filter', id))),
      madd: await count(await redis.bf.mAdd('node-default', ids)),
      insert: await count(await redis.bf.insert('node-inserted', ids, { CAPACITY: 500, ERROR: 1e-15 })),
    };
    expect(await redis.bf.mExists('node-filter', [ids[0], 'stranger'])).toEqual([true, false]);
    expect([await redis.bf.exists('node-filter', ids[1]), await redis.bf.card('node-filter')]).toEqual([true, 100]);
    expect(await redis.bf.info('node-filter')).toMatchObject({ Capacity: 1000, 'Number of items inserted': 100 });
    return counts;
  } finally {
    redis.destroy();
  }
}

function ioredisAt(port, mode) {
  const redis = mode === 'cluster' ? new Cluster([{ host: '127.0.0.1', port }]) : new Redis(port, '127.0.0.1');
  redis.on('error', () => undefined);
  onTestFinished(() => redis.disconnect());
  return redis;
}

async function withIoredis(port, mode) {
  const [redis, ids] = [ioredisAt(port, mode), items('io', 100)];
  const inTransaction = async (id) => (await redis.multi().setnx(id, 1).expire(id, 600).exec())[0][1];
  const counts = {
    set: await count(ids.map((id) => redis.set(id, 1, 'PX', 600_000, 'NX'))),
    transaction: await count(ids.map((id) => inTransaction(`${id}:lock`))),
    add: await count(ids.map((id) => redis.call('BF.ADD', 'io-filter', id))),
  };
  redis.disconnect();
  return counts;
}

/** Every way of every program must take this many of its 100 ids for new. */
async function expectNew(expected, port, mode) {
  for (const program of [withRedisPy, withNodeRedis, withIoredis]) {
    const counts = await program(port, mode);
    expect(new Set(Object.values(counts)), `${program.name}: ${JSON.stringify(counts)}`).toEqual(new Set([expected]));
  }
}

it('run on one server, and through kill -9', async () => {
  const { child, port, cwd } = await spawnServer();
  await expectNew(100, port, 'single');
  await child.stop('SIGKILL');
  await expectNew(0, (await spawnServer([], { cwd })).port, 'single');
});

it('run on a cluster, through kill -9 of each node, and after a move to one server and to another cluster', async () => {
  const { nats, nodes } = await startCluster(2, ['--groups', '4']);
  await expectNew(100, nodes[0].port, 'cluster');
  await nodes[0].redis.save();
  await Promise.all(nodes.map(({ child }) => child.stop('SIGKILL')));
  const next = await Promise.all([spawnNode(nats.url), spawnNode(nats.url)]);
  await untilBalanced(next, 4);
  await expectNew(0, next[0].port, 'cluster');

  const move = async (from, to) => {
    const file = join(tempDir(), 'backup');
    expect(await runEbbd(['backup', '--url', `redis://127.0.0.1:${from.port}`, file])).toMatchObject({ code: 0 });
    expect((await runEbbd(['restore', '--url', `redis://127.0.0.1:${to.port}`, file])).stderr).toMatch(
      /^Restored .* 500 string keys/,
    );
  };
  const single = await spawnServer();
  await move(next[1], single);
  await expectNew(0, single.port, 'single');
  const other = await startCluster(2, ['--groups', '7']);
  await move(single, other.nodes[1]);
  await expectNew(0, other.nodes[0].port, 'cluster');
  const redis = ioredisAt(other.nodes[0].port, 'cluster');
  expect([await redis.del('io-1'), await redis.setnx('io-1', 1), await redis.setnx('io-1', 1)]).toEqual([1, 1, 0]);
});
