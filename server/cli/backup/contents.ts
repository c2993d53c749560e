import { slotOfKey } from '../../../protocol/slots.js';
import type { Piece, PiecePlace } from './pieces.js';

const positionOf = ({ place }: Piece): number => place.frame.position + place.at;

/** What a backup holds of one database, from a first reading of it. Names have one character for each byte. */
export class Contents {
  /** The name that each filter is restored under. */
  readonly names: string[] = [];
  readonly hasStrings: boolean;
  /** A backup of format 2 may have two filters under one name. The later keeps it. These are the others, by position. */
  readonly renamed = new Map<number, { saved: string; name: string }>();
  private readonly cancelled: { from: number; to: number }[] = [];

  /** The piece that begins the next database, if there is one. */
  readonly next: Piece | undefined;

  /** `place` is that of the piece that begins the database, unless that is the first. */
  constructor(
    pieces: Iterable<Piece>,
    readonly database = 0,
    readonly place?: PiecePlace,
  ) {
    const starts: number[] = [];
    let [start, firstStrings] = [0, Number.POSITIVE_INFINITY];
    for (const piece of pieces) {
      if (piece.beginsDatabase === database) continue;
      if (piece.beginsDatabase !== undefined) {
        this.next = piece;
        break;
      }
      if (piece.isFirst) start = positionOf(piece);
      const from = piece.cancelsFrom;
      if (from !== undefined) {
        this.cancelled.push({ from, to: start });
        starts.length = this.names.length = starts.findLastIndex((position) => position < from) + 1;
        if (firstStrings >= from) firstStrings = Number.POSITIVE_INFINITY;
      } else if (piece.strings !== undefined) {
        firstStrings = Math.min(firstStrings, start);
      } else if (piece.isLast) {
        starts.push(start);
        this.names.push(piece.key.toString('latin1'));
      }
    }
    this.hasStrings = Number.isFinite(firstStrings);
    this.makeNamesDistinct(starts);
  }

  /** Reads a whole backup. */
  static ofEachDatabase(pieces: (from?: PiecePlace) => Iterable<Piece>): Contents[] {
    const all = [new Contents(pieces())];
    for (let { next } = all[0]; next !== undefined; next = all.at(-1)?.next)
      all.push(new Contents(pieces(next.place), next.beginsDatabase, next.place));
    return all;
  }

  /** Leaves out what is cancelled, and gives each filter its name. */
  *toRestore(pieces: Iterable<Piece>): Generator<Piece> {
    let name: string | undefined;
    for (const piece of pieces) {
      if (piece.beginsDatabase === this.database) continue;
      if (piece.beginsDatabase !== undefined) return;
      const position = positionOf(piece);
      if (this.cancelled.some(({ from, to }) => position >= from && position <= to)) continue;
      if (piece.isFirst) name = this.renamed.get(position)?.name;
      yield name === undefined ? piece : { ...piece, key: Buffer.from(name, 'latin1') };
    }
  }

  private makeNamesDistinct(starts: number[]): void {
    // A cluster may have more keys than one Set can hold.
    const takenBySlot: Set<string>[] = [];
    const take = (name: string): boolean => {
      const slot = slotOfKey(Buffer.from(name, 'latin1'));
      takenBySlot[slot] ??= new Set();
      return takenBySlot[slot].size < takenBySlot[slot].add(name).size;
    };
    const repeats: number[] = [];
    for (let index = this.names.length - 1; index >= 0; index--) if (!take(this.names[index])) repeats.push(index);
    for (const index of repeats) {
      const saved = this.names[index];
      let number = 1;
      while (!take(`${saved}.earlier-${number}`)) number++;
      this.names[index] = `${saved}.earlier-${number}`;
      this.renamed.set(starts[index], { saved, name: this.names[index] });
    }
  }
}
