import { sameBytes } from '../../protocol/bytes.js';
import { Frames, MAX_FRAMES } from '../../protocol/request.js';
import type { User } from '../commands/users/user.js';
import { NO_VIEW } from '../filters/core/slabs.js';
import { HashBatch } from '../filters/kernel/hash-batch.js';
import type { Backend, Store } from '../keyspace/backend.js';
import { Key } from '../keyspace/key.js';
import type { Command } from './registry.js';
import { commandNamedIn, subcommandIn } from './registry.js';

const NO_KEY = -1;
/** A request within these bounds takes so little time that to read the clock around it would be much of its cost. */
const MAX_QUICK_ARGUMENTS = 16;
const MAX_QUICK_BYTES = 4096;
/** Input of up to this size is not worth letting go of. */
const SMALL_INPUT_BYTES = 1024 * 1024;

/** The frames of one read, what is known about each, and how far they have been run. It is reused for the next read. */
export class Batch {
  readonly frames = new Frames();
  /** The next frame to run. */
  next = 0;
  /** By frame: its command, or null if that is unknown or has the wrong number of arguments. */
  readonly commands: (Command | null)[] = new Array(MAX_FRAMES).fill(null);
  /** The first key of each frame. Neighbours that name the same key share one. */
  readonly keys = Array.from({ length: MAX_FRAMES }, () => new Key());
  keyCount = 0;
  readonly keyIndexes = new Int32Array(MAX_FRAMES);
  /** By key: its store, or null if that is on another node. */
  readonly stores: (Store | null)[] = new Array(MAX_FRAMES).fill(null);
  /** By key: whether a filter's command names it. Any other command may find a marker there. */
  readonly namesFilter = new Uint8Array(MAX_FRAMES);
  /** By frame: the id of the filter for which its last argument has been hashed, or 0, and where that digest is in `digests`. */
  readonly hashedFor = new Float64Array(MAX_FRAMES);
  readonly digestIndexes = new Int32Array(MAX_FRAMES);
  readonly digests = new Int32Array(MAX_FRAMES * 2);
  /** For the steps of looking ahead. */
  readonly hashes = new HashBatch();
  readonly scratch = new Int32Array(MAX_FRAMES * 2);
  private readonly isQuickFrame = new Uint8Array(MAX_FRAMES);

  /** Finds the command, the key and the store of each frame that has just been read. */
  describe(backend: Backend): void {
    const { frames, commands, keys } = this;
    this.next = 0;
    this.keyCount = 0;
    let named: Command | null = null;
    for (let frame = 0, nameStart = 0, nameLength = -1; frame < frames.length; frame++) {
      const request = frames.select(frame);
      const start = request.start(0);
      const length = request.end(0) - start;
      if (length !== nameLength || !sameBytes(frames.view, nameStart, frames.view, start, length))
        named = commandNamedIn(request);
      nameStart = start;
      nameLength = length;
      const command = named && subcommandIn(request, named);
      commands[frame] = command;
      this.hashedFor[frame] = 0;
      this.keyIndexes[frame] = NO_KEY;
      if (command === null) continue;
      const isShort = request.count <= MAX_QUICK_ARGUMENTS && request.frameEnd - start <= MAX_QUICK_BYTES;
      this.isQuickFrame[frame] = Number(command.quick && isShort);
      const { firstKey } = command.spec;
      if (firstKey === 0) continue;
      if (this.keyCount === 0 || !keys[this.keyCount - 1].isAlsoAt(request.start(firstKey), request.end(firstKey))) {
        const key = keys[this.keyCount].assign(frames.view, request.start(firstKey), request.end(firstKey));
        this.stores[this.keyCount] = backend.storeOf(key);
        this.namesFilter[this.keyCount++] = Number(command.hasItems);
      }
      this.keyIndexes[frame] = this.keyCount - 1;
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
    for (
      ;
      end < frames.length && commands[end] === command && this.isQuick(end) && this.storeOf(end) === store;
      end++
    ) {
      // The second key of a command may be in another store.
      if (command.spec.lastKey !== 1 && frames.select(end).count > 2) break;
      if (user?.isRestricted && user.refusalOf(command.index, frames.select(end)) !== null) break;
    }
    return end;
  }

  /** Lets go of input that is large. */
  release(): void {
    if (this.frames.bytes.length <= SMALL_INPUT_BYTES) return;
    this.frames.release();
    for (const key of this.keys) key.assign(NO_VIEW, 0, 0);
  }
}
