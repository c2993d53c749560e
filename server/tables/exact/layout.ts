import { randomInt } from 'node:crypto';
import { assert } from '../../../protocol/errors.js';
import { ARRAY_OVERHEAD, SEGMENT_OVERHEAD } from '../../memory/budget.js';
import { GOLDEN, mix } from '../bits.js';

/** An entry is the two words of a digest, the low 32 bits of a time, a stamp, and then its payload. */
export const TIME_LOW = 2;
export const STAMP = 3;
export const PAYLOAD = 4;

export const MIN_CAPACITY = 4;
/** The number of an entry must fit a cell of the index, which has 16 bits. */
export const MAX_CAPACITY = 45_000;

/** A stamp holds the rest of a time plus one, above a tag. All ones there is an infinite time, and a stamp of 0 is a gap. */
export function stampOf(time: number, tag: number, tagBits: number): number {
  const never = -1 >>> tagBits;
  const high = time === Number.POSITIVE_INFINITY ? never : Math.min(Math.floor(time / 2 ** 32) + 1, never - 1);
  return (high << tagBits) | tag;
}

export function timeIn(low: number, stamp: number, tagBits: number): number {
  const high = stamp >>> tagBits;
  return high === -1 >>> tagBits ? Number.POSITIVE_INFINITY : (high - 1) * 2 ** 32 + (low >>> 0);
}

export interface LayoutOptions {
  readonly payloadWords: number;
  /** A tag is a small number of the owner's. Each of its bits halves the range of times. */
  readonly tagBits: number;
  /** Whether two entries may have the same digest if their tags differ. */
  readonly tagIsKey?: boolean;
  /** Whether entries come in order of time and then of tag, and never change. Only such a table knows its oldest entry. */
  readonly isOrdered?: boolean;
  /** Whether to choose segments by a random hash, so that forged digests cannot crowd one. Such segments cannot be stored. */
  readonly isScattered?: boolean;
  /** A segment gets room for this many times its entries, and gives room back when it has that many times too much. */
  readonly growth: number;
  /** The most of an index that is ever in use. */
  readonly indexLoad: number;
  /** A full segment splits if it has from one to two times this many entries. */
  readonly splitEntries: number;
}

/** What differs between one exact table and another, and the arithmetic that follows from it. */
export class EntryLayout {
  /** The words of an entry. */
  readonly width: number;
  readonly tagBits: number;
  readonly tagMask: number;
  /** The bits of a stamp that are part of the key. */
  readonly keyMask: number;
  readonly isOrdered: boolean;
  private readonly isScattered: boolean;
  private readonly factors = Int32Array.of(GOLDEN, 1, 0x21f0aaad);

  constructor(readonly options: LayoutOptions) {
    assert(options.growth > 1 && options.indexLoad < 1, 'a segment and its index must have room to spare');
    this.width = PAYLOAD + options.payloadWords;
    this.tagBits = options.tagBits;
    this.tagMask = (1 << options.tagBits) - 1;
    this.keyMask = options.tagIsKey ? this.tagMask : 0;
    this.isOrdered = options.isOrdered ?? false;
    this.isScattered = options.isScattered ?? false;
    if (this.isScattered) this.factors = this.factors.map(() => randomInt(2 ** 32) | 1);
  }

  /** Places an entry in its segment's index. A whole stamp may be given as the tag. */
  hashOf(lo: number, hi: number, tag: number): number {
    const { factors } = this;
    return mix((Math.imul(lo, factors[0]) + Math.imul(hi, factors[1]) + Math.imul(tag & this.keyMask, factors[2])) | 0);
  }

  /** Its top bits choose an entry's segment. */
  positionOf(lo: number, hi: number, tag: number): number {
    return this.isScattered ? Math.imul(this.hashOf(lo, hi, tag), GOLDEN) : hi;
  }

  capacityFor(count: number): number {
    return Math.min(MAX_CAPACITY, Math.max(MIN_CAPACITY, Math.ceil(count * this.options.growth) + 1));
  }

  /** Indexes come in two sizes for each doubling, so that a segment that grows a little can copy the one it has. */
  cellsFor(capacity: number): number {
    return Math.ceil(2 ** (Math.ceil(2 * Math.log2(capacity / this.options.indexLoad)) / 2));
  }

  /** The bits of a cell that number an entry. They follow from the size of the index, so that one of that size can be copied. */
  numberMaskFor(cells: number): number {
    return (1 << (32 - Math.clz32(Math.min(MAX_CAPACITY, cells * this.options.indexLoad + 1)))) - 1;
  }

  blockBytes(capacity: number): number {
    return capacity * this.width * 4 + this.cellsFor(capacity) * 2;
  }

  segmentBytes(capacity: number): number {
    return SEGMENT_OVERHEAD + (capacity === 0 ? 0 : 2 * ARRAY_OVERHEAD + this.blockBytes(capacity));
  }
}
