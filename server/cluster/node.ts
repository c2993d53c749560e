import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { BatchClock } from '../keyspace/clock.js';
import type { MemoryBudget } from '../memory/budget.js';
import { formatAddress } from '../net/address.js';
import type { HostAndPort, NatsAccess } from '../settings.js';
import { FORMAT_VERSION } from '../storage/errors.js';
import { JournalTotals } from '../storage/journal.js';
import { HeardHistory } from './history.js';
import type { Nats } from './jetstream/connection.js';
import type { ClusterShape } from './jetstream/layout.js';
import type { JournalLocation } from './jetstream/location.js';
import { HEARTBEAT_MS, Membership } from './membership.js';
import { MemoryKeeper } from './memory-keeper.js';
import { SlotGroup } from './slot-group.js';
import { StandIn } from './stand-in.js';
import { StorageKeeper } from './storage-keeper.js';
import { formatOf, type GroupView, type Member, newNodeId, viewOf } from './view.js';

const WATCH_MS = 100;
const MAX_JOIN_MS = 15_000;
const MAX_DRAIN_MS = 60_000;
/** After a drain, how long clients have to be told MOVED before the connections close. */
const REDIRECT_MS = 1000;
const MAX_LEAVE_MS = 2000;
const ADDRESS_CHECK_EVERY_ECHOES = 600_000 / HEARTBEAT_MS;
/** A restarted node hears its old heartbeats for a moment, so the check for a shared address waits this long. */
const ADDRESS_CHECK_AFTER_ECHOES = 4000 / HEARTBEAT_MS;

export interface NodeParts {
  readonly clock: BatchClock;
  readonly budget: MemoryBudget;
  readonly log: Logger;
}

/**
 * This process as a member of the cluster. It keeps the view (who owns each slot group), and its groups act on that.
 */
export class ClusterNode {
  readonly id = newNodeId();
  readonly nats: Nats;
  readonly totals = new JournalTotals();
  readonly groups: readonly SlotGroup[];
  readonly storage: StorageKeeper;
  readonly memory: MemoryKeeper;
  state: Member['state'] = 'joining';
  members: readonly Member[] = [];
  view: readonly GroupView[];
  /** When each group was last seen to have an owner. */
  readonly lastOwnedAt: number[];
  membership: Membership | null = null;
  private readonly history: HeardHistory;
  private staleView = false;
  private readonly reportedOlder = new Set<string>();
  private addressCheckAtEcho = ADDRESS_CHECK_AFTER_ECHOES;
  private readonly timer = setInterval(() => this.watch(), WATCH_MS);

  constructor(
    private readonly place: JournalLocation,
    shape: ClusterShape,
    readonly address: HostAndPort,
    private readonly parts: NodeParts,
  ) {
    this.nats = place.nats;
    this.storage = new StorageKeeper(place, parts.log, () => this.groups);
    this.memory = new MemoryKeeper(this, parts.budget, parts.log);
    this.history = new HeardHistory(shape.groups, this);
    this.view = viewOf([], shape.groups);
    this.lastOwnedAt = this.view.map(() => performance.now());
    const shared = {
      ...parts,
      place: { ...place, hearsay: this.history },
      totals: this.totals,
      memory: this.memory,
      history: this.history,
      selfId: this.id,
      viewOf: (group: number) => (this.membership?.settled ? this.view[group] : null),
      onChange: () => this.announce(),
    };
    this.groups = this.view.map((_view, group) => new SlotGroup(group, { ...shared, log: parts.log.child({ group }) }));
  }

  get jetStreamUp(): boolean {
    return this.nats.connected && this.membership?.echoing === true;
  }

  /** Resolves once every group has an owner, or has had time to find one. */
  async join(access: NatsAccess): Promise<void> {
    const { nats, names } = this.place;
    const { log } = this.parts;
    const standIn = new StandIn({ access, bucket: names.nodesBucket, heartbeatMs: HEARTBEAT_MS }, log);
    this.membership = await Membership.start(nats, names, {
      log,
      standIn,
      self: () => this.self(),
      onHeard: (member, changed) => this.hear(member, changed),
    });
    await waitFor(
      () => this.membership?.settled === true && this.view.every(({ owner, fitsNowhere }) => owner || fitsNowhere),
      MAX_JOIN_MS,
    );
    const groups = this.view.flatMap(({ owner }, group) => (owner ? [] : [group]));
    if (groups.length > 0) log.warn({ groups }, 'starting although some slot groups have no owner yet');
    this.state = 'serving';
    this.announce();
  }

  async drain(): Promise<void> {
    this.state = 'draining';
    this.announce();
    const mine = this.groups.filter((group) => group.owned).map((group) => group.index);
    const hasSuccessor = (): boolean => this.nats.connected && this.view.some(({ target }) => target !== null);
    const handedOver = (): boolean =>
      this.groups.every(
        ({ index, owned }) =>
          this.view[index].fitsNowhere || (!owned && (!mine.includes(index) || this.view[index].owner)),
      );
    await waitFor(() => !hasSuccessor() || handedOver(), MAX_DRAIN_MS);
    const groups = mine.filter((index) => this.view[index].fitsNowhere);
    if (groups.length > 0) this.parts.log.error({ groups }, 'leaving slot groups that no other node has memory for');
    if (!hasSuccessor()) return;
    if (handedOver()) await sleep(REDIRECT_MS);
    else this.parts.log.warn('not every slot group was taken over in time; the rest will fail over');
  }

  async leave(): Promise<void> {
    const stopped = Promise.all(this.groups.map((group) => group.stop()));
    if (this.nats.connected) await Promise.race([stopped, sleep(MAX_LEAVE_MS, null, { ref: false })]);
    this.state = 'gone';
    clearInterval(this.timer);
    await this.membership?.stop();
    await this.nats.close();
    await stopped;
  }

  /** Whether another node announces this address. For a moment after a restart, that is the process before this one. */
  sharesAddressWith({ id, host, port }: Member): boolean {
    return id !== this.id && host === this.address.host && port === this.address.port;
  }

  /** This node as its heartbeat describes it. */
  self(): Member {
    const { id, address, state, groups } = this;
    const held = groups.flatMap(({ index, holding }) => (holding ? [[index, holding]] : []));
    const memory = this.memory.describe();
    return { id, ...address, state, format: FORMAT_VERSION, ...memory, groups: Object.fromEntries(held) };
  }

  private announce(): void {
    this.membership?.announce();
    this.refresh();
  }

  /**
   * Most heartbeats change only a sequence number, and those wait for the next timer. Planning again for each would
   * take time in proportion to the square of the number of nodes.
   */
  private hear(member: Member, changed: boolean): void {
    this.history.note(member);
    if (changed) this.refresh();
    else this.staleView = true;
  }

  private refresh(): void {
    this.markOwned();
    this.staleView = false;
    this.members = [this.self(), ...(this.membership?.others ?? []).filter((member) => this.admits(member))];
    this.view = viewOf(this.members, this.groups.length);
    for (const group of this.groups) group.onViewChange();
  }

  /** An older node that wakes after a migration cannot read the streams, so it is left out of every plan. */
  private admits(member: Member): boolean {
    if (formatOf(member) >= FORMAT_VERSION) return true;
    if (!this.reportedOlder.has(member.id)) {
      const fields = { node: member.id, address: formatAddress(member.host, member.port) };
      this.parts.log.error(fields, "a node cannot read the cluster's format and gets no slot groups; upgrade it");
    }
    this.reportedOlder.add(member.id);
    return false;
  }

  private markOwned(): void {
    const now = performance.now();
    this.view.forEach(({ owner }, group) => {
      if (owner && !this.sharesAddressWith(owner)) this.lastOwnedAt[group] = now;
    });
  }

  private watch(): void {
    for (const group of this.groups) group.owned?.watch();
    this.storage.watch();
    if (this.staleView) this.refresh();
    this.memory.watch();
    const echoes = this.membership?.echoes ?? 0;
    if (echoes < this.addressCheckAtEcho) return;
    this.addressCheckAtEcho = echoes + ADDRESS_CHECK_EVERY_ECHOES;
    this.reportSharedAddress();
  }

  private reportSharedAddress(): void {
    if (!this.members.some((member) => this.sharesAddressWith(member))) return;
    this.parts.log.error(this.address, 'another node announces the same address; give each its own with --announce');
  }
}

async function waitFor(condition: () => boolean, milliseconds: number): Promise<void> {
  for (const deadline = performance.now() + milliseconds; !condition() && performance.now() < deadline; )
    await sleep(10);
}
