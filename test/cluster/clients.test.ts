import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Cluster } from 'ioredis';
import { Cluster as Cluster5 } from 'ioredis5';
import { createCluster } from 'redis';
import { expect, onTestFinished, test } from 'vitest';
import { keyInGroup, ownerOf, slotOfKey, startCluster } from '../support/cluster.js';
import { blocksOf } from '../support/pages.js';
import { Child, ROOT, run, runEbbd, tempDir } from '../support/processes.js';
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

test('a plain client gets MOVED for the keys of other nodes, as "Coming from Redis" says', async () => {
  const { nodes } = await startCluster(2);
  const replies = await Promise.all(
    KEYS.map((key) => nodes[0].redis.set(key, '1', 'NX').catch(({ message }) => message.split(' ')[0])),
  );
  expect(new Set(replies)).toEqual(new Set(['OK', 'MOVED']));
});

/** Each asks about new ids until the file `fault` exists, and about 100 more. It then asks about those 100 again. */
const PYTHON_WORKER = `
import os, sys
asked = after = wrong = 0
while after < 100:
    wrong += not is_new(f"python:{asked}")
    asked += 1
    after += os.path.exists(sys.argv[1])
    if asked == 20: print("working", flush=True)
wrong += sum(is_new(f"python:{n}") for n in range(asked - 100, asked))
print("wrong answers:", wrong)
`;
const NODE_WORKER = `
import { existsSync } from 'node:fs';
let [asked, after, wrong] = [0, 0, 0];
await Promise.all(Array.from({ length: 50 }, async () => {
  while (after < 100) {
    if (asked === 200) console.log('working');
    if (!(await isNew('node:' + asked++))) wrong++;
    if (existsSync(process.argv[1])) after++;
  }
}));
for (let n = asked - 100; n < asked; n++) if (await isNew('node:' + n)) wrong++;
console.log('wrong answers: ' + wrong);
cluster.disconnect();
`;

test.each(['SIGKILL', 'SIGSTOP'] as const)(
  'the clients of cluster.md call no new id a duplicate when an owner gets %s',
  { timeout: 90_000 },
  async (signal) => {
    const { nodes } = await startCluster();
    // redis-py asks its first node, or by default the owner of slot 0, for the new layout. This one is both.
    const owner = await ownerOf(KEYS[0], nodes);
    const fault = join(tempDir(), 'fault');
    const ports = [owner, ...nodes.filter((node) => node !== owner)].map(({ port }) => port).join();
    const example = (language: string) => blocksOf('docs/cluster.md', language)[0].replace('6391, 6392, 6393', ports);
    const workers = [
      new Child('/usr/bin/python3', ['-c', example('python') + PYTHON_WORKER, fault]),
      new Child(process.execPath, ['--input-type=module', '-e', example('js') + NODE_WORKER, fault], { cwd: ROOT }),
    ];
    await Promise.all(workers.map((worker) => worker.waitFor(/working/)));
    owner.child.process.kill(signal);
    writeFileSync(fault, '');
    const outcomes = await Promise.all(workers.map((worker) => worker.waitFor(/wrong answers: (\d+)/)));
    expect(outcomes.map(([, wrong]) => wrong)).toEqual(['0', '0']);
  },
);
