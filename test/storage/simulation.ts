import { isDeepStrictEqual } from 'node:util';
import { pino } from 'pino';
import { expect, vi } from 'vitest';
import { MemoryBudget } from '../../server/filters/core/memory.js';
import { UNPOOLED } from '../../server/filters/core/slabs.js';
import { BatchClock } from '../../server/keyspace/clock.js';
import type { FsyncPolicy } from '../../server/settings.js';
import { FileJournal } from '../../server/storage/local/file-journal.js';
import { LocalBackend } from '../../server/storage/local/local-backend.js';
import { restore } from '../../server/storage/restore.js';
import { FakeClock } from '../support/fake-clock.js';
import { Random } from '../support/random.js';
import { FakeDisk } from './fake-disk.js';
import { type Model, observe, perform, predict, randomTurn, type Turn } from './model.js';

const log = pino({ level: 'silent' }, { write: () => undefined });
const nextTurn = () => new Promise(setImmediate);
const SCRIPT = 'turn pair second turn bgsave pair turn kill turn save pair second bgsave turn pair stop turn turn';

/** A disk as a crash left it, and the states that the promise allows it to hold. */
interface Crash {
  readonly label: string;
  readonly disk: FakeDisk;
  readonly allowed: Model[];
}

export interface Scenario {
  readonly seed: number;
  readonly fsync: FsyncPolicy;
  readonly ignores?: FakeDisk['ignores'];
  /** The disk fails from operation `at`: just once, or until writes have been refused for a while. */
  readonly fault?: { at: number; code: 'ENOSPC' | 'EIO'; lasting: boolean };
  /** Whether to see what a crash before this operation would leave. */
  crashesAt(operation: number): boolean;
}

/** A short history on a fake disk. It needs a fake `setInterval`, and replays from its seed. */
export class Simulation {
  readonly operations: string[] = [];
  readonly crashes: Crash[] = [];
  refusals = 0;
  private disk: FakeDisk;
  private backend: LocalBackend;
  private readonly clock = new FakeClock();
  private readonly random: Random;
  /** The state after each acknowledged turn. */
  private readonly acknowledged: Model[] = [{}];
  /** The states after turns that have had no answer, or whose refusal the disk would not record. */
  private doubtful: Model[] = [];
  /** The first of `acknowledged` that a power cut may go back to. */
  private floor = 0;
  private healed = false;
  private saving: Promise<void> | null = null;

  constructor(private readonly scenario: Scenario) {
    this.random = new Random(scenario.seed);
  }

  async run() {
    const turn = () => randomTurn(this.random);
    const steps = {
      turn: () => this.submit([turn()]),
      pair: () => this.submit([turn(), turn()]),
      second: () => this.second(),
      save: () => this.save(),
      bgsave: () => {
        this.saving = this.save();
      },
      kill: () => this.restart(() => undefined),
      stop: () => this.restart(() => this.stop()),
    };
    await this.start(new FakeDisk(new Random(this.scenario.seed + 1)));
    for (const step of SCRIPT.split(' ')) await steps[step]();
    await this.stop();
    this.crash('at the end');
    vi.clearAllTimers();
    return this;
  }

  /** Recovers from each crash, and describes those that break the promise. */
  async violations() {
    const found = [];
    for (const [index, { label, disk, allowed }] of this.crashes.entries()) {
      const problem = await this.recoverFrom(disk, allowed, index % 4 === 0).catch((error) => error.message);
      if (problem) found.push(`${JSON.stringify(this.scenario)} ${label}: ${problem}`);
    }
    return found;
  }

  /** With `goOn`, it also shows that what is written after the recovery lasts. */
  private async recoverFrom(disk: FakeDisk, allowed: Model[], goOn: boolean) {
    // A slab for each of so many restores would keep the collector busy.
    const budget = new MemoryBudget(undefined, undefined, UNPOOLED);
    const { keyspace, time } = await restore(new FileJournal(disk, 'no'), budget);
    const found = observe(keyspace, time);
    if (!allowed.some((model) => isDeepStrictEqual(model, found))) return 'the recovered state is not allowed';
    if (!goOn) return null;
    const backend = await this.open(disk);
    const turn = randomTurn(this.random);
    perform(backend.keyspace, turn, backend.time.now);
    await backend.close(false);
    return this.recoverFrom(disk.afterPowerCut(0), [predict(found, turn).model], false);
  }

  private async open(disk: FakeDisk) {
    const budget = new MemoryBudget();
    const journal = new FileJournal(disk, this.scenario.fsync);
    const replica = await restore(journal, budget);
    await journal.claim();
    const parts = { journal, budget, log, clock: new BatchClock(this.clock), minLogBytes: Number.POSITIVE_INFINITY };
    return new LocalBackend(parts, replica);
  }

  private async start(disk: FakeDisk) {
    this.disk = disk;
    disk.ignores = this.scenario.ignores ?? null;
    disk.before = (operation) => this.before(operation);
    this.backend = await this.open(disk).catch((error) => {
      if (this.healed || error.code !== this.scenario.fault?.code) throw error;
      this.healed = true;
      return this.open(disk);
    });
    this.expectAcknowledged();
    this.floor = this.acknowledged.length - 1;
  }

  private before(operation: string) {
    const index = this.operations.push(operation) - 1;
    const { fault, crashesAt } = this.scenario;
    if (crashesAt(index)) this.crash(`before operation ${index}, ${operation}`);
    if (fault && !this.healed && (fault.lasting ? index >= fault.at : index === fault.at)) {
      // A full disk still lets files shrink.
      if (fault.code === 'ENOSPC' && /^(truncate|remove)/.test(operation)) return;
      throw Object.assign(new Error(`${fault.code}: ${operation}`), { code: fault.code });
    }
  }

  private crash(when: string) {
    const { disk, acknowledged, doubtful, floor } = this;
    const random = new Random(this.scenario.seed + this.operations.length);
    this.crashes.push({ label: `kill ${when}`, disk: disk.afterKill(), allowed: [acknowledged.at(-1), ...doubtful] });
    for (const percent of [0, 30, 70]) {
      const allowed = [...acknowledged.slice(floor), ...doubtful];
      this.crashes.push({ label: `power cut ${when}`, disk: disk.afterPowerCut(percent, random), allowed });
    }
  }

  /** Sends turns without waiting for the answers, and retries those that are refused. */
  private async submit(turns: Turn[]) {
    const outcomes = [];
    for (const turn of turns) {
      outcomes.push(this.send(turn));
      await nextTurn();
    }
    const failures = await Promise.all(outcomes);
    const refused = turns.filter((_, index) => failures[index] !== null);
    if (refused.length === 0) return;
    for (const failure of failures.slice(-refused.length)) expect(failure).toMatch(`MISCONF the log cannot be written`);
    this.refusals++;
    await this.recover();
    await this.submit(refused);
  }

  private async send(turn: Turn) {
    const { backend } = this;
    const route = backend.routeAll(true);
    if (typeof route === 'string') return route;
    this.clock.advance(1);
    const { model, answers } = predict(this.doubtful.at(-1) ?? this.acknowledged.at(-1), turn);
    expect(perform(backend.keyspace, turn, backend.time.now)).toEqual(answers);
    this.doubtful.push(model);
    const failure = await backend.commit().outcome();
    if (failure === null) {
      this.acknowledged.push(this.doubtful.shift());
      if (this.scenario.fsync === 'always') this.floor = this.acknowledged.length - 1;
    } else if (this.scenario.fsync !== 'always' || !this.scenario.fault.lasting) {
      this.doubtful = [];
    }
    return failure;
  }

  private async settle() {
    await this.saving;
    for (let quiet = 0; quiet < 3; await nextTurn()) quiet = this.disk.busy > 0 ? 0 : quiet + 1;
  }

  private async tick(milliseconds: number) {
    vi.advanceTimersByTime(milliseconds);
    await this.settle();
  }

  /** Nothing but time is needed for writes to resume, and meanwhile reads see just what was acknowledged. */
  private async recover() {
    await this.tick(250);
    await this.tick(250);
    this.expectAcknowledged();
    if (this.scenario.fault.lasting) expect(this.backend.persistence().failing).toBe(true);
    this.healed = true;
    await this.tick(250);
    expect(this.backend.ready).toBe(true);
    this.doubtful = [];
  }

  private expectAcknowledged() {
    expect(this.backend.routeAll(false)).toHaveLength(1);
    expect(observe(this.backend.keyspace, this.backend.time.now)).toEqual(this.acknowledged.at(-1));
  }

  private async second() {
    await this.tick(1000);
    await this.tick(250);
    if (this.scenario.fsync === 'everysec' && this.backend.ready) this.floor = this.acknowledged.length - 1;
  }

  private async save() {
    const reached = this.acknowledged.length - 1;
    try {
      await this.backend.save();
      this.floor = Math.max(this.floor, reached);
    } catch (error) {
      if (!this.scenario.fault) throw error;
    }
  }

  private async stop() {
    await this.settle();
    try {
      await this.backend.close(true);
      this.floor = this.acknowledged.length - 1;
    } catch (error) {
      if (!this.scenario.fault) throw error;
    }
  }

  private async restart(end: () => unknown) {
    await this.settle();
    await end();
    vi.clearAllTimers();
    await this.start(this.disk.afterKill());
  }
}
