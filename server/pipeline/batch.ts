import { Frames, MAX_FRAMES, type Request } from '../../protocol/request.js';
import { HashBatch } from '../kernel/hash-batch.js';
import type { Backend, Store } from '../keyspace/backend.js';
import { Key } from '../keyspace/key.js';
import { NO_VIEW } from '../memory/slabs.js';
import type { User } from '../session/users/user.js';
import type { Command } from './registry.js';
import { commandOf } from './registry.js';

const NO_KEY = -1;
export const NOT_HASHED = -1;
/** A command uses a filter, or the entry of a string key that is likely to exist, or room for a new one. */
export const USES_FILTER = 0;
export const USES_ENTRY = 1;
const USES_ROOM = 2;
/** A request within these bounds takes so little time that to read the clock around it would be much of its cost. */
const MAX_QUICK_ARGUMENTS = 16;
const MAX_QUICK_BYTES = 4096;
/** Input of up to this size is not worth letting go of. */
const SMALL_INPUT_BYTES = 1024 * 1024;

/** The frames of one read, what is known about each, and how far they have been run. It is reused for the next read. */
export class FrameBatch {
  readonly frames = new Frames();
  /** The next frame to run. */
  next = 0;
  /** The database that its keys were looked for in. */
  database = 0;
  /** By frame: its command, or null if that is unknown or has the wrong number of arguments. */
  readonly commands: (Command | null)[] = new Array(MAX_FRAMES).fill(null);
  /** The first key of each frame. Neighbours that name the same key share one. */
  readonly keys = Array.from({ length: MAX_FRAMES }, () => new Key());
  keyCount = 0;
  readonly keyIndexes = new Int32Array(MAX_FRAMES);
  /** By key: its store, or null if that is on another node. */
  readonly stores: (Store | null)[] = new Array(MAX_FRAMES).fill(null);
  /** By key: what its commands are likely to use. */
  readonly uses = new Uint8Array(MAX_FRAMES);
  /** By key: the id of the filter that the look-ahead found, and for which it hashed the key's items. */
  readonly hashedFor = new Float64Array(MAX_FRAMES);
  /** By frame: where the digest of its last argument is in `digests`, or NOT_HASHED. */
  readonly digestIndexes = new Int32Array(MAX_FRAMES);
  readonly digests = new Int32Array(MAX_FRAMES * 2);
  /** For the steps of looking ahead. */
  readonly hashes = new HashBatch();
  readonly scratch = new Int32Array(MAX_FRAMES * 2);
  private readonly isQuickFrame = new Uint8Array(MAX_FRAMES);

  /** Finds the command, the key and the store of each frame that has just been read. */
  describe(backend: Backend, database: number): void {
    const { frames } = this;
    this.database = database;
    this.next = 0;
    this.keyCount = 0;
    for (let frame = 0; frame < frames.length; frame++) {
      const request = frames.select(frame);
      const command = commandOf(request);
      const isShort = request.count <= MAX_QUICK_ARGUMENTS && request.frameEnd - request.frameStart <= MAX_QUICK_BYTES;
      this.commands[frame] = command;
      this.isQuickFrame[frame] = command?.quick && isShort ? 1 : 0;
      this.keyIndexes[frame] = command && command.spec.firstKey > 0 ? this.takeKey(command, request, backend) : NO_KEY;
      this.digestIndexes[frame] = NOT_HASHED;
    }
  }

  /** The frame's command must have a key. */
  keyOf(frame: number): Key {
    return this.keys[this.keyIndexes[frame]];
  }

  storeOf(frame: number): Store | null {
    const index = this.keyIndexes[frame];
    return index === NO_KEY ? null : this.stores[index];
  }

  isQuick(frame: number): boolean {
    return this.isQuickFrame[frame] === 1;
  }

  /** Gives the end of the run that starts at `next`: the quick frames of one command and one store, which are admitted together. */
  endOfRun(user: User | null): number {
    const { frames, commands, next } = this;
    const command = commands[next] as Command;
    const store = this.storeOf(next);
    let end = next + 1;
    if (store === null || !this.isQuick(next)) return end;
    const checksEach = user?.isRestricted || command.spec.lastKey !== 1;
    for (
      ;
      end < frames.length && commands[end] === command && this.isQuick(end) && this.storeOf(end) === store;
      end++
    ) {
      if (!checksEach) continue;
      const request = frames.select(end);
      // The second key of a command may be in another store.
      if ((command.spec.lastKey !== 1 && request.count > 2) || user?.refusalOf(command.index, request)) break;
    }
    return end;
  }

  private takeKey({ spec, hasItems, allocates }: Command, request: Request, backend: Backend): number {
    const { keys, keyCount } = this;
    const start = request.start(spec.firstKey);
    const end = request.end(spec.firstKey);
    const use = hasItems ? USES_FILTER : allocates ? USES_ROOM : USES_ENTRY;
    if (keyCount > 0 && keys[keyCount - 1].isAlsoAt(start, end)) {
      if (use !== USES_ENTRY) this.uses[keyCount - 1] = use;
      return keyCount - 1;
    }
    this.stores[keyCount] = backend.storeOf(keys[keyCount].assign(request.view, start, end), this.database);
    this.uses[keyCount] = use;
    return this.keyCount++;
  }

  /** Lets go of input that is large. */
  release(): void {
    if (this.frames.bytes.length <= SMALL_INPUT_BYTES) return;
    this.frames.release();
    for (const key of this.keys) key.assign(NO_VIEW, 0, 0);
  }
}
