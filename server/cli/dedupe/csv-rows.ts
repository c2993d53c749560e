/** Reads rows with Papa Parse. Text here is Latin-1, which is one character for each byte, so that no byte changes. */
import Papa from 'papaparse';
import { quoted } from '../../../protocol/errors.js';
import { InputError, MAX_LINE_BYTES, TOO_LONG } from './lines.js';

const SEPARATORS = ['\t', ',', ';', '|'];
const ADVICE = 'if quotes are text in this file, give --quote none';

export interface Dialect {
  readonly separator: string;
  readonly newline: '\n' | '\r';
  /** Empty if quotes are text. */
  readonly quote: string;
  /** The user named the quote, so it is one in TSV too. */
  readonly isQuoteGiven: boolean;
}

export interface Row {
  readonly cells: string[];
  /** The number of lines that it takes. */
  readonly span: number;
}

/** Why a quoted reading gives no row: a stray quote in the first line, one in a later line, or no closing quote yet. */
type Failure = 'stray' | 'stray later' | 'open';

export const withoutCr = (line: string): string => (line.endsWith('\r') ? line.slice(0, -1) : line);
export const isBlank = (cell: string): boolean => /^ *$/.test(cell);

export function newlineOf(sample: string): Dialect['newline'] {
  // The sample may end between a CR and its LF.
  return Papa.parse(withoutCr(sample), { delimiter: ',', preview: 1 }).meta.linebreak === '\r' ? '\r' : '\n';
}

/** Gives the separators that may be meant, the likeliest first. `isTie` says that the first two do equally well. */
export function separatorsOf(lines: readonly string[], quote: string, usual: string) {
  const ranked = SEPARATORS.map((separator) => {
    const options = { delimiter: separator, newline: '\n', quoteChar: quote, fastMode: quote === '' } as const;
    const { data } = Papa.parse<string[]>(lines.map(withoutCr).join('\n'), { ...options, skipEmptyLines: true });
    const share = data.filter((cells) => cells.length > 1).length / data.length;
    return { separator, share, width: data[0]?.length };
  })
    .filter(({ share, width }) => width > 1 || share >= 0.5)
    .sort((a, b) => b.share - a.share || b.width - a.width);
  const [best, next] = ranked;
  const isTie = next?.share === best?.share && next?.width > 1 && next.width === best.width;
  return { separators: [...ranked.map(({ separator }) => separator), usual], isTie };
}

export class RowReader {
  /** The cells in a whole row. */
  width = 0;
  private readonly standard: Papa.Parser;
  private readonly backslashed: Papa.Parser;

  constructor(readonly dialect: Dialect) {
    const { separator: delimiter, newline, quote: quoteChar } = dialect;
    const options = { delimiter, newline, quoteChar, preview: 1, fastMode: false };
    this.standard = new Papa.Parser(options);
    this.backslashed = new Papa.Parser({ ...options, escapeChar: '\\' });
  }

  /** Gives the row that begins at `lines[at]`, or null if that depends on lines that are still to come. */
  read(lines: readonly string[], at: number, isLast: boolean): Row | null {
    const { separator, quote } = this.dialect;
    const line = withoutCr(lines[at]);
    if (quote === '' || !line.includes(quote)) return { cells: line.split(separator), span: 1 };
    let row = this.parse(this.standard, lines, at);
    if (typeof row === 'string' && (row !== 'open' || isLast) && line.includes(`\\${quote}`)) {
      const other = this.parse(this.backslashed, lines, at);
      if (typeof other !== 'string' || other === 'open') row = other;
    }
    const isTsv = separator === '\t' && !this.dialect.isQuoteGiven;
    const asText = (): Row => ({ cells: line.split(separator), span: 1 });
    if (typeof row !== 'string') {
      if (isTsv) return this.hasQuotesAsText(row, lines.slice(at, at + row.span)) ? asText() : row;
      return row.span === 1 && row.cells.length > this.width ? this.withSpacesBeforeQuotes(line, row) : row;
    }
    const isTooLong = row === 'open' && lines.slice(at).join('\n').length > MAX_LINE_BYTES;
    if (row === 'open' && !isLast && !isTooLong) return null;
    if (isTsv || (row === 'stray' && this.isWhole(line))) return asText();
    if (isTooLong) throw new InputError(`the record ${TOO_LONG}, or its quote never closes`);
    const fault = row === 'open' ? 'in this record never closes' : 'is not closed, or has text after it';
    throw new InputError(`a quote ${fault}; ${ADVICE}`);
  }

  /** The parser is given twice as many lines each time, so that a stray quote does not send it through the whole file. */
  private parse(parser: Papa.Parser, lines: readonly string[], at: number): Row | Failure {
    const { newline } = this.dialect;
    for (let count = 1; ; count *= 2) {
      const taken = lines.slice(at, at + count).map(withoutCr);
      const text = taken.join(newline) + newline;
      const { data, errors, meta } = parser.parse(text, 0, false);
      if (errors.length === 0) {
        return { cells: data[0], span: count === 1 ? 1 : text.slice(0, meta.cursor).split(newline).length - 1 };
      }
      if (errors[0].code === 'InvalidQuotes') return count === 1 ? 'stray' : 'stray later';
      if (at + count >= lines.length) return 'open';
    }
  }

  private isWhole(line: string): boolean {
    return line.split(this.dialect.separator).length === this.width;
  }

  /** Most programs write TSV without quoting, so there a quote is text wherever each line is a whole row. */
  private hasQuotesAsText({ cells, span }: Row, lines: readonly string[]): boolean {
    if (span === 1) return cells.length !== this.width && this.isWhole(lines[0]);
    const whole = lines.filter((line) => withoutCr(line) !== '').map((line) => this.isWhole(line));
    if (!whole.includes(false)) return true;
    if (whole.filter(Boolean).length < 2) return false;
    throw new InputError(
      `a quote may be text, or may begin a cell of ${span} lines; give --quote none or --quote ${quoted(this.dialect.quote)}`,
    );
  }

  /** People type `1, "Smith, Bob"`. That reading counts only if it makes a whole row of one that is too wide. */
  private withSpacesBeforeQuotes(line: string, row: Row): Row {
    const { separator, quote } = this.dialect;
    const cells = line.split(separator).map((cell) => (cell.trimStart().startsWith(quote) ? cell.trimStart() : cell));
    const other = this.parse(this.standard, [cells.join(separator)], 0);
    return typeof other !== 'string' && other.cells.length === this.width ? other : row;
  }
}
