const MAX_TRACKED = 256;
const PERIOD_MS = 1000;
const HALF_LIFE_MS = 2000;
/** So many samples in each period skip nothing, which lets a quiet server name every filter that is in use. */
const UNSPACED_SAMPLES = 32;
const GAP_STEP = 8;

export interface BusyFilter {
  readonly database: number;
  /** It has one character for each byte. */
  readonly key: string;
  score: number;
}

/**
 * Finds the filters that get the most writes, from samples. The gap between samples widens through each second, so a hundred
 * times the load takes ten times the samples. Work is counted in commands' arguments, so that a large MADD weighs more.
 */
export class BusyFilters {
  private readonly tracked = new Map<string, BusyFilter>();
  private periodStart = 0;
  private samples = 0;
  private gap = 0;
  private work = 0;

  /** Counts work, and gives how much of it a sample taken now stands for, or 0 if none is due. */
  weigh(work: number, now: number): number {
    if (now - this.periodStart >= PERIOD_MS) this.startPeriod(now);
    this.work += work;
    if (this.work < this.gap) return 0;
    const weight = this.work;
    this.work = 0;
    // A random gap does not fall in step with a client's loop.
    this.gap = Math.random() * GAP_STEP * Math.max(0, ++this.samples - UNSPACED_SAMPLES);
    return weight;
  }

  add(database: number, key: string, weight: number): void {
    const name = `${database} ${key}`;
    const filter = this.tracked.get(name) ?? { database, key, score: 0 };
    filter.score += weight;
    this.tracked.set(name, filter);
    if (this.tracked.size < MAX_TRACKED) return;
    for (const idle of this.ranked().slice(MAX_TRACKED / 2)) this.tracked.delete(`${idle.database} ${idle.key}`);
  }

  /** Busiest first. Some may have been deleted since. */
  ranked(): BusyFilter[] {
    return [...this.tracked.values()].sort((a, b) => b.score - a.score);
  }

  private startPeriod(now: number): void {
    const kept = 0.5 ** ((now - this.periodStart) / HALF_LIFE_MS);
    for (const filter of this.tracked.values()) filter.score *= kept;
    this.periodStart = now;
    this.samples = this.gap = this.work = 0;
  }
}
