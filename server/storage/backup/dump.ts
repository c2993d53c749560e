import type { FilterTime } from '../../keyspace/clock.js';
import type { Entry } from '../../keyspace/entry.js';
import type { Keyspace } from '../../keyspace/keyspace.js';
import type { Markers } from '../../keyspace/markers/markers.js';
import { TimeSlice } from '../../time-slice.js';
import { ByteWriter } from '../bytes.js';
import { CHUNK_BYTES } from './file.js';
import { markerPart } from './markers.js';
import { END, partsOf } from './parts.js';

const SLICE_MS = 3;

/** Each chunk is used before the next is made. */
const out = new ByteWriter();
const scratch = new ByteWriter();

export interface DumpSource {
  readonly keyspace: Keyspace;
  readonly time: FilterTime;
  wall(): number;
  wants(entry: Entry): boolean;
  /** Markers have no names to choose them by, so a dump has all or none. */
  readonly wantsMarkers: boolean;
}

/**
 * Reads the keys of a keyspace in order of id, while it goes on working. Ids survive a restart and a failover, so
 * another dump can go on from `lastId`. It then starts again on the key that this one was part of the way through.
 * The markers come last, and start again from the first.
 */
export class Dump {
  private current: { id: number; parts: Generator<Buffer> } | null = null;
  private readonly markers: ReturnType<Markers['save']>;
  private hasMarkersLeft: boolean;

  /** It leaves out the keys from `endId` on, which were created after the backup began. */
  constructor(
    readonly source: DumpSource,
    public lastId = 0,
    readonly endId = source.keyspace.nextId,
  ) {
    this.markers = source.keyspace.markers.save(source.time);
    this.hasMarkersLeft = source.wantsMarkers;
  }

  get done(): boolean {
    return !this.hasFiltersLeft && !this.hasMarkersLeft;
  }

  /** The markers that it does not hold, once it is done. */
  get markersLeftOut(): number {
    return this.done && !this.source.wantsMarkers ? this.source.keyspace.markers.count : 0;
  }

  /** The chunk may be empty, and is good until the next is asked for. */
  nextChunk(): Buffer {
    out.length = 0;
    for (const slice = new TimeSlice(SLICE_MS); !this.done && out.length < CHUNK_BYTES && !slice.over; ) {
      if (!this.hasFiltersLeft) {
        this.writeNextMarkers();
        continue;
      }
      this.current ??= this.openNextKey();
      if (this.current === null) continue;
      const part = this.current.parts.next().value as Buffer;
      out.blob(part);
      if (part[0] !== END) continue;
      this.lastId = this.current.id;
      this.close();
    }
    return out.written;
  }

  /** Lets go of the filter that it is reading. */
  close(): void {
    this.current?.parts.return(undefined);
    this.current = null;
  }

  private get hasFiltersLeft(): boolean {
    return this.lastId < this.endId - 1;
  }

  private writeNextMarkers(): void {
    const { time, wall } = this.source;
    const { done, value } = this.markers.next();
    if (done) this.hasMarkersLeft = false;
    else out.blob(markerPart({ ...value, time: time.now, wall: Math.round(wall()) }, scratch));
  }

  private openNextKey(): Dump['current'] {
    const { keyspace, time, wall, wants } = this.source;
    const entry = keyspace.atOrAfter(this.lastId + 1);
    if (entry === null || entry.id >= this.endId || entry.expiresAt <= time.now || !wants(entry)) {
      this.lastId = entry?.id ?? this.endId;
      return null;
    }
    const { id, keyBytes, expiresAt } = entry;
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
