import type { Hearsay } from './jetstream/location.js';
import { HEARTBEAT_MS, type Membership } from './membership.js';
import type { Member } from './view.js';

/** How long a node that may hold more than any other has to come back, if NATS may have lost writes. */
const AWAIT_SILENT_HOLDER_MS = 30_000;

/** What this needs of its node. */
interface Listener {
  readonly membership: Membership | null;
  /** The live nodes. */
  readonly members: readonly Member[];
  self(): Member;
}

/** How far each group's history has gone, by every heartbeat that this node has heard. It outlasts the nodes that sent them. */
export class HeardHistory implements Hearsay {
  private readonly furthestSeqs: number[] = [];
  /** The latest owner of each group, until it says that it has stopped being that. */
  private readonly owners: ({ member: Member; heardAt: number } | null)[] = [];

  constructor(
    private readonly groups: number,
    private readonly node: Listener,
  ) {}

  get isInTouch(): boolean {
    return this.node.membership?.isInTouch === true;
  }

  get echoes(): number {
    return this.node.membership?.echoes ?? 0;
  }

  note(member: Member): void {
    for (let group = 0; group < this.groups; group++) {
      const { seq = 0, epoch = 0 } = member.groups[group] ?? {};
      const owner = this.owners[group]?.member;
      this.furthestSeqs[group] = Math.max(this.furthest(group), seq);
      if (epoch > 0 && epoch >= (owner?.groups[group].epoch ?? 0))
        this.owners[group] = { member, heardAt: performance.now() };
      else if (owner?.id === member.id) this.owners[group] = null;
    }
  }

  furthest(group: number): number {
    return this.furthestSeqs[group] ?? 0;
  }

  /**
   * Who has the fullest copy of a group whose stream was found short at `sinceEcho`: `self`, a node that is `gone`, or
   * perhaps some `other`. Only heartbeats since then count, and the wait is in echoes, because NATS can answer for one
   * stream while it stores no heartbeats. An owner holds more than its last heartbeat said.
   */
  fullestHolder(group: number, sinceEcho: number): 'self' | 'other' | 'gone' {
    const { membership, members } = this.node;
    const self = this.node.self();
    const owner = this.owners[group]?.member;
    const seqOf = (member: Member): number => member.groups[group]?.seq ?? -1;
    const mayHoldMore = (member: Member): boolean =>
      member.id === owner?.id || seqOf(member) > seqOf(self) || (seqOf(member) === seqOf(self) && member.id < self.id);
    if (!membership?.hasHeardAllSince(sinceEcho)) return 'other';
    if (members.some((member) => member.id !== self.id && mayHoldMore(member))) return 'other';
    if (!owner && this.furthest(group) <= seqOf(self)) return 'self';
    if (owner && this.isDead(owner)) return 'gone';
    return (this.echoes - sinceEcho) * HEARTBEAT_MS > AWAIT_SILENT_HOLDER_MS ? 'gone' : 'other';
  }

  /** NATS may have lost writes in its outage that no heartbeat told of, and then only their owner knows of them. */
  awaitsOwner(group: number): boolean {
    const endedAt = this.node.membership?.outageEndedAt ?? Number.NEGATIVE_INFINITY;
    const owner = this.owners[group];
    if (!owner || owner.heardAt >= endedAt || this.isDead(owner.member)) return false;
    return performance.now() - endedAt < AWAIT_SILENT_HOLDER_MS;
  }

  /** A node whose address a new process has taken is dead, and holds nothing. */
  private isDead({ id, host, port }: Member): boolean {
    return this.node.members.some((member) => member.id !== id && member.host === host && member.port === port);
  }
}
