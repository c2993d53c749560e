import type { ExactSegment } from './segment.js';

function startsBefore(a: ExactSegment, b: ExactSegment): boolean {
  if (a.earliest !== b.earliest) return a.earliest < b.earliest;
  return a.count > 0 && a.tagAt(a.first) < b.tagAt(b.first);
}

/** A tournament tree that finds the segment with the oldest entry. Of two that tie, the earlier in the list wins. */
export class OldestSegment {
  /** Node n holds the winner of nodes 2n and 2n + 1. The leaves start at `firstLeaf`. */
  private readonly winners: ExactSegment[];
  private readonly firstLeaf: number;

  /** Spare leaves hold `empty`, which never wins. */
  constructor(segments: readonly ExactSegment[], empty: ExactSegment) {
    this.firstLeaf = 1 << (32 - Math.clz32(segments.length - 1));
    this.winners = new Array(this.firstLeaf * 2).fill(empty);
    segments.forEach((segment, index) => {
      segment.leaf = this.firstLeaf + index;
      this.winners[segment.leaf] = segment;
    });
    for (let node = this.firstLeaf - 1; node > 0; node--) this.play(node);
  }

  get segment(): ExactSegment {
    return this.winners[1];
  }

  /** Call it whenever a segment's oldest entry changes. */
  update(segment: ExactSegment): void {
    for (let node = segment.leaf >> 1; node > 0; node >>= 1) this.play(node);
  }

  private play(node: number): void {
    const left = this.winners[node * 2];
    const right = this.winners[node * 2 + 1];
    this.winners[node] = startsBefore(right, left) ? right : left;
  }
}
