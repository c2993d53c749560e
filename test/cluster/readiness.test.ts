import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { expect, onTestFinished, test } from 'vitest';
import { keyInGroup, spawnWatchedNode, untilBalanced, type WatchedNode } from '../support/cluster.js';
import { startNats, startNatsCluster } from '../support/nats.js';
import { until } from '../support/processes.js';
import { MAX_HIDDEN_MS, OutageWatch } from './outage-watch.js';

const TWO_GROUPS = ['--groups', '2'];
const KEYS = [0, 1].map((group) => keyInGroup(group, 2));

const untilSays = (node: WatchedNode, answer: string) => until(async () => (await node.readiness()) === answer, answer);

function untilMetrics(node: WatchedNode, expected: Record<string, number>) {
  return expect.poll(() => node.metrics(), { timeout: 60_000, interval: 100 }).toMatchObject(expected);
}

test('the metrics follow standbys and a failover, and a group with no owner makes a node unready', async () => {
  const { url } = await startNats();
  const [node, other] = await Promise.all([0, 1].map(() => spawnWatchedNode(url, TWO_GROUPS)));
  await untilBalanced([node, other], 2);
  await untilMetrics(node, {
    ebbd_ready: 1,
    ebbd_cluster_nodes: 2,
    ebbd_cluster_groups_owned: 1,
    ebbd_cluster_groups_unserved: 0,
    ebbd_cluster_groups_without_standby: 0,
    ebbd_cluster_standby_lag_messages: 0,
    ebbd_nats_connected: 1,
    ebbd_nats_jetstream_up: 1,
  });

  await other.beBusy(60_000);
  await Promise.any(KEYS.map((key) => node.redis.call('replay.add', key, 'x')));
  await until(async () => (await node.metrics()).ebbd_cluster_standby_lag_messages > 0, 'the standby to lag');
  await other.child.stop('SIGKILL');
  await untilMetrics(node, { ebbd_cluster_groups_owned: 2, ebbd_cluster_groups_without_standby: 2, ebbd_ready: 1 });
  expect((await node.metrics()).ebbd_cluster_takeovers_total).toBe(node.takeovers());

  const connection = await connect({ servers: url });
  onTestFinished(() => connection.close());
  // A node that had a copy of the group would store it again.
  await node.child.stop('SIGKILL');
  await (await jetstreamManager(connection)).streams.delete('ebbd_default_1');
  const heir = await spawnWatchedNode(url, TWO_GROUPS);
  await untilSays(heir, '503 slot group 1 has no owner');
  await untilMetrics(heir, { ebbd_ready: 0, ebbd_cluster_groups_unserved: 1, ebbd_nats_jetstream_up: 1 });
});

test('a node is unready while two of three NATS servers are down, and the outage check can fail', async () => {
  const [kept, ...lost] = await startNatsCluster();
  const node = await spawnWatchedNode(kept.url, TWO_GROUPS);
  await untilBalanced([node], 2);
  // /livez stands for a readiness that notices nothing.
  const [honest, blind] = ['readyz', 'livez'].map((path) => new OutageWatch(() => [node], KEYS, path));
  await Promise.all(lost.map(({ child }) => child.stop('SIGKILL')));
  await untilSays(node, '503 JetStream is not storing heartbeats');
  await untilMetrics(node, { ebbd_ready: 0, ebbd_nats_jetstream_up: 0 });
  await until(() => blind.longestHiddenMs > MAX_HIDDEN_MS, 'the check to fail on /livez');
  await Promise.all(lost.map((server) => server.start()));
  await untilSays(node, '200 ready');
  expect(honest.longestMs).toBeGreaterThan(MAX_HIDDEN_MS - 1000);
  expect(honest.longestHiddenMs).toBeLessThan(MAX_HIDDEN_MS);
});
