/** Finds columns by name, and makes the key of a record from its cells. */
import { isUtf8 } from 'node:buffer';
import { printable, quoted } from '../../../protocol/errors.js';
import { isBlank } from './csv-rows.js';
import { type FormatFlags, folded } from './format-flags.js';
import { BadLine } from './json-id.js';
import { type KeyBuilder, setKey } from './keys.js';
import { InputError } from './lines.js';

const MAX_LISTED = 40;
/** What database dumps, data frames and spreadsheets write where there is no value. */
const NO_VALUE = /^(NULL|NaN|N\/?A|None|\\N|#(N\/A|REF!|VALUE!|DIV\/0!|NAME\?|NUM!|NULL!))$/i;
/** A spreadsheet saves a number of 12 digits or more so, and many different ids become the same. */
const ROUNDED = /^\d([.,]\d{1,5})?E\+(1[1-9]|[2-9]\d)$/;

export type CellKeys = (cells: string[], key: KeyBuilder) => true | null | BadLine;

/** A cell as people read it. */
export function nameOf(cell: string): string {
  if (!/[\x80-\xff]/.test(cell)) return cell;
  const bytes = Buffer.from(cell, 'latin1');
  return isUtf8(bytes) ? bytes.toString() : cell;
}

export function listed(names: readonly string[]): string {
  return names.slice(0, MAX_LISTED).map(quoted).join(', ') + (names.length > MAX_LISTED ? ' and more' : '');
}

export const areSame = (a: readonly string[], b: readonly string[]): boolean =>
  a.length === b.length && a.every((name, at) => name === b[at]);

/** A name that is spelled exactly wins over one that differs in case or spaces. */
function columnOf(names: readonly string[], name: string): number {
  const alike = [...names.keys()].filter((at) => folded(names[at]) === folded(name));
  const exact = alike.filter((at) => names[at] === name);
  const found = exact.length > 0 ? exact : alike;
  if (found.length === 1) return found[0];
  const fault = found.length === 0 ? 'there is no column' : 'more than one column is named';
  throw new InputError(`${fault} ${quoted(name)}; the columns are ${listed(names)}`);
}

/** `header` is null if the file has none. */
export function cellKeys(header: readonly string[] | null, width: number, flags: FormatFlags): CellKeys {
  const names = header?.map(nameOf) ?? Array.from({ length: width }, (_, at) => String(at + 1));
  const columns = (flags.csvField ?? []).map((name) => columnOf(names, name));
  const ignored = (flags.ignoreField ?? []).map((name) => columnOf(names, name));
  if (new Set(ignored).size === width) throw new InputError('--ignore-field leaves no column to compare');
  const expected = names.map(folded);
  // Files joined with cat have a header each. In a single column, the same word may be a value.
  const mayRepeatHeader = header !== null && width > 1;
  return (cells, key) => {
    if (cells.every(isBlank) || (mayRepeatHeader && areSame(cells, header))) return null;
    // Programs leave out empty cells at the end of a row, or add some.
    while (cells.length > width && width > 1 && cells.at(-1) === '') cells.pop();
    while (cells.length < width) cells.push('');
    if (cells.length > width && columns.length + ignored.length > 0) {
      return new BadLine(`the header has ${width} cells, and this record has ${cells.length}`);
    }
    if (mayRepeatHeader && columns.length > 0 && expected.includes(folded(nameOf(cells[0])))) {
      const found = cells.map(nameOf).map(folded);
      if (areSame(found, expected)) return null;
      if (areSame(found.sort(), [...expected].sort())) {
        const later = listed(cells.map(nameOf));
        return new BadLine(`this is a header with the columns ${later}, and the first has ${listed(names)}`, true);
      }
    }
    for (const column of columns) {
      const fault = faultOfId(cells[column]);
      if (fault) return new BadLine(`the field ${printable(names[column].trim())} ${fault}`);
    }
    const compared =
      columns.length > 0 ? columns.map((at) => cells[at]) : cells.filter((_, at) => !ignored.includes(at));
    const fields = compared.map((cell) => Buffer.from(cell, 'latin1'));
    return setKey(key, fields, flags.ignoreCase);
  };
}

/** Says why a cell cannot tell one record from another, or gives null. */
function faultOfId(cell: string): string | null {
  if (isBlank(cell)) return 'is empty';
  const text = cell.trim();
  if (NO_VALUE.test(text)) return `is ${text}, which stands for no value`;
  return ROUNDED.test(text) ? `is ${text}, which a spreadsheet has rounded; export the column as text` : null;
}
