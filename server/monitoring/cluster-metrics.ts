import type { Registry } from 'prom-client';
import type { ClusterHealth } from '../keyspace/backend.js';
import { expose } from './server-metrics.js';

const SERIES: [name: string, help: string, field: keyof ClusterHealth][] = [
  ['cluster_nodes', 'Live nodes, as this node sees them.', 'nodes'],
  ['cluster_groups_owned', 'Slot groups that this node owns.', 'groupsOwned'],
  ['cluster_groups_unserved', 'Slot groups that have had no owner for 1.5 s, or are stalled here.', 'groupsUnserved'],
  ['cluster_groups_without_standby', 'Groups of this node that no other node has a copy of.', 'groupsWithoutStandby'],
  ['cluster_groups_without_room', 'Slot groups with no owner, which no node has memory for.', 'groupsWithoutRoom'],
  ['cluster_can_lose_node', "1 while any one node's groups would fit in the others' memory.", 'canLoseNode'],
  ['cluster_standby_copies_left_out', 'Standby copies that this node has no memory for.', 'copiesLeftOut'],
  ['cluster_standby_copies_given_up_total', 'Standby copies that this node has dropped for memory.', 'copiesGivenUp'],
  ['cluster_standby_lag_messages', "The most that a standby of this node's groups has yet to read.", 'standbyLag'],
  ['cluster_takeovers_total', 'Slot groups that this node has taken over.', 'takeovers'],
  ['nats_connected', '1 while this node is connected to a NATS server.', 'natsConnected'],
  ['nats_jetstream_up', "1 while JetStream stores this node's heartbeats.", 'jetStreamUp'],
  ['nats_storage_free_bytes', 'Room left in JetStream; infinite while no limit is known.', 'freeStorageBytes'],
  ['nats_storage_full', '1 while writes are refused for lack of room in JetStream.', 'storageFull'],
];

export function addClusterMetrics(registry: Registry, health: () => ClusterHealth): void {
  for (const [name, help, field] of SERIES) expose(registry, `ebbd_${name}`, help, () => health()[field]);
}
