import { BadLine } from './json-id.js';
import { KeyBuilder, type KeyReader } from './keys.js';
import type { AddResult, LineFilter } from './line-filter.js';
import { InputError, LF, type Lines } from './lines.js';
import type { Report } from './output.js';

export type BadLineAction = 'print' | 'drop' | 'stop';

/** Null is a blank line among JSON Lines, or an empty row of CSV. */
type Outcome = AddResult | BadLine | null;

interface Selection {
  /** Valid until the next batch is selected. */
  readonly output: Buffer;
  /** The lines dealt with: all of them, unless there is a failure. */
  readonly handled: number;
  readonly failure: InputError | null;
}

/** Decides what becomes of each line. */
export class LineSelector {
  private output = Buffer.alloc(0);
  private readonly key = new KeyBuilder();

  constructor(
    private readonly filter: LineFilter,
    private readonly printsRepeats: boolean,
    private readonly badLines: BadLineAction,
    private readonly report: Report,
  ) {}

  /** `placeOf` names the batch's n-th line for a message. */
  async select(lines: Lines, keys: KeyReader | null, placeOf: (index: number) => string): Promise<Selection> {
    const { bytes, starts, ends } = lines;
    const { report } = this;
    const outcomes = await (keys ? this.addKeys(lines, keys) : this.addLines(lines));
    const end = outcomes.findIndex((each) => (each instanceof BadLine ? this.stopsAt(each) : each instanceof Error));
    const handled = end < 0 ? outcomes.length : end;
    const failure = end < 0 ? null : new InputError((outcomes[end] as Error).message);
    if (this.output.length < bytes.length) this.output = Buffer.alloc(bytes.length);
    const { output } = this;
    // To move lines within one buffer is much quicker than to copy each from another.
    if (handled > 0) bytes.copy(output, starts[0], starts[0], ends[handled - 1]);
    let length = 0;
    // Neighbours that are both printed, with LF between them, are moved in one go.
    let from = 0;
    let to = 0;
    for (let index = 0; index < handled; index++) {
      const outcome = outcomes[index];
      if (outcome === false) report.repeats++;
      if (outcome === !this.printsRepeats) report.printed++;
      else if (typeof outcome === 'boolean' || outcome === null) continue;
      else if (!this.reportUnchecked(outcome as BadLine, placeOf(index))) continue;
      if (starts[index] !== to) {
        length = moveLines(output, from, to, length);
        from = starts[index];
      }
      to = ends[index] + 1;
    }
    length = moveLines(output, from, to, length);
    report.lines += handled;
    return { output: output.subarray(0, length), handled, failure };
  }

  /** Says whether the line is to be printed. */
  private reportUnchecked(reason: BadLine, place: string): boolean {
    const dropped = this.printsRepeats || this.badLines === 'drop';
    this.report.unchecked++;
    this.report.warn(`${place}: ${reason.message}; ${dropped ? 'dropped' : 'printed unchecked'}`);
    if (!dropped) this.report.printed++;
    return !dropped;
  }

  private addLines({ bytes, starts, ends, count }: Lines): Promise<readonly Outcome[]> {
    for (let index = 0; index < count; index++) this.filter.add(bytes, starts[index], ends[index]);
    return this.filter.results();
  }

  private async addKeys({ bytes, starts, ends, count }: Lines, read: KeyReader): Promise<Outcome[]> {
    const { key } = this;
    const found: ReturnType<KeyReader>[] = [];
    key.reset();
    for (let index = 0; index < count; index++) {
      const outcome = read(bytes, starts[index], ends[index], key);
      found.push(outcome);
      if (outcome === true) this.filter.add(key.bytes, key.start, key.end);
      else if (outcome !== null && this.stopsAt(outcome)) break;
    }
    const results = await this.filter.results();
    let next = 0;
    return found.map((outcome) => (outcome === true ? results[next++] : outcome));
  }

  private stopsAt({ isFatal }: BadLine): boolean {
    return isFatal || this.badLines === 'stop';
  }
}

/** Moves lines back to `start` with their last ending, which becomes LF. Returns where they now end. */
function moveLines(output: Buffer, from: number, to: number, start: number): number {
  if (to === from) return start;
  const end = start + to - from;
  output.copyWithin(start, from, to);
  output[end - 1] = LF;
  return end;
}
