import type { FamilyName } from '../../protocol/families.js';
import type { Request } from '../../protocol/request.js';
import type { Call, Services } from '../commands/context.js';
import type { ExecTimer } from '../commands/work-limits.js';
import type { Hasher } from '../filters/core/hasher.js';
import { BATCH_ITEMS } from '../kernel/layout.js';
import { SipHash } from '../kernel/siphash.js';
import type { Store } from '../keyspace/backend.js';
import type { Entry } from '../keyspace/entry.js';
import type { Key } from '../keyspace/key.js';
import type { ReplyQueue } from '../session/replies.js';
import type { Session } from '../session/session.js';
import type { TimeSlice } from '../time-slice.js';
import type { FrameBatch } from './batch.js';
import { NOT_HASHED } from './batch.js';
import type { Command } from './registry.js';

const NO_STORES: readonly Store[] = [];

/** The call for whichever frame of a batch is being run. It is reused, until a command pauses and keeps it. */
export class FrameCall implements Call {
  session!: Session;
  command!: Command;
  store!: Store;
  everyStore = NO_STORES;
  slice: TimeSlice | null = null;
  readonly request: Request;
  private words: readonly string[] | null = null;

  /** `timer` is given within a transaction. */
  constructor(
    readonly services: Services,
    readonly batch: FrameBatch,
    public timer: ExecTimer | null = null,
  ) {
    this.request = batch.frames;
  }

  get out(): ReplyQueue {
    return this.session.replies;
  }

  get stores(): readonly Store[] {
    return this.everyStore.filter(({ keyspace }) => keyspace.database === this.session.database);
  }

  get mayPause(): boolean {
    return this.timer === null;
  }

  get family(): FamilyName {
    return this.command.spec.family as FamilyName;
  }

  get key(): Key {
    return this.batch.keyOf(this.batch.next);
  }

  get args(): readonly string[] {
    const { name, hasPayload } = this.command.spec;
    const count = this.request.count - Number(hasPayload);
    this.words ??= count === 1 ? [] : this.request.decode(count).slice(name.includes('|') ? 2 : 1);
    return this.words;
  }

  get payload(): Buffer {
    const { bytes, count } = this.request;
    return bytes.subarray(this.request.start(count - 1), this.request.end(count - 1));
  }

  /** Turns to the batch's next frame. */
  selectNext(): void {
    this.batch.frames.select(this.batch.next);
    this.words = null;
  }

  digestsOf(entry: Entry, first: number, digests: Int32Array): void {
    const { batch } = this;
    const at = batch.digestIndexes[batch.next];
    if (
      at === NOT_HASHED ||
      first !== this.request.count - 1 ||
      batch.hashedFor[batch.keyIndexes[batch.next]] !== entry.id
    ) {
      this.hashItems(entry.filter.hasher, first, digests);
      return;
    }
    digests[0] = batch.digests[at];
    digests[1] = batch.digests[at + 1];
  }

  private hashItems(hasher: Hasher, first: number, digests: Int32Array): void {
    const { request } = this;
    const { hashes } = this.batch;
    for (let index = first; index < request.count; index++) {
      if (hasher instanceof SipHash) {
        hashes.push(hasher, request.start(index), request.end(index));
        if (hashes.count === BATCH_ITEMS || index === request.count - 1)
          hashes.finish(request.view, digests, index - first + 1 - hashes.count);
      } else {
        hasher.hash(request.view, request.start(index), request.end(index));
        digests[(index - first) * 2] = hasher.lo;
        digests[(index - first) * 2 + 1] = hasher.hi;
      }
    }
  }
}
