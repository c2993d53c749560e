import type { Request } from '../../protocol/request.js';

const MAX_REMEMBERED = 1024;
const MAX_REMEMBERED_BYTES = 512;

/** A worker sends the same options with every command, so they are parsed once and then found by their bytes. */
export class ParsedOptions<Parsed> {
  private readonly byBytes = new Map<string, Parsed>();
  /** Most commands have the options of the one before, and to compare bytes is quicker than to make and hash a string. */
  private latest: { kind: string; text: string; parsed: Parsed } | null = null;

  /** Gives what `parse` makes of the arguments from `first` to `last`. Commands that parse them otherwise have another `kind`. */
  read(kind: string, request: Request, first: number, last: number, parse: () => Parsed): Parsed {
    if (request.end(last) - request.start(first) > MAX_REMEMBERED_BYTES) return parse();
    // The bytes start with the length of the first argument, or two different lists of arguments could look alike.
    const start = request.end(first - 1);
    const end = request.end(last);
    if (this.latest?.kind === kind && spells(request.bytes, start, end, this.latest.text)) return this.latest.parsed;
    const text = request.bytes.toString('latin1', start, end);
    const name = kind + text;
    let parsed = this.byBytes.get(name);
    if (parsed === undefined) {
      parsed = parse();
      if (this.byBytes.size >= MAX_REMEMBERED) this.byBytes.clear();
      this.byBytes.set(name, parsed);
    }
    this.latest = { kind, text, parsed };
    return parsed;
  }
}

function spells(bytes: Uint8Array, start: number, end: number, text: string): boolean {
  if (end - start !== text.length) return false;
  for (let at = 0; at < text.length; at++) if (bytes[start + at] !== text.charCodeAt(at)) return false;
  return true;
}
