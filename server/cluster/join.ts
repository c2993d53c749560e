import { setTimeout as sleep } from 'node:timers/promises';
import type { Backend } from '../keyspace/backend.js';
import type { ClusterSettings, HostAndPort } from '../settings.js';
import { FORMAT_VERSION } from '../storage/errors.js';
import { ClusterBackend } from './cluster-backend.js';
import { Nats } from './jetstream/connection.js';
import { Names, probePermissions, provision } from './jetstream/layout.js';
import { SnapshotStore } from './jetstream/snapshot-store.js';
import { type Waiting, waitFor } from './jetstream/waiting.js';
import { migrate } from './migration.js';
import { ClusterNode, type NodeParts } from './node.js';

const EVERY_ADDRESS = new Set(['0.0.0.0', '::']);
const DENIED_CHECK_MS = 100;

/**
 * Joins the cluster, creating it if need be. `listening` is where this process takes clients. It waits for NATS, and
 * for older nodes to stop, until the signal in `waiting` says to stop.
 */
export async function joinCluster(
  settings: ClusterSettings,
  listening: HostAndPort,
  parts: NodeParts,
  waiting: Waiting,
): Promise<Backend> {
  const nats = await waitFor('NATS', waiting, () => Nats.connect(settings.access, parts.log));
  try {
    const names = new Names(settings.name);
    const shape = await provision(nats, names, settings, waiting);
    const { groups, replicas } = shape;
    if (!shape.complete)
      parts.log.warn(
        { cluster: names.cluster, groups, replicas },
        'created the cluster, with no filters; from now on, --no-create-cluster makes a lost NATS store an error',
      );
    if (settings.replicas !== undefined && settings.replicas !== replicas)
      parts.log.warn(
        { replicas, requested: settings.replicas },
        '--nats-replicas has no effect on a cluster that exists; leave it out, or make another cluster with --cluster',
      );
    const snapshots = await SnapshotStore.open(nats, names);
    probePermissions(nats, names);
    // The address from which NATS sees this node is the best guess at one that others can reach.
    const host = EVERY_ADDRESS.has(listening.host) ? nats.connection.info?.client_ip : listening.host;
    const address = settings.announce ?? { host: host ?? '127.0.0.1', port: listening.port };
    if (shape.format < FORMAT_VERSION) await migrate(nats, names, address, { ...waiting, log: parts.log });
    const node = new ClusterNode({ nats, names, snapshots }, shape, address, parts);
    await joinUnlessDenied(node, node.join(settings.access));
    parts.log.info(
      { cluster: names.cluster, node: node.id, announce: address, groups, replicas, format: FORMAT_VERSION },
      'joined the cluster',
    );
    return new ClusterBackend(node);
  } catch (error) {
    await nats.close();
    throw error;
  }
}

/** A missing permission shows only as an error that NATS sends some time after a message or a subscription. */
async function joinUnlessDenied(node: ClusterNode, joining: Promise<void>): Promise<void> {
  const joined = joining.then(() => true);
  for (let done = false; !done && !node.nats.denied; )
    done = await Promise.race([joined, sleep(DENIED_CHECK_MS, false)]);
  if (!node.nats.denied) return;
  await node.leave();
  throw new Error(`cannot join the cluster (${node.nats.denied}); give the NATS user that permission`);
}
