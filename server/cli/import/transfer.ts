import { setTimeout as sleep } from 'node:timers/promises';
import type { Changes } from './changes.js';
import type { Copier } from './copier.js';
import { KEYS_A_STEP, type Part, scanKeys, slices } from './source.js';
import type { StatusLine } from './status-line.js';
import { counted } from './tally.js';

const PAUSE_MS = 100;
const WAITING_DURING_COPY = 20_000;
const REPEATED_SIGNAL_MS = 1000;
const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** The order of the work. One step runs at a time, so an older read is never written over a newer one. */
export class Transfer {
  private isStopping = false;

  constructor(
    private readonly copier: Copier,
    private readonly status: StatusLine,
    private readonly isWanted: (database: number) => boolean,
  ) {}

  async copy(parts: Part[], pattern: string, changes?: Changes): Promise<void> {
    const total = parts.reduce((sum, { keys }) => sum + keys, 0);
    let read = 0;
    const share = (): string => (pattern === '*' ? ` (${Math.floor((100 * read) / Math.max(1, read, total))}%)` : '');
    this.status.show(() => `copying: ${this.copier.tally.summary}${share()}`);
    for (const { link, database } of parts) {
      for await (const keys of scanKeys(link, database, pattern)) {
        await this.copier.copy(database, keys);
        read += keys.length;
        if (changes && changes.waiting > WAITING_DURING_COPY) await this.carryOver(changes);
      }
    }
    this.status.say(`copied ${this.copier.tally.summary}`);
  }

  /** A signal asks for the end, and a later one ends the process. npx passes on a Ctrl-C that has already arrived. */
  listenForStop(): void {
    const stop = (): void => {
      if (!this.isStopping) this.status.say('catching up; a second signal abandons the import');
      this.isStopping = true;
      setTimeout(() => SIGNALS.map((signal) => process.off(signal, stop)), REPEATED_SIGNAL_MS).unref();
    };
    for (const signal of SIGNALS) process.on(signal, stop);
  }

  async follow(changes: Changes, startedAt: number): Promise<void> {
    let currentAt = startedAt;
    const behind = (): string => ((performance.now() - currentAt) / 1000).toFixed(1);
    this.status.say(...this.copier.tally.leftBehind('so far left behind'));
    this.status.say('following changes: stop the writers, and then press Ctrl-C or send SIGTERM');
    this.status.show(() => `following: ${behind()} s behind, ${counted(changes.waiting, 'changed key')} waiting`);
    while (!this.isStopping) {
      const roundAt = performance.now();
      await this.carryOver(changes);
      currentAt = roundAt;
      await sleep(PAUSE_MS);
    }
    await this.carryOver(changes);
    // This round finds keys only if they were written after the signal.
    const late = await this.carryOver(changes);
    this.status.say(
      late === 0 ? 'caught up' : 'copied every change up to the signal, but the source is still being written to',
    );
  }

  /** Gives the number of changed keys that still exist. */
  private async carryOver(changes: Changes): Promise<number> {
    const names = await changes.take();
    let present = 0;
    for (const database of [...changes.databases].filter(this.isWanted)) {
      for (const keys of slices(names, KEYS_A_STEP)) present += await this.copier.copy(database, keys);
    }
    return present;
  }
}
