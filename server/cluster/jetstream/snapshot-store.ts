import { createHash, randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { JetStreamApiCodes } from '@nats-io/jetstream';
import { DamageError } from '../../storage/errors.js';
import type { Nats } from './connection.js';
import { APPEND_DEADLINE_MS, FencedStream, isStorageFull, reasonOf } from './fenced-stream.js';
import { hasCode, isWrongSequence, type Names } from './layout.js';
import { maxPartBytes } from './message.js';
import { StorageSpace } from './storage-space.js';

const RETRY_MS = 100;
const GROUP_OF_NAME = /^group-(\d+)-/;

type Chunks = AsyncIterable<Buffer> | Iterable<Buffer>;

/** The fields of the object store's description of an object that are read here. */
interface ObjectMeta {
  readonly nuid: string;
  readonly size: number;
  readonly deleted?: boolean;
  /** `reached` is the last message of the group's stream that the snapshot holds anything of. Format 2 did not say. */
  readonly metadata?: { readonly reached?: string };
}

/** The snapshot is not in the store. It may only have been replaced since its name was read. */
export class MissingSnapshotError extends Error {}

/**
 * Keeps snapshots in the object store, by its published layout. An object is never overwritten, and a group's stream
 * says which is current. The client's own object store is not used: its put neither tries again nor says whose chunks
 * it left behind, and its reader has NATS push tens of megabytes ahead, which chokes the connection.
 */
export class SnapshotStore {
  readonly space: StorageSpace;
  private readonly stream: FencedStream;
  private readonly bucket: string;
  /** Chunks that belonged to no object at the last call of `removeNameless`, with their counts. */
  private suspects = new Map<string, number>();

  private constructor(
    private readonly nats: Nats,
    names: Names,
  ) {
    this.bucket = names.snapshotsBucket;
    this.stream = new FencedStream(nats, `OBJ_${this.bucket}`);
    this.space = new StorageSpace(nats, names);
  }

  static async open(nats: Nats, names: Names): Promise<SnapshotStore> {
    return new SnapshotStore(nats, names);
  }

  static newName(group: number): string {
    return `group-${group}-${randomUUID()}`;
  }

  /** The chunks' subject has the object's name, so that the group's next owner can find those of an unfinished one. */
  async write(name: string, source: Chunks, reached: () => number): Promise<void> {
    const maxChunkBytes = Math.ceil(maxPartBytes(this.nats) / 2);
    const subject = this.chunksSubject(name);
    const hash = createHash('sha256');
    let [size, chunks, seq] = [0, 0, 0];
    try {
      for await (const chunk of inPiecesOf(maxChunkBytes, source)) {
        // Other snapshots may have taken the room, and the last of it is for the log.
        if (this.space.freeBytes < 2 * chunk.length) throw new Error("NATS's storage is full");
        seq = await this.put(subject, chunk, seq);
        this.space.noteWritten(chunk.length);
        hash.update(chunk);
        size += chunk.length;
        chunks++;
      }
      const stored = (await this.stream.subjects(subject)).get(subject) ?? 0;
      if (stored !== chunks) throw new Error(`NATS holds ${stored} chunks of snapshot ${name}, which has ${chunks}`);
      const digest = `SHA-256=${paddedBase64Url(hash.digest())}`;
      const options = { max_chunk_size: maxChunkBytes };
      const metadata = { reached: String(reached()) };
      const meta = {
        name,
        bucket: this.bucket,
        nuid: name,
        size,
        chunks,
        digest,
        options,
        metadata,
        mtime: new Date(),
      };
      await this.put(this.metaSubject(name), Buffer.from(JSON.stringify(meta)), 0);
    } catch (error) {
      if (isStorageFull(error)) await this.space.onFull();
      // If this fails, a sweep removes them.
      await this.stream.removeSubject(subject).catch(() => undefined);
      throw isStorageFull(error) ? new Error(reasonOf(error)) : error;
    }
  }

  async *read(name: string): AsyncGenerator<Buffer> {
    const meta = await this.metaOf(name);
    if (!meta || meta.deleted) throw new MissingSnapshotError(`snapshot ${name} is not in the object store`);
    let left = meta.size;
    for await (const { bytes } of this.stream.readSubject(this.chunksSubject(meta.nuid))) {
      yield bytes;
      left -= bytes.length;
      if (left <= 0) break;
    }
    if (left > 0) throw new MissingSnapshotError(`${left} bytes of snapshot ${name} are not in the object store`);
  }

  /** The object store's own delete would leave a marker for ever. */
  async remove(name: string): Promise<void> {
    const meta = await this.metaOf(name);
    await this.stream.removeSubject(this.chunksSubject(meta?.nuid ?? name));
    if (meta) await this.stream.removeSubject(this.metaSubject(name));
  }

  /** The names of each group's snapshots, finished or not. */
  async list(): Promise<Map<number, Set<string>>> {
    const groups = new Map<number, Set<string>>();
    for (const subject of (await this.stream.subjects()).keys()) {
      const name = nameIn(subject);
      const match = GROUP_OF_NAME.exec(name);
      if (match) groups.set(Number(match[1]), (groups.get(Number(match[1])) ?? new Set<string>()).add(name));
    }
    return groups;
  }

  /** The group's finished snapshot that goes furthest, whether or not its stream names it. */
  async newest(group: number): Promise<{ name: string; reached: number } | null> {
    const groups = await this.list().catch((error) => {
      if (hasCode(error, JetStreamApiCodes.StreamNotFound)) return null;
      throw error;
    });
    let newest: { name: string; reached: number } | null = null;
    for (const name of groups?.get(group) ?? []) {
      const meta = await this.metaOf(name);
      const reached = Number(meta?.metadata?.reached ?? 1);
      if (meta && !meta.deleted && reached > (newest?.reached ?? 0)) newest = { name, reached };
    }
    return newest;
  }

  /**
   * The chunks of a snapshot that a node of format 1 left unfinished do not name their group. This removes those that
   * have not grown since the last call, so calls must be much further apart than the steps of any one save.
   */
  async removeNameless(): Promise<void> {
    const nameless = await this.stream.subjects();
    for (const subject of [...nameless.keys()]) {
      const name = nameIn(subject);
      if (this.space.isReserve(subject) || GROUP_OF_NAME.test(name)) nameless.delete(subject);
      const meta = subject === this.metaSubject(name) ? await this.metaOf(name) : null;
      if (meta) nameless.delete(this.chunksSubject(meta.nuid));
    }
    for (const [subject, count] of nameless)
      if (this.suspects.get(subject) === count) await this.stream.removeSubject(subject);
    this.suspects = nameless;
  }

  /** Stores the message that follows `lastSeq` on its subject. At most one copy can, so it is safe to send again. */
  private async put(subject: string, bytes: Buffer, lastSeq: number): Promise<number> {
    for (const deadline = performance.now() + APPEND_DEADLINE_MS; ; await sleep(RETRY_MS)) {
      try {
        return (await this.nats.js.publish(subject, bytes, { expect: { lastSubjectSequence: lastSeq } })).seq;
      } catch (error) {
        if (isStorageFull(error)) throw error;
        if (isWrongSequence(error)) {
          const stored = await this.stream.get({ last_by_subj: subject }).catch(() => null);
          if (stored && stored.seq > lastSeq && stored.bytes.equals(bytes)) return stored.seq;
        }
        if (this.nats.closed || performance.now() > deadline)
          throw new Error(`NATS did not store a part of the snapshot: ${reasonOf(error)}`);
      }
    }
  }

  private async metaOf(name: string): Promise<ObjectMeta | null> {
    const stored = await this.stream.getInTurn({ last_by_subj: this.metaSubject(name) });
    try {
      // An empty message is left by a node of format 1 whose removal was cut short.
      return stored?.bytes.length ? JSON.parse(stored.bytes.toString()) : null;
    } catch {
      throw new DamageError(`the description of snapshot ${name} is not JSON`);
    }
  }

  private chunksSubject(nuid: string): string {
    return `$O.${this.bucket}.C.${nuid}`;
  }

  private metaSubject(name: string): string {
    return `$O.${this.bucket}.M.${paddedBase64Url(Buffer.from(name))}`;
  }
}

function paddedBase64Url(bytes: Buffer): string {
  return bytes.toString('base64').replaceAll('+', '-').replaceAll('/', '_');
}

/** The object's name in the subject of its description, or the id in the subject of its chunks. */
function nameIn(subject: string): string {
  const [, , kind, token = ''] = subject.split('.');
  return kind === 'M' ? Buffer.from(token, 'base64url').toString() : token;
}

/** A piece is good until the next is asked for. */
async function* inPiecesOf(pieceBytes: number, source: Chunks): AsyncGenerator<Buffer> {
  const piece = Buffer.allocUnsafe(pieceBytes);
  let filled = 0;
  for await (const chunk of source) {
    for (let at = 0; at < chunk.length; ) {
      const copied = chunk.copy(piece, filled, at);
      at += copied;
      filled = (filled + copied) % pieceBytes;
      if (filled === 0) yield piece;
    }
  }
  if (filled > 0) yield piece.subarray(0, filled);
}
