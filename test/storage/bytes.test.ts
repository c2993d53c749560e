import { expect, it } from 'vitest';
import { ByteReader, ByteWriter } from '../../server/storage/bytes.js';

it('writes each varint in the fewest bytes, on both sides of every power of two', () => {
  const numbers = Array.from({ length: 53 }, (_number, bits) => [2 ** bits - 1, 2 ** bits, 2 ** (bits + 1) - 1]).flat();
  const out = new ByteWriter();
  for (const number of numbers) {
    const before = out.length;
    out.varint(number);
    expect(out.length - before, String(number)).toBe(Math.ceil(number.toString(2).length / 7));
  }
  const input = new ByteReader(out.written);
  expect(numbers.map(() => input.varint())).toEqual(numbers);
});

it('skips expected bytes only if all of them come next', () => {
  const input = new ByteReader(Buffer.from('..abcd..').subarray(2, 6));
  expect(['abx', 'abcd.', 'ab', 'ab', 'cd'].map((text) => input.skipIfNext(Buffer.from(text)))).toEqual([
    false,
    false,
    true,
    false,
    true,
  ]);
  expect(input.done).toBe(true);
});

it('reads a plain blob from a part of a buffer, and refuses one that is cut short', () => {
  const input = new ByteReader(Buffer.from([9, 2, 7, 8, 2, 5, 9]).subarray(1, 6));
  expect([...input.plainBlob()]).toEqual([7, 8]);
  expect(() => input.plainBlob()).toThrow('cut short');
});
