import { messageOf, quoted } from '../../protocol/errors.js';
import type { SegmentedFilter } from '../filters/core/filter.js';
import type { Entry } from '../keyspace/entry.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import type { SavedList } from '../keyspace/small/saved-list.js';
import { MISSING } from '../keyspace/strings/entries.js';
import { forEachEntry } from '../keyspace/strings/runs.js';
import { ByteReader } from './bytes.js';
import type { FlawHandler } from './errors.js';
import { endOf, FILE_HEADER_BYTES, type Frame, FrameReader } from './frames.js';
import { readIdentity } from './identity.js';
import type { StoredSnapshot } from './journal.js';
import type { Replica } from './replica.js';
import { readSmallFilters } from './small-filters.js';
import { CLAIMS, END, HEAD, KINDS, SEGMENT, SMALL_FILTERS, START, STRINGS } from './snapshot-writer.js';
import { readRun } from './string-runs.js';

/** Loads a snapshot into an empty replica. */
export class SnapshotReader {
  /** Filter time when the snapshot ended. */
  time = 0;
  /** The segmented filter that is being loaded, and whether all its parts so far were saved at one position. */
  private current: {
    keyspace: Keyspace;
    entry: Entry;
    filter: SegmentedFilter;
    savedAt: number;
    isOfOneMoment: boolean;
  } | null = null;
  /** Where the next frame should be. */
  private position = 0;
  private offset = FILE_HEADER_BYTES;
  private started = false;
  private ended = false;

  constructor(
    private readonly snapshot: StoredSnapshot,
    private readonly replica: Replica,
    private readonly onFlaw: FlawHandler,
  ) {}

  async load(): Promise<void> {
    const frames = new FrameReader('ebbd-snp', this.snapshot.source, this.onFlaw);
    for await (const chunk of this.snapshot.chunks) for (const frame of frames.push(chunk)) this.loadFrame(frame);
    frames.finish();
    if (!this.ended) this.flaw('it is cut short, and any filters beyond this point are missing');
    else if (frames.size > this.offset) this.flaw('there are bytes after its end');
    this.finishFilter();
    this.replica.snapshotBytes = frames.size;
  }

  private loadFrame(frame: Frame): void {
    if (frame.position !== this.position || frame.offset !== this.offset) {
      this.flaw(`the ${frame.offset - this.offset} bytes from here do not match their checksum`);
    }
    this.offset = frame.offset;
    const input = new ByteReader(frame.payload);
    const kind = frame.payload[0] % KINDS;
    if (kind !== SEGMENT && kind !== CLAIMS) this.finishFilter();
    try {
      this.loadPart(kind, this.replica.keyspaceOf(Math.floor(input.byte() / KINDS)), input.varint(), input);
    } catch (error) {
      this.flaw(messageOf(error));
    }
    this.position = frame.position + frame.payload.length;
    this.offset = endOf(frame);
  }

  private loadPart(kind: number, keyspace: Keyspace, savedAt: number, input: ByteReader): void {
    const { replica } = this;
    const positions = replica.saved[keyspace.database];
    if (!this.started) replica.position = replica.snapshotStart = savedAt;
    this.started = true;
    replica.consistentAt = Math.max(replica.consistentAt, savedAt);
    if (kind === START) {
      replica.skew = input.double();
    } else if (kind === HEAD) {
      const { id, keyBytes, plan, secret, createdAt } = readIdentity(input);
      const expiresAt = input.double();
      const { budget } = keyspace;
      const filter = plan.create({ secret: new Uint8Array(secret), now: createdAt, budget, isLoading: true });
      const entry = keyspace.adoptSegmented(id, keyBytes, filter, expiresAt, createdAt);
      this.current = { keyspace, entry, filter, savedAt, isOfOneMoment: true };
      positions.note(id, savedAt);
      filter.loadHead(input.state());
    } else if (kind === SEGMENT || kind === CLAIMS) {
      const { current } = this;
      const id = input.varint();
      if (id !== current?.entry.id || keyspace !== current.keyspace)
        throw new Error(`the name and options of filter ${id} are missing, so it is lost`);
      current.isOfOneMoment &&= savedAt === current.savedAt;
      if (kind === SEGMENT) current.filter.loadSegment(input.state(), savedAt);
      else current.filter.loadClaims(input.state());
    } else if (kind === SMALL_FILTERS) {
      const take = (saved: SavedList): void => {
        keyspace.adoptList(saved);
        positions.note(saved.id, savedAt);
      };
      readSmallFilters(input, take, (error) => this.flaw(messageOf(error)));
    } else if (kind === STRINGS) {
      keyspace.budget.waive(() => {
        const run = readRun(input);
        const table = keyspace.strings.tableFor(run.secret);
        forEachEntry(run, (lo, hi, slot, deadline, value) => {
          if (deadline !== MISSING) table.put(lo, hi, slot, deadline, value, 0);
        });
      });
    } else if (kind === END) {
      keyspace.nextId = Math.max(keyspace.nextId, input.varint());
      this.time = input.varint();
      for (let database = 1; !input.done; database++) {
        const other = replica.keyspaceOf(database);
        other.nextId = Math.max(other.nextId, input.varint());
      }
      this.ended = true;
    } else {
      throw new Error(`a part is of unknown kind ${kind}`);
    }
  }

  private finishFilter(): void {
    const { current } = this;
    if (current === null) return;
    this.current = null;
    try {
      current.filter.finishLoading();
      // Format 2 saved a small filter with claims as a segmented one. A list cannot hold parts of different moments.
      if (current.isOfOneMoment) current.keyspace.demote(current.entry);
    } catch (error) {
      this.flaw(`filter ${quoted(current.entry.key)} lacks some of its items (${messageOf(error)})`);
    }
  }

  private flaw(problem: string): void {
    this.onFlaw({ source: this.snapshot.source, offset: this.offset, problem });
  }
}
