import { fstatSync, writeFileSync } from 'node:fs';
import { isatty } from 'node:tty';
import { formatSize } from '../../../protocol/units.js';
import { reasonFor, STDOUT_FD } from './sources.js';

export class ClosedPipe extends Error {}

/** Gives a write that resolves once the system has the bytes, so that a slow reader slows the input. */
export function openOutput(): (bytes: Buffer) => Promise<void> {
  // On a file, process.stdout takes no notice of a short write, which is how a disk first says that it is full.
  const write = fstatSync(STDOUT_FD).isFile() ? (bytes: Buffer) => writeFileSync(STDOUT_FD, bytes) : writeToStream;
  // Each write's callback gets the error too.
  process.stdout.on('error', () => undefined);
  return async (bytes) => {
    try {
      if (bytes.length > 0) await write(bytes);
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code === 'EPIPE' || code === 'ECONNRESET') throw new ClosedPipe();
      throw new Error(`cannot write the output: ${reasonFor(error)}`);
    }
  };
}

function writeToStream(bytes: Buffer): Promise<void> {
  return new Promise((resolve, reject) => process.stdout.write(bytes, (error) => (error ? reject(error) : resolve())));
}

const REDRAW_MS = 250;
const ERASE_LINE = '\r\x1b[K';

/** Standard error: warnings always, and progress and a summary if it is a terminal. */
export class Report {
  bytes = 0;
  lines = 0;
  printed = 0;
  repeats = 0;
  unchecked = 0;
  private drawn = false;
  private readonly timer: NodeJS.Timeout | undefined;

  /** `totalBytes` is 0 if it is not known. */
  constructor(
    private readonly totalBytes: number,
    private readonly wantsSummary = false,
  ) {
    // A closed standard error must not cost lines.
    process.stderr.on('error', () => undefined);
    if (process.stderr.isTTY && process.env.TERM !== 'dumb') {
      this.timer = setInterval(() => this.draw(), REDRAW_MS).unref();
    }
  }

  warn(message: string): void {
    this.erase();
    process.stderr.write(`ebbd: ${message}\n`);
  }

  /** Makes way for output that may be going to the same terminal. */
  erase(): void {
    if (this.drawn) process.stderr.write(ERASE_LINE);
    this.drawn = false;
  }

  end(summarise: boolean): void {
    clearInterval(this.timer);
    this.erase();
    if (summarise && (this.wantsSummary || process.stderr.isTTY)) process.stderr.write(`${this.counts()}\n`);
  }

  private draw(): void {
    // It would overwrite what is being typed.
    if (this.bytes === 0 || (isatty(0) && this.totalBytes === 0)) return;
    const share = Math.min(100, Math.floor((100 * this.bytes) / this.totalBytes));
    const text = `${this.totalBytes > 0 ? `${share}%` : formatSize(this.bytes)}, ${this.counts()}`;
    process.stderr.write(ERASE_LINE + text.slice(0, (process.stderr.columns || 80) - 1));
    this.drawn = true;
  }

  private counts(): string {
    const counts = { read: this.lines, printed: this.printed, repeated: this.repeats, unchecked: this.unchecked };
    const parts = Object.entries(counts).filter(([name, count]) => count > 0 || name !== 'unchecked');
    return `lines: ${parts.map(([name, count]) => `${count.toLocaleString('en-US')} ${name}`).join(', ')}`;
  }
}
