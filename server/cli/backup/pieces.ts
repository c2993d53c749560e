import { messageOf, quoted } from '../../../protocol/errors.js';
import { chunksOf, FIRST_FRAME, type FilePlace, type ReadAt } from '../../storage/backup/file.js';
import { BEGIN, CANCEL, DATABASE, END, readBeginning, STRINGS } from '../../storage/backup/parts.js';
import { countOf, readStringPart } from '../../storage/backup/strings.js';
import { ByteReader } from '../../storage/bytes.js';

/** Where a piece starts: its frame, and its offset in that frame's chunk. */
export interface PiecePlace {
  readonly frame: FilePlace;
  readonly at: number;
}

/** Parts of one filter that follow each other in one frame. */
export interface Piece {
  readonly key: Buffer;
  readonly chunk: Buffer;
  readonly isFirst: boolean;
  readonly isLast: boolean;
  readonly place: PiecePlace;
  /** Set if the piece is a run of string keys, and no filter. Its chunk is then the one part, and its key is empty. */
  readonly strings?: number;
  /** Set if the piece only cancels those from this position up to itself. */
  readonly cancelsFrom?: number;
  /** Set if the piece only says that those after it are of this database. */
  readonly beginsDatabase?: number;
}

/** A server loads a piece in one step, so a piece ends with the part that brings it to this size. Smaller ones slow a restore. */
export const PIECE_BYTES = 512 * 1024;
const NO_KEY = Buffer.alloc(0);

/**
 * Cuts a backup into pieces, from one that is the first of its filter. A filter may begin before the one before it has
 * ended: a backup of format 2 met a failover there, and read that filter again.
 */
export function* piecesOf(
  read: ReadAt,
  source: string,
  from: PiecePlace = { frame: FIRST_FRAME, at: 0 },
): Generator<Piece> {
  let key: Buffer | null = null;
  for (const [chunk, frame] of chunksOf(read, source, from.frame)) {
    const pieces: Piece[] = [];
    const input = new ByteReader(chunk);
    input.at = frame.offset === from.frame.offset ? from.at : 0;
    try {
      for (let start = input.at, isFirst = false; !input.done; ) {
        const at = input.at;
        const part = input.blob();
        const meaning = meaningBetweenFilters(part);
        if (meaning !== null) {
          pieces.push({ key: NO_KEY, chunk: part, isFirst: true, isLast: true, place: { frame, at }, ...meaning });
          key = null;
          continue;
        }
        if (part[0] === BEGIN) [key, start, isFirst] = [keyOf(part), at, true];
        if (key === null) throw new Error('a filter lacks its first part');
        const isLast = part[0] === END;
        if (!isLast && !input.done && input.at - start < PIECE_BYTES) continue;
        pieces.push({ key, chunk: chunk.subarray(start, input.at), isFirst, isLast, place: { frame, at: start } });
        [start, isFirst] = [input.at, false];
        if (isLast) key = null;
      }
    } catch (error) {
      throw new Error(`${source} cannot be restored, at offset ${frame.offset}: ${messageOf(error)}`);
    }
    yield* pieces;
  }
}

function meaningBetweenFilters(part: Buffer): Partial<Piece> | null {
  if (part[0] === STRINGS) return { strings: countOf(readStringPart(part)) };
  if (part[0] !== CANCEL && part[0] !== DATABASE) return null;
  const value = new ByteReader(part.subarray(1)).varint();
  return part[0] === CANCEL ? { cancelsFrom: value } : { beginsDatabase: value };
}

function keyOf(part: Buffer): Buffer {
  const { keyBytes, hasOwnHash } = readBeginning(part);
  const key = Buffer.from(keyBytes);
  if (hasOwnHash)
    throw new Error(`${quoted(key.toString('latin1'))} was saved with a program's own hash, which a server lacks`);
  return key;
}
