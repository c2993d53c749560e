/** Nodes of two storage formats never work together. A newer node waits until the older ones have gone. */
import type { Logger } from 'pino';
import { formatAddress } from '../net/address.js';
import type { HostAndPort } from '../settings.js';
import { FORMAT_VERSION } from '../storage/errors.js';
import type { Nats } from './jetstream/connection.js';
import { changeShape, type Names, readShape } from './jetstream/layout.js';
import { SetupError, type Waiting, waitFor } from './jetstream/waiting.js';
import { HEARTBEAT_MS, Membership } from './membership.js';
import { type Member, newNodeId } from './view.js';

/** A migration cannot be undone, so a silent node gets more time than in a failover: it may only be reconnecting. */
const GONE_AFTER_ECHOES = 10_000 / HEARTBEAT_MS;

/**
 * Waits until no older node is alive, and then raises the format in the cluster's settings, which keeps older nodes from
 * starting. One that was only frozen is stopped by the fence, and cannot read past a newer node's takeover message.
 */
export async function migrate(
  nats: Nats,
  names: Names,
  address: HostAndPort,
  waiting: Waiting & { readonly log: Logger },
): Promise<void> {
  const { log } = waiting;
  // Silence is measured by this node's own heartbeats. Every release ignores a node that says it has gone.
  const self: Member = { id: newNodeId(), ...address, state: 'gone', format: FORMAT_VERSION, memory: 0, groups: {} };
  const membership = await Membership.start(nats, names, { log, self: () => self, deadAfterEchoes: GONE_AFTER_ECHOES });
  await waitFor("the cluster's older nodes to stop", waiting, async () => {
    if (nats.denied)
      throw new SetupError(`cannot migrate the cluster (${nats.denied}); give the NATS user that permission`);
    const shape = await readShape(nats, names);
    if (!shape) throw new SetupError(`the settings of cluster ${names.cluster} are missing`);
    // Another node has done it.
    if (shape.format === FORMAT_VERSION) return;
    const older = membership.others.map(({ host, port }) => formatAddress(host, port)).sort();
    if (older.length > 0)
      throw new Error(
        `this node writes format ${FORMAT_VERSION}, and the cluster has format ${shape.format}; it takes over once these have stopped: ${older.join(', ')}`,
      );
    if (!membership.settled) throw new Error('listening for their heartbeats');
    if (!(await changeShape(nats, names, shape, { format: FORMAT_VERSION })))
      throw new Error("another node changed the cluster's settings");
    log.info({ from: shape.format, to: FORMAT_VERSION }, 'migrated the cluster; older nodes can no longer start');
  }).finally(() => membership.stop());
}
