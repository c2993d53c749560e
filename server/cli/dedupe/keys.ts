import { isUtf8 } from 'node:buffer';
import { BadLine } from './json-id.js';
import { InputError } from './lines.js';

const BLOCK_BYTES = 256 * 1024;
const LENGTH_BYTES = 4;
/** The first line of an array of objects, or of an object that is spread over lines. */
const NOT_JSON_LINES = /^\s*(\[\s*(\{.*|\]\s*)?|\{\s*)$/s;
export const JSON_LINES_ADVICE = "pipe an array through jq -c '.[]', and other JSON through jq -c .";

/** Puts a record's key into `key`, and gives true. Null is a blank record. */
export type KeyReader = (bytes: Buffer, start: number, end: number, key: KeyBuilder) => true | null | BadLine;

/** Makes the item of a key. One field is its own item. Of several, each follows its length, so that none runs into the next. */
export class KeyBuilder {
  bytes = Buffer.alloc(0);
  start = 0;
  end = 0;
  private isCompound = false;

  /** Lets the memory of the items so far be used again. */
  reset(): void {
    this.end = 0;
  }

  begin(fields: number): void {
    this.start = this.end;
    this.isCompound = fields > 1;
  }

  append(source: Buffer, from: number, to: number): void {
    if (this.end + LENGTH_BYTES + to - from > this.bytes.length) this.moveOn(LENGTH_BYTES + to - from);
    const { bytes } = this;
    let { end } = this;
    if (this.isCompound) for (let shift = 0; shift < 32; shift += 8) bytes[end++] = (to - from) >> shift;
    for (let at = from; at < to; at++) bytes[end++] = source[at];
    this.end = end;
  }

  /** Earlier items stay in the old block, where a shared filter still needs them. */
  private moveOn(needed: number): void {
    const block = Buffer.alloc(Math.max(BLOCK_BYTES, 2 * (this.end - this.start + needed)));
    this.end = this.bytes.copy(block, 0, this.start, this.end);
    this.start = 0;
    this.bytes = block;
  }
}

/** Makes `fields` the key. Bytes that are not UTF-8 have no known case, so they stay as they are. */
export function setKey(key: KeyBuilder, fields: readonly Buffer[], ignoresCase = false): true {
  key.begin(fields.length);
  for (const field of fields) {
    const bytes = ignoresCase && isUtf8(field) ? Buffer.from(field.toString().toLowerCase()) : field;
    key.append(bytes, 0, bytes.length);
  }
  return true;
}

export const caselessKeys: KeyReader = (bytes, start, end, key) => setKey(key, [bytes.subarray(start, end)], true);

/** Reads the keys of one file of JSON Lines. Each of `readers` gives one field of the key. */
export function jsonKeys(
  readers: readonly ((line: Buffer) => string | null | BadLine)[],
  ignoresCase?: boolean,
): KeyReader {
  let isFirst = true;
  return (bytes, start, end, key) => {
    const fields: Buffer[] = [];
    for (const read of readers) {
      const id = read(bytes.subarray(start, end));
      if (id === null) return null;
      if (id instanceof BadLine) {
        if (isFirst && NOT_JSON_LINES.test(bytes.toString('latin1', start, end))) {
          throw new InputError(`this is a JSON array or pretty-printed JSON, not JSON Lines: ${JSON_LINES_ADVICE}`);
        }
        isFirst = false;
        return id;
      }
      fields.push(bytesOf(id));
    }
    isFirst = false;
    return setKey(key, fields, ignoresCase);
  };
}

/** With the u flag, only a surrogate that has no partner matches. */
const LONE_SURROGATE = /([\ud800-\udfff])/u;

/** UTF-8, except that half a surrogate pair keeps its own three bytes, where Node would make all of them equal. */
function bytesOf(text: string): Buffer {
  if (!LONE_SURROGATE.test(text)) return Buffer.from(text);
  return Buffer.concat(
    text.split(LONE_SURROGATE).map((part, index) => {
      if (index % 2 === 0) return Buffer.from(part);
      const code = part.charCodeAt(0);
      return Buffer.of(0xed, 0x80 | ((code >> 6) & 0x3f), 0x80 | (code & 0x3f));
    }),
  );
}
