import type { Member } from './view.js';

/** How long a node that may hold more than any other has to come back, if NATS may have lost writes. */
export const AWAIT_SILENT_HOLDER_MS = 30_000;

/** How far each group's history has gone, by every heartbeat that this node has heard. It outlasts the nodes that sent them. */
export class HeardHistory {
  private readonly furthestSeqs: number[] = [];
  /** The latest owner of each group, until it says that it has stopped being that. */
  private readonly owners: (Member | null)[] = [];

  private readonly ownersHeardAt: number[] = [];

  constructor(private readonly groups: number) {}

  note(member: Member): void {
    for (let group = 0; group < this.groups; group++) {
      const { seq = 0, epoch = 0 } = member.groups[group] ?? {};
      const owner = this.owners[group];
      this.furthestSeqs[group] = Math.max(this.furthest(group), seq);
      if (epoch > 0 && epoch >= (owner?.groups[group].epoch ?? 0)) {
        this.owners[group] = member;
        this.ownersHeardAt[group] = performance.now();
      } else if (owner?.id === member.id) {
        this.owners[group] = null;
      }
    }
  }

  furthest(group: number): number {
    return this.furthestSeqs[group] ?? 0;
  }

  /**
   * Who has the fullest copy of a group: `self`, another of the live `members`, or perhaps a node that is silent. An owner
   * holds more than its last heartbeat said. One whose address a new process has taken is dead, and holds nothing.
   */
  fullestHolder(group: number, self: Member, members: readonly Member[]): 'self' | 'other' | 'silent' {
    const seqOf = (member: Member): number => member.groups[group]?.seq ?? -1;
    const isAhead = (member: Member): boolean =>
      seqOf(member) > seqOf(self) || (seqOf(member) === seqOf(self) && member.id < self.id);
    if (members.some((member) => member.id !== self.id && isAhead(member))) return 'other';
    const owner = this.owners[group];
    if (!owner) return this.furthest(group) > seqOf(self) ? 'silent' : 'self';
    return isAtAddressOf(owner, members) ? 'self' : 'silent';
  }

  /** Whether the group's owner has not been heard since `time`, on the clock of `performance.now`, and may be alive. */
  isOwnerSilentSince(group: number, time: number, members: readonly Member[]): boolean {
    const owner = this.owners[group];
    return Boolean(owner) && this.ownersHeardAt[group] < time && !isAtAddressOf(owner as Member, members);
  }
}

function isAtAddressOf({ host, port }: Member, members: readonly Member[]): boolean {
  return members.some((member) => member.host === host && member.port === port);
}
