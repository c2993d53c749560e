import { cpSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { expect, onTestFailed, onTestFinished, test } from 'vitest';
import { ownerOf, spawnNode, untilBalanced } from '../support/cluster.js';
import { Link, startNats, startNatsCluster } from '../support/nats.js';
import { EBBD, run, tempDir, until } from '../support/processes.js';

const KEY = 'ids';
const SLOW = { timeout: 150_000 };

/** Two nodes that both hold the one slot group. */
async function start(servers) {
  const url = servers.map((server) => server.url).join();
  const scene = {
    url,
    nodes: [],
    acknowledged: [],
    async addNode() {
      scene.nodes.push(await spawnNode(url, ['--groups', '1']));
    },
    served: (nodes = scene.nodes) => untilBalanced(nodes, 1),
    async add(nodes = scene.nodes) {
      const { redis } = await ownerOf(KEY, nodes);
      for (let batch = 0; batch < 10; batch++) {
        const ids = Array.from({ length: 100 }, (_id, n) => `id${scene.acknowledged.length + n}`);
        expect(await redis.call('replay.madd', KEY, ids)).not.toContain(0);
        scene.acknowledged.push(...ids);
      }
    },
    async known() {
      await scene.served();
      const answers = await (await ownerOf(KEY, scene.nodes)).redis.call('replay.mcheck', KEY, scene.acknowledged);
      return answers.filter(Boolean).length;
    },
    async killNodes() {
      await Promise.all(scene.nodes.splice(0).map(({ child }) => child.stop('SIGKILL')));
    },
    async whileNatsIsDown(change) {
      await Promise.all(servers.map(({ child }) => child.stop('SIGKILL')));
      servers.forEach(change);
      await Promise.all(servers.map((server) => server.start()));
    },
    /** Gives a change that puts the streams with such names back as they are now. */
    async keep(name = /./) {
      const kept = servers.map(() => tempDir());
      await scene.whileNatsIsDown(({ storeDir }, at) => cpSync(storeDir, kept[at], { recursive: true }));
      await scene.served();
      return ({ storeDir }, at) => {
        const parts = name.source === '.' ? ['.'] : readdirSync(join(storeDir, STREAMS)).filter((n) => name.test(n));
        for (const part of parts.map((n) => (n === '.' ? n : join(STREAMS, n)))) {
          rmSync(join(storeDir, part), { recursive: true });
          cpSync(join(kept[at], part), join(storeDir, part), { recursive: true });
        }
      };
    },
    reset: (...flags) => run(process.execPath, [EBBD, 'cluster', 'reset-group', '0', '--nats', url, ...flags]),
  };
  onTestFailed(() => console.log(scene.nodes.map(({ child }) => child.stdout + child.stderr).join('\n')));
  await Promise.all([scene.addNode(), scene.addNode()]);
  await scene.served();
  await scene.add();
  return scene;
}

const STREAMS = 'jetstream/$G/streams';
const emptyStream = ({ storeDir }) => rmSync(join(storeDir, STREAMS, 'ebbd_default_0/msgs'), { recursive: true });
const removeStream = ({ storeDir }) => rmSync(join(storeDir, STREAMS, 'ebbd_default_0'), { recursive: true });
const putBack =
  (kept) =>
  ({ storeDir }) => {
    rmSync(storeDir, { recursive: true });
    cpSync(kept, storeDir, { recursive: true });
  };
const storedAgain = (nodes) =>
  until(() =>
    sleep(50).then(() => nodes.some(({ child }) => /stored a slot group again from/.test(child.stdout + child.stderr))),
  );

async function connectTo({ url }) {
  const connection = await connect({ servers: url });
  onTestFinished(() => connection.close());
  return connection;
}

/** A limit of one byte makes NATS refuse every heartbeat, as it does while their stream has no leader. */
async function storeHeartbeatsUpTo(connection, bytes) {
  await (await jetstreamManager(connection)).streams.update('KV_ebbd_default_nodes', { max_msg_size: bytes });
}

/** It listens to what the node sends, whether or not NATS stores that. */
async function saysItHoldsAll(connection, { port }) {
  const { state } = await (await jetstreamManager(connection)).streams.info('ebbd_default_0');
  for await (const heartbeat of connection.subscribe('$KV.ebbd_default_nodes.>'))
    if (heartbeat.json().port === port && heartbeat.json().groups[0]?.seq >= state.last_seq) return;
}

async function expectNotServedBy({ redis }) {
  const reply = () => redis.exists(KEY).catch(({ message }) => sleep(100).then(() => message));
  expect(await until(async () => /^\d|not served/.exec(String(await reply()))?.[0])).toBe('not served');
}

/** What the nodes answer, and then what comes back from NATS alone. */
async function expectNothingLost(scene) {
  await storedAgain(scene.nodes);
  expect(await scene.known()).toBe(scene.acknowledged.length);
  await scene.add();
  await scene.killNodes();
  await scene.addNode();
  expect(await scene.known()).toBe(scene.acknowledged.length);
}

test.each([
  ['emptied', emptyStream],
  ['removed', removeStream],
])('a stream that was %s is stored again from memory', SLOW, async (_what, change) => {
  const scene = await start([await startNats()]);
  await (await ownerOf(KEY, scene.nodes)).redis.save();
  await scene.add();
  await scene.whileNatsIsDown(change);
  await expectNothingLost(scene);
});

test('three replicas that come back without their last writes get them again', SLOW, async () => {
  const scene = await start(await startNatsCluster());
  const rollBack = await scene.keep();
  await scene.add();
  await scene.whileNatsIsDown(rollBack);
  await expectNothingLost(scene);
});

test('a frozen former owner, whose copy matches the shortened stream, undoes no later write', SLOW, async () => {
  const server = await startNats();
  const scene = await start([server]);
  const former = await ownerOf(KEY, scene.nodes);
  const others = scene.nodes.filter((node) => node !== former);
  former.child.process.kill('SIGSTOP');
  const kept = tempDir();
  cpSync(server.storeDir, kept, { recursive: true });
  await scene.served(others);
  await scene.add(others);
  const repeated = former.redis.call('replay.add', KEY, scene.acknowledged.at(-1)).catch(() => 'refused');
  await scene.whileNatsIsDown(putBack(kept));
  former.child.process.kill('SIGCONT');
  expect(await repeated).not.toBe(1);
  await expectNothingLost(scene);
});

test('a standby waits for a frozen owner, which may hold more', SLOW, async () => {
  const scene = await start([await startNats()]);
  const owner = await ownerOf(KEY, scene.nodes);
  const standby = scene.nodes.find((node) => node !== owner);
  standby.child.process.kill('SIGSTOP');
  await scene.add([owner]);
  owner.child.process.kill('SIGSTOP');
  await scene.whileNatsIsDown(emptyStream);
  standby.child.process.kill('SIGCONT');
  await until(() =>
    standby.redis.exists(KEY).catch(({ message }) => sleep(100).then(() => /not served/.test(message))),
  );
  owner.child.process.kill('SIGCONT');
  await expectNothingLost(scene);
});

test('a standby that never heard of the lost writes does not take over from their silent owner', SLOW, async () => {
  const server = await startNats();
  const [scene, link, kept] = [await start([server]), await Link.to(server), tempDir()];
  const owner = await ownerOf(KEY, scene.nodes);
  await scene.nodes.find((node) => node !== owner).child.stop('SIGKILL');
  const standby = await spawnNode(link.url);
  scene.nodes = [owner, standby];
  link.cut();
  cpSync(server.storeDir, kept, { recursive: true });
  await scene.add([owner]);
  owner.child.process.kill('SIGSTOP');
  await until(() => /lost the connection to NATS/.test(standby.child.stdout + standby.child.stderr));
  await scene.whileNatsIsDown(putBack(kept));
  link.mend();
  await expectNotServedBy(standby);
  owner.child.process.kill('SIGCONT');
  await expectNothingLost(scene);
});

test('nor does it after a restart of NATS that is too quick for any node to seem dead', SLOW, async () => {
  const server = await startNats();
  const [scene, kept] = [await start([server]), tempDir()];
  const owner = await ownerOf(KEY, scene.nodes);
  const standby = scene.nodes.find((node) => node !== owner);
  const connection = await connectTo(server);
  await saysItHoldsAll(connection, standby);
  cpSync(server.storeDir, kept, { recursive: true });
  await storeHeartbeatsUpTo(connection, 1);
  await scene.add([owner]);
  owner.child.process.kill('SIGSTOP');
  await scene.whileNatsIsDown(putBack(kept));
  await expectNotServedBy(standby);
  owner.child.process.kill('SIGCONT');
  await expectNothingLost(scene);
});

test("a standby that is past the owner's last heartbeat waits while no heartbeats are stored", SLOW, async () => {
  const server = await startNats();
  const scene = await start([server]);
  const owner = await ownerOf(KEY, scene.nodes);
  const standby = scene.nodes.find((node) => node !== owner);
  const connection = await connectTo(server);
  const { streams } = await jetstreamManager(connection);

  await saysItHoldsAll(connection, standby);
  // The owner's last heartbeat makes the standby read, and the read finds more than the heartbeat told of.
  standby.child.process.kill('SIGSTOP');
  await scene.add([owner]);
  await saysItHoldsAll(connection, owner);
  await storeHeartbeatsUpTo(connection, 1);
  await scene.add([owner]);
  standby.child.process.kill('SIGCONT');
  await saysItHoldsAll(connection, standby);
  standby.child.process.kill('SIGSTOP');
  await scene.add([owner]);
  owner.child.process.kill('SIGSTOP');
  await streams.purge('ebbd_default_0');
  standby.child.process.kill('SIGCONT');
  await until(() => /NATS has lost the end/.test(standby.child.stdout + standby.child.stderr));
  await until(() => /waiting for this node's heartbeats/.test(standby.child.stdout + standby.child.stderr));
  await storeHeartbeatsUpTo(connection, -1);
  owner.child.process.kill('SIGCONT');
  expect(await scene.known()).toBe(scene.acknowledged.length);
});

test.each([
  ['was emptied', async () => emptyStream],
  ['names an older snapshot', (scene) => scene.keep(/^ebbd_default_0$/)],
])(
  'with no copy in memory, a stream that %s is not served, and a reset keeps the snapshot',
  SLOW,
  async (_what, plan) => {
    const scene = await start([await startNats()]);
    const save = async () => (await ownerOf(KEY, scene.nodes)).redis.save();
    await save();
    const change = await plan(scene);
    await scene.add();
    await save();
    await scene.killNodes();
    await scene.whileNatsIsDown(change);
    const starting = scene.addNode();
    expect(await scene.reset()).toMatchObject({ code: 1, stderr: expect.stringContaining('keeps 1 of the keys') });
    expect((await scene.reset('--data-is-lost')).code).toBe(0);
    await starting;
    expect(scene.nodes[0].child.stdout + scene.nodes[0].child.stderr).toContain('NATS has lost the end of stream');
    expect(await scene.known()).toBe(2000);
  },
);
