import { GOLDEN, mix } from '../../server/tables/bits.js';

/** A generator that replays from its seed. */
export class Random {
  private counter: number;

  constructor(seed: number) {
    this.counter = mix(seed);
  }

  /** From 0 up to, but not including, `limit`. */
  below(limit: number) {
    this.counter = (this.counter + GOLDEN) | 0;
    return Math.floor(((mix(this.counter) >>> 0) / 2 ** 32) * limit);
  }

  pick<T>(choices: readonly T[]) {
    return choices[this.below(choices.length)];
  }

  bytes(length: number) {
    return Uint8Array.from({ length }, () => this.below(256));
  }
}
