import type { Request } from '../../protocol/request.js';

const MAX_REMEMBERED = 1024;
const MAX_REMEMBERED_BYTES = 512;

/** A worker sends the same options with every command, so they are parsed once and then found by their bytes. */
export class ParsedOptions<Parsed> {
  private readonly byBytes = new Map<string, Parsed>();

  /** Gives what `parse` makes of the arguments from `first` to `last`. Commands that parse them otherwise have another `kind`. */
  read(kind: string, request: Request, first: number, last: number, parse: () => Parsed): Parsed {
    if (request.end(last) - request.start(first) > MAX_REMEMBERED_BYTES) return parse();
    // The bytes start with the length of the first argument, or two different lists of arguments could look alike.
    const name = kind + request.bytes.toString('latin1', request.end(first - 1), request.end(last));
    let parsed = this.byBytes.get(name);
    if (parsed === undefined) {
      parsed = parse();
      if (this.byBytes.size >= MAX_REMEMBERED) this.byBytes.clear();
      this.byBytes.set(name, parsed);
    }
    return parsed;
  }
}
