/**
 * JavaScript cannot ask for a prefetch, but reads do as well if they come in a loop so short that the processor has
 * many in flight. So the places that a batch will need are noted first, and then read together. The loop is shortest if
 * it reads one array, so the notes are sorted by the buffer that they are in, which is mostly one of a few slabs.
 */
import { BATCH_ITEMS } from '../kernel/layout.js';

export const CACHE_LINE_BYTES = 64;

/** Each buffer with notes has a lane of this many offsets. The last few stay free, to round the count up. */
const LANE = BATCH_ITEMS * 8;
const READS_A_STEP = 4;
const NO_LANE = -1;

const offsets = new Int32Array(BATCH_ITEMS * LANE);
const pending: (Prefetcher | null)[] = new Array(BATCH_ITEMS).fill(null);
/** `read` takes what is read, or the compiler would drop the reads. */
const state = { lanes: 0, read: 0 };
const prefetchers = new WeakMap<ArrayBufferLike, Prefetcher>();

/** Takes the result of reading objects ahead, which cannot be noted since they have no address. */
export function keepRead(read: number): void {
  state.read = read;
}

/** The notes on one buffer. If there are too many for their lanes, some are read early, so a caller need not count them. */
export class Prefetcher {
  private next = NO_LANE;
  private last = NO_LANE;
  /** Unlike a DataView, this does not throw for a place just past the end, which callers may note. */
  private readonly bytes: Uint8Array;

  private constructor(buffer: ArrayBufferLike) {
    this.bytes = new Uint8Array(buffer);
  }

  /** It keeps the view's buffer alive, so it must be let go with the view. Offsets count from the start of the buffer. */
  static of({ buffer }: ArrayBufferView): Prefetcher {
    if (!prefetchers.has(buffer)) prefetchers.set(buffer, new Prefetcher(buffer));
    return prefetchers.get(buffer) as Prefetcher;
  }

  /** Reads every place that has been noted, in any buffer. */
  static readNoted(): void {
    for (let lane = 0; lane < state.lanes; lane++) {
      (pending[lane] as Prefetcher).readLane(lane * LANE);
      pending[lane] = null;
    }
    state.lanes = 0;
  }

  /** Notes two places, which may be the same. */
  note(first: number, second: number): void {
    if (this.next === this.last) this.takeLane();
    const { next } = this;
    offsets[next] = first;
    offsets[next + 1] = second;
    this.next = next + 2;
  }

  private takeLane(): void {
    if (this.next !== NO_LANE || state.lanes === pending.length) Prefetcher.readNoted();
    this.next = state.lanes * LANE;
    this.last = this.next + LANE - READS_A_STEP;
    pending[state.lanes++] = this;
  }

  private readLane(start: number): void {
    const { bytes, next } = this;
    offsets[next] = offsets[next + 1] = offsets[start];
    let read = 0;
    for (let at = start; at < next; at += READS_A_STEP)
      read ^= bytes[offsets[at]] ^ bytes[offsets[at + 1]] ^ (bytes[offsets[at + 2]] ^ bytes[offsets[at + 3]]);
    state.read = read;
    this.next = this.last = NO_LANE;
  }
}
