/**
 * NATS 2.9 left a gap in a stream of one copy for each write that an account's limit refused. Nodes of format 2 listed those
 * in the stream's description. Readers pass over them, even where the message has come back.
 */
import type { StreamInfo } from '@nats-io/jetstream';

export class SkippedSequences {
  /** In ascending order. */
  private readonly ranges: readonly (readonly [first: number, last: number])[];

  constructor({ config: { description = '' } }: StreamInfo) {
    this.ranges = (/skipped ([\d,-]+)$/.exec(description)?.[1].split(',') ?? []).map((text) => {
      const [first, last = first] = text.split('-').map(Number);
      return [first, last];
    });
  }

  /** This is 0 if none was skipped. */
  get last(): number {
    return this.ranges.at(-1)?.[1] ?? 0;
  }

  has(seq: number): boolean {
    return this.from(seq)?.[0] === seq;
  }

  /** The first range that reaches `seq` or lies after it, without its part before `seq`. */
  from(seq: number): readonly [first: number, last: number] | null {
    const range = this.ranges.find(([, last]) => last >= seq);
    return range ? [Math.max(range[0], seq), range[1]] : null;
  }
}
