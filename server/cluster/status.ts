import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../protocol/errors.js';
import { slotsOfGroup } from '../../protocol/slots.js';
import type { NatsAccess } from '../settings.js';
import { Nats } from './jetstream/connection.js';
import { FencedStream } from './jetstream/fenced-stream.js';
import { Names, readShape } from './jetstream/layout.js';
import { HEARTBEAT_MS, listenForHeartbeats } from './membership.js';
import { canLoseNode, formatOf, groupsWithoutRoom, type Member, standbyOf, viewOf } from './view.js';

const LISTEN_MS = 3 * HEARTBEAT_MS;

export interface GroupStatus {
  readonly group: number;
  readonly slots: readonly [first: number, last: number];
  readonly owner: Member | null;
  readonly standby: Member | null;
  /** The messages that the standby has yet to read, or null while it has no copy. */
  readonly lag: number | null;
  /** The stream's size, or null if NATS did not answer for it. */
  readonly logBytes: number | null;
}

export interface ClusterStatus {
  readonly replicas: number;
  /** The format that the cluster writes. */
  readonly format: number;
  readonly nodes: readonly Member[];
  /** Nodes of a newer format, which take over once the others have stopped. */
  readonly waiting: readonly Member[];
  readonly groups: readonly GroupStatus[];
  /** The groups that are not served for lack of memory. */
  readonly withoutRoom: readonly number[];
  readonly canLoseNode: boolean;
}

/** Looks at a cluster without joining or changing it. */
export async function readStatus(access: NatsAccess, cluster: string): Promise<ClusterStatus> {
  const nats = await Nats.connect(access);
  try {
    const names = new Names(cluster);
    const heard = new Map<string, Member>();
    listenForHeartbeats(nats, names, (member) => heard.set(member.id, member));
    const shape = await readShape(nats, names).catch((error) => {
      throw new Error(`cannot read cluster ${cluster} from JetStream: ${messageOf(error)}`);
    });
    if (!shape) throw new Error(`there is no cluster named ${cluster} in this NATS; check --cluster`);
    const sizeOf = (group: number): Promise<number | null> =>
      new FencedStream(nats, names.stream(group)).state().then(
        ({ bytes }) => bytes,
        () => null,
      );
    const sizes = Promise.all(Array.from({ length: shape.groups }, (_size, group) => sizeOf(group)));
    const [logBytes] = await Promise.all([sizes, sleep(LISTEN_MS)]);
    const { replicas, format } = shape;
    const members = [...heard.values()].sort((a, b) => a.host.localeCompare(b.host) || a.port - b.port);
    const nodes = members.filter(({ state }) => state !== 'gone');
    const waiting = members.filter((member) => member.state === 'gone' && formatOf(member) > format);
    const admitted = nodes.filter((node) => formatOf(node) >= format);
    const views = viewOf(admitted, shape.groups);
    const groups = views.map((view, group) => ({
      group,
      slots: slotsOfGroup(group, shape.groups),
      owner: view.owner,
      ...standbyOf(view, group),
      logBytes: logBytes[group],
    }));
    return {
      replicas,
      format,
      nodes,
      waiting,
      groups,
      withoutRoom: groupsWithoutRoom(views),
      canLoseNode: canLoseNode(admitted, views),
    };
  } finally {
    await nats.close();
  }
}
