import type { Logger } from 'pino';
import { reasonOf } from './jetstream/fenced-stream.js';
import type { JournalLocation } from './jetstream/location.js';
import type { StorageSpace } from './jetstream/storage-space.js';
import type { OwnedGroup } from './owned-group.js';

const CHECK_MS = 1000;
/** The slower work is counted in checks, so that time spent frozen or cut off does not count. */
const SWEEP_EVERY_CHECKS = 10;
const NAMELESS_EVERY_CHECKS = 600;

const FULL =
  "NATS's storage is full; writes are refused until you delete keys or raise the account's max_file. If reads fail too, a server has reached its own limit: raise its max_file_store and restart it";

/** Watches NATS's free storage, and removes from it what this node's groups no longer need. */
export class StorageKeeper {
  readonly space: StorageSpace;
  private checks = 0;
  private checkedAt = Number.NEGATIVE_INFINITY;
  private wasShort = false;
  /** The jobs that are running, and the reason why each failed if its last run did. */
  private readonly running = new Set<string>();
  private readonly problems = new Map<string, string>();

  constructor(
    private readonly place: JournalLocation,
    private readonly log: Logger,
    private readonly groups: () => readonly { readonly owned: OwnedGroup | null }[],
  ) {
    this.space = place.snapshots.space;
  }

  /** Call it several times a second. */
  watch(): void {
    const { nats, snapshots } = this.place;
    this.reportSpace();
    if (!nats.connected || performance.now() - this.checkedAt < CHECK_MS) return;
    this.checkedAt = performance.now();
    this.checks++;
    const groups = this.groups();
    const owned = groups.flatMap((group) => group.owned ?? []);
    const stateBytes = Math.max(0, ...owned.map(({ snapshotter }) => snapshotter.snapshotBytes));
    // One node makes the reserve. In case group 0 is lost, the others take a turn now and then.
    const turn = this.checks % SWEEP_EVERY_CHECKS === 0 ? (this.checks / SWEEP_EVERY_CHECKS) % groups.length : 0;
    this.start("measure NATS's free storage", () => this.space.check(stateBytes, groups[turn].owned !== null));
    if (this.checks % SWEEP_EVERY_CHECKS === 0 && owned.length > 0)
      this.start('sweep the snapshot store', () => this.sweep(owned));
    if (this.checks % NAMELESS_EVERY_CHECKS === 0 && groups[0].owned)
      this.start('remove unfinished snapshots', () => snapshots.removeNameless());
  }

  private async sweep(owned: readonly OwnedGroup[]): Promise<void> {
    const stored = await this.place.snapshots.list();
    const outcomes = await Promise.allSettled(owned.map((group) => group.sweep(stored.get(group.index) ?? [])));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  private start(job: string, work: () => Promise<void>): void {
    if (this.running.has(job)) return;
    this.running.add(job);
    work()
      .then(() => this.problems.delete(job))
      .catch((error) => {
        const reason = reasonOf(error);
        if (reason !== this.problems.get(job) && this.place.nats.connected)
          this.log.warn({ reason }, `could not ${job}; trying again`);
        this.problems.set(job, reason);
      })
      .finally(() => this.running.delete(job));
  }

  private reportSpace(): void {
    const { isShort } = this.space;
    if (isShort === this.wasShort) return;
    this.wasShort = isShort;
    if (isShort) this.log.error(FULL);
    else this.log.info("NATS's storage has room again; writes resume");
  }
}
