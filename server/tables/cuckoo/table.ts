import { ARRAY_OVERHEAD } from '../../memory/budget.js';
import { Prefetcher } from '../../memory/prefetch.js';
import { fillFrom, type Holder, makeResident, NO_VIEW, type Slabs } from '../../memory/slabs.js';
import { GOLDEN, lowestBit, mix } from '../bits.js';
import type { StateReader, StateWriter } from '../state.js';
import {
  type Buckets,
  countFlags,
  countStamps,
  field,
  HEADER,
  HIGH_UNIT,
  keyOf,
  LOW_BITS,
  matchTags,
  otherBucket,
  RESTS,
  SLOTS,
  setField,
  TAGS,
  zeroNibbles,
} from './bucket.js';

/** Stamps run from 1 to this; 0 marks an empty slot. */
export const STAMPS = 15;
/** Keys are held in doubles. */
export const MAX_PRECISION = 52;

const MAX_KICKS = 500;
const MAX_BUCKETS = 2 ** 22;
const TABLE_OVERHEAD = ARRAY_OVERHEAD + 128;
/** By precision: the factor that turns a key of MAX_PRECISION bits into one of a table's. */
const NARROWING = Float64Array.from({ length: MAX_PRECISION + 1 }, (_factor, bits) => 2 ** (bits - MAX_PRECISION));
const KEY_RANGES = Float64Array.from(NARROWING, (_range, bits) => 2 ** bits);

/** Where a key belongs in one table: its two buckets, as offsets in their slab, and the bits that a slot would hold for it. */
export interface Spot {
  readonly home: number;
  readonly first: number;
  readonly second: number;
  readonly tag: number;
  readonly restLow: number;
  readonly restHigh: number;
}

/** The bits in a slot's rest: its remainder less the tag, plus the flag, in whole nibbles. */
export function restBitsFor(buckets: number, precision: number): number {
  const remainderBits = precision - (31 - Math.clz32(buckets));
  return Math.max(4, (remainderBits - 8 + 1 + 3) & ~3);
}

export function tableBytes(buckets: number, precision: number): number {
  return TABLE_OVERHEAD + bufferBytes(buckets, precision);
}

function bufferBytes(buckets: number, precision: number): number {
  // Four spare bytes let the last field be read with a whole load.
  return HEADER + buckets * (RESTS + restBitsFor(buckets, precision)) + 4;
}

/**
 * A cuckoo table of keys of `precision` bits, each with a 4-bit stamp. A key is stored as its home bucket (the
 * quotient) and a remainder, with a flag for "not at home", so it can be recovered exactly. That is what lets a
 * table be rebuilt at any size, or split, without the items. The false-positive rate is `count / 2^precision`.
 */
export class Table implements Buckets, Holder {
  count = 0;
  /** Entries of this stamp that the header does not count yet. The header is a cache miss away from any bucket. */
  private freshStamp = 1;
  private freshCount = 0;
  /** Buckets are reached through the view of their whole slab, in which the first lies at `base`. */
  private slabView: DataView = NO_VIEW;
  private base = 0;
  private prefetcher: Prefetcher | null = null;
  readonly buckets: number;
  readonly precision: number;
  readonly restBits: number;
  readonly lowMask: number;
  readonly highMask: number;
  readonly stride: number;
  readonly keysPerBucket: number;
  readonly keyRange: number;
  /** Its own block. */
  view!: DataView;
  readonly slabs: Slabs;
  /** After `insert` fails: the entry that was left without a slot. */
  homelessKey: number;
  homelessStamp: number;

  constructor(buckets: number, precision: number, slabs: Slabs) {
    this.buckets = buckets;
    this.precision = precision;
    this.restBits = restBitsFor(buckets, precision);
    const wide = this.restBits > 32;
    this.lowMask = (2 ** (wide ? LOW_BITS : this.restBits) - 1) | 0;
    this.highMask = wide ? (1 << (this.restBits - LOW_BITS)) - 1 : 0;
    this.stride = RESTS + this.restBits;
    this.keyRange = KEY_RANGES[precision];
    this.keysPerBucket = Math.ceil(this.keyRange / buckets);
    this.slabs = slabs;
    this.homelessKey = 0;
    this.homelessStamp = 0;
    this.setView(slabs.allocate(bufferBytes(buckets, precision), this));
  }

  get bytes(): number {
    return tableBytes(this.buckets, this.precision);
  }

  get error(): number {
    return this.count / this.keyRange;
  }

  /** Takes a key of MAX_PRECISION bits, as its first 32 and its last 20. The spot is good until the table moves. */
  find(high: number, low: number): Spot {
    return this.spotOf(Math.floor(((high >>> 0) * 2 ** 20 + low) * NARROWING[this.precision]));
  }

  /** Takes a key of the table's own precision. */
  spotOf(key: number): Spot {
    const home = (key / this.keysPerBucket) | 0;
    const remainder = key - home * this.keysPerBucket;
    const tag = remainder & 255;
    return {
      home,
      first: this.offsetOf(home),
      second: this.offsetOf(otherBucket(home, tag, this.buckets)),
      tag,
      restLow: (remainder * 2 ** -7) & this.lowMask & ~1,
      restHigh: (remainder / HIGH_UNIT) & this.highMask,
    };
  }

  /** Notes both ends of each bucket, since it may lie across two cache lines. */
  prefetch({ first, second }: Spot): void {
    const last = this.stride - 1;
    this.prefetcher?.note(first, first + last);
    this.prefetcher?.note(second, second + last);
  }

  holds(spot: Spot): boolean {
    const pattern = Math.imul(spot.tag, 0x01010101);
    // Both buckets are read before either is looked at, so that their cache misses overlap.
    const atHome = matchTags(this.slabView, spot.first, pattern);
    const away = matchTags(this.slabView, spot.second, pattern);
    return (
      (atHome | away) !== 0 &&
      (this.confirm(spot, spot.first, atHome, 0) | this.confirm(spot, spot.second, away, 1)) !== 0
    );
  }

  /** Gives false if no slot could be freed. Nothing is lost then, as the entry left over is in `homelessKey`. */
  insert(spot: Spot, stamp: number): boolean {
    const { first, second } = spot;
    const freeAtHome = zeroNibbles(this.slabView.getInt32(first, true));
    const freeAway = zeroNibbles(this.slabView.getInt32(second, true));
    if (stamp !== this.freshStamp) this.storeFreshCount(stamp);
    this.freshCount++;
    this.count++;
    if ((freeAtHome | freeAway) === 0) return this.kick(spot, stamp);
    // The emptier bucket, chosen without a branch.
    const away = (countFlags(freeAtHome) - countFlags(freeAway)) >> 31;
    const slot = lowestBit(freeAtHome ^ ((freeAtHome ^ freeAway) & away)) >>> 2;
    this.write(first ^ ((first ^ second) & away), slot, spot.tag, spot.restLow | (away & 1), spot.restHigh, stamp);
    return true;
  }

  /** Removes the oldest entry for the spot's key; `newest` is the stamp of the present tick. */
  remove(spot: Spot, newest: number): boolean {
    const pattern = Math.imul(spot.tag, 0x01010101);
    let oldest = { age: -1, offset: 0, slot: 0 };
    [spot.first, spot.second].forEach((offset, away) => {
      const matches = matchTags(this.slabView, offset, pattern);
      for (let slots = this.confirm(spot, offset, matches, away); slots !== 0; slots &= slots - 1) {
        const slot = lowestBit(slots);
        const age = (newest - this.stampAt(offset, slot) + STAMPS) % STAMPS;
        if (age > oldest.age) oldest = { age, offset, slot };
      }
    });
    if (oldest.age < 0) return false;
    this.addToCount(this.stampAt(oldest.offset, oldest.slot), -1);
    setField(this.slabView, oldest.offset, oldest.slot * 4, 15, 0);
    return true;
  }

  /** Gives `stamp` to every entry for the spot's key. */
  restamp(spot: Spot, stamp: number): void {
    const pattern = Math.imul(spot.tag, 0x01010101);
    for (let away = 0; away < 2; away++) {
      const offset = away === 0 ? spot.first : spot.second;
      const matches = matchTags(this.slabView, offset, pattern);
      for (let slots = this.confirm(spot, offset, matches, away); slots !== 0; slots &= slots - 1) {
        this.addToCount(this.stampAt(offset, lowestBit(slots)), -1);
        this.addToCount(stamp, 1);
        setField(this.slabView, offset, lowestBit(slots) * 4, 15, stamp);
      }
    }
  }

  /** Gives each entry the stamp that `stamps` has at the index of its own. A zero there removes it. */
  restampAll(stamps: readonly number[]): void {
    const { slabView: view, stride } = this;
    this.storeFreshCount(this.freshStamp);
    for (let offset = this.base, end = this.offsetOf(this.buckets); offset < end; offset += stride) {
      const old = view.getInt32(offset, true);
      let word = 0;
      for (let shift = 0; shift < 32; shift += 4) word |= stamps[(old >>> shift) & 15] << shift;
      view.setInt32(offset, word, true);
    }
    const counts = stamps.map((_stamp, old) => (old === 0 ? 0 : this.view.getInt32(old * 4, true)));
    for (const [old, count] of counts.entries()) {
      if (old > 0) this.addToCount(old, -count);
      if (stamps[old] > 0) this.addToCount(stamps[old], count);
    }
  }

  /** Removes every entry with `stamp`. */
  expire(stamp: number): void {
    const { slabView: view, stride } = this;
    this.storeFreshCount(this.freshStamp);
    const held = this.view.getInt32(stamp * 4, true);
    if (held === 0) return;
    const pattern = Math.imul(stamp, 0x11111111);
    for (let offset = this.base, end = this.offsetOf(this.buckets); offset < end; offset += stride) {
      const stamps = view.getInt32(offset, true);
      view.setInt32(offset, stamps & ~Math.imul(zeroNibbles(stamps ^ pattern) >>> 3, 15), true);
    }
    this.addToCount(stamp, -held);
  }

  /** It must still be empty. */
  makeResident(): void {
    makeResident(this.view);
  }

  relocate(): void {
    this.setView(this.slabs.moved(this.view));
  }

  free(): void {
    this.slabs.free(this.view);
    this.setView(NO_VIEW);
  }

  save(out: StateWriter): void {
    this.storeFreshCount(this.freshStamp);
    out.put(this.buckets, this.precision);
    out.putArray(this.view);
  }

  static load(input: StateReader, minPrecision: number, slabs: Slabs): Table {
    const buckets = input.integer(1, MAX_BUCKETS);
    const precision = input.integer(minPrecision, MAX_PRECISION);
    const saved = input.bytes(bufferBytes(buckets, precision));
    input.require(saved !== null, 'a table has no contents');
    const table = new Table(buckets, precision, slabs);
    fillFrom(table.view, saved as Uint8Array);
    const held = countStamps(table);
    for (let stamp = 1; stamp <= STAMPS; stamp++) {
      const counted = held[stamp] === table.view.getInt32(stamp * 4, true);
      if (!counted) table.free();
      input.require(counted, 'a table does not hold what it counts');
      table.count += held[stamp];
    }
    return table;
  }

  private setView(view: DataView): void {
    this.view = view;
    this.slabView = this.slabs.viewAround(view);
    this.prefetcher = view === NO_VIEW ? null : Prefetcher.of(view);
    this.base = (view.byteOffset + HEADER) | 0;
  }

  private offsetOf(bucket: number): number {
    return (this.base + Math.imul(bucket, this.stride)) | 0;
  }

  /** Of the slots from `matchTags`, those in use that hold the spot's rest, with `flag`: bit n for slot n. */
  private confirm(spot: Spot, offset: number, matches: number, flag: number): number {
    let slots = 0;
    for (let left = matches; left !== 0; left &= left - 1) {
      const bit = lowestBit(left);
      const slot = (bit >>> 3) | (bit & 4);
      if (this.restLowAt(offset, slot) !== (spot.restLow | flag) || this.stampAt(offset, slot) === 0) continue;
      if (this.restHighAt(offset, slot) === spot.restHigh) slots |= 1 << slot;
    }
    return slots;
  }

  /** A random walk that moves entries to their other bucket. It is seeded by the entry, so it replays. */
  private kick(spot: Spot, newStamp: number): boolean {
    let { home: bucket, tag, restLow, restHigh } = spot;
    let stamp = newStamp;
    let random = Math.imul(bucket, 256) + tag;
    for (let kicks = 0; kicks < MAX_KICKS; kicks++) {
      const offset = this.offsetOf(bucket);
      random = (random + GOLDEN) | 0;
      const slot = this.bestToMove(bucket, mix(random) & 7);
      const movedTag = this.slabView.getUint8(offset + TAGS + slot);
      const movedLow = this.restLowAt(offset, slot);
      const movedHigh = this.restHighAt(offset, slot);
      const movedStamp = this.stampAt(offset, slot);
      this.write(offset, slot, tag, restLow, restHigh, stamp);
      bucket = otherBucket(bucket, movedTag, this.buckets);
      tag = movedTag;
      restLow = movedLow ^ 1;
      restHigh = movedHigh;
      stamp = movedStamp;
      const free = zeroNibbles(this.slabView.getInt32(this.offsetOf(bucket), true));
      if (free !== 0) {
        this.write(this.offsetOf(bucket), lowestBit(free) >>> 2, tag, restLow, restHigh, stamp);
        return true;
      }
    }
    this.addToCount(stamp, -1);
    this.homelessKey = keyOf(this, bucket, tag, restLow, restHigh);
    this.homelessStamp = stamp;
    return false;
  }

  /** A slot whose entry has room in its other bucket, or else `fallback`. */
  private bestToMove(bucket: number, fallback: number): number {
    const firstTag = this.offsetOf(bucket) + TAGS;
    for (let slot = 0; slot < SLOTS; slot++) {
      const other = this.offsetOf(otherBucket(bucket, this.slabView.getUint8(firstTag + slot), this.buckets));
      if (zeroNibbles(this.slabView.getInt32(other, true)) !== 0) return slot;
    }
    return fallback;
  }

  private storeFreshCount(nextStamp: number): void {
    this.count -= this.freshCount;
    this.addToCount(this.freshStamp, this.freshCount);
    this.freshCount = 0;
    this.freshStamp = nextStamp;
  }

  addToCount(stamp: number, change: number): void {
    this.view.setInt32(stamp * 4, this.view.getInt32(stamp * 4, true) + change, true);
    this.count += change;
  }

  private stampAt(offset: number, slot: number): number {
    return (this.slabView.getInt32(offset, true) >>> (slot * 4)) & 15;
  }

  private restLowAt(offset: number, slot: number): number {
    return field(this.slabView, offset + RESTS, Math.imul(slot, this.restBits), this.lowMask);
  }

  private restHighAt(offset: number, slot: number): number {
    if (this.highMask === 0) return 0;
    return field(this.slabView, offset + RESTS, Math.imul(slot, this.restBits) + LOW_BITS, this.highMask);
  }

  private write(offset: number, slot: number, tag: number, restLow: number, restHigh: number, stamp: number): void {
    const { slabView: view, highMask } = this;
    const stamps = (view.getInt32(offset, true) & ~(15 << (slot << 2))) | (stamp << (slot << 2));
    const bit = Math.imul(slot, this.restBits);
    const at = (offset + RESTS + (bit >>> 3)) | 0;
    const shift = bit & 7;
    const word = view.getInt32(at, true);
    if (highMask === 0) {
      view.setInt32(at, (word & ~(this.lowMask << shift)) | (restLow << shift), true);
    } else {
      // Two words that do not overlap, since a read of bytes that were only partly just written stalls the processor.
      const after = view.getInt32((at + 4) | 0, true) & ~(highMask >>> (32 - LOW_BITS - shift));
      view.setInt32(at, (word & ((1 << shift) - 1)) | (restLow << shift) | (restHigh << (LOW_BITS + shift)), true);
      view.setInt32((at + 4) | 0, after | (restHigh >>> (32 - LOW_BITS - shift)), true);
    }
    view.setInt32(offset, stamps, true);
    view.setUint8((offset + TAGS + slot) | 0, tag);
  }
}
