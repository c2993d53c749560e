import type { Logger } from 'pino';
import type { Store } from '../keyspace/backend.js';
import type { MemoryBudget } from '../memory/budget.js';
import type { Journal } from '../storage/journal.js';
import type { Replica } from '../storage/replica.js';
import { restore } from '../storage/restore.js';
import type { GroupView, Member } from './view.js';

/** The share of the limit, and of the filters' part of Node's heap, that a load may fill. The less it is needed, the more it leaves. */
const SPARE_SHARE = 0.9;
const DRAIN_SHARE = 0.95;
/** A node that was full must be able to start again, and a load does not come to exactly the bytes that it had. */
const UNSERVED_SHARE = 1.02;
/** Node's heap has more room than the filters' part, and a replay may for a while hold filters that had been swept. */
const UNSERVED_HEAP_SHARE = 1.2;
/** Copies give way from here. The gap to SPARE_SHARE keeps them from being loaded again at once. */
const GIVE_WAY_SHARE = 0.97;
/** The time for an owner's heartbeat to show that it holds as much as a copy here. */
const AWAIT_OWNER_MS = 1000;
const RELOAD_AFTER_MS = 5000;
/** For this long, what a stopped load came to counts for more than what the owner says. */
const TRUST_LOAD_MS = 60_000;
/** A group that nobody holds may have been reset, so its size is found again after this long. */
const FORGET_SIZE_MS = 300_000;

interface Size {
  readonly bytes: number;
  readonly at: number;
  /** If so, the group takes at least `bytes`. */
  readonly isOfStoppedLoad: boolean;
}

/** What this needs of a node's part in a slot group. */
interface HeldGroup {
  readonly index: number;
  readonly store: Store | null;
  readonly owned: Store | null;
  readonly isSpare: boolean;
  giveUp(): void;
}

interface Holder {
  readonly id: string;
  readonly groups: readonly HeldGroup[];
  readonly view: readonly GroupView[];
}

/** Keeps a node within its memory limit: it says which groups may be loaded, and which copies must give way. */
export class MemoryKeeper {
  copiesGivenUp = 0;
  private readonly sizes = new Map<number, Size>();
  /** The bytes that each load in progress has reached. */
  private readonly loading = new Map<number, number>();
  /** The groups that this node is the standby for, and has no room for. */
  private readonly leftOut = new Set<number>();
  private readonly reportedUnserved = new Set<number>();
  /** For each group whose load ran out of heap: when, and how much of the heap the other groups had. */
  private readonly heapStops = new Map<number, { at: number; heapUsed: number }>();
  private gaveWayAt = Number.NEGATIVE_INFINITY;
  private awaitedAt = Number.NEGATIVE_INFINITY;
  private isAwaiting = false;

  constructor(
    private readonly node: Holder,
    private readonly budget: MemoryBudget,
    private readonly log: Logger,
  ) {}

  /** While this holds, writes wait and copies stand still, so that a copy can give way before a key is refused. */
  get awaitsOwners(): boolean {
    this.isAwaiting &&= performance.now() - this.awaitedAt < AWAIT_OWNER_MS;
    return this.isAwaiting;
  }

  get copiesLeftOut(): number {
    return this.leftOut.size;
  }

  /** This node's memory, for its heartbeat. */
  describe(): Pick<Member, 'memory' | 'limit' | 'sizes' | 'noRoomFor'> {
    const { groups } = this.node;
    const { used, limit } = this.budget;
    const committed = this.committedBytes();
    const lacksRoom = ({ index, store }: HeldGroup): boolean =>
      !store &&
      !this.loading.has(index) &&
      (committed + this.sizeOf(index) > limit * this.shareToOwn(index) || this.lacksHeapFor(index));
    return {
      memory: used,
      limit: Number.isFinite(limit) ? limit : undefined,
      sizes: Object.fromEntries(groups.flatMap(({ index, owned }) => (owned ? [[index, owned.keyspace.bytes]] : []))),
      noRoomFor: groups.filter(lacksRoom).map(({ index }) => index),
    };
  }

  /** Call it several times a second. */
  watch(): void {
    const at = performance.now();
    this.node.view.forEach((view, group) => {
      this.noteSize(group, view.owner?.sizes?.[group], at);
      if (view.standby?.id !== this.node.id) this.leftOut.delete(group);
      if (view.owner) this.reportedUnserved.delete(group);
      else if (view.fitsNowhere) this.reportUnserved(group);
    });
    this.relieve();
  }

  /** Call it when a copy has grown. */
  relieve(): void {
    this.shrinkTo(GIVE_WAY_SHARE, 0, true);
  }

  /** Gives up one copy of another node's group, if one can be spared. Those that are on their way here go last. */
  giveWay(evenIncoming = true): boolean {
    const now = performance.now();
    const copies = this.node.groups
      .filter(({ index, owned, store }) => store && !owned && this.node.view[index].owner)
      .filter(({ index }) => evenIncoming || !this.isTarget(index))
      .sort((a, b) => Number(this.isTarget(a.index)) - Number(this.isTarget(b.index)) || bytesOf(b) - bytesOf(a));
    const spare = copies.find((group) => group.isSpare);
    if (!spare) {
      if (copies.length === 0) this.isAwaiting = false;
      else if (now - this.awaitedAt > 2 * AWAIT_OWNER_MS) [this.isAwaiting, this.awaitedAt] = [true, now];
      return false;
    }
    this.log.warn(this.fieldsOf(spare.index, bytesOf(spare)), 'gave up a standby copy for lack of memory');
    spare.giveUp();
    this.leftOut.add(spare.index);
    this.copiesGivenUp++;
    this.gaveWayAt = now;
    this.isAwaiting = false;
    return true;
  }

  /** Whether the group may be loaded now. If so, call `load` in the same turn. */
  admits(group: number): boolean {
    const size = this.sizes.get(group);
    // Loads that ran out of room together would do so again.
    if ((size?.isOfStoppedLoad && this.loading.size > 0) || this.lacksHeapFor(group)) return false;
    let needed = this.sizeOf(group);
    for (const [other, reached] of this.loading) needed += Math.max(0, this.sizeOf(other) - reached);
    const share = this.shareOf(group);
    if (this.isTarget(group))
      return (
        this.committedBytes() + this.sizeOf(group) <= this.budget.limit * share && this.shrinkTo(share, needed, false)
      );
    if (!size || performance.now() - this.gaveWayAt < RELOAD_AFTER_MS) return false;
    if (this.isWithin(share, needed)) return true;
    if (!this.leftOut.has(group)) this.log.warn(this.fieldsOf(group), 'there is no memory for a standby copy');
    this.leftOut.add(group);
    return false;
  }

  /** Gives null, having stopped, if the group turns out not to fit. */
  async load(group: number, journal: Journal & { requireWhole(): Promise<void> }): Promise<Replica | null> {
    const stop = new AbortController();
    let isHeapFull = false;
    const onProgress = ({ keyspace: { bytes } }: Replica): void => {
      this.loading.set(group, bytes);
      const share = this.shareOf(group);
      if (this.isTarget(group) ? this.shrinkTo(share, 0, false) : this.isWithin(share, 0)) return;
      isHeapFull = this.budget.used <= this.budget.limit * share;
      const least = Math.max(bytes, this.sizeOf(group));
      this.sizes.set(group, { bytes: least, at: performance.now(), isOfStoppedLoad: true });
      stop.abort();
      stop.signal.throwIfAborted();
    };
    this.loading.set(group, 0);
    try {
      await journal.requireWhole();
      const replica = await restore(journal, this.budget, undefined, onProgress);
      this.leftOut.delete(group);
      return replica;
    } catch (error) {
      if (!stop.signal.aborted) throw error;
      if (isHeapFull) this.heapStops.set(group, { at: performance.now(), heapUsed: this.budget.heapUsed });
      const limit = isHeapFull ? "Node's heap; raise its --max-old-space-size" : 'maxmemory';
      this.log.warn(this.fieldsOf(group), `stopped loading a slot group to stay within ${limit}`);
      return null;
    } finally {
      this.loading.delete(group);
    }
  }

  private noteSize(group: number, bytes: number | undefined, at: number): void {
    const known = this.sizes.get(group);
    const age = at - (known?.at ?? at);
    if (bytes === undefined) {
      if (age > FORGET_SIZE_MS) this.sizes.delete(group);
    } else if (!known?.isOfStoppedLoad || bytes > known.bytes || age > TRUST_LOAD_MS) {
      this.sizes.set(group, { bytes, at, isOfStoppedLoad: false });
    }
  }

  private reportUnserved(group: number): void {
    if (this.reportedUnserved.has(group)) return;
    this.reportedUnserved.add(group);
    this.log.error(this.fieldsOf(group), 'no node has memory for a slot group; add a node, or raise its limit');
  }

  private isWithin(share: number, moreBytes: number): boolean {
    const { used, limit, heapUsed, heapLimit } = this.budget;
    const heapShare = share === UNSERVED_SHARE ? UNSERVED_HEAP_SHARE : share;
    return used + moreBytes <= limit * share && heapUsed <= heapLimit * heapShare;
  }

  private shrinkTo(share: number, moreBytes: number, evenIncoming: boolean): boolean {
    while (!this.isWithin(share, moreBytes)) if (!this.giveWay(evenIncoming)) return false;
    return true;
  }

  /** No heartbeat says how much heap a group takes, so a load is tried again only with clearly more room, or much later. */
  private lacksHeapFor(group: number): boolean {
    const stop = this.heapStops.get(group);
    return !!stop && performance.now() - stop.at < TRUST_LOAD_MS && this.budget.heapUsed >= stop.heapUsed * SPARE_SHARE;
  }

  /** The memory in use besides standby copies, with what the groups on their way here have yet to take. */
  private committedBytes(): number {
    return this.node.groups.reduce((sum, group) => {
      const { index, owned } = group;
      const reached = this.loading.get(index);
      if (!owned && !this.isTarget(index) && this.node.view[index].owner) return sum - (reached ?? bytesOf(group));
      return reached === undefined ? sum : sum + Math.max(0, this.sizeOf(index) - reached);
    }, this.budget.used);
  }

  private shareOf(group: number): number {
    return this.isTarget(group) ? this.shareToOwn(group) : SPARE_SHARE;
  }

  private shareToOwn(group: number): number {
    const { owner } = this.node.view[group];
    return !owner ? UNSERVED_SHARE : owner.state === 'draining' ? DRAIN_SHARE : SPARE_SHARE;
  }

  private isTarget(group: number): boolean {
    return this.node.view[group].target?.id === this.node.id;
  }

  private sizeOf(group: number): number {
    return this.sizes.get(group)?.bytes ?? 0;
  }

  private fieldsOf(group: number, bytes = this.sizeOf(group)): object {
    return { group, bytes, maxmemory: this.budget.limit };
  }
}

function bytesOf({ store }: HeldGroup): number {
  return store?.keyspace.bytes ?? 0;
}
