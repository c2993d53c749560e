import { beforeEach, expect, it } from 'vitest';
import { FRAME_LIMITS } from '../../protocol/limits.js';
import { Frames } from '../../protocol/request.js';
import { RequestReader } from '../../protocol/request-reader.js';
import { offerSpare, takeSpare } from '../../protocol/spare-buffer.js';
import { readOne } from '../support/frames.js';
import { frame } from '../support/raw-client.js';

// Test files share this module, and a pool that others have filled takes no more, so it is emptied first.
beforeEach(() => {
  for (let size = 1024; size <= 65_536; size *= 2)
    for (let total = 0; total < 2 * 2 ** 20; total += size) takeSpare(size);
});

it.each([1024, 1025, 5000, 65_536])('gives a buffer for %i bytes to one taker at a time', (capacity) => {
  const first = takeSpare(capacity);
  expect(first.length).toBeGreaterThanOrEqual(capacity);
  expect(first.length).toBeLessThan(capacity * 2);
  expect(takeSpare(capacity).buffer).not.toBe(first.buffer);
  offerSpare(first);
  expect(takeSpare(capacity)).toBe(first);
  expect(takeSpare(capacity)).not.toBe(first);
});

it('keeps no more than 2 MiB of small buffers, and none of an odd size', () => {
  const offered = new Set([Buffer.alloc(40_000), ...Array.from({ length: 40 }, () => takeSpare(65_536))]);
  for (const bytes of offered) offerSpare(bytes);
  const kept = Array.from({ length: 41 }, () => takeSpare(40_000)).filter((bytes) => offered.has(bytes));
  expect(new Set(kept.map(({ length }) => length))).toEqual(new Set([65_536]));
  expect(kept).toHaveLength(32);
});

it('gives a large buffer to one taker, and only if it is a close fit', () => {
  // Test files share this module, so what others have left in it is pushed out first.
  const fillers = [Buffer.alloc(4 * 2 ** 20), Buffer.alloc(4 * 2 ** 20)];
  for (const bytes of fillers) offerSpare(bytes);
  for (const bytes of fillers.reverse()) expect(takeSpare(bytes.length) === bytes).toBe(true);
  const offered = [100_000, 300_000, 4 * 2 ** 20 + 1].map((size) => Buffer.alloc(size));
  for (const bytes of offered) offerSpare(bytes);
  for (const capacity of [79_999, 100_001, 4 * 2 ** 20]) expect(takeSpare(capacity)).toBeNull();
  expect(takeSpare(80_000)).toBe(offered[0]);
  expect(takeSpare(300_000)).toBe(offered[1]);
  expect(takeSpare(80_000)).toBeNull();
});

it('keeps the newest 8 MiB of large buffers', () => {
  const offered = Array.from({ length: 10 }, () => Buffer.alloc(2 ** 20));
  for (const bytes of offered) offerSpare(bytes);
  expect(offered.map(() => offered.indexOf(takeSpare(2 ** 20)))).toEqual([9, 8, 7, 6, 5, 4, 3, 2, -1, -1]);
});

it('keeps apart the waiting requests of readers that reuse the same buffers', () => {
  const [readers, request] = [Array.from({ length: 3 }, () => new RequestReader()), new Frames()];
  const itemOf = (round, reader) => `${round}${reader}`.repeat(1500 - round * 40);
  for (let round = 0; round < 10; round++) {
    for (const [index, reader] of readers.entries()) {
      reader.push(Buffer.from(frame('ECHO', itemOf(round, index))));
      reader.keep(true);
    }
    for (const [index, reader] of readers.entries()) {
      expect(readOne(reader, request, FRAME_LIMITS) && request.text(1)).toBe(itemOf(round, index));
      expect(readOne(reader, request, FRAME_LIMITS)).toBe(false);
      reader.keep();
    }
  }
});

it.each([false, true])('holds an unfinished request in its own size, when its wait for a turn is %s', (hasWaited) => {
  const [reader, request] = [new RequestReader(), new Frames()];
  const text = frame('ECHO', 'x'.repeat(6000));
  reader.push(Buffer.from(text.slice(0, 5000)));
  if (hasWaited) reader.keep(true);
  expect(reader.heldBytes).toBe(hasWaited ? 8192 : 0);
  expect(readOne(reader, request, FRAME_LIMITS)).toBe(false);
  reader.keep();
  expect(reader.heldBytes).toBe(5000);
  reader.push(Buffer.from(text.slice(5000)));
  expect(readOne(reader, request, FRAME_LIMITS) && request.text(1)).toBe('x'.repeat(6000));
});
