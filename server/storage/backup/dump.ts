import type { FilterTime } from '../../keyspace/clock.js';
import type { Keyspace } from '../../keyspace/keyspace.js';
import type { StringRun } from '../../keyspace/strings/runs.js';
import { TimeSlice } from '../../time-slice.js';
import { ByteWriter } from '../bytes.js';
import { CHUNK_BYTES } from './file.js';
import { END, partsOf } from './parts.js';
import { RenamedStrings } from './renamed-strings.js';
import { stringPart } from './strings.js';

const SLICE_MS = 3;

/** Each chunk is used before the next is made. */
const out = new ByteWriter();
const scratch = new ByteWriter();

export interface DumpSource {
  readonly keyspace: Keyspace;
  readonly time: FilterTime;
  wall(): number;
  wants(key: Buffer): boolean;
  /** String keys have no names to choose them by, so a dump has all or none. */
  readonly wantsStrings: boolean;
}

/**
 * Reads the filters of a keyspace in order of id, and then its string keys, while it goes on working. Each key has the name
 * that it had at the start, so no name comes twice. Only this dump knows those names, so no other can go on from it.
 */
export class Dump {
  /** The filters that the source did not want. */
  filtersLeftOut = 0;
  private lastId = 0;
  /** The keys from this id on were created after the dump began. */
  private readonly endId: number;
  private current: { id: number; parts: Generator<Buffer> } | null = null;
  private readonly formerNames = new Map<number, Buffer>();
  private readonly renamedStrings = new RenamedStrings();
  private readonly strings = this.stringRuns();
  private hasStringsLeft: boolean;

  constructor(readonly source: DumpSource) {
    const { keyspace, wantsStrings } = source;
    this.endId = keyspace.nextId;
    this.hasStringsLeft = wantsStrings;
    keyspace.formerNames.add(this.formerNames);
    if (wantsStrings) keyspace.strings.renameWatchers.add(this.renamedStrings);
  }

  get done(): boolean {
    return !this.hasFiltersLeft && !this.hasStringsLeft;
  }

  /** The string keys that it does not hold, once it is done. */
  get stringsLeftOut(): number {
    return this.done && !this.source.wantsStrings ? this.source.keyspace.strings.count : 0;
  }

  /** The chunk may be empty, and is good until the next is asked for. */
  nextChunk(): Buffer {
    out.length = 0;
    for (const slice = new TimeSlice(SLICE_MS); !this.done && out.length < CHUNK_BYTES && !slice.over; ) {
      if (!this.hasFiltersLeft) {
        this.writeNextStrings();
        continue;
      }
      this.current ??= this.openNextKey();
      if (this.current === null) continue;
      const part = this.current.parts.next().value as Buffer;
      out.blob(part);
      if (part[0] !== END) continue;
      this.lastId = this.current.id;
      this.closeFilter();
    }
    if (this.done) this.close();
    return out.written;
  }

  /** Lets go of the keyspace. */
  close(): void {
    const { keyspace } = this.source;
    keyspace.formerNames.delete(this.formerNames);
    keyspace.strings.renameWatchers.delete(this.renamedStrings);
    this.closeFilter();
  }

  private *stringRuns(): Generator<StringRun> {
    const { keyspace, time } = this.source;
    for (const run of keyspace.strings.save(time)) yield this.renamedStrings.withoutNewNames(run);
    keyspace.strings.renameWatchers.delete(this.renamedStrings);
    yield* this.renamedStrings.underFirstNames;
  }

  private closeFilter(): void {
    this.current?.parts.return(undefined);
    this.current = null;
  }

  private get hasFiltersLeft(): boolean {
    return this.lastId < this.endId - 1;
  }

  private writeNextStrings(): void {
    const { time, wall } = this.source;
    const { done, value } = this.strings.next();
    if (done) this.hasStringsLeft = false;
    else out.blob(stringPart({ ...value, time: time.now, wall: Math.round(wall()) }, scratch));
  }

  private openNextKey(): Dump['current'] {
    const { keyspace, time, wall, wants } = this.source;
    const entry = keyspace.atOrAfter(this.lastId + 1);
    if (entry === null || entry.id >= this.endId || entry.expiresAt <= time.now) {
      this.lastId = entry?.id ?? this.endId;
      return null;
    }
    const { id, expiresAt } = entry;
    const keyBytes = this.formerNames.get(id) ?? Buffer.from(entry.keyBytes);
    if (!wants(keyBytes)) {
      this.filtersLeftOut++;
      this.lastId = id;
      return null;
    }
    const filter = entry.filter.toSegmented();
    const { plan, secret, createdAt } = filter;
    const times = { time: time.now, wall: Math.round(wall()), clock: 'machine', reading: 0 } as const;
    const beginning = { plan, keyBytes, secret, createdAt, ...times, hasOwnHash: false };
    const ending = (): { time: number; expiresAt: number } => ({
      time: time.now,
      expiresAt: keyspace.withId(id)?.expiresAt ?? expiresAt,
    });
    return { id, parts: partsOf(filter, beginning, ending) };
  }
}
