import { CommandError } from '../../../protocol/errors.js';
import { map, OK, verbatim } from '../../../protocol/reply.js';
import { SLOT_COUNT, slotOfKey } from '../../../protocol/slots.js';
import type { ClusterMap } from '../../keyspace/backend.js';
import type { Call, Handler, Handlers } from '../context.js';

/** Clients parse a bus port out of CLUSTER NODES; nothing listens on it. */
const BUS_PORT_OFFSET = 10_000;

function inCluster(handler: (cluster: ClusterMap, call: Call) => ReturnType<Handler>): Handler {
  return (call) => {
    const cluster = call.services.backend.clusterMap();
    if (!cluster) throw new CommandError('This instance has cluster support disabled');
    return handler(cluster, call);
  };
}

export const CLUSTER_HANDLERS: Handlers = {
  readonly: inCluster(() => OK),
  readwrite: inCluster(() => OK),
  asking: inCluster(() => OK),
  'cluster|myid': inCluster(({ myId }) => myId),
  'cluster|keyslot': inCluster((_cluster, { args }) => slotOfKey(Buffer.from(args[0], 'latin1'))),

  'cluster|info': inCluster(({ myId, healthy, nodes }) => {
    const assigned = nodes.flatMap((node) => node.slots).reduce((sum, [first, last]) => sum + last - first + 1, 0);
    const fields = {
      state: healthy && assigned === SLOT_COUNT ? 'ok' : 'fail',
      slots_assigned: assigned,
      slots_ok: assigned,
      slots_pfail: 0,
      slots_fail: 0,
      known_nodes: nodes.length,
      size: nodes.filter((node) => node.slots.length > 0).length,
      current_epoch: Math.max(0, ...nodes.map((node) => node.epoch)),
      my_epoch: nodes.find((node) => node.id === myId)?.epoch ?? 0,
    };
    return verbatim(
      Object.entries(fields)
        .map(([name, value]) => `cluster_${name}:${value}\r\n`)
        .join(''),
    );
  }),

  'cluster|slots': inCluster(({ nodes }) =>
    nodes
      .flatMap((node) => node.slots.map(([first, last]) => ({ first, last, node })))
      .sort((a, b) => a.first - b.first)
      .map(({ first, last, node }) => [first, last, [node.host, node.port, node.id, map({})]]),
  ),

  'cluster|shards': inCluster(({ nodes }) =>
    nodes.map(({ id, host, port, slots }) =>
      map({
        slots: slots.flat(),
        nodes: [map({ id, port, ip: host, endpoint: host, role: 'master', 'replication-offset': 0, health: 'online' })],
      }),
    ),
  ),

  'cluster|nodes': inCluster(({ myId, nodes }) => {
    const lines = nodes.map(({ id, host, port, epoch, slots }) => {
      const address = `${host}:${port}@${(port + BUS_PORT_OFFSET) % 65_536}`;
      const ranges = slots.map((range) => ` ${range.join('-')}`).join('');
      return `${id} ${address} ${id === myId ? 'myself,' : ''}master - 0 0 ${epoch} connected${ranges}\n`;
    });
    return verbatim(lines.join(''));
  }),
};
