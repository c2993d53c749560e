import { ARRAY_OVERHEAD } from '../../memory/budget.js';
import { fillFrom, type Holder, NO_WORDS, type Slabs, UNPOOLED } from '../../memory/slabs.js';
import { GOLDEN, pick, scaleFor } from '../../tables/bits.js';
import type { StateReader, StateWriter } from '../../tables/state.js';

const MAX_LOAD = 0.8;
const MAX_CAPACITY = 2 ** 26;

/** A set of 64-bit digests with linear probing. Zero marks an empty slot, so the zero digest has a flag. */
export class DigestSet implements Holder {
  count = 0;
  private hasZero = false;
  private words: Int32Array;

  constructor(
    readonly capacity: number,
    private readonly slabs = UNPOOLED,
  ) {
    this.words = slabs.allocateWords(DigestSet.slotsFor(capacity) * 2, this);
  }

  static bytesFor(capacity: number): number {
    return ARRAY_OVERHEAD + DigestSet.slotsFor(capacity) * 8;
  }

  private static slotsFor(capacity: number): number {
    return Math.ceil(capacity / MAX_LOAD) + 1;
  }

  has(lo: number, hi: number): boolean {
    if ((lo | hi) === 0) return this.hasZero;
    const at = this.find(lo, hi);
    return (this.words[at] | this.words[at + 1]) !== 0;
  }

  /** The digest must be absent, and `count` under `capacity`. */
  insert(lo: number, hi: number): void {
    this.count++;
    if ((lo | hi) === 0) {
      this.hasZero = true;
      return;
    }
    const at = this.find(lo, hi);
    this.words[at] = lo;
    this.words[at + 1] = hi;
  }

  forEach(visit: (lo: number, hi: number) => void): void {
    const { words } = this;
    if (this.hasZero) visit(0, 0);
    for (let at = 0; at < words.length; at += 2) if ((words[at] | words[at + 1]) !== 0) visit(words[at], words[at + 1]);
  }

  relocate(): void {
    this.words = this.slabs.movedWords(this.words);
  }

  free(): void {
    this.slabs.free(this.words);
    this.words = NO_WORDS;
  }

  save(out: StateWriter): void {
    out.put(this.capacity, this.hasZero);
    out.putArray(this.words);
  }

  static load(input: StateReader, slabs: Slabs): DigestSet {
    const capacity = input.integer(1, MAX_CAPACITY);
    const hasZero = input.flag();
    const saved = input.bytes(DigestSet.slotsFor(capacity) * 8);
    input.require(saved !== null, 'a set has no contents');
    const set = new DigestSet(capacity, slabs);
    fillFrom(set.words, saved as Uint8Array);
    set.hasZero = hasZero;
    set.forEach(() => {
      set.count++;
    });
    if (set.count > capacity) set.free();
    input.require(set.count <= capacity, 'a set holds more than it can');
    return set;
  }

  /** The slot that holds the digest, or the empty one where it belongs. */
  private find(lo: number, hi: number): number {
    const { words } = this;
    let at = pick(Math.imul(lo, GOLDEN) ^ hi, scaleFor(words.length >>> 1)) * 2;
    while ((words[at] !== lo || words[at + 1] !== hi) && (words[at] | words[at + 1]) !== 0) {
      at = at + 2 === words.length ? 0 : at + 2;
    }
    return at;
  }
}
