import { expect, it } from 'vitest';
import { ReplyWriter } from '../../protocol/reply-writer.js';
import { StringArray } from '../../protocol/string-array.js';

const MIB = 1024 * 1024;

function join(texts: string[]) {
  const strings = new StringArray();
  for (const text of texts) strings.push(text);
  const steps = strings.toReply();
  for (let pauses = 0; ; pauses++) {
    const { done, value } = steps.next();
    if (done) return { reply: value, pauses };
  }
}

function wire(reply) {
  const writer = new ReplyWriter();
  writer.write(reply);
  return writer.bytes.toString('latin1', 0, writer.length);
}

const textsOf = (count: number) =>
  Array.from({ length: count }, (_text, n) => `\r\n\xff${n}`.repeat(n % 1000 === 7 ? 9000 : n % 5));

it.each([0, 1, 10, 5000])('writes %i strings that were encoded as they came as it would an array of them', (count) => {
  const texts = textsOf(count);
  expect(wire(['before', join(texts).reply, 'after'])).toBe(wire(['before', texts, 'after']));
});

it.each([
  [-1, true],
  [0, true],
  [1, false],
])('keeps earlier replies that take %i bytes more than the room before it', (excess, isKept) => {
  const texts = textsOf(5000);
  const { reply } = join(texts);
  const earlier = 'x'.repeat(reply.start + excess - '*5000\r\n'.length);
  const writer = new ReplyWriter();
  writer.encoded(Buffer.from(earlier));
  writer.write(reply);
  expect(writer.bytes.buffer === reply.bytes.buffer).toBe(isKept);
  writer.write(1);
  expect(writer.bytes.toString('latin1', 0, writer.length)).toBe(`${earlier}${wire(texts)}:1\r\n`);
});

it('pauses at least once for each MiB that it joins, and never for a short array', () => {
  const ofBytes = (bytes: number) => new Array(bytes / 1024).fill('k'.repeat(1024));
  expect(join(ofBytes(8 * MIB)).pauses).toBeGreaterThanOrEqual(8);
  expect(join(ofBytes(MIB / 4)).pauses).toBe(0);
});
