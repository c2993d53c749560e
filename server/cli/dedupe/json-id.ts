import { isUtf8 } from 'node:buffer';
import { parse, splitNumber } from 'lossless-json';
import { messageOf, printable } from '../../../protocol/errors.js';

/** Why a line has no id. It is fatal if the lines after it would be misread, whatever --bad-lines says. */
export class BadLine {
  constructor(
    readonly message: string,
    readonly isFatal = false,
  ) {}
}

/** A number is written out in full up to here, so that 1e999999999 stays small. */
const MAX_PLAIN_EXPONENT = 400;
const EXPONENT_TOO_LONG = /e[+-]?0*[1-9]\d{15}/i;
const BLANK = /^[ \t\r]*$/;
const DOUBLE_BYTE = /[\x81-\x9f\xe0-\xfc][\x40-\xfc]/g;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
const INDEX = /^\d+$/;

/** `a.b` is field b of field a, `a.0` an array's first element, and `a\.b` a name with a dot in it. */
export function parsePath(text: string): string[] {
  const names = text.replace(/^\./, '').split(/(?<!\\)\./);
  if (names.includes('')) throw new Error('a field of JSON must be names joined by dots, such as id or order.id');
  return names.map((name) => name.replaceAll('\\.', '.'));
}

/** The text of the id at `path`, or null for a blank line. A number and the string of its digits are the same id. */
export function idOf(line: Buffer, path: readonly string[]): string | null | BadLine {
  const text = line.toString();
  if (BLANK.test(text)) return null;
  let value: unknown;
  try {
    value = fieldOf(text, path);
  } catch (error) {
    try {
      value = fieldOf(mended(line), path);
    } catch {
      return new BadLine(`not JSON (${printable(messageOf(error))})`);
    }
  }
  if (typeof value === 'boolean') return String(value);
  // Every stray byte decodes to the same character, which would make different ids equal.
  if (typeof value === 'string' && value !== '' && (!value.includes('\ufffd') || isUtf8(line))) return value;
  return new BadLine(`the field ${printable(path.join('.'))} ${faultOf(value)}`);
}

/** One spelling for a whole object, whatever the order of its fields, and without those at the `ignored` paths. */
export function contentOf(line: Buffer, ignored: readonly string[][]): string | null | BadLine {
  const text = line.toString();
  if (BLANK.test(text)) return null;
  if (!isUtf8(line)) return new BadLine('not UTF-8; give --encoding');
  try {
    const value = JSON.parse(text);
    if (!isObject(value)) return new BadLine('not a JSON object');
    // Numbers become strings, so that none is rounded. A first letter keeps the two kinds apart.
    const tagged = (token: string): string => (token[0] === '"' ? `"s${token.slice(1)}` : `"n${canonical(token)}"`);
    const root = JSON.parse(text.replace(STRING_OR_NUMBER, tagged));
    for (const path of ignored) {
      const parent = path.slice(0, -1).reduce((at, name) => at?.[Array.isArray(at) ? name : `s${name}`], root);
      if (isObject(parent)) delete parent[`s${path.at(-1)}`];
    }
    return JSON.stringify(root, (_name, member) =>
      isObject(member) ? Object.fromEntries(Object.entries(member).sort(([a], [b]) => (a < b ? -1 : 1))) : member,
    );
  } catch (error) {
    return new BadLine(`not JSON (${printable(messageOf(error))})`);
  }
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function fieldOf(text: string, path: readonly string[]): unknown {
  const value = valueAt(JSON.parse(text), path);
  // JSON.parse is much the faster, but it rounds numbers.
  return typeof value === 'number' ? canonical(valueAt(parseKeepingNumbers(text), path) as string) : value;
}

/**
 * Makes JSON of what programs write in its place. Python's NaN and Infinity become null. In Shift-JIS the
 * second byte of a character may look like a backslash, and becomes a byte that is no UTF-8.
 */
function mended(line: Buffer): string {
  const unescaped = (pair: string): string => pair.replace('\\', '\xff');
  const bytes = isUtf8(line) ? line : Buffer.from(line.toString('latin1').replace(DOUBLE_BYTE, unescaped), 'latin1');
  let isQuoted = false;
  return bytes.toString().replace(/\\.|"|NaN|-?Infinity/g, (token) => {
    if (token === '"') isQuoted = !isQuoted;
    return isQuoted || token === '"' || token[0] === '\\' ? token : 'null';
  });
}

function faultOf(value: unknown): string {
  if (value === undefined) return 'is missing';
  if (value === null) return 'is null';
  if (value === '') return 'is empty';
  if (typeof value === 'string') return 'is not UTF-8';
  return `is ${Array.isArray(value) ? 'an array' : 'an object'}, not a string or a number`;
}

/** Of two fields with one name the last counts, as with JSON.parse. */
function parseKeepingNumbers(text: string): unknown {
  return parse(text, null, { parseNumber: (digits) => digits, onDuplicateKey: ({ newValue }) => newValue });
}

function valueAt(root: unknown, path: readonly string[]): unknown {
  let value = root;
  for (const name of path) {
    if (typeof value !== 'object' || value === null || !Object.hasOwn(value, name)) return undefined;
    if (Array.isArray(value) && !INDEX.test(name)) return undefined;
    value = (value as Record<string, unknown>)[name];
  }
  return value;
}

/** One spelling for each value: 1000, 1000.0 and 1e3 all give 1000. */
function canonical(number: string): string {
  if (EXPONENT_TOO_LONG.test(number)) return number;
  const { sign, digits, exponent } = splitNumber(number);
  if (digits === '0') return '0';
  const whole = exponent + 1;
  if (Math.abs(exponent) > MAX_PLAIN_EXPONENT) return `${sign}0.${digits}e${whole}`;
  if (whole <= 0) return `${sign}0.${'0'.repeat(-whole)}${digits}`;
  if (whole >= digits.length) return sign + digits.padEnd(whole, '0');
  return `${sign}${digits.slice(0, whole)}.${digits.slice(whole)}`;
}
