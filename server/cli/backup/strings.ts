import { groupOfSlot, slotsOfGroup } from '../../../protocol/slots.js';
import { byGroup, readStringPart, stringPart } from '../../storage/backup/strings.js';
import type { Servers } from './servers.js';

const NO_DATA = Buffer.alloc(0);

/** Sends the string keys of a backup to their slot groups. Sending a part twice does no harm, so a failure is simply retried. */
export class StringSender {
  private groups: number | null = null;

  constructor(private readonly servers: Servers) {}

  /** How many string keys the servers hold. */
  async countHeld(): Promise<number> {
    const groups = await this.groupCount();
    const replies = await Promise.all(Array.from({ length: groups }, (_reply, group) => this.call(group, NO_DATA)));
    return replies.reduce((sum, [, held]) => sum + held, 0);
  }

  async send(part: Buffer): Promise<void> {
    const groups = await this.groupCount();
    const shares = byGroup(readStringPart(part), (slot) => groupOfSlot(slot, groups));
    const outcomes = await Promise.allSettled(
      Array.from(shares, ([group, share]) => this.call(group, stringPart(share))),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  private async groupCount(): Promise<number> {
    this.groups ??= (await this.call(0, NO_DATA))[0];
    return this.groups;
  }

  private call(group: number, data: Buffer): Promise<[groups: number, held: number]> {
    const { servers } = this;
    const [slot] = slotsOfGroup(group, this.groups ?? 1);
    return servers.retrying(() => servers.call(slot, 'backup.mark', group, data)) as Promise<[number, number]>;
  }
}
