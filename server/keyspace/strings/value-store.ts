/**
 * The values of one table of string keys. An entry names its value by a handle of 32 bits, whose lowest two give the form:
 *
 * - NO_VALUE: the key was stored by format 2, which kept none.
 * - TINY: up to three bytes, which are in the handle itself.
 * - PACKED: a block in a page, with its size, a count of the keys that share it, and the bytes.
 * - LARGE: a slab's block of its own.
 */
import { ARRAY_OVERHEAD, type MemoryAccount } from '../../memory/budget.js';
import type { Holder, Slabs } from '../../memory/slabs.js';
import { BLOCK_HEADER_BYTES, Blocks, blockBytes } from '../small/blocks.js';
import { Value } from './value.js';

export const NO_VALUE = 0;
const TINY = 1;
const PACKED = 2;
const LARGE = 3;
const FORM_BITS = 2;
const FORM = 3;
/** This is no handle. */
export const NO_ROOM = 4;

const MAX_TINY_BYTES = 3;
const MAX_SHARED_BYTES = 64;
const MAX_PACKED_BYTES = 16 * 1024;
/** Pages can hold 16 GiB, holes included. Past this, values of any length are kept as large ones are. */
const MAX_PACKED_TOTAL = 10 * 2 ** 30;

/** The 16 bits after a block's size count its keys, above three that give the bytes by which the block was rounded up. */
const USERS = BLOCK_HEADER_BYTES;
const ONE_USER = 8;
const MAX_USERS = 0x10000 - ONE_USER;
const CONTENTS = USERS + 2;
/** What `Blocks` spends to find a block. */
const ADDRESS_BYTES = 4;

/** So many short values are remembered, in pairs that have the same hash. */
const RECENT_VALUES = 128;

class LargeValue implements Holder {
  view: DataView;

  constructor(
    private readonly slabs: Slabs,
    length: number,
  ) {
    this.view = slabs.allocate(length, this);
  }

  relocate(): void {
    this.view = this.slabs.moved(this.view);
  }

  free(): void {
    this.slabs.free(this.view);
  }
}

/** The most memory that a value of this length takes, besides its key's entry. */
export function bytesForValue(length: number): number {
  if (length <= MAX_TINY_BYTES) return 0;
  return length > MAX_PACKED_BYTES ? length + ARRAY_OVERHEAD : blockBytes(CONTENTS + length) + ADDRESS_BYTES;
}

function tinyHandle({ view, start, length }: Value): number {
  let handle = (length << FORM_BITS) | TINY;
  for (let at = 0; at < length; at++) handle |= view.getUint8(start + at) << (8 * (at + 1));
  return handle;
}

function pairOf({ view, start, length }: Value): number {
  let hash = length;
  for (let at = 0; at < length; at += 4)
    hash = Math.imul(hash ^ view.getInt32(start + Math.min(at, length - 4), true), 0x9e3779b1) ^ (hash >>> 15);
  return (hash >>> 24) & (RECENT_VALUES - 2);
}

export class ValueStore {
  private readonly blocks: Blocks;
  private readonly large: (LargeValue | null)[] = [];
  private readonly freeNumbers: number[] = [];
  /** The slots of short values that were stored lately. They are only hints, so a value that nobody shares costs nothing here. */
  private readonly recent = new Int32Array(RECENT_VALUES);
  private readonly tiny = new DataView(new ArrayBuffer(4));
  private readonly found = new Value();

  constructor(private readonly memory: MemoryAccount) {
    this.blocks = new Blocks(memory);
  }

  /** Whether a handle holds memory, and so must be released. */
  static holdsMemory(handle: number): boolean {
    return (handle & FORM) >= PACKED;
  }

  /** The result is good until the store is next used. */
  read(handle: number): Value | null {
    const number = handle >>> FORM_BITS;
    switch (handle & FORM) {
      case TINY:
        this.tiny.setInt32(0, handle, true);
        return this.found.assign(this.tiny, 1, number & MAX_TINY_BYTES);
      case PACKED:
        return this.packed(number);
      case LARGE: {
        const { view } = this.large[number] as LargeValue;
        return this.found.assign(view, 0, view.byteLength);
      }
      default:
        return null;
    }
  }

  /** Gives a handle to a copy of `value`, and releases `replaced`. If the budget refuses, it gives NO_ROOM and does neither. */
  store(value: Value | null, replaced: number): number {
    const handle =
      value === null ? NO_VALUE : value.length <= MAX_TINY_BYTES ? tinyHandle(value) : this.copyIn(value, replaced);
    if (handle !== NO_ROOM) this.release(replaced);
    return handle;
  }

  release(handle: number): void {
    if (!ValueStore.holdsMemory(handle)) return;
    const number = handle >>> FORM_BITS;
    if ((handle & FORM) === LARGE) {
      this.memory.charge(-this.ownBytes(handle));
      this.large[number]?.free();
      this.large[number] = null;
      this.freeNumbers.push(number);
    } else if (this.addUsers(number, -ONE_USER) < ONE_USER) {
      this.blocks.delete(number);
      this.memory.charge(-ADDRESS_BYTES);
    }
  }

  /** The memory that releasing the handle would free. */
  ownBytes(handle: number): number {
    const isShared = (handle & FORM) === PACKED && this.usersOf(handle >>> FORM_BITS) >= 2 * ONE_USER;
    const length = isShared ? 0 : (this.read(handle)?.length ?? 0);
    return (handle & FORM) === LARGE ? length + ARRAY_OVERHEAD : bytesForValue(length);
  }

  /** Takes a step towards closing the holes in its pages, and says whether there is more to do. */
  compact(): boolean {
    return this.blocks.compact();
  }

  /** Frees every value, and closes the account. */
  close(): void {
    this.blocks.close();
    this.memory.slabs.freeOwners(this.large.splice(0));
  }

  private copyIn(value: Value, replaced: number): number {
    const { length } = value;
    const pair = length <= MAX_SHARED_BYTES ? pairOf(value) : -1;
    const { recent, memory } = this;
    if (pair >= 0) {
      for (let at = pair; at < pair + 2; at++)
        if (this.share(recent[at], value)) return (recent[at] << FORM_BITS) | PACKED;
    }
    if (!memory.allows(bytesForValue(length) - this.ownBytes(replaced))) return NO_ROOM;
    if (length > MAX_PACKED_BYTES || this.blocks.bytes > MAX_PACKED_TOTAL)
      return (this.addLarge(value) << FORM_BITS) | LARGE;
    const slot = this.addPacked(value);
    if (pair >= 0) {
      recent[pair + 1] = recent[pair];
      recent[pair] = slot;
    }
    return (slot << FORM_BITS) | PACKED;
  }

  /** Counts one more key for the block, if it has this value and can count another. */
  private share(slot: number, value: Value): boolean {
    if (!this.blocks.has(slot) || !this.packed(slot).equals(value) || this.usersOf(slot) >= MAX_USERS) return false;
    this.addUsers(slot, ONE_USER);
    return true;
  }

  private addPacked(value: Value): number {
    const { blocks } = this;
    const size = blockBytes(CONTENTS + value.length);
    const slot = blocks.create(size);
    const page = blocks.pageOf(slot);
    const at = blocks.offsetOf(slot);
    page.setUint16(at + USERS, ONE_USER + size - CONTENTS - value.length, true);
    value.copyTo(page, at + CONTENTS);
    this.memory.charge(ADDRESS_BYTES);
    return slot;
  }

  private addLarge(value: Value): number {
    const large = new LargeValue(this.memory.slabs, value.length);
    const number = this.freeNumbers.pop() ?? this.large.length;
    this.large[number] = large;
    value.copyTo(large.view, 0);
    this.memory.charge(value.length + ARRAY_OVERHEAD);
    return number;
  }

  private packed(slot: number): Value {
    const { blocks } = this;
    const length = blocks.sizeOf(slot) - CONTENTS - (this.usersOf(slot) % ONE_USER);
    return this.found.assign(blocks.pageOf(slot), blocks.offsetOf(slot) + CONTENTS, length);
  }

  private usersOf(slot: number): number {
    return this.blocks.pageOf(slot).getUint16(this.blocks.offsetOf(slot) + USERS, true);
  }

  private addUsers(slot: number, change: number): number {
    const users = this.usersOf(slot) + change;
    this.blocks.pageOf(slot).setUint16(this.blocks.offsetOf(slot) + USERS, users, true);
    return users;
  }
}
