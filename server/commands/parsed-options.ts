import { sameBytes } from '../../protocol/bytes.js';
import type { Request } from '../../protocol/request.js';
import { viewOfKey } from '../kernel/siphash.js';

const MAX_REMEMBERED = 1024;
const MAX_REMEMBERED_BYTES = 512;

/** A worker sends the same options with every command, so they are parsed once and then found by their bytes. */
export class ParsedOptions<Parsed> {
  private readonly byBytes = new Map<string, Parsed>();
  /** Most commands have the options of the one before, and to compare bytes is quicker than to make and hash a string. */
  private latest: { kind: string; bytes: DataView; words: number; parsed: Parsed } | null = null;

  /** Gives the options of the command before, if the arguments from `first` on begin with the same, and go on after them. */
  again(kind: string, request: Request, first: number): Parsed | null {
    const { latest } = this;
    if (latest === null || latest.kind !== kind || first + latest.words >= request.count) return null;
    const start = request.end(first - 1);
    const length = request.end(first + latest.words - 1) - start;
    return length === latest.bytes.byteLength && sameBytes(latest.bytes, 0, request.view, start, length)
      ? latest.parsed
      : null;
  }

  /** Gives what `parse` makes of the arguments from `first` to `last`. Commands that parse them otherwise have another `kind`. */
  read(kind: string, request: Request, first: number, last: number, parse: () => Parsed): Parsed {
    if (request.end(last) - request.start(first) > MAX_REMEMBERED_BYTES) return parse();
    // The bytes start with the length of the first argument, or two different lists of arguments could look alike.
    const text = request.bytes.toString('latin1', request.end(first - 1), request.end(last));
    const name = kind + text;
    let parsed = this.byBytes.get(name);
    if (parsed === undefined) {
      parsed = parse();
      if (this.byBytes.size >= MAX_REMEMBERED) this.byBytes.clear();
      this.byBytes.set(name, parsed);
    }
    this.latest = { kind, bytes: viewOfKey(text), words: last + 1 - first, parsed };
    return parsed;
  }
}
