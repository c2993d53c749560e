import { expect, it } from 'vitest';
import { double, map, OK, set, status, verbatim } from '../../protocol/reply.js';
import { ReplyWriter } from '../../protocol/reply-writer.js';

function wire(write, protocol = 2) {
  const writer = new ReplyWriter();
  writer.protocol = protocol;
  write(writer);
  return writer.bytes.toString('latin1', 0, writer.length);
}

it.each([
  [0, ':0\r\n'],
  [9, ':9\r\n'],
  [10, ':10\r\n'],
  [-2, ':-2\r\n'],
  [2 ** 53 - 1, ':9007199254740991\r\n'],
  ['', '$0\r\n\r\n'],
  ['\r\n\0\xff', '$4\r\n\r\n\0\xff\r\n'],
  [OK, '+OK\r\n'],
  [[], '*0\r\n'],
  [[1, ['a']], '*2\r\n:1\r\n*1\r\n$1\r\na\r\n'],
  [null, '$-1\r\n', '_\r\n'],
  [double(0.25), '$4\r\n0.25\r\n', ',0.25\r\n'],
  [set([1]), '*1\r\n:1\r\n', '~1\r\n:1\r\n'],
  [verbatim('hi'), '$2\r\nhi\r\n', '=6\r\ntxt:hi\r\n'],
  [map({ a: [1], b: undefined }), '*2\r\n$1\r\na\r\n*1\r\n:1\r\n', '%1\r\n$1\r\na\r\n*1\r\n:1\r\n'],
])('writes %j in RESP2 and RESP3', (reply, resp2, resp3 = resp2) => {
  expect([2, 3].map((protocol) => wire((out) => out.write(reply), protocol))).toEqual([resp2, resp3]);
});

it('keeps an error or a status on one line, whatever its text', () => {
  const text = 'a\r\n+b\u010d\u010a';
  expect(wire((out) => out.error(text))).toBe('-a  +b  \r\n');
  expect(wire((out) => out.write(status(text)))).toBe('+a  +b  \r\n');
});

it('keeps earlier replies as its buffer grows', () => {
  const numbers = Array.from({ length: 5000 }, (_, n) => n % 13);
  expect(wire((out) => out.write(numbers))).toBe(`*5000\r\n${numbers.map((n) => `:${n}\r\n`).join('')}`);
});

it('leaves the old buffer untouched after a restart', () => {
  const writer = new ReplyWriter();
  writer.write(1);
  writer.write(2);
  const sent = writer.bytes.subarray(0, 4);
  writer.restartFrom(4);
  writer.write(3);
  expect([sent.toString(), writer.bytes.toString('latin1', 0, writer.length)]).toEqual([':1\r\n', ':2\r\n:3\r\n']);
});
