import { describe, expect, it } from 'vitest';
import { KERNEL_VIEW, kernel } from '../../server/kernel/kernel.js';
import { AREA_BYTES } from '../../server/kernel/layout.js';
import { SipHash, viewOf } from '../../server/kernel/siphash.js';
import { FilterHarness } from '../support/filter-harness.js';
import { Random } from '../support/random.js';

const counting = (length: number) => Uint8Array.from({ length }, (_, index) => index);
const hex = ({ lo, hi }: { lo: number; hi: number }) =>
  [hi, lo].map((half) => (half >>> 0).toString(16).padStart(8, '0')).join('');

describe('SipHash-2-4', () => {
  // Aumasson and Bernstein's known answers: the key is the bytes 0 to 15, the message the bytes 0 to length - 1.
  it.each([
    [0, '726fdb47dd0e0e31'],
    [1, '74f839c593dc67fd'],
    [2, '0d6c8009d9a94f5a'],
    [3, '85676696d7fb7e2d'],
    [4, 'cf2794e0277187b7'],
    [5, '18765564cd99a68d'],
    [6, 'cbc9466e58fee3ce'],
    [7, 'ab0200f58b01d137'],
    [8, '93f5f5799a932462'],
    [9, '9e0082df0ba9e4b0'],
    [15, 'a129ca6149be45e5'],
    [63, '958a324ceb064572'],
  ])('gives the published digest of %i bytes, wherever they lie in a buffer', (length, digest) => {
    for (let start = 0; start < 9; start++) {
      const buffer = new Uint8Array(start + length + (start % 2) * 9).fill(0xff);
      buffer.set(counting(length), start);
      new Uint8Array(KERNEL_VIEW.buffer).set(buffer);
      for (const method of ['hash', 'hashInHalves']) {
        for (const view of [viewOf(buffer), KERNEL_VIEW]) {
          const hasher = new SipHash(counting(16));
          hasher[method](view, start, start + length);
          expect(hex(hasher)).toBe(digest);
        }
      }
    }
  });

  it('gives the same digests in WebAssembly as in JavaScript, for any key and length', () => {
    expect(kernel).not.toBeNull();
    const random = new Random(1);
    for (const length of [...counting(255), 256, 1000, AREA_BYTES - 1, AREA_BYTES, AREA_BYTES + 1]) {
      const [key, view] = [random.bytes(16), viewOf(random.bytes(length))];
      const [whole, halves] = [new SipHash(key), new SipHash(key)];
      whole.hash(view, 0, length);
      halves.hashInHalves(view, 0, length);
      expect(hex(whole)).toBe(hex(halves));
    }
  });
});

describe.each(['win', 'dbf', 'dbf EXACT', 'sbf', 'sbf MODE stream', 'replay', 'hot'])('%s', (description) => {
  it('hashes with its own secret', () => {
    const digests = [1, 2, 1].map((seed) => hex(new FilterHarness(description, { seed }).digest('item')));
    expect(digests[0]).not.toBe(digests[1]);
    expect(digests[0]).toBe(digests[2]);
  });

  it('tells apart the empty item and items of line ends, zeros and high bytes', () => {
    const items = ['', '\0', '\0\0', '\0'.repeat(8), '\r\n', '\n', 'a', 'a\0', 'a\r\n', '\xfe', '\xff', '\xff\xfe'];
    const filter = new FilterHarness(description);
    expect(items.map((item) => filter.add(item))).toEqual(items.map(() => 1));
    expect(filter.countFound(items)).toBe(items.length);
  });
});

it('DBF EXACT gives every 2-byte item a digest of its own', () => {
  const filter = new FilterHarness('dbf EXACT ENTRYBYTES 2');
  let added = 0;
  for (let n = 0; n < 2 ** 16; n++) added += filter.add(String.fromCharCode(n >>> 8, n & 255));
  expect(added).toBe(2 ** 16);
  expect(filter.info().estimated_error).toBe(0);
});

it('DBF EXACT keeps every bit of an 8-byte item', () => {
  const filter = new FilterHarness('dbf EXACT ENTRYBYTES 8');
  const items = Array.from({ length: 65 }, (_, bit) =>
    String.fromCharCode(...counting(8).map((byte) => (byte === bit >>> 3 ? 1 << (bit & 7) : 0))),
  );
  expect(items.map((item) => filter.add(item))).toEqual(items.map(() => 1));
});

it.each(['win', 'dbf', 'dbf EXACT', 'replay'])('%s holds the digests at the ends of the range', (description) => {
  const { filter, now } = new FilterHarness(`${description} SHARDS 3`);
  const digests = [
    [0, 0],
    [-1, -1],
    [-(2 ** 31), -(2 ** 31)],
    [2 ** 31 - 1, 2 ** 31 - 1],
  ];
  expect(digests.map(([lo, hi]) => filter.add(lo, hi, now))).toEqual([1, 1, 1, 1]);
  expect(digests.map(([lo, hi]) => filter.add(lo, hi, now))).toEqual([0, 0, 0, 0]);
});
