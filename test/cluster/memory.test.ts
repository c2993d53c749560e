import { expect, onTestFailed, test } from 'vitest';
import { keyInGroup, ownerOf, spawnNode, spawnWatchedNode, untilBalanced } from '../support/cluster.js';
import { startNats } from '../support/nats.js';
import { EBBD, run, until } from '../support/processes.js';

const GROUPS = 6;
const KEYS = Array.from({ length: GROUPS }, (_key, group) => keyInGroup(group, GROUPS));
const LIMIT = 8 * 2 ** 20;
const SLOW = { timeout: 90_000 };

async function start(size) {
  const { url } = await startNats();
  const logs = [];
  onTestFailed(() => console.log(logs.map((log) => log()).join('\n')));
  const addNode = async () => {
    const node = await spawnWatchedNode(url, ['--groups', `${GROUPS}`, '--maxmemory', `${LIMIT}`]);
    const log = () => node.child.stdout + node.child.stderr;
    logs.push(log);
    return { ...node, log };
  };
  const nodes = await Promise.all(Array.from({ length: size }, addNode));
  await untilBalanced(nodes, GROUPS);
  const status = async () => (await run(process.execPath, [EBBD, 'cluster', 'status', '--nats', url])).stdout;
  return { nodes, addNode, status };
}

const metric = async (node, name) => (await node.metrics())[`ebbd_${name}`];

/** Adds about this share of a node's limit to every group. */
async function fill(nodes, name, share) {
  for (const key of KEYS) {
    const { redis } = await ownerOf(key, nodes);
    const count = Math.round((share * LIMIT) / 1024);
    await Promise.all(Array.from({ length: count }, (_id, n) => redis.set(`{${key}}${name}${n}`, 'v'.repeat(980))));
  }
}

const served = async (nodes) => {
  const answers = await Promise.allSettled(KEYS.flatMap((key) => nodes.map(({ redis }) => redis.exists(`{${key}}a0`))));
  return answers.filter(({ value }) => value === 1).length;
};

test('standby copies give way to a drain and to new keys, and what fits nowhere is named', SLOW, async () => {
  const { nodes, addNode, status } = await start(3);
  await fill(nodes, 'a', 0.2);
  await until(async () => (await metric(nodes[0], 'memory_used_bytes')) > 0.75 * LIMIT);
  expect(await status()).toContain('It could lose a node');
  expect(await metric(nodes[0], 'cluster_can_lose_node')).toBe(1);

  await nodes.pop().child.stop('SIGTERM');
  await untilBalanced(nodes, GROUPS);
  await fill(nodes, 'b', 0.07);
  for (const node of nodes) {
    expect(await metric(node, 'memory_used_bytes')).toBeLessThanOrEqual(LIMIT);
    expect(await metric(node, 'cluster_standby_copies_given_up_total')).toBeGreaterThan(0);
    expect(await metric(node, 'cluster_standby_copies_left_out')).toBeGreaterThan(0);
    expect(await metric(node, 'cluster_can_lose_node')).toBe(0);
    expect(node.log()).toContain('gave up a standby copy');
  }

  const drained = nodes.pop();
  await drained.child.stop('SIGTERM');
  expect(drained.log()).toContain('leaving slot groups that no other node has memory for');
  const expectHalfServed = async (node) => {
    await until(async () => (await metric(node, 'cluster_groups_without_room')) === 3 && (await served([node])) === 3);
    expect(await metric(node, 'memory_used_bytes')).toBeLessThanOrEqual(LIMIT);
    await until(() => node.log().includes('no node has memory for a slot group'));
  };
  await expectHalfServed(nodes[0]);

  // A node that starts alone knows no group's size.
  await nodes.pop().child.stop('SIGKILL');
  const alone = await addNode();
  await expectHalfServed(alone);
  expect(await status()).toMatch(/No node has memory for slot groups \d, \d, \d\./);
  expect(alone.log().split('stopped loading').length - 1).toBeLessThanOrEqual(2 * GROUPS);
  const second = await addNode();
  await until(async () => (await served([alone, second])) === GROUPS);
});

function spawnWithHeap(url, mib) {
  const env = { NODE_OPTIONS: `--max-old-space-size=${mib} --max-semi-space-size=4` };
  return spawnNode(url, ['--groups', `${GROUPS}`], env);
}

/** Filters of several shards are objects in Node's heap from the start. */
function insertFilters({ redis }, key, count) {
  const insert = (_id, n) => ['call', 'win.insert', `{${key}}a${n}`, 'SHARDS', 4, 'ITEMS', 'x'];
  return redis.pipeline(Array.from({ length: count }, insert)).exec();
}

test("a node serves the groups whose filters fit in Node's heap, and does not die of the rest", SLOW, async () => {
  const { url } = await startNats();
  const large = await spawnWithHeap(url, 1024);
  for (const key of KEYS) await insertFilters(large, key, 5000);
  await large.child.stop('SIGTERM');
  const small = await spawnWithHeap(url, 64);
  await small.child.waitFor(/no node has memory for a slot group/);
  expect(small.child.stdout + small.child.stderr).toContain('--max-old-space-size');
  await until(async () => (await served([small])) > 0);
  expect(await served([small])).toBeLessThan(GROUPS);
  const second = await spawnWithHeap(url, 1024);
  await until(async () => (await served([small, second])) === GROUPS);
});

test("a node that has filled Node's heap serves it all again after a restart", SLOW, async () => {
  const { url } = await startNats();
  const full = await spawnWithHeap(url, 64);
  for (const key of KEYS) await insertFilters(full, key, 1000);
  expect(String((await insertFilters(full, KEYS[0], 20_000)).at(-1)[0])).toContain("Node's heap has no room");
  await full.child.stop('SIGKILL');
  const again = await spawnWithHeap(url, 64);
  await until(async () => (await served([again])) === GROUPS);
});

test('FLUSHALL to every node, while one is frozen, is not OK on all while keys remain', SLOW, async () => {
  const { nodes } = await start(2);
  const [awake, frozen] = nodes;
  await fill(nodes, 'a', 0.001);
  frozen.child.process.kill('SIGSTOP');
  const early = frozen.redis.flushall().catch(String);
  try {
    expect(await awake.redis.flushall()).toBe('OK');
    await until(async () => (await metric(awake, 'cluster_groups_owned')) === GROUPS);
  } finally {
    frozen.child.process.kill('SIGCONT');
  }
  expect(await early).not.toBe('OK');
  await expect(frozen.redis.flushall()).rejects.toThrow('send it to every node again');
  await untilBalanced(nodes, GROUPS);
  await until(async () =>
    (await Promise.allSettled(nodes.map(({ redis }) => redis.flushall()))).every(({ value }) => value),
  );
  expect(await served(nodes)).toBe(0);
});

test('nor is it while groups move to a node that has been flushed already', SLOW, async () => {
  const { nodes, addNode } = await start(1);
  await fill(nodes, 'a', 0.001);
  const joined = await addNode();
  await joined.redis.flushall().catch(String);
  await until(async () => (await metric(nodes[0], 'cluster_groups_owned')) === GROUPS / 2);
  await expect(nodes[0].redis.flushall()).rejects.toThrow('send it to every node again');
});
