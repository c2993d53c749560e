import type { Store } from '../keyspace/backend.js';
import { type BatchClock, FilterTime } from '../keyspace/clock.js';
import { DamageError, NewerFormatError } from '../storage/errors.js';
import { GroupCopy } from './group-copy.js';
import type { HeardHistory } from './history.js';
import { isUnanswered } from './jetstream/connection.js';
import { FencedError, reasonOf } from './jetstream/fenced-stream.js';
import type { JournalLocation } from './jetstream/location.js';
import { RolledBackError } from './jetstream/rollback.js';
import { LostPlaceError, StreamJournal } from './jetstream/stream-journal.js';
import type { MemoryKeeper } from './memory-keeper.js';
import { OwnedGroup, type OwnerParts } from './owned-group.js';
import type { GroupCopyStatus, GroupView } from './view.js';

const IDLE_MS = 250;
/** How soon a standby reads again after finding something, or while it is about to take over. */
const FOLLOW_MS = 20;
const RETRY_MS = 200;
const DAMAGE_RETRY_MS = 5000;
const LOST_RETRY_MS = 1000;
/** Plans differ for a moment when nodes come and go, so an unwanted copy is kept this long to save loading it again. */
const KEEP_UNWANTED_MS = 2000;

export interface GroupParts extends OwnerParts {
  readonly place: JournalLocation;
  readonly clock: BatchClock;
  readonly memory: MemoryKeeper;
  readonly history: HeardHistory;
  readonly selfId: string;
  /** Null until the node has heard from the others. */
  viewOf(group: number): GroupView | null;
  onChange(): void;
}

/** This node's part in one slot group. Failover, joining and draining are all the same steps: load, follow, take over. */
export class SlotGroup {
  owned: OwnedGroup | null = null;
  takeovers = 0;
  /** When this node last lost the group, or handed it over with keys in it. */
  shedAt = Number.NEGATIVE_INFINITY;
  private copy: GroupCopy | null = null;
  private wantedAt = 0;
  private lastProblem = '';
  /** Since when every step has failed for want of an answer. */
  private unansweredSince: number | null = null;
  private stopping = false;
  private wake: (() => void) | null = null;
  private readonly running: Promise<void>;

  constructor(
    readonly index: number,
    private readonly parts: GroupParts,
  ) {
    this.running = this.run();
  }

  get store(): Store | null {
    return this.owned ?? this.copy;
  }

  get holding(): GroupCopyStatus | null {
    if (!this.copy) return null;
    const { journal, ready } = this.copy;
    return this.owned ? { seq: journal.seq, epoch: journal.epoch } : { seq: journal.seq, ready };
  }

  /** Whether a live owner holds all that this node's copy does. */
  get isSpare(): boolean {
    if (this.owned || this.copy?.state !== 'following' || this.copy.rolledBackAtEcho !== null) return false;
    const owner = this.parts.viewOf(this.index)?.owner;
    return !!owner && owner.id !== this.parts.selfId && owner.groups[this.index].seq >= this.copy.journal.seq;
  }

  /** Frees a spare copy's memory at once. */
  giveUp(): void {
    const keyspace = this.copy?.keyspace;
    this.unload();
    while (keyspace?.finishDropping());
  }

  /** Ends the current pause, so that the group acts on the new view at once. */
  onViewChange(): void {
    this.wake?.();
  }

  /** Resolves once it has let go of the group. Closing the NATS connection hurries that. */
  stop(): Promise<void> {
    this.stopping = true;
    this.onViewChange();
    return this.running;
  }

  private async run(): Promise<void> {
    while (!this.stopping) {
      const view = this.parts.viewOf(this.index);
      try {
        await this.pause(view && this.parts.place.nats.connected ? await this.stepOrRecover(view) : IDLE_MS, true);
        this.unansweredSince = null;
      } catch (error) {
        await this.pause(this.report(error), false);
      }
    }
    await this.owned?.release().catch(() => undefined);
    this.unload();
  }

  private async stepOrRecover(view: GroupView): Promise<number> {
    try {
      const pauseMs = await this.step(view);
      if (this.copy) this.copy.rolledBackAtEcho = null;
      return pauseMs;
    } catch (error) {
      if (!(error instanceof RolledBackError) || !this.copy || !(await this.storeAgain(this.copy, error))) throw error;
      return 0;
    }
  }

  /** Does the next thing that the view calls for, and gives how long to pause. */
  private async step(view: GroupView): Promise<number> {
    const { selfId } = this.parts;
    if (this.owned) return this.stepAsOwner(this.owned, view);
    const ownerSeq = view.owner?.groups[this.index].seq ?? 0;
    const isAhead = this.copy?.state === 'ahead';
    // No copy is let go before an owner holds as much, or the stream is seen to.
    if (this.copy && (isAhead || !view.owner || this.copy.journal.seq > ownerSeq)) await this.copy.journal.verify();
    if (isAhead) this.unload();
    const isTarget = view.target?.id === selfId;
    if (!isTarget && view.standby?.id !== selfId) {
      if (view.owner && performance.now() - this.wantedAt > KEEP_UNWANTED_MS) this.unload();
      else if (this.copy && !view.owner) await this.follow(this.copy);
      return IDLE_MS;
    }
    const copy = this.copy ?? (await this.load());
    if (!copy || copy.isClosed || (view.owner && this.parts.memory.awaitsOwners)) return IDLE_MS;
    if (isTarget || !view.owner || ownerSeq > copy.journal.seq || copy.foundMore) await this.follow(copy);
    if (copy.isClosed) return IDLE_MS;
    this.wantedAt = performance.now();
    // The group must have had no owner before the read, so that the read found the last batch, and still have none.
    if (isVacantFor(view, selfId) && isVacantFor(this.parts.viewOf(this.index), selfId)) await this.takeOver(copy);
    this.lastProblem = '';
    return isTarget || copy.foundMore ? FOLLOW_MS : IDLE_MS;
  }

  private async stepAsOwner(owned: OwnedGroup, { owner, target }: GroupView): Promise<number> {
    const { selfId, log } = this.parts;
    if (owner && owner.id !== selfId) {
      owned.onReplaced();
    } else if (target && target.id !== selfId && target.groups[this.index]?.ready && !owned.stalled) {
      await owned.release();
      this.owned = null;
      if (owned.holdsKeys) this.shedAt = performance.now();
      this.wantedAt = performance.now();
      log.info({ to: target.id }, 'handed over a slot group');
      this.parts.onChange();
    } else {
      owned.maintain();
    }
    return IDLE_MS;
  }

  /** Gives null if there is no room for it. */
  private async load(): Promise<GroupCopy | null> {
    const { place, memory, clock } = this.parts;
    if (!memory.admits(this.index)) return null;
    const journal = new StreamJournal(place, this.index);
    const replica = await memory.load(this.index, journal);
    this.copy = replica && new GroupCopy(this.index, journal, replica, new FilterTime(clock));
    return this.copy;
  }

  private async follow(copy: GroupCopy): Promise<void> {
    const wasReady = copy.ready;
    await copy.follow(() => this.parts.memory.relieve());
    if (copy.ready !== wasReady) this.parts.onChange();
  }

  private async takeOver(copy: GroupCopy): Promise<void> {
    const { history, log, onChange } = this.parts;
    if (this.stopping || history.awaitsOwner(this.index)) return;
    await copy.claim();
    this.owned = new OwnedGroup(copy, this.parts, (isReplaced) => this.onLost(copy, isReplaced));
    this.takeovers++;
    log.info({ epoch: copy.journal.epoch, filters: copy.keyspace.size }, 'took over a slot group');
    onChange();
  }

  private onLost(copy: GroupCopy, isReplaced: boolean): void {
    this.owned = null;
    this.shedAt = performance.now();
    copy.state = 'ahead';
    if (isReplaced) this.unload();
    else this.parts.onChange();
  }

  /** Gives false, and does nothing, while another node may hold more. */
  private async storeAgain(copy: GroupCopy, { message: reason, lastSeq }: RolledBackError): Promise<boolean> {
    const { history, log, onChange } = this.parts;
    if (copy.rolledBackAtEcho === null || !history.isInTouch) copy.rolledBackAtEcho = history.echoes;
    const holder = history.fullestHolder(this.index, copy.rolledBackAtEcho);
    if (holder === 'other') return false;
    await copy.storeAgain(lastSeq);
    this.wantedAt = performance.now();
    if (holder === 'self') log.warn({ reason }, 'stored a slot group again from memory');
    else log.error({ reason }, 'stored a slot group again, without the last writes of a node that is gone');
    onChange();
    return true;
  }

  private unload(): void {
    if (!this.copy) return;
    this.copy.close();
    this.copy = this.owned = null;
    this.parts.onChange();
  }

  /** Logs a failed step, and gives how many milliseconds to pause. */
  private report(error: unknown): number {
    const damaged = error instanceof DamageError || error instanceof NewerFormatError;
    if (damaged || error instanceof LostPlaceError) this.unload();
    if (this.copy) this.copy.ready = false;
    const isLost = error instanceof RolledBackError && !this.copy;
    const reason = reasonOf(error) + (isLost ? '; unless a node stores it again, see ebbd cluster reset-group' : '');
    const level = damaged || isLost ? 'error' : error instanceof FencedError ? 'info' : 'warn';
    if (reason !== this.lastProblem && !this.stopping) this.parts.log[level]({ reason }, 'a slot group must wait');
    this.lastProblem = reason;
    this.unansweredSince = isUnanswered(error) ? (this.unansweredSince ?? performance.now()) : null;
    // Reconnecting disturbs this node's other groups, so it is only for a group that waits for this node.
    if (this.unansweredSince !== null && isVacantFor(this.parts.viewOf(this.index), this.parts.selfId))
      this.parts.place.nats.reconnectIfStuck(this.unansweredSince);
    return damaged ? DAMAGE_RETRY_MS : isLost ? LOST_RETRY_MS : RETRY_MS;
  }

  private pause(milliseconds: number, wakeable: boolean): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, this.stopping ? 0 : milliseconds);
      this.wake = () => {
        if (!wakeable && !this.stopping) return;
        clearTimeout(timer);
        resolve();
      };
    });
  }
}

function isVacantFor(view: GroupView | null, id: string): boolean {
  return view?.owner === null && view.target?.id === id;
}
