import { formatSize } from '../../../protocol/units.js';

const REDRAW_MS = 200;
const CLEAR_LINE = '\r\x1b[K';

export function describeKeys(filters: number, strings: number): string {
  const text = `${filters} ${filters === 1 ? 'filter' : 'filters'}`;
  return strings === 0 ? text : `${text} and ${strings} string ${strings === 1 ? 'key' : 'keys'}`;
}

/** Counts filters, string keys and bytes. On a terminal it keeps a line of standard error up to date. */
export class Progress {
  filters = 0;
  strings = 0;
  bytes = 0;
  private drawnAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly verb: string,
    private readonly totalBytes?: number,
  ) {}

  add(filters: number, bytes: number): void {
    this.filters += filters;
    this.bytes += bytes;
    if (!process.stderr.isTTY || performance.now() - this.drawnAt < REDRAW_MS) return;
    this.drawnAt = performance.now();
    const share = this.totalBytes ? ` (${Math.min(100, Math.floor((100 * this.bytes) / this.totalBytes))}%)` : '';
    process.stderr.write(`${CLEAR_LINE}${this.verb} ${this.summary}${share}`);
  }

  clear(): void {
    if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE);
  }

  get summary(): string {
    return `${describeKeys(this.filters, this.strings)}, ${formatSize(this.bytes)}`;
  }
}
