import { expect, test } from 'vitest';
import { Tail } from '../../server/storage/local/tail.js';
import { Random } from '../support/random.js';

test('a tail holds what one buffer would, across its pages and when they are reused', () => {
  const random = new Random(1);
  const tail = new Tail();
  let model = Buffer.alloc(0);
  for (let step = 0; step < 400; step++) {
    const bytes = Buffer.alloc(1 + random.below(random.pick([50, 60_000, 300_000])), step);
    tail.append(bytes);
    const synced = random.below(4) === 0 ? random.pick([model.length, random.below(model.length)]) : 0;
    tail.shift(synced);
    const retracted = random.below(5) === 0;
    if (retracted) tail.retract(bytes.length);
    model = Buffer.concat([model.subarray(synced), retracted ? Buffer.alloc(0) : bytes]);
    expect([tail.length, tail.bytes.equals(model)]).toEqual([model.length, true]);
  }
});
