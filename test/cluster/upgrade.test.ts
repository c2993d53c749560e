import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Nats } from '../../server/cluster/jetstream/connection.js';
import { FencedStream } from '../../server/cluster/jetstream/fenced-stream.js';
import { changeShape, Names, readShape, writtenFormat } from '../../server/cluster/jetstream/layout.js';
import { decodeMessage } from '../../server/cluster/jetstream/message.js';
import { keyInGroup, ownerOf, slotMap, spawnNode, type TestNode, untilBalanced } from '../support/cluster.js';
import { startNats } from '../support/nats.js';
import { runEbbd, until } from '../support/processes.js';
import { HAS_RELEASE, runReleased, spawnReleased } from '../support/released.js';
import { checkHistory, finalChecks, NO_FAULTS, Racers } from './history.js';

const GROUPS = 4;
const KEYS = Array.from({ length: GROUPS }, (_key, group) => keyInGroup(group, GROUPS));
const names = new Names('default');
/** Longer than the whole move takes once nothing holds it back. */
const MOVE_MS = 6000;
const TOO_OLD = expect.stringMatching(/^ERR .*format/);
const each = (value) => KEYS.map(() => value);

/** A cluster that the release created, and a watch on all that is sent to its streams and its snapshot store. */
async function releasedCluster(size: number) {
  const { url } = await startNats();
  const nats = await Nats.connect({ urls: [url] });
  onTestFinished(() => nats.close());
  const sent = { messages: new Set(), snapshots: new Set() };
  for (const topic of ['log', 'snapshot']) {
    nats.connection.subscribe(`ebbd.default.*.${topic}`, {
      callback(_error, { data }) {
        // A starting node tests its permissions with an empty message, which is never stored.
        if (data.length > 0) sent.messages.add(decodeMessage(Buffer.from(data), topic).format);
      },
    });
  }
  nats.connection.subscribe(`$O.${names.snapshotsBucket}.C.*`, {
    callback(_error, { data }) {
      if (Buffer.from(data).toString('latin1', 0, 8) === 'ebbd-snp') sent.snapshots.add(data[8]);
    },
  });
  await nats.connection.flush();
  const args = ['--nats', url, '--groups', String(GROUPS)];
  const nodes: TestNode[] = await Promise.all(Array.from({ length: size }, () => spawnReleased(args)));
  await untilBalanced(nodes, GROUPS);
  const formats = async () => {
    const { format } = await readShape(nats, names);
    return { settings: format, messages: [...sent.messages], snapshots: [...sent.snapshots] };
  };
  const status = async () => (await runEbbd(['cluster', 'status', '--nats', url])).stdout;
  return { url, nats, nodes, formats, status };
}

/** Gives each group's reply, or its error's text. */
function onEachKey(nodes: TestNode[], command: string, ...args: string[]) {
  const ask = async (key: string) => (await ownerOf(key, nodes)).redis.call(command, key, ...args);
  return Promise.all(KEYS.map((key) => ask(key).catch(({ message }) => message)));
}

const claim = (nodes: TestNode[], token: string) =>
  onEachKey(nodes, 'replay.claim', token, 'lease', '1h', 'items', 'job');

const untilClaimed = (nodes: TestNode[]) =>
  until(async () => (await claim(nodes, 'mine')).every((reply) => reply[0] === 'claimed'), 'every group to move');

test('a released cluster is upgraded one node at a time under load, and moves to format 2 only at the end', async () => {
  const { url, nodes, formats, status } = await releasedCluster(3);
  const racers = new Racers(2, KEYS);
  const getOn = async () => {
    racers.aimAt(nodes);
    const { progress } = racers;
    await until(() => racers.progress > progress + 5000, 'the workers to get on');
    await Promise.all(nodes.map(({ redis }) => redis.save()));
  };
  const replace = async (index: number) => {
    expect(await nodes[index].child.stop('SIGTERM')).toBe(0);
    nodes[index] = await spawnNode(url);
    await untilBalanced(nodes, GROUPS);
    await getOn();
  };
  await getOn();
  await replace(0);
  await replace(1);
  await sleep(MOVE_MS);
  await getOn();
  // The release has no such command, but its stand-in does.
  const fromOld = HAS_RELEASE ? expect.stringMatching(/^ERR unknown command/) : TOO_OLD;
  const owners = await Promise.all(KEYS.map((key) => ownerOf(key, nodes)));
  expect(await claim(nodes, 'early')).toEqual(owners.map((owner) => (owner === nodes[2] ? fromOld : TOO_OLD)));
  expect(await status()).toMatch(/nodes 3.*format 1\n/);
  expect(await formats()).toEqual({ settings: 1, messages: [1], snapshots: [1] });

  await replace(2);
  await untilClaimed(nodes);
  await getOn();
  expect(await formats()).toEqual({ settings: 2, messages: [1, 2], snapshots: [1, 2] });
  expect(await status()).toMatch(/nodes 3.*format 2\n/);
  expect(nodes[0].child.stdout).toContain('the cluster has moved to a newer format');
  expect(await runReleased(['serve', '--port', '0', '--nats', url])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('has format 2, and this ebbd reads up to format 1; run a newer ebbd'),
  });

  const history = await racers.finish();
  await Promise.all(nodes.map(({ child }) => child.stop('SIGKILL')));
  const last = [await spawnNode(url)];
  await untilBalanced(last, GROUPS);
  expect(await claim(last, 'other')).toEqual(each(['busy']));
  const { faults, counts } = checkHistory([...history, ...(await finalChecks(history, last))]);
  expect(faults).toEqual(NO_FAULTS);
  expect(counts.won).toBeGreaterThan(Math.max(100, counts.unknown));
}, 240_000);

test('a frozen old node is waited for, and if it wakes after the move it gets nothing and loses nothing', async () => {
  const { url, nats, nodes, formats, status } = await releasedCluster(1);
  const [old] = nodes;
  expect(await onEachKey(nodes, 'replay.add', 'before')).toEqual(each(1));
  await old.redis.save();
  old.child.process.kill('SIGSTOP');
  // This node never hears the old one, and must find it among the stored heartbeats.
  const fresh = [await spawnNode(url)];
  await sleep(MOVE_MS);
  expect(await claim(fresh, 'early')).toEqual(each(TOO_OLD));
  expect(await formats()).toEqual({ settings: 1, messages: [1], snapshots: [1] });
  expect(fresh[0].child.stdout).toMatch(new RegExp(`:${old.port}.*until these nodes are upgraded`));

  await untilClaimed(fresh);
  const stale = Promise.allSettled(KEYS.map((key) => old.redis.call('replay.add', key, 'job')));
  old.child.process.kill('SIGCONT');
  for (const { reason } of await stale) expect(reason?.message).toMatch(/^(MOVED|TRYAGAIN|CLUSTERDOWN) /);
  await fresh[0].child.waitFor(new RegExp(`:${old.port}.*cannot read the cluster's format`));
  await old.child.waitFor(/run a newer ebbd/);
  expect(await slotMap(fresh[0])).toEqual([{ first: 0, last: 16_383, port: fresh[0].port }]);
  expect(await status()).toMatch(new RegExp(`:${old.port} +\\w+ +serving +0 +0 `));

  // The old node is no heir, so the groups must all go to the one that follows.
  const next = [await spawnNode(url)];
  expect(await fresh[0].child.stop('SIGTERM')).toBe(0);
  await untilBalanced(next, GROUPS);
  expect(await claim(next, 'other')).toEqual(each(['busy']));
  expect(await onEachKey(next, 'replay.add', 'before')).toEqual(each(0));
  expect(writtenFormat(await readShape(nats, names))).toBe(2);
});

test('a crashed old node is not waited for once a new one has its address, and idle groups move too', async () => {
  const { url, nats, nodes } = await releasedCluster(1);
  await nodes[0].child.stop('SIGKILL');
  const { child } = await spawnNode(url, ['--announce', `127.0.0.1:${nodes[0].port}`]);
  await child.waitFor(/has moved to a newer format/);
  expect(child.stdout).not.toContain('until these nodes are upgraded');
  for (const group of KEYS.keys()) {
    const stream = new FencedStream(nats, names.stream(group));
    const last = () => stream.get({ last_by_subj: names.subject(group, 'log') });
    await until(async () => decodeMessage((await last()).bytes, stream.name).format === 2);
  }
});

test('an old node that got in just before the settings changed holds the streams at format 1', async () => {
  const { url, nats, nodes, formats } = await releasedCluster(1);
  expect(await changeShape(nats, names, await readShape(nats, names), { format: 2, writes: 1 })).toBe(true);
  const fresh = await spawnNode(url);
  await untilBalanced([fresh, ...nodes], GROUPS);
  await sleep(MOVE_MS);
  await fresh.redis.save();
  expect(await formats()).toEqual({ settings: 2, messages: [1], snapshots: [1] });
  await nodes[0].child.stop('SIGTERM');
  await untilClaimed([fresh]);
});
