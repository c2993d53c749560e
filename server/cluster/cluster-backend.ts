import { groupOfSlot, slotsOfGroup } from '../../protocol/slots.js';
import {
  type Backend,
  type ClusterHealth,
  type ClusterMap,
  type PersistenceStatus,
  type Refusal,
  type Store,
  WAIT,
} from '../keyspace/backend.js';
import type { Key } from '../keyspace/key.js';
import type { ClusterNode } from './node.js';
import type { OwnedGroup } from './owned-group.js';
import { canLoseNode, groupsWithoutRoom, standbyOf } from './view.js';

/** How long commands wait for a group that is between owners, before they are refused. */
const HANDOVER_WAIT_MS = 1500;
/** A failover is over by then, so it makes no node unready. */
const UNREADY_AFTER_MS = 3000;
const NO_NATS = 'CLUSTERDOWN this node cannot reach NATS; nothing was applied';
const NO_OWNER = 'CLUSTERDOWN Hash slot not served';
const NO_ROOM = 'CLUSTERDOWN no node has memory for the group of this slot; nothing was applied';
/** By then, a client has sent its flush to every node, and one that was frozen has read the commands that waited for it. */
const RECENTLY_SHED_MS = 5000;
const GROUPS_MOVED = 'ERR slot groups have just left this node, so nothing was flushed; send it to every node again';

/** Shows a node of the cluster to the commands as a Redis Cluster master. */
export class ClusterBackend implements Backend {
  readonly clustered = true;

  constructor(private readonly node: ClusterNode) {}

  get groupCount(): number {
    return this.node.groups.length;
  }

  get ready(): boolean {
    return this.unreadyReason === null;
  }

  /** A node is ready when it can serve or redirect a write to any key. */
  get unreadyReason(): string | null {
    const { node } = this;
    if (node.state !== 'serving') return node.state;
    if (!node.nats.connected) return 'cannot reach NATS';
    if (this.growthRefusal) return "JetStream's storage is full";
    if (!node.jetStreamUp) return 'JetStream is not storing heartbeats';
    const stalled = this.owned().find((group) => group.stalled);
    if (stalled) return `NATS is not acknowledging writes to slot group ${stalled.index}`;
    const vacant = node.groups.find(({ index }) => !this.isServed(index, UNREADY_AFTER_MS));
    return vacant ? `slot group ${vacant.index} has no owner` : null;
  }

  get growthRefusal(): Refusal | null {
    return this.node.storage.space.refusal;
  }

  route({ slot }: Key, write: boolean): Store | Refusal {
    const { node } = this;
    if (!node.nats.connected) return NO_NATS;
    const index = groupOfSlot(slot, node.groups.length);
    const { owned } = node.groups[index];
    if (owned !== null) return write && node.memory.awaitsOwners ? WAIT : (owned.admit(write) ?? owned);
    const { owner, fitsNowhere } = node.view[index];
    if (owner && !node.sharesAddressWith(owner)) return `MOVED ${slot} ${owner.host}:${owner.port}`;
    if (performance.now() - node.lastOwnedAt[index] < HANDOVER_WAIT_MS) return WAIT;
    return fitsNowhere ? NO_ROOM : NO_OWNER;
  }

  storeOf({ slot }: Key): Store | null {
    const { groups } = this.node;
    return groups[groupOfSlot(slot, groups.length)].owned;
  }

  routeAll(write: boolean): readonly Store[] | Refusal {
    if (!this.node.nats.connected) return NO_NATS;
    // The nodes that have those groups now may have been flushed before they took them.
    if (write && this.hasShedGroups()) return GROUPS_MOVED;
    const owned = this.owned();
    return owned.map((group) => group.admit(write)).find((refusal) => refusal !== null) ?? owned;
  }

  unservedGroups(): number[] {
    return this.node.view.flatMap(({ owner }, group) => (owner ? [] : [group]));
  }

  stores(): readonly Store[] {
    return this.node.groups.flatMap((group) => group.store ?? []);
  }

  giveUpCopy(): boolean {
    return this.node.memory.giveWay();
  }

  persistence(): PersistenceStatus {
    const owned = this.owned();
    const total = (measure: 'logBytes' | 'snapshotBytes'): number =>
      owned.reduce((sum, { snapshotter }) => sum + snapshotter[measure], 0);
    return {
      ...this.node.totals,
      saving: owned.some(({ snapshotter }) => snapshotter.saving),
      failing: !this.node.nats.connected || owned.some((group) => group.stalled),
      logBytes: total('logBytes'),
      snapshotBytes: total('snapshotBytes'),
    };
  }

  clusterMap(): ClusterMap {
    const { id, members, view, nats } = this.node;
    const reachable = members.filter((member) => !this.node.sharesAddressWith(member));
    // Some clients use no slot unless all have a node, so one node answers for the groups that fit nowhere.
    const first = reachable.reduce((a, b) => (a.id < b.id ? a : b), reachable[0]);
    const listed = view.map(({ owner, target, fitsNowhere }) => owner ?? (fitsNowhere ? first : target));
    const nodes = reachable
      .map((member) => {
        const groups = listed.flatMap((node, group) => (node === member ? [group] : []));
        const epoch = Math.max(0, ...groups.map((group) => member.groups[group]?.epoch ?? 0));
        return { ...member, epoch, slots: joinRanges(groups.map((group) => slotsOfGroup(group, view.length))) };
      })
      .filter((member) => member.id === id || member.state !== 'draining' || member.slots.length > 0);
    return { myId: id, healthy: nats.connected && view.every((_group, index) => this.isServed(index)), nodes };
  }

  clusterHealth(): ClusterHealth {
    const { members, view, groups, nats, jetStreamUp, memory } = this.node;
    const lags = this.owned().map(({ index }) => standbyOf(view[index], index).lag);
    return {
      nodes: members.length,
      groupsOwned: lags.length,
      groupsUnserved: groups.filter(({ index, owned }) => owned?.stalled || !this.isServed(index)).length,
      groupsWithoutStandby: lags.filter((lag) => lag === null).length,
      groupsWithoutRoom: groupsWithoutRoom(view).length,
      canLoseNode: canLoseNode(members, view),
      copiesLeftOut: memory.copiesLeftOut,
      copiesGivenUp: memory.copiesGivenUp,
      standbyLag: Math.max(0, ...lags.map((lag) => lag ?? 0)),
      takeovers: groups.reduce((sum, group) => sum + group.takeovers, 0),
      natsConnected: nats.connected,
      jetStreamUp,
      freeStorageBytes: this.node.storage.space.freeBytes,
      storageFull: this.growthRefusal !== null,
    };
  }

  async save(): Promise<void> {
    for (const { snapshotter } of this.owned()) await snapshotter.save();
  }

  drain(): Promise<void> {
    return this.node.drain();
  }

  /** There is nothing to save: JetStream holds every change. */
  close(): Promise<void> {
    return this.node.leave();
  }

  private owned(): OwnedGroup[] {
    return this.node.groups.flatMap((group) => group.owned ?? []);
  }

  private hasShedGroups(): boolean {
    const { state, groups } = this.node;
    return state === 'draining' || groups.some(({ shedAt }) => performance.now() - shedAt < RECENTLY_SHED_MS);
  }

  private isServed(index: number, graceMs = HANDOVER_WAIT_MS): boolean {
    const { view, lastOwnedAt } = this.node;
    return view[index].owner !== null || performance.now() - lastOwnedAt[index] < graceMs;
  }
}

function joinRanges(ranges: readonly [number, number][]): [number, number][] {
  const joined: [number, number][] = [];
  for (const [first, last] of ranges) {
    const previous = joined.at(-1);
    if (previous && previous[1] + 1 === first) previous[1] = last;
    else joined.push([first, last]);
  }
  return joined;
}
