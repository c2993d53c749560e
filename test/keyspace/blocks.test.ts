import { expect, it } from 'vitest';
import { Blocks, PAGE_BYTES } from '../../server/keyspace/small/blocks.js';
import { MemoryAccount, MemoryBudget } from '../../server/memory/budget.js';
import { Slabs } from '../../server/memory/slabs.js';
import { Random } from '../support/random.js';

const COUNT = 40_000;
/** The last page is not full, and two pages of holes are always allowed. */
const SLACK = 3 * PAGE_BYTES;

/** Grows blocks at random, as lists do, with a look from the sweeper now and then. */
function grown(afterEachLook = () => undefined) {
  const random = new Random(1);
  const slabs = new Slabs();
  const blocks = new Blocks(new MemoryAccount(new MemoryBudget(undefined, undefined, slabs)));
  const mark = (slot) =>
    blocks.pageOf(slot).setInt32(blocks.offsetOf(slot) + blocks.sizeOf(slot) - 4, slot * 31 + blocks.sizeOf(slot));
  for (let slot = 0; slot < COUNT; slot++) mark(blocks.create(128));
  const excess = () => (slabs.liveBytes - SLACK) / blocks.bytes - 1;
  for (let step = 1; step <= COUNT * 3; step++) {
    const slot = random.below(COUNT);
    blocks.resize(slot, blocks.sizeOf(slot) + 128);
    mark(slot);
    if (step % 2000 > 0) continue;
    while (blocks.compact());
    afterEachLook(excess());
  }
  return { blocks, excess };
}

it('lets holes gather under load, within a bound', () => {
  const excesses = [];
  grown((excess) => excesses.push(excess));
  expect(Math.max(...excesses)).toBeGreaterThan(0.25);
  expect(Math.max(...excesses)).toBeLessThan(0.36);
});

it('closes the holes once the load has ended, and keeps what each block holds', () => {
  const { blocks, excess } = grown();
  expect(excess()).toBeGreaterThan(0.12);
  while (blocks.compact());
  expect(excess()).toBeLessThan(0.12);
  const spoiled = [];
  for (let slot = 0; slot < COUNT; slot++) {
    for (let end = 128; end <= blocks.sizeOf(slot); end += 128)
      if (blocks.pageOf(slot).getInt32(blocks.offsetOf(slot) + end - 4) !== slot * 31 + end) spoiled.push(slot);
  }
  expect(spoiled).toEqual([]);
});
