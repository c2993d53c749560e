/** How the text of a file becomes records and their keys. */
import type { CsvFiles } from './csv-records.js';
import { type FileEvents, type FormatFlags, folded } from './format-flags.js';
import { contentOf, idOf, parsePath } from './json-id.js';
import { caselessKeys, JSON_LINES_ADVICE, jsonKeys, type KeyReader } from './keys.js';
import { type Lines, splitLines } from './lines.js';

const TABLE_NAME = /\.([ct])sv(\.gz)?$/i;

export interface RecordFormat {
  /** Says what is compared, in the words of the flags. */
  readonly description: string;
  /** Gives batches of records, each with the reader of its keys, or null if the line is the key. */
  read(text: AsyncIterable<Buffer>, name: string, events: FileEvents): AsyncIterable<[Lines, KeyReader | null]>;
}

export function formatFor(given: FormatFlags): RecordFormat {
  const flags = { ...given, separator: /^(tab|\\t)$/.test(given.separator ?? '') ? '\t' : given.separator };
  const { jsonField = [], csvField = [], ignoreField = [], ignoreCase, separator, quote } = flags;
  const isJson = Boolean(flags.json) || jsonField.length > 0;
  const isCsv =
    Boolean(flags.csv) || csvField.length > 0 || (separator ?? quote) !== undefined || flags.header === false;
  check(flags, isJson, isCsv);
  const [paths, ignoredPaths] = [jsonField, isJson ? ignoreField : []].map((texts) => texts.map(parsePath));
  const readers = paths.map((path) => (line: Buffer) => idOf(line, path));
  if (paths.length === 0) readers.push((line) => contentOf(line, ignoredPaths));
  let tables: CsvFiles | undefined;
  return {
    description: describe(flags, isJson, isCsv),
    async *read(text, name, events) {
      const kind = isJson || flags.lines ? undefined : TABLE_NAME.exec(name)?.[1].toLowerCase();
      if (isCsv || kind) {
        // Plain lines do not pay for loading the parser.
        tables ??= new (await import('./csv-records.js')).CsvFiles(flags, isCsv);
        return yield* tables.read(text, kind === 't' ? '\t' : ',', events);
      }
      const keys = isJson ? jsonKeys(readers, ignoreCase) : ignoreCase ? caselessKeys : null;
      for await (const lines of splitLines(text, events.warn, isJson ? `: ${JSON_LINES_ADVICE}` : ''))
        yield [lines, keys];
    },
  };
}

function check(
  { lines, jsonField, csvField, ignoreField, separator, quote }: FormatFlags,
  isJson: boolean,
  isCsv: boolean,
): void {
  if (isCsv && isJson) {
    throw new Error('--json or --json-field does not go with --csv, --csv-field, --separator, --quote or --no-header');
  }
  if (lines && (isCsv || isJson)) throw new Error('--lines does not go with the flags that read JSON or CSV');
  if (ignoreField && (jsonField || csvField || !(isCsv || isJson))) {
    throw new Error('--ignore-field needs --json or --csv, and does not go with --json-field or --csv-field');
  }
  if (separator !== undefined && !/^[\0-\t -!#-~]$/.test(separator)) {
    throw new Error('--separator must be tab, or one ASCII character other than a quote');
  }
  if (quote !== undefined && (!/^(none|[!-~])$/.test(quote) || (separator ?? ',;|').includes(quote))) {
    throw new Error('--quote must be none, or one ASCII character that is no separator');
  }
}

/** State files hold this text, so the words for given flags must never change. */
function describe(flags: FormatFlags, isJson: boolean, isCsv: boolean): string {
  const spelled = (flag: string, names: string[] = []): string[] =>
    names.map((name) => `${flag} ${isCsv ? folded(name) : name.replace(/^\./, '')}`);
  const fields = [...spelled('--json-field', flags.jsonField), ...spelled('--csv-field', flags.csvField)];
  if (fields.length === 0) fields.push(isCsv ? '--csv' : isJson ? '--json' : 'whole lines');
  return [
    ...fields,
    ...spelled('--ignore-field', flags.ignoreField).sort(),
    ...(flags.ignoreCase ? ['--ignore-case'] : []),
  ].join(' ');
}
