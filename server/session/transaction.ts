import type { CommandSpec } from '../../protocol/command-spec.js';
import { FRAME_LIMITS } from '../../protocol/limits.js';
import type { Request } from '../../protocol/request.js';
import { RequestReader } from '../../protocol/request-reader.js';
import type { Refusal } from '../keyspace/backend.js';
import { Key } from '../keyspace/key.js';

/** To make a reader and its buffer takes as long as to run a short transaction, so one is kept for the next. */
const spareFrames: RequestReader[] = [];
const MAX_SPARE_BYTES = 1024;

/** What a transaction needs to know of a command. */
interface Queued {
  readonly spec: CommandSpec;
  readonly write: boolean;
  readonly grows: boolean;
}

/** The commands queued by MULTI, kept as they came. Together they have the limits of one request. */
export class Transaction {
  commands = 0;
  /** Set when a command was refused on its way in; EXEC then runs nothing. */
  spoiled = false;
  write = false;
  grows = false;
  wholeKeyspace = false;
  hasKey = false;
  readonly frames = spareFrames.pop() ?? new RequestReader();
  /** Where the first key that was named lies in the view of `frames`. It decides where the transaction runs. */
  private keyStart = 0;
  private keyEnd = 0;
  private arguments = 0;

  get key(): Key {
    return new Key().assign(this.frames.view, this.keyStart, this.keyEnd);
  }

  get slot(): number | null {
    return this.hasKey && !this.spoiled ? this.key.slot : null;
  }

  /** Gives the reason if it cannot queue the command. */
  queue({ spec, write, grows }: Queued, request: Request, key: Key | null): Refusal | null {
    const { frames } = this;
    const { arguments: maxArguments, requestBytes } = FRAME_LIMITS;
    if (spec.flags.includes('no_multi')) return 'ERR Command not allowed inside a transaction';
    if (
      this.arguments + request.count > maxArguments ||
      frames.unreadBytes + request.frameEnd - request.frameStart > requestBytes
    )
      return `ERR a transaction is limited to ${maxArguments} arguments and ${requestBytes} bytes`;
    if (this.spoiled) return null;
    if (key !== null && !this.hasKey) {
      this.hasKey = true;
      this.keyStart = frames.unreadBytes + key.start - request.frameStart;
      this.keyEnd = this.keyStart + key.end - key.start;
    }
    frames.append(request);
    this.commands++;
    this.arguments += request.count;
    this.wholeKeyspace ||= spec.wholeKeyspace;
    this.write ||= write;
    this.grows ||= grows;
    return null;
  }

  /** Ends a transaction whose frames have all been read. */
  finish(): void {
    if (spareFrames.length === 0 && this.frames.heldBytes <= MAX_SPARE_BYTES) spareFrames.push(this.frames);
  }

  spoil(): void {
    this.spoiled = true;
    this.frames.discard();
  }
}
