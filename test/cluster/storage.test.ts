import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Nats } from '../../server/cluster/jetstream/connection.js';
import { Names, provision } from '../../server/cluster/jetstream/layout.js';
import { SnapshotStore } from '../../server/cluster/jetstream/snapshot-store.js';
import { RESERVE_BYTES } from '../../server/cluster/jetstream/storage-space.js';
import { keyInGroup, ownerOf, spawnNode, startCluster, untilBalanced } from '../support/cluster.js';
import { fillStorage, limitedAccount, startNats, startNatsCluster } from '../support/nats.js';
import { readPage } from '../support/pages.js';
import { runEbbd, until } from '../support/processes.js';

const names = new Names('default');
const GROUPS = ['--groups', '2'];
const [KEPT, LOST] = [0, 1].map((group) => keyInGroup(group, 2));

async function inspect({ url }) {
  const nats = await Nats.connect({ urls: [url] });
  onTestFinished(() => nats.close());
  const snapshots = await SnapshotStore.open(nats, names);
  const used = async () => (await nats.manager.getAccountInfo()).storage;
  const untilReserved = () =>
    until(async () => {
      const { state } = await nats.manager.streams.info(`OBJ_${names.snapshotsBucket}`, { subjects_filter: '>' });
      const reserves = Object.keys(state.subjects ?? {}).filter((subject) => subject.includes('reserve'));
      return reserves.length === 1 && reserves[0].endsWith('reserve') && state.bytes >= RESERVE_BYTES;
    });
  return { nats, snapshots, used, untilReserved };
}

const served = (work) =>
  until(() =>
    work().then(
      (answer) => [answer],
      () => null,
    ),
  ).then(([answer]) => answer);

test("an idle cluster adds nothing to NATS's count of API errors", async () => {
  const cluster = await startCluster(2, GROUPS);
  const { nats, untilReserved } = await inspect(cluster.nats);
  await Promise.any(cluster.nodes.map(({ redis }) => redis.call('win.add', KEPT, 'a')));
  await untilReserved();
  // A standby that loads asks for a snapshot, and there is none.
  await until(
    async () => !(await runEbbd(['cluster', 'status', '--nats', cluster.nats.url])).stdout.includes('no copy'),
  );
  const before = (await nats.manager.getAccountInfo()).api;
  await sleep(6000);
  const after = (await nats.manager.getAccountInfo()).api;
  expect(after.total).toBeGreaterThan(before.total + 1);
  expect(after.errors).toBe(before.errors);
});

test("a dead owner's unfinished snapshot goes without a SAVE, and so does a deleted filter's", async () => {
  const server = await startNats();
  const { redis } = await spawnNode(server.url, GROUPS);
  const { nats, snapshots, used } = await inspect(server);
  await served(() => redis.call('win.reserve', KEPT, 'capacity', 3_000_000));
  // A snapshot of under 8 MiB is not replaced for its space alone.
  for (let batch = 0; batch < 250; batch++) await redis.call('win.madd', KEPT, ...idsOf(batch));
  await redis.save();
  await nats.js.publish(`$O.${names.snapshotsBucket}.C.${SnapshotStore.newName(1)}`, randomBytes(500_000));
  expect(await used()).toBeGreaterThan(RESERVE_BYTES + 10_000_000);
  await redis.del(KEPT);
  await until(async () => (await used()) < RESERVE_BYTES + 100_000);
  await until(async () => [...(await snapshots.list()).values()].every((stored) => stored.size === 1));
});

function idsOf(batch: number) {
  return Array.from({ length: 10_000 }, (_id, index) => `${batch}-${index}`);
}

test.each([
  ["a server's", '', 'max_file_store: 8MB'],
  ["an account's", limitedAccount('8MB'), ''],
])(
  'at %s limit the log says why, reads go on, claims end, and DEL brings writes back',
  async (_whose, config, jetstream) => {
    const server = await startNats(config, jetstream);
    const { redis, child } = await spawnNode(server.url, GROUPS);
    await (await inspect(server)).untilReserved();
    await served(() => redis.call('win.add', KEPT, 'a'));
    await redis.call('win.claim', KEPT, 'token', 'lease', '5m', 'items', 'finished', 'failed');
    let refusal = null;
    let batch = 0;
    for (; !refusal; batch++) refusal = await redis.call('win.madd', LOST, ...idsOf(batch)).then(() => null, String);
    expect(refusal, child.stdout + child.stderr).toContain("MISCONF NATS's storage is full");
    await child.waitFor(/NATS's storage is full; .*delete keys/);
    expect(await redis.call('win.check', LOST, idsOf(batch - 2).at(-1))).toBe(1);
    const [finished, free, done] = await redis.call('win.done', KEPT, 'finished', 'free', 'a');
    expect([finished, String(free), done]).toEqual([1, expect.stringContaining('MISCONF'), 0]);
    expect(await redis.call('win.release', KEPT, 'token', 'failed')).toEqual([1]);
    expect(await redis.call('win.mcheck', KEPT, 'finished', 'free', 'failed')).toEqual([1, 0, 0]);
    expect(await redis.del(LOST)).toBe(1);
    expect(await served(() => redis.call('win.madd', KEPT, 'a', 'b'))).toEqual([0, 1]);
    await child.waitFor(/has room again/);
  },
);

test('a reserve that full servers could not delete is not taken for room', async () => {
  const server = await startNats();
  const { nats, snapshots } = await inspect(server);
  const { space } = snapshots;
  await provision(nats, names, { groups: 1 });
  await space.check(0, true);
  await space.check(0, false);
  const purge = vi.spyOn(nats.manager.streams, 'purge').mockRejectedValue(new Error('timeout'));
  await space.onFull();
  purge.mockRestore();
  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 60_000);
  onTestFinished(() => clock.mockRestore());
  await space.check(0, false);
  expect(space.isShort).toBe(true);
  await space.check(0, true);
  await space.check(0, false);
  expect(space.isShort).toBe(false);
});

describe('three NATS servers', () => {
  /** The limits of the shipped configuration, with 2 MB for each GB. */
  const shipped = (name: string) =>
    `${2 * Number(new RegExp(`${name}: (\\d+)GB`).exec(readPage('docs/examples/nats.conf'))[1])}MB`;

  async function fill(size: number, jetstream: string, account = '') {
    const servers = await startNatsCluster(jetstream, account);
    const nodes = await Promise.all(servers.slice(0, size).map(({ url }) => spawnNode(url, GROUPS)));
    await untilBalanced(nodes, 2);
    await (await inspect(servers[0])).untilReserved();
    const add = async (key: string, ...ids: string[]) =>
      (await ownerOf(key, nodes)).redis.call('win.madd', key, ...ids);
    await served(() => add(KEPT, 'a'));
    const { redis, child } = await ownerOf(LOST, nodes);
    let isFull = false;
    const logged = child.waitFor(/storage is full; .*raise its max_file_store/).finally(() => {
      isFull = true;
    });
    for (let batch = 0; !isFull; batch++)
      await Promise.race([logged, redis.call('win.madd', LOST, ...idsOf(batch)).catch(() => sleep(50))]);
    return { servers, nodes, add };
  }

  test('with the shipped limits stay below their own, so a node can join, and reads and DEL go on', async () => {
    const serverLimit = `max_file_store: ${shipped('max_file_store')}`;
    const { servers, nodes } = await fill(1, serverLimit, limitedAccount(shipped('max_file')));
    const [{ redis, child }] = nodes;
    await expect(redis.call('win.add', KEPT, 'b')).rejects.toThrow("MISCONF NATS's storage is full");
    expect(await redis.call('win.check', KEPT, 'a')).toBe(1);
    await child.stop();
    const next = await spawnNode(servers[1].url, GROUPS);
    expect(await served(() => next.redis.del(LOST))).toBe(1);
    expect(await served(() => next.redis.call('win.madd', KEPT, 'a', 'b'))).toEqual([0, 1]);
    for (const server of servers) expect(server.child.stderr).not.toMatch(/resource limits exceeded for server/);
  });

  test('that reach their own limit are not said to have room until the way out in the log is taken', async () => {
    const { servers, nodes, add } = await fill(2, 'max_file_store: 8MB');
    // By then the nodes have measured the storage again.
    await sleep(6000);
    for (const { child } of nodes) expect(child.stdout).not.toContain('has room again');
    await Promise.all(servers.map((server) => server.child.stop()));
    for (const server of servers) server.configure('max_file_store: 64MB');
    await Promise.all(servers.map((server) => server.start()));
    for (const { child } of nodes) await child.waitFor(/has room again/);
    expect(await served(() => add(KEPT, 'a', 'b'))).toEqual([0, 1]);
  });
});

test('a group comes back by itself after another program has filled the account, though its owner has gone', async () => {
  const server = await startNats(limitedAccount('16MB'));
  const first = await spawnNode(server.url, GROUPS);
  const { nats, untilReserved } = await inspect(server);
  await untilReserved();
  await served(() => first.redis.call('win.add', KEPT, 'a'));
  // A frozen node cannot see the limit coming, so its next append meets it. The reserve would give it room.
  first.child.process.kill('SIGSTOP');
  await nats.manager.streams.purge(`OBJ_${names.snapshotsBucket}`);
  const free = await fillStorage([server], [512 * 1024, 16 * 1024, 512, 0]);
  first.redis.call('win.check', KEPT, 'a').catch(() => undefined);
  first.child.process.kill('SIGCONT');
  await first.child.waitFor(/storage is full.*"lost a slot group"/);
  await first.child.stop();
  await free();
  const { redis } = await spawnNode(server.url, GROUPS);
  expect(await served(() => redis.call('win.madd', KEPT, 'a', 'b'))).toEqual([0, 1]);
});

describe('cluster reset-group', () => {
  async function startWithData() {
    const server = await startNats();
    const node = await spawnNode(server.url, GROUPS);
    for (const key of [KEPT, LOST]) await served(() => node.redis.call('win.add', key, 'a'));
    await node.redis.save();
    const reset = (...args: string[]) => runEbbd(['cluster', 'reset-group', ...args, '--nats', server.url]);
    return { server, node, reset, ...(await inspect(server)) };
  }

  test('refuses a healthy group and one that is still in memory, and gives up a lost snapshot only when told', async () => {
    const { server, node, reset, snapshots } = await startWithData();
    const refusalOf = async (...args: string[]) => {
      const { code, stderr } = await reset(...args);
      expect(code).toBe(1);
      return stderr;
    };
    expect(await refusalOf('2', '--data-is-lost')).toContain('has slot groups 0 to 1');
    expect(await refusalOf('1', '--data-is-lost')).toContain('slot group 1 is healthy');
    for (const name of (await snapshots.list()).get(1)) await snapshots.remove(name);
    expect(await refusalOf('1', '--data-is-lost')).toContain('still has slot group 1 in memory; send it SAVE');
    await node.child.stop();
    const starting = spawnNode(server.url, GROUPS);
    expect(await refusalOf('1')).toContain('nothing was changed; --data-is-lost keeps 0 of the keys in slots 8192-');
    const { code, stdout } = await reset('1', '--data-is-lost');
    expect(stdout).toMatch(/is not in the object store.\nKept 0 of the keys in slots 8192-16383/);
    expect(code).toBe(0);
    const { redis } = await starting;
    expect(await served(() => redis.call('win.add', LOST, 'a'))).toBe(1);
    expect(await redis.call('win.add', KEPT, 'a')).toBe(0);
  });

  test('takes the limits that an account with max_bytes_required asks for', async () => {
    const server = await startNats(
      'accounts { A { jetstream { max_bytes_required: true }, users: [{ user: a, password: a }] } }\nno_auth_user: a',
    );
    const limits = ['--nats-log-bytes', '16mb', '--nats-snapshot-bytes', '64mb'];
    await (await spawnNode(server.url, ['--groups', '1', ...limits])).child.stop();
    const { streams } = (await inspect(server)).nats.manager;
    const lost = [names.stream(0), `OBJ_${names.snapshotsBucket}`];
    for (const name of lost) await streams.delete(name);
    const reset = ['cluster', 'reset-group', '0', '--data-is-lost', '--nats', server.url];
    expect((await runEbbd(reset)).stderr).toContain('run it again with --nats-log-bytes and --nats-snapshot-bytes');
    expect((await runEbbd([...reset, ...limits])).code).toBe(0);
    const made = await Promise.all(lost.map((name) => streams.info(name)));
    expect(made.map(({ config }) => config.max_bytes)).toEqual([16 * 2 ** 20, 64 * 2 ** 20]);
    const { redis } = await spawnNode(server.url);
    expect(await served(() => redis.call('win.add', LOST, 'a'))).toBe(1);
    expect(await redis.save()).toBe('OK');
  });
});

test('a stream that is deleted under a running node is stored again by it', async () => {
  const server = await startNats();
  const node = await spawnNode(server.url, GROUPS);
  await served(() => node.redis.call('win.add', LOST, 'a'));
  await (await inspect(server)).nats.manager.streams.delete(names.stream(1));
  await expect(node.redis.call('win.add', LOST, 'in flight')).rejects.toThrow(/^UNKNOWN/);
  await node.child.waitFor(/stored a slot group again/);
  await node.child.stop();
  const { redis } = await spawnNode(server.url, GROUPS);
  expect(await served(() => redis.call('win.madd', LOST, 'a', 'b'))).toEqual([0, 1]);
});
