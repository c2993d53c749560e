import { type Item, itemBytes } from '../../protocol/api/items.js';
import { KERNEL_VIEW } from '../kernel/kernel.js';
import { AREA_BYTES, ITEM_AREA } from '../kernel/layout.js';
import { viewOf } from '../kernel/siphash.js';

const SCRATCH_BYTES = AREA_BYTES;
const MAX_UTF8_BYTES_A_UNIT = 3;
/** Up to this length, copying in a loop is faster than a call into the runtime. */
const MAX_LOOPED_LENGTH = 48;
const LONE_SURROGATE = /\p{Surrogate}/u;

const scratch = Buffer.from(KERNEL_VIEW.buffer, ITEM_AREA, SCRATCH_BYTES);

/** Holds the bytes of one item, encoded as the client would. An item of ordinary length is copied without allocation. */
export class ItemBuffer {
  /** Has the item at `start`, until any other is loaded into any ItemBuffer. */
  view: DataView = KERNEL_VIEW;
  start = ITEM_AREA;

  constructor(private readonly itemLength: number | undefined) {}

  /** Gives the item's length. Throws for what is not an item. */
  load(item: Item): number {
    this.view = KERNEL_VIEW;
    this.start = ITEM_AREA;
    if (typeof item === 'string') {
      if (item.length <= MAX_LOOPED_LENGTH && copyAscii(item)) return item.length;
      if (item.length * MAX_UTF8_BYTES_A_UNIT <= SCRATCH_BYTES && !LONE_SURROGATE.test(item)) {
        return scratch.write(item);
      }
    } else if (item instanceof Uint8Array && item.length <= SCRATCH_BYTES) {
      scratch.set(item);
      return item.length;
    }
    const bytes = itemBytes(item, this.itemLength);
    if (bytes.length <= SCRATCH_BYTES) return scratch.write(bytes, 'latin1');
    this.view = viewOf(Buffer.from(bytes, 'latin1'));
    this.start = 0;
    return bytes.length;
  }
}

function copyAscii(text: string): boolean {
  let seen = 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    scratch[at] = code;
    seen |= code;
  }
  return seen < 0x80;
}
