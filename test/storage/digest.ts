import { viewOf } from '../../server/kernel/siphash.js';

const scratch = viewOf(Buffer.alloc(4));

/** The result is overwritten by the next call. */
export function digestOf({ filter: { hasher } }, item: number) {
  scratch.setInt32(0, item);
  hasher.hash(scratch, 0, 4);
  return hasher;
}
