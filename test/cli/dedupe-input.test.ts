import { describe, expect, it } from 'vitest';
import { decode, type Encoding } from '../../server/cli/dedupe/decode.js';
import { BadLine, idOf, parsePath } from '../../server/cli/dedupe/json-id.js';
import { MAX_LINE_BYTES, splitLines } from '../../server/cli/dedupe/lines.js';

/** Lines as Latin-1, so that bytes can be compared; then the error, if any. */
async function linesOf(input: Buffer, chunkBytes = 65_536, encoding: Encoding = 'auto') {
  async function* chunks() {
    const reused = Buffer.alloc(chunkBytes);
    for (let at = 0; at < input.length; at += chunkBytes) yield reused.subarray(0, input.copy(reused, 0, at));
  }
  const ignore = () => undefined;
  const lines = [];
  try {
    for await (const { bytes, starts, ends, count } of splitLines(decode(chunks(), encoding, ignore), ignore)) {
      for (let at = 0; at < count; at++) lines.push(bytes.toString('latin1', starts[at], ends[at]));
    }
  } catch (error) {
    lines.push(error);
  }
  return lines;
}

const raw = (text: string) => Buffer.from(text, 'latin1');
const utf16le = (text: string) => Buffer.from(text, 'utf16le');
const utf16be = (text: string) => utf16le(text).swap16();

describe('lines', () => {
  // U+010A and U+0A0D hold the bytes of LF and CR in UTF-16.
  const lines = ['first', '', 'é€😀 \u010a\u0a0d', 'a\rb ', 'last'];
  const expected = lines.map((line) => Buffer.from(line).toString('latin1'));

  it.each([
    ['UTF-8', (text: string) => Buffer.from(text)],
    ['UTF-16LE', utf16le],
    ['UTF-16BE', utf16be],
  ])('are the same in %s with any mark, ending and cut into chunks', async (name, encode) => {
    for (const mark of ['', '\ufeff']) {
      for (const ending of ['\n', '\r\n']) {
        for (const last of ['', ending]) {
          const input = encode(mark + lines.join(ending) + last);
          for (const size of [1, 2, 3, 5, 64])
            expect(await linesOf(input, size, mark || name === 'UTF-8' ? 'auto' : name)).toEqual(expected);
        }
      }
    }
  });

  it.each([
    ['', []],
    ['\xef\xbb\xbf', []],
    ['\xff\xfe', []],
    ['\n', ['']],
    ['\xff', ['\xff']],
    ['ab\0\n\xe9\xff\xfe\n\xef\xbb\n', ['ab\0', '\xe9\xff\xfe', '\xef\xbb']],
    ['a\n\xef\xbb\xbfb\n', ['a', 'b']],
  ])('of %j are %j', async (input, wanted) => {
    for (const size of [1, 64]) expect((await linesOf(raw(input), size)).map(String)).toEqual(wanted.map(String));
  });

  it.each(['\xff\xfe\0\xd8\n\0', '\xff\xfea\0\n\0b', 'a\0b\0\n\0', '\0a\0\n'])(
    'of %j need --encoding',
    async (input) => {
      expect((await linesOf(raw(input))).at(-1).message).toContain('--encoding');
    },
  );

  it('follow --encoding, and are not guessed at in UTF-32', async () => {
    expect(await linesOf(raw('\xff\xfea\n'), 1, 'bytes')).toEqual(['\xff\xfea']);
    expect(await linesOf(raw('\x95\\\n'), 1, 'shift_jis')).toEqual(['\xe8\xa1\xa8']);
    expect(await linesOf(utf16be('語\n'), 1, 'utf-16be')).toEqual(['\xe8\xaa\x9e']);
    expect(String(await linesOf(raw('\xff\xfe\0\0a\0\0\0')))).toMatch(/this is UTF-32/);
  });

  it.each(['\r\nz\n', ''])('may reach the limit and no more, before %j', async (rest) => {
    const lengths = async (length: number) =>
      (await linesOf(raw(`a\n${'x'.repeat(length)}${rest}`))).map((line) => line.length ?? line.message);
    expect(await lengths(MAX_LINE_BYTES)).toEqual([1, MAX_LINE_BYTES, ...(rest ? [1] : [])]);
    for (const excess of [1, 100_000]) {
      expect(await lengths(MAX_LINE_BYTES + excess)).toEqual([1, 'the line is longer than 8 MiB']);
    }
  });
});

describe('JSON ids', () => {
  it.each([
    ['9007199254740993', '9007199254740993'],
    ['123456789012345678901234567890', '123456789012345678901234567890'],
    ['1.00000000000000000001', '1.00000000000000000001'],
    ['"1"', '1'],
    ['1.0', '1'],
    ['"1.0"', '1.0'],
    ['12e2', '1200'],
    ['-0.0', '0'],
    ['-1250E-2', '-12.5'],
    ['5e-3', '0.005'],
    ['10e999999999', '0.1e1000000001'],
    ['1e99999999999999999999', '1e99999999999999999999'],
    ['"\\u00e9\ufffd"', 'é\ufffd'],
    ['false', 'false'],
    ['1, "id": 2', '2'],
    ['"x", "id": 2, "other": 1, "other": 2', '2'],
  ])('%s is %j', (json, id) => {
    expect(idOf(Buffer.from(`{"id": ${json}}`), ['id'])).toBe(id);
  });

  it.each([
    ['.a.b', '{"b": 1, "a": {"b": 2}}', '2'],
    ['a.1.id', '{"a": [{"id": 1}, {"id": 2}]}', '2'],
    ['a\\.b', '{"a.b": 1, "a": {"b": 2}}', '1'],
    ['__proto__.id', '{"__proto__": {"id": 7}}', '7'],
    ['id', ' \t', null],
  ])('%s of %s is %j', (path, line, id) => {
    expect(idOf(Buffer.from(line), parsePath(path))).toBe(id);
  });

  it.each([
    ['id', '{"id": 1', /^not JSON/],
    ['id', '{"id": 1} {"id": 2}', /^not JSON/],
    ['id', '\x1b[2J', /^not JSON[ -~]*$/],
    ['id', '{"id": ""}', /id is empty/],
    ['id', '{"id": NaN}', /id is null/],
    ['id', '{"id": null}', /id is null/],
    ['id', '{"id": {"a": 1}}', /is an object/],
    ['id', '{"id": [1]}', /is an array/],
    ['id', '{"id": "caf\xe9"}', /is not UTF-8/],
    ['id', 'null', /is missing/],
    ['id', '{"__proto__": {"id": 1}}', /is missing/],
    ['constructor.name', '{}', /is missing/],
    ['a.length', '{"a": [1]}', /is missing/],
    ['a.0', '{"a": "text"}', /is missing/],
  ])('%s of %j is reported', (path, line, message) => {
    const id = idOf(raw(line), parsePath(path));
    expect(id).toBeInstanceOf(BadLine);
    expect((id as BadLine).message).toMatch(message);
  });
});
