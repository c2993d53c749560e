import { Cluster } from 'ioredis';
import { Cluster as Cluster5 } from 'ioredis5';
import { createCluster } from 'redis';
import { expect, onTestFinished, test } from 'vitest';
import { keyInGroup, ownerOf, slotOfKey, startCluster } from '../support/cluster.js';
import { run, runEbbd } from '../support/processes.js';
import { RawClient, refusal } from '../support/raw-client.js';

const KEYS = Array.from({ length: 16 }, (_key, group) => keyInGroup(group));

const PYTHON = `
import sys
from redis.cluster import RedisCluster
cluster = RedisCluster(host='127.0.0.1', port=int(sys.argv[1]))
print([cluster.execute_command('REPLAY.ADD', key, item) for key in sys.argv[2:] for item in ('python', 'cli')])
`;

/** Each client adds its own name, which is new, and redis-cli's, which is not. */
async function expectNewThenSeen(name: string, send: (key: string, item: string) => Promise<unknown>) {
  for (const key of KEYS) expect([await send(key, name), await send(key, 'cli')], name).toEqual([1, 0]);
}

test('stock cluster clients work against three nodes', async () => {
  const { nodes } = await startCluster();
  const { port } = nodes[0];
  const seeds = [{ host: '127.0.0.1', port }];

  const input = KEYS.map((key) => `REPLAY.ADD ${key} cli\n`).join('');
  const cli = await run('redis-cli', ['-c', '-p', String(port)], { input });
  expect(cli.stdout.split('\n').filter((line) => /^[^-]/.test(line))).toEqual(KEYS.map(() => '1'));

  const check = await run('redis-cli', ['--cluster', 'check', `127.0.0.1:${port}`]);
  expect(check.stdout).toMatch(/16 keys in 3 masters[\s\S]*All nodes agree[\s\S]*All 16384 slots covered/);
  expect(check.code).toBe(0);

  for (const [name, cluster] of Object.entries({ ioredis6: new Cluster(seeds), ioredis5: new Cluster5(seeds) })) {
    onTestFinished(() => cluster.disconnect());
    await expectNewThenSeen(name, (key, item) => cluster.call('REPLAY.ADD', key, item));
  }

  const nodeRedis = await createCluster({ rootNodes: [{ url: `redis://127.0.0.1:${port}` }] }).connect();
  await expectNewThenSeen('node-redis', (key, item) => nodeRedis.sendCommand(key, false, ['REPLAY.ADD', key, item]));
  await nodeRedis.close();

  const python = await run('/usr/bin/python3', ['-c', PYTHON, String(port), ...KEYS]);
  expect(python.stderr).toBe('');
  expect(JSON.parse(python.stdout)).toEqual(KEYS.flatMap(() => [1, 0]));

  const args = ['--cluster', '-p', String(port), '-n', '300', '-c', '6', '-q', 'WIN.ADD', 'b{tag}', 'x'];
  expect((await run('redis-benchmark', args)).stdout).toMatch(/requests per second/);
});

test('a node speaks the Redis Cluster protocol, and `ebbd cluster status` shows it', async () => {
  const { nats, nodes } = await startCluster();
  const owner = await ownerOf('{user}a', nodes);
  const other = nodes.find((node) => node !== owner);
  const slot = slotOfKey('user');

  expect(await other.redis.call('cluster', 'keyslot', '{user}a')).toBe(slot);
  await expect(other.redis.call('win.add', '{user}a', 'x')).rejects.toThrow(`MOVED ${slot} 127.0.0.1:${owner.port}`);
  const transaction = owner.redis.multi().call('win.add', '{user}a', 'x').call('win.add', '{user}b', 'x');
  expect((await transaction.exec()).map(([, reply]) => reply)).toEqual([1, 1]);
  await expect(owner.redis.del('{user}a', 'elsewhere')).rejects.toThrow('CROSSSLOT');
  expect((await owner.redis.keys('*')).sort()).toEqual(['{user}a', '{user}b']);
  expect(await Promise.all(nodes.map(({ redis }) => redis.dbsize()))).toEqual(nodes.map((n) => (n === owner ? 2 : 0)));
  expect(await owner.redis.flushall()).toBe('OK');
  expect(await owner.redis.exists('{user}a', '{user}b')).toBe(0);

  // A transaction runs in the slot group of its first key, wherever that lies and whatever transaction came before.
  for (const [group, key] of KEYS.entries()) {
    const client = await RawClient.open((await ownerOf(key, nodes)).port);
    const [text, add] = ['x'.repeat(1 + group * 100), `WIN.ADD ${key} x`];
    await client.pipeline('MULTI', 'PING', 'EXEC');
    const replies = await client.pipeline('MULTI', `ECHO ${text}`, add, `ECHO ${text}`, 'EXEC', add);
    expect(replies.slice(-2)).toEqual([[text, 1, text], 0]);
    const crossed = await client.pipeline('MULTI', add, `WIN.ADD ${key}-other x`, 'EXEC');
    expect(crossed.slice(-2)).toEqual([refusal('CROSSSLOT'), refusal('EXECABORT')]);
  }

  expect(await other.redis.call('cluster', 'info')).toMatch(/state:ok[\s\S]*known_nodes:3\r\ncluster_size:3/);
  expect(await other.redis.info()).toContain('cluster_enabled:1');
  const id = await other.redis.call('cluster', 'myid');
  expect(await other.redis.call('cluster', 'nodes')).toMatch(
    RegExp(`^${id} 127.0.0.1:${other.port}@\\d+ myself,`, 'm'),
  );
  expect(await other.redis.call('cluster', 'shards')).toHaveLength(3);
  for (const name of ['readonly', 'readwrite', 'asking']) expect(await other.redis.call(name)).toBe('OK');

  const { code, stdout } = await runEbbd(['cluster', 'status', '--nats', nats.url]);
  expect(stdout).toContain('Cluster default: nodes 3, slot groups served 16 of 16, copies in NATS 1');
  const rows = [...stdout.matchAll(/^\d+ +\d+-\d+ +(\S+:\d+) +(\S+:\d+) +(\d+|loading) /gm)];
  expect(rows.filter(([, owning, standby]) => owning !== standby)).toHaveLength(16);
  expect(code).toBe(0);
});
