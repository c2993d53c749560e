import { expect, it } from 'vitest';
import { Prefetcher } from '../../server/memory/prefetch.js';

/** A prefetcher on a buffer of its own, and the offsets that it has read. */
function watched() {
  const read = new Set();
  const prefetcher = Prefetcher.of(new Uint8Array(1));
  prefetcher.bytes = new Proxy({}, { get: (_bytes, offset) => read.add(Number(offset)).size });
  return { prefetcher, read };
}

it.each([
  [1, 1],
  [3, 5],
  [2, 1000],
  [200, 3],
])('reads just the noted places of %i buffers, with %i notes on each', (buffers, notes) => {
  const all = Array.from({ length: buffers }, watched);
  const placesOf = (buffer, note) => [buffer * 10_000 + note * 2, buffer * 10_000 + note * 2 + 1];
  for (let note = 0; note < notes; note++)
    for (const [buffer, { prefetcher }] of all.entries()) prefetcher.note(...placesOf(buffer, note));
  Prefetcher.readNoted();
  for (const [buffer, { read }] of all.entries())
    expect(read).toEqual(new Set(Array.from({ length: notes }, (_note, note) => placesOf(buffer, note)).flat()));
});

it('takes a place past the end of the buffer', () => {
  Prefetcher.of(new Uint8Array(8)).note(0, 8);
  expect(Prefetcher.readNoted).not.toThrow();
});
