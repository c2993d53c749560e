import { decode, type Encoding } from './decode.js';
import type { FormatFlags } from './format-flags.js';
import { formatFor } from './formats.js';
import { type FilterFlags, type LineFilter, openEmbeddedFilter } from './line-filter.js';
import { InputError, type Lines } from './lines.js';
import { ClosedPipe, openOutput, Report } from './output.js';
import { type BadLineAction, LineSelector } from './select.js';
import { checkFiles, chunksOf, nameOf } from './sources.js';
import type { StateFile } from './state.js';
import { unpack } from './unpack.js';

interface DedupeFlags extends FilterFlags, FormatFlags {
  readonly state?: string;
  readonly repeats?: boolean;
  readonly stats?: boolean;
  readonly badLines: BadLineAction;
  readonly encoding: Encoding;
}

const EXIT_UNCHECKED = 2;

export async function dedupe(files: readonly string[], flags: DedupeFlags): Promise<void> {
  const format = formatFor(flags);
  const report = new Report(await checkFiles(files), flags.stats);
  const kept = await openState(flags, format.description, report);
  // With --repeats the new lines are not printed, so the state must not learn them.
  const state = flags.repeats ? undefined : kept;
  const interruption = new Interruption(() => {
    state?.trySave();
    report.end(true);
  });
  const filter = await openFilter(flags, interruption.signal, kept);
  const selector = new LineSelector(filter, flags.repeats ?? false, flags.badLines, report);
  const write = openOutput();

  async function passFile(file: string): Promise<void> {
    const name = nameOf(file);
    const chunks = chunksOf(file, (bytes) => {
      report.bytes += bytes;
    });
    const warn = (message: string): void => report.warn(`${name} ${message}`);
    const text = decode(unpack(chunks), flags.encoding, warn);
    let done = 0;
    const skip = (lines: number): void => {
      done += lines;
    };
    const placeAfter = (lines: number): string => `${name}, line ${done + lines + 1}`;
    try {
      for await (const [lines, keys] of format.read(text, name, { warn, skip, print: write })) {
        if (flags.url !== undefined || state) interruption.postpone();
        state?.beginBatch();
        const placeOf = (index: number): string => placeAfter(linesBefore(lines, index));
        const { output, handled, failure } = await selector.select(lines, keys, placeOf).catch((error) => {
          // A file is refused at its first record, before anything has been added.
          if (error instanceof InputError) state?.endBatch();
          throw error;
        });
        if (process.stdout.isTTY && output.length > 0) report.erase();
        await write(output);
        await filter.finish?.();
        state?.endBatch();
        skip(linesBefore(lines, handled));
        interruption.allow();
        if (failure) throw failure;
      }
    } catch (error) {
      throw error instanceof InputError
        ? new Error(`${placeAfter(0)}: ${error.message}; stopped before this line`)
        : error;
    }
  }

  let isReading = true;
  try {
    // Standard input can be read only once.
    for (const file of files.filter((name, at) => name !== '-' || files.indexOf(name) === at)) await passFile(file);
    isReading = false;
    state?.save();
    report.end(true);
  } catch (error) {
    if (isReading) state?.trySave();
    report.end(!(error instanceof ClosedPipe));
    if (!(error instanceof ClosedPipe)) throw error;
  } finally {
    await filter.close?.();
    await kept?.close();
  }
  if (report.unchecked > 0) process.exitCode = EXIT_UNCHECKED;
}

function linesBefore({ lineEnds }: Lines, index: number): number {
  return lineEnds && index > 0 ? lineEnds[index - 1] : index;
}

async function openState(flags: DedupeFlags, compared: string, report: Report): Promise<StateFile | undefined> {
  if (flags.state === undefined) return undefined;
  if (flags.url !== undefined) throw new Error('--state does not go with --url, whose server keeps the filter');
  const { StateFile } = await import('./state.js');
  return StateFile.open(flags.state, flags, compared, (message) => report.warn(message));
}

async function openFilter(flags: DedupeFlags, stop: AbortSignal, kept?: StateFile): Promise<LineFilter> {
  const { url, key, partitions } = flags;
  if (url === undefined) {
    if (key !== undefined || partitions !== undefined) throw new Error('--key and --partitions need --url');
    return openEmbeddedFilter(flags, kept?.engine);
  }
  if (flags.repeats) throw new Error('--repeats does not go with --url: it would claim new lines and not print them');
  if (key === undefined) throw new Error('--url needs --key, the name of the filter to share');
  // The client is loaded only when it is needed.
  const { openSharedFilter } = await import('./shared-filter.js');
  return openSharedFilter(url, key, flags, stop);
}

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** Lets lines that are claimed on a server or in a state be printed before a signal ends the process. A second signal does not wait. */
export class Interruption {
  private readonly controller = new AbortController();
  /** Ends a wait for another process's lines. */
  readonly signal: AbortSignal = this.controller.signal;
  private postponed = false;
  private pending: NodeJS.Signals | null = null;

  constructor(private readonly beforeEnd: () => void) {
    for (const signal of SIGNALS) process.on(signal, this.receive);
  }

  postpone(): void {
    this.postponed = true;
  }

  allow(): void {
    this.postponed = false;
    if (!this.pending) return;
    this.beforeEnd();
    process.kill(process.pid, this.pending);
  }

  private readonly receive = (signal: NodeJS.Signals): void => {
    // With no listener left, a signal has its usual effect.
    for (const name of SIGNALS) process.off(name, this.receive);
    this.pending = signal;
    this.controller.abort();
    if (!this.postponed) this.allow();
  };
}
