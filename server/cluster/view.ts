import { randomBytes } from 'node:crypto';
import { fitsIn, planOwners, planStandbys } from './placement.js';

/** A node's copy of one group. */
export interface GroupCopyStatus {
  /** The sequence number of the last message that the copy has applied. */
  readonly seq: number;
  /** The sequence number of the node's takeover message, if it owns the group. */
  readonly epoch?: number;
  /** Whether the copy is close enough to the end of the stream to take over almost at once. */
  readonly ready?: boolean;
}

/** A node as its own heartbeat describes it. */
export interface Member {
  readonly id: string;
  readonly host: string;
  readonly port: number;
  readonly state: 'joining' | 'serving' | 'draining' | 'gone';
  /** The storage format that it writes. Releases of format 1 do not say. */
  readonly format?: number;
  readonly memory: number;
  /** Its --maxmemory, if it has one. */
  readonly limit?: number;
  /** The bytes of each group that it owns. */
  readonly sizes?: Readonly<Record<number, number>>;
  /** The groups that it could not own, even with no standby copies. */
  readonly noRoomFor?: readonly number[];
  readonly groups: Readonly<Record<number, GroupCopyStatus>>;
}

export interface GroupView {
  readonly owner: Member | null;
  /** The node that should own it. */
  readonly target: Member | null;
  /** The node that should own it after the target. */
  readonly standby: Member | null;
  /** Whether it has no target because no node that stays has the memory. */
  readonly fitsNowhere: boolean;
}

export function newNodeId(): string {
  return randomBytes(20).toString('hex');
}

export function formatOf(member: Member): number {
  return member.format ?? 1;
}

/** The node that would own a group next, and the messages that it has yet to read: null while it has no copy. */
export function standbyOf(view: GroupView, group: number): { standby: Member | null; lag: number | null } {
  const standby = view.target === view.owner ? view.standby : view.target;
  const held = standby?.groups[group];
  return { standby, lag: held ? Math.max(0, (view.owner?.groups[group].seq ?? 0) - held.seq) : null };
}

/**
 * Works out the owner, target and standby of each group from the heartbeats of the live nodes. The result may be out of
 * date, which is safe because a stream rejects the appends of a replaced owner.
 */
export function viewOf(members: readonly Member[], groups: number): GroupView[] {
  const owners = Array.from({ length: groups }, (_owner, group) => {
    const epochOf = (member: Member | null): number => member?.groups[group]?.epoch ?? 0;
    return members.reduce<Member | null>((best, member) => (epochOf(member) > epochOf(best) ? member : best), null);
  });
  const byId = new Map<string | null, Member>(members.map((member) => [member.id, member]));
  const staying = members.filter(({ state }) => state !== 'draining').map(({ id }) => id);
  const candidates = staying.toSorted().flatMap((id) => byId.get(id) ?? []);
  const targets = planOwners(
    staying,
    owners.map((owner) => owner?.id ?? null),
  ).map((planned, group) => targetWithRoom(group, byId.get(planned), owners[group], candidates));
  const standbys = planStandbys(staying, targets);
  return owners.map((owner, group) => ({
    owner,
    target: byId.get(targets[group]) ?? null,
    standby: byId.get(standbys[group]) ?? null,
    fitsNowhere: staying.length > 0 && targets[group] === null,
  }));
}

/** If the planned node has no room, the group stays where it is, or else goes to a node that has a copy or has room. */
function targetWithRoom(
  group: number,
  planned: Member | undefined,
  owner: Member | null,
  staying: Member[],
): string | null {
  const hasRoom = (member: Member): boolean => !member.noRoomFor?.includes(group);
  if (planned && hasRoom(planned)) return planned.id;
  const others = staying.filter(hasRoom);
  return (
    (others.find((member) => member === owner) ?? others.find(({ groups }) => groups[group]) ?? others[0])?.id ?? null
  );
}

/** The groups that are not served for lack of memory. */
export function groupsWithoutRoom(view: readonly GroupView[]): number[] {
  return view.flatMap(({ owner, fitsNowhere }, group) => (!owner && fitsNowhere ? [group] : []));
}

/** Whether every group would fit, with no standby copies, whichever node was lost. A draining node counts as gone. */
export function canLoseNode(members: readonly Member[], view: readonly GroupView[]): boolean {
  const staying = members.filter(({ state }) => state !== 'draining');
  const sizesOf = (member: Member): number[] => Object.values(member.sizes ?? {});
  const roomOf = (member: Member): number =>
    sizesOf(member).reduce((room, bytes) => room - bytes, member.limit ?? Number.POSITIVE_INFINITY);
  const fitsWithout = (lost: Member): boolean => {
    const left = staying.filter((member) => member !== lost);
    return fitsIn(members.filter((member) => !left.includes(member)).flatMap(sizesOf), left.map(roomOf));
  };
  return staying.length > 1 && groupsWithoutRoom(view).length === 0 && staying.every(fitsWithout);
}
