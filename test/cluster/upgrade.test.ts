import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Nats } from '../../server/cluster/jetstream/connection.js';
import { Names, readShape } from '../../server/cluster/jetstream/layout.js';
import { FORMAT_VERSION } from '../../server/storage/errors.js';
import { keyInGroup, ownerOf, slotMap, spawnNode, type TestNode, untilBalanced } from '../support/cluster.js';
import { startNats } from '../support/nats.js';
import { freePort } from '../support/ports.js';
import { Child, EBBD, runEbbd, tempDir, until } from '../support/processes.js';
import { runReleased, spawnReleased } from '../support/released.js';
import { connect } from '../support/servers.js';
import { checkHistory, finalChecks, NO_FAULTS, Racers } from './history.js';

const GROUPS = 4;
const KEYS = Array.from({ length: GROUPS }, (_key, group) => keyInGroup(group, GROUPS));
const each = (value) => KEYS.map(() => value);

async function releasedCluster(size: number, config = '', user = '') {
  const server = await startNats(config);
  const url = `nats://${user}127.0.0.1:${server.port}`;
  const nats = await Nats.connect({ urls: [url] });
  onTestFinished(() => nats.close());
  const args = ['--nats', url, '--groups', String(GROUPS)];
  const old: TestNode[] = await Promise.all(Array.from({ length: size }, () => spawnReleased(args)));
  await untilBalanced(old, GROUPS);
  const format = async () => (await readShape(nats, new Names('default'))).format;
  const status = async () => (await runEbbd(['cluster', 'status', '--nats', url])).stdout;
  return { url, old, format, status };
}

/** A new node, once it has said that it waits for `older`. */
async function spawnWaiting(url: string, older: TestNode) {
  const [port, cwd] = [await freePort(), tempDir()];
  const words = [EBBD, 'serve', '--port', String(port), '--nats', url, '--metrics-port', '0'];
  const child = new Child(process.execPath, words, { cwd });
  const [, metrics] = await child.waitFor(/serving metrics at (\S+)\/metrics/);
  await child.waitFor(new RegExp(`has format 2; it takes over once these have stopped: .*:${older.port}`));
  return {
    child,
    port,
    probe: async (path: string) => (await fetch(`${metrics}/${path}`)).status,
    async serving(): Promise<TestNode> {
      await child.waitFor(/listening on/);
      return { child, port, cwd, redis: connect(port) };
    },
  };
}

function onEachKey(nodes: TestNode[], command: string, ...args: string[]) {
  return Promise.all(KEYS.map(async (key) => (await ownerOf(key, nodes)).redis.call(command, key, ...args)));
}

const claim = (nodes: TestNode[], token: string) =>
  onEachKey(nodes, 'replay.claim', token, 'lease', '1h', 'items', 'job');

test('a released cluster is replaced under load, and then upgraded one node at a time, with nothing lost', async () => {
  const { url, old, format, status } = await releasedCluster(2);
  const racers = new Racers(2, KEYS);
  const getOn = async (nodes: TestNode[]) => {
    await untilBalanced(nodes, GROUPS);
    racers.aimAt(nodes);
    const { progress } = racers;
    await until(() => racers.progress > progress + 5000, 'the workers to get on');
  };
  await getOn(old);
  expect(await claim(old, 'mine')).toEqual(each(['claimed']));
  await Promise.all(old.map(({ redis }) => redis.save()));

  const waiting = await Promise.all([spawnWaiting(url, old[1]), spawnWaiting(url, old[1])]);
  // The old node that stays gets every group, since it sees no other.
  expect(await old[0].child.stop('SIGTERM')).toBe(0);
  await getOn([old[1]]);
  expect(String(await old[1].redis.call('cluster', 'nodes')).trim()).not.toContain('\n');
  for (const { port, probe } of waiting) {
    expect([await probe('livez'), await probe('readyz')]).toEqual([200, 503]);
    expect(await status()).toMatch(new RegExp(`nodes 1,.*format 2\n.*:${port} +\\w+ +waiting +0 +0 `, 's'));
  }
  expect(await format()).toBe(2);

  expect(await old[1].child.stop('SIGTERM')).toBe(0);
  const nodes = await Promise.all(waiting.map((node) => node.serving()));
  await getOn(nodes);
  expect(await format()).toBe(FORMAT_VERSION);
  expect(nodes.filter(({ child }) => child.stdout.includes('migrated the cluster'))).toHaveLength(1);
  expect(await runReleased(['serve', '--port', '0', '--nats', url])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('reads up to format 2; run a newer ebbd'),
  });

  expect(await nodes[0].child.stop('SIGTERM')).toBe(0);
  nodes[0] = await spawnNode(url);
  expect(nodes[0].child.stdout).not.toContain('older nodes');
  await getOn(nodes);

  const history = await racers.finish();
  await Promise.all(nodes.map(({ child }) => child.stop('SIGKILL')));
  const last = [await spawnNode(url)];
  await untilBalanced(last, GROUPS);
  expect([await claim(last, 'other'), await claim(last, 'mine')]).toEqual([each(['busy']), each(['claimed'])]);
  const { faults, counts } = checkHistory([...history, ...(await finalChecks(history, last))]);
  expect(faults).toEqual(NO_FAULTS);
  expect(counts.won).toBeGreaterThan(Math.max(100, counts.unknown));
}, 240_000);

test('an old node that thaws after the migration changes nothing, gets no groups and holds up no node', async () => {
  const { url, old, status } = await releasedCluster(1);
  const [frozen] = old;
  expect(await onEachKey(old, 'replay.add', 'before')).toEqual(each(1));
  await frozen.redis.save();
  const waiting = await spawnWaiting(url, frozen);
  frozen.child.process.kill('SIGSTOP');
  const fresh = await waiting.serving();

  // The new node has served no command, so its takeovers alone must shut the old one out.
  const stale = Promise.allSettled(KEYS.map((key) => frozen.redis.call('replay.add', key, 'job')));
  frozen.child.process.kill('SIGCONT');
  for (const { reason } of await stale) expect(reason?.message).toMatch(/^(MOVED|TRYAGAIN|CLUSTERDOWN) /);
  await fresh.child.waitFor(new RegExp(`:${frozen.port}.*cannot read the cluster's format`));
  await frozen.child.waitFor(/run a newer ebbd/);
  expect(await slotMap(fresh)).toEqual([{ first: 0, last: 16_383, port: fresh.port }]);
  expect(await status()).toMatch(new RegExp(`:${frozen.port} +\\w+ +serving +0 +0 `));

  // For a while the old node is the only one alive.
  await fresh.child.stop('SIGKILL');
  const next = [await spawnNode(url)];
  await untilBalanced(next, GROUPS);
  expect(await onEachKey(next, 'replay.mcheck', 'before', 'job')).toEqual(each([1, 0]));
});

test('an old node may be silent for longer than a failover takes, and a waiting node stops with nothing changed', async () => {
  const { url, old, format } = await releasedCluster(1);
  const { child } = await spawnWaiting(url, old[0]);
  old[0].child.process.kill('SIGSTOP');
  await sleep(3000);
  old[0].child.process.kill('SIGCONT');
  expect(await child.stop('SIGTERM')).toBe(0);
  expect(await format()).toBe(2);
  await untilBalanced(old, GROUPS);
});

test('a node that may not change the settings says so, and exits', async () => {
  const denied = 'permissions { publish { deny: "$KV.ebbd_default_settings.>" } }';
  const users = `authorization { users: [{ user: a, password: p }, { user: b, password: p, ${denied} }] }`;
  const { url, old, format } = await releasedCluster(1, users, 'a:p@');
  await old[0].child.stop('SIGTERM');
  expect(await runEbbd(['serve', '--port', '0', '--nats', url.replace('a:p@', 'b:p@')])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/cannot migrate the cluster .*Permissions Violation/),
  });
  expect(await format()).toBe(2);
});
