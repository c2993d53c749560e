/** A filter of the library as bytes, in the format of `ebbd backup`. */
import { describe } from '../../protocol/api/arguments.js';
import { EbbdError } from '../../protocol/api/errors.js';
import { messageOf } from '../../protocol/errors.js';
import { formatSize } from '../../protocol/units.js';
import type { SegmentedFilter } from '../filters/core/filter.js';
import type { MemoryBudget } from '../memory/budget.js';
import { BackupWriter, CHUNK_BYTES, chunksOf } from '../storage/backup/file.js';
import { BEGIN, type Beginning, END, FilterLoader, partsIn, partsOf, readBeginning } from '../storage/backup/parts.js';
import { ByteWriter } from '../storage/bytes.js';

const SOURCE = 'the saved filter';

export function saveFilter(filter: SegmentedFilter, beginning: Beginning): Uint8Array {
  const [writer, chunk] = [new BackupWriter(), new ByteWriter()];
  const frames = [writer.header()];
  const ending = { time: beginning.time, expiresAt: Number.POSITIVE_INFINITY };
  for (const part of partsOf(filter, beginning, () => ending)) {
    chunk.blob(part);
    if (chunk.length < CHUNK_BYTES && part[0] !== END) continue;
    frames.push(Buffer.from(writer.frame(chunk.written)));
    chunk.length = 0;
  }
  frames.push(writer.end());
  // A small Buffer would share its memory with others, which its `buffer` would then show.
  const bytes = new Uint8Array(frames.reduce((sum, frame) => sum + frame.length, 0));
  frames.reduce((at, frame) => {
    bytes.set(frame, at);
    return at + frame.length;
  }, 0);
  return bytes;
}

/** The one filter in some saved bytes, checked but not yet loaded. */
export class SavedFilter {
  readonly beginning: Beginning;
  private readonly parts: Buffer[];

  constructor(bytes: unknown) {
    if (!(bytes instanceof Uint8Array))
      throw new TypeError(`load needs the bytes that save gave, not ${describe(bytes)}`);
    const file = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    const read = (offset: number, length: number): Buffer => file.subarray(offset, offset + length);
    const all = refusing(() => [...chunksOf(read, SOURCE)].flatMap(([chunk]) => [...partsIn(chunk)]));
    const filters = all.filter((part) => part[0] === END).length;
    if (filters !== 1)
      throw new EbbdError('ERR', `the backup holds ${filters} filters; make one of a single key with --match`);
    const end = all.findIndex((part) => part[0] === END);
    const [first, ...parts] = all.slice(
      Math.max(
        0,
        all.findLastIndex((part, at) => part[0] === BEGIN && at < end),
      ),
      end + 1,
    );
    this.beginning = refusing(() => readBeginning(first));
    if ((this.beginning.plan.bloom?.probes ?? 1) > 1)
      throw new EbbdError('ERR', `${SOURCE} has so low an error rate that only a server's BF commands can use it`);
    this.parts = parts;
  }

  /** The filter's time starts at its creation. Gives the filter, and its time when the save ended. */
  load(budget: MemoryBudget): { filter: SegmentedFilter; time: number } {
    const { beginning } = this;
    const requireRoom = (bytes: number): void => {
      if (!budget.allows(bytes))
        throw new EbbdError('OOM', `the filter needs more than maxMemory, ${formatSize(budget.limit)}`);
    };
    requireRoom(beginning.plan.leastBytes ?? beginning.plan.bytes);
    return refusing(() => {
      const loader = new FilterLoader(beginning, -beginning.createdAt, budget);
      let time = 0;
      for (const part of this.parts) {
        time = loader.take(part, null)?.time ?? 0;
        requireRoom(Number(budget.used > budget.limit));
      }
      return { filter: loader.filter, time };
    });
  }
}

function refusing<Result>(work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    const reason = messageOf(error);
    throw error instanceof EbbdError
      ? error
      : new EbbdError('ERR', reason.startsWith(SOURCE) ? reason : `${SOURCE} is damaged: ${reason}`);
  }
}
