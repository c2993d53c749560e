/** Reads files of CSV or TSV: finds the separator and the header of each, and hands out its records in batches. */
import { quoted } from '../../../protocol/errors.js';
import { areSame, type CellKeys, cellKeys, listed, nameOf } from './csv-columns.js';
import { isBlank, newlineOf, type Row, RowReader, separatorsOf, withoutCr } from './csv-rows.js';
import { type FileEvents, type FormatFlags, folded } from './format-flags.js';
import { caselessKeys, type KeyReader } from './keys.js';
import { InputError, type Lines, MAX_BATCH_LINES, MAX_LINE_BYTES, TOO_LONG } from './lines.js';

const SAMPLE_LINES = 64;
/** Files joined with cat have a byte-order mark at the start of each. */
const MARK = '\xef\xbb\xbf';
const DECLARATION = /^("?)sep=([\t -~])\1[,;\t]*\r?$/i;

type Batch = [Lines, KeyReader | null];

/** The first row, or the first that has the columns that the user named. */
interface Start {
  readonly reader: RowReader;
  readonly row: Row;
  readonly at: number;
}

const hasText = (line: string): boolean => /[^\s,;|"]/.test(line);

/** Hands out the lines that have come and are not yet dealt with. The caller removes those that it deals with. */
async function* waitingLines(text: AsyncIterable<Buffer>) {
  let lines: string[] = [];
  let rest = '';
  let newline: '\n' | '\r' | undefined;
  function split(isLast: boolean) {
    newline ??= newlineOf(rest);
    const parts = rest.split(newline).map((line) => (line.startsWith(MARK) ? line.slice(MARK.length) : line));
    rest = isLast && parts.at(-1) !== '' ? '' : (parts.pop() as string);
    lines = lines.concat(parts);
    return { lines, newline, isLast };
  }
  for await (const chunk of text) {
    rest += chunk.toString('latin1');
    // A line end within quotes says nothing of how the rows end.
    if (newline || rest.length > 65_536 || /\n|\r./s.test(rest.replace(/"[^"]*("|$)/g, '"'))) yield split(false);
    if (rest.length > MAX_LINE_BYTES + 1) throw new InputError(`the record ${TOO_LONG}`);
  }
  yield split(true);
}

export class CsvFiles {
  private first?: { names: string[]; separator: string };

  /** Without `comparesCells`, a record is compared as a line is, and a header is a record like any other. */
  constructor(
    private readonly flags: FormatFlags,
    private readonly comparesCells: boolean,
  ) {}

  async *read(text: AsyncIterable<Buffer>, usualSeparator: string, events: FileEvents): AsyncGenerator<Batch> {
    let reader: RowReader | undefined;
    let keys: CellKeys | null = null;
    for await (const { lines, newline, isLast } of waitingLines(text)) {
      if (!reader) {
        const start = this.findStart(lines, newline, isLast, usualSeparator);
        if (!start) continue;
        reader = start.reader;
        reader.width = start.row.cells.length;
        if (this.comparesCells) keys = await this.passHeader(lines, start, events);
      }
      yield* this.batches(lines, isLast, reader, keys);
    }
  }

  /** Gives null if more lines are needed. */
  private findStart(lines: string[], newline: '\n' | '\r', isLast: boolean, usual: string): Start | null {
    const { flags } = this;
    const declared = DECLARATION.exec(lines[0] ?? '')?.[2];
    const top = declared ? 1 : 0;
    const sample = lines.slice(top, SAMPLE_LINES);
    const isComplete = isLast || lines.length >= SAMPLE_LINES;
    if (lines.length === 0 || (!isComplete && sample.filter(hasText).length < 2)) return null;
    const quote = flags.quote === 'none' ? '' : (flags.quote ?? '"');
    const known = flags.separator ?? declared;
    const { separators, isTie } = known ? { separators: [known], isTie: false } : separatorsOf(sample, quote, usual);
    const wanted = flags.header === false ? [] : [...(flags.csvField ?? []), ...(flags.ignoreField ?? [])].map(folded);
    if (isTie && wanted.length === 0 && separators[0] !== '\t') {
      throw new InputError(
        `the separator may be ${quoted(separators[0])} or ${quoted(separators[1])}; give --separator`,
      );
    }
    let firstRow: Start | undefined;
    for (const separator of separators) {
      const reader = new RowReader({ separator, newline, quote, isQuoteGiven: flags.quote !== undefined });
      for (let at = top; at < Math.min(lines.length, SAMPLE_LINES); at++) {
        reader.width = lines[at].split(separator).length;
        let row: Row | null;
        try {
          row = reader.read(lines, at, isLast);
        } catch (error) {
          // The search for the named columns has run into the records, or tries the wrong separator.
          if (firstRow) break;
          throw error;
        }
        if (!row) return null;
        if (row.cells.every(isBlank)) continue;
        firstRow ??= { reader, row, at };
        const names = row.cells.map(nameOf).map(folded);
        if (wanted.every((name) => names.includes(name))) return { reader, row, at };
        at += row.span - 1;
      }
    }
    if (firstRow || !isComplete) return isComplete ? (firstRow as Start) : null;
    if (this.comparesCells && isLast && !lines.slice(top).some(hasText)) return null;
    if (this.comparesCells) throw new InputError(`there is no header in the first ${SAMPLE_LINES} lines`);
    const reader = new RowReader({ separator: separators[0], newline, quote, isQuoteGiven: false });
    return { reader, row: { cells: [''], span: 1 }, at: 0 };
  }

  /** Prints what stands above the header, and the header of the first file. Removes both from `lines`. */
  private async passHeader(lines: string[], { reader, row, at }: Start, events: FileEvents): Promise<CellKeys> {
    const { separator, newline } = reader.dialect;
    const hasHeader = this.flags.header !== false;
    const keys = cellKeys(hasHeader ? row.cells : null, reader.width, this.flags);
    const names = row.cells.map(nameOf);
    const { first } = this;
    // Rows are printed as they came, so only files of one shape can go under one header.
    if (first && hasHeader && !areSame(names.map(folded), first.names.map(folded))) {
      throw new InputError(
        `the columns are ${listed(names)}, and the first file has ${listed(first.names)}; for files without a header, give --no-header`,
      );
    }
    if (first && separator !== first.separator && names.length > 1) {
      throw new InputError(`the separator is ${quoted(separator)}, and the first file has ${quoted(first.separator)}`);
    }
    this.first ??= { names, separator };
    const above = lines.splice(0, at).filter((line) => hasText(line) && !DECLARATION.test(line));
    const header = lines.splice(0, hasHeader ? row.span : 0);
    const printed = first || !hasHeader ? above : [...above, header.join(newline)];
    await events.print(Buffer.from(printed.map((line) => `${withoutCr(line)}\n`).join(''), 'latin1'));
    events.skip(at + header.length);
    return keys;
  }

  /** A record that cannot be read ends the run, but only after those before it have been handed out. */
  private *batches(lines: string[], isLast: boolean, reader: RowReader, keys: CellKeys | null): Generator<Batch> {
    let at = 0;
    for (let count = MAX_BATCH_LINES; count === MAX_BATCH_LINES; ) {
      const [starts, ends, lineEnds] = [0, 1, 2].map(() => new Int32Array(MAX_BATCH_LINES));
      const cellsAt = new Map<number, string[]>();
      const from = at;
      let text = '';
      let failure: unknown;
      try {
        for (count = 0; count < MAX_BATCH_LINES && at < lines.length; count++) {
          const row = reader.read(lines, at, isLast);
          if (!row) break;
          const record = withoutCr(
            row.span > 1 ? lines.slice(at, at + row.span).join(reader.dialect.newline) : lines[at],
          );
          if (record.length > MAX_LINE_BYTES) throw new InputError(`the record ${TOO_LONG}`);
          at += row.span;
          cellsAt.set(text.length, row.cells);
          starts[count] = text.length;
          ends[count] = text.length + record.length;
          lineEnds[count] = at - from;
          text += `${record}\n`;
        }
      } catch (error) {
        failure = error;
      }
      const byCells: KeyReader | null =
        keys && ((_bytes, start, _end, key) => keys(cellsAt.get(start) as string[], key));
      const batch = { bytes: Buffer.from(text, 'latin1'), starts, ends, lineEnds, count };
      if (count > 0) yield [batch, byCells ?? (this.flags.ignoreCase ? caselessKeys : null)];
      if (failure) throw failure;
    }
    lines.splice(0, at);
  }
}
