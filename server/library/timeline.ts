import { describe } from '../../protocol/api/arguments.js';
import { formatDuration } from '../../protocol/units.js';

/** REPLAY keeps times in 40 bits: nearly 35 years. */
const MAX_ELAPSED = 2 ** 40;
const DAY_MS = 86_400_000;

/** The monotonic clock in small whole numbers. The fraction that performance.now gives would be allocated each time. */
export function machineClock(): () => number {
  const { hrtime } = process;
  const [start] = hrtime();
  return () => {
    const time = hrtime();
    return (time[0] - start) * 1000 + ((time[1] / 1e6) | 0);
  };
}

/** How far a given time may be from the latest one, in milliseconds. */
export interface TimeBounds {
  /** Without this, a time may be a day past the latest one or the machine's clock, whichever is later. */
  readonly maxAhead?: number;
  readonly maxBehind: number;
}

/**
 * Turns a caller's time into a filter's: whole milliseconds from zero that never go back. After a step back it
 * waits for the clock to catch up, since counting from there would expire items early if the step were undone.
 */
export class Timeline {
  private current = 0;
  private origin: number;
  /** The first add decides between the clock and given times. Their zeros may differ, so a mix could expire everything. */
  private source: 'unsettled' | 'clock' | 'given' = 'unsettled';

  constructor(private clock: () => number) {
    this.origin = whole(clock());
  }

  /** The latest time, as the clock or the caller gave it. */
  get reading(): number {
    return this.origin + this.current;
  }

  get followsGivenTimes(): boolean {
    return this.source === 'given';
  }

  /** Goes on from `time` by `clock`; or by given times, of which the latest was `latestGiven`. */
  resume(time: number, clock: () => number, latestGiven?: number): void {
    if (time >= MAX_ELAPSED)
      throw new RangeError('the filter would be over 34 years old; the clock must be in milliseconds');
    this.clock = clock;
    this.current = time;
    this.origin = (latestGiven ?? whole(clock())) - time;
    if (latestGiven !== undefined) this.source = 'given';
  }

  now(): number {
    return this.source === 'given' ? this.current : this.advance(this.clock());
  }

  /** The time of an add that follows the clock. */
  stamp(): number {
    if (this.source === 'given') throw new TypeError('this filter follows the times given to addAt, so use addAt');
    this.source = 'clock';
    return this.advance(this.clock());
  }

  /** The time of an add that brings its own. */
  stampAt(time: number, { maxAhead, maxBehind }: TimeBounds): number {
    if (this.source === 'clock') throw new TypeError('this filter follows its clock, so use add');
    const given = whole(time);
    const isFirst = this.source === 'unsettled';
    const jump = isFirst ? 0 : given - this.reading;
    if (maxAhead !== undefined) requireWithin(jump, maxAhead, 'after the latest', 'maxAhead');
    else if (isFirst || jump > DAY_MS)
      requireWithin(given - Date.now(), DAY_MS, "after the machine's clock", 'maxAhead');
    requireWithin(-jump, maxBehind, 'before the latest', 'maxBehind');
    if (isFirst) this.origin = given - this.current;
    this.source = 'given';
    return this.advance(time);
  }

  private advance(time: number): number {
    const elapsed = whole(time) - this.origin;
    if (elapsed > this.current) {
      if (elapsed >= MAX_ELAPSED) {
        throw new RangeError(`the time ${time} is over 34 years after this filter's first; it must be in milliseconds`);
      }
      this.current = elapsed;
    }
    return this.current;
  }
}

function requireWithin(distance: number, limit: number, side: string, bound: keyof TimeBounds): void {
  if (distance > limit)
    throw new RangeError(`the time is ${formatDuration(distance)} ${side}, which is more than ${bound} allows`);
}

function whole(time: number): number {
  if (!Number.isFinite(time)) throw new TypeError(`a time must be a number of milliseconds, not ${describe(time)}`);
  return Math.floor(time);
}
