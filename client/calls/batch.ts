import { randomUUID } from 'node:crypto';
import { type EbbdError, OutcomeUnknownError } from '../../protocol/api/errors.js';
import type { Bytes } from '../../protocol/api/items.js';
import { encodeRequest, fromReply, GuardedCommand, isReplyError } from '../wire/guarded-command.js';

const MAX_ITEMS = 1000;
const MAX_BYTES = 1024 * 1024;
/** The least share of a full batch that a command counts as. */
const MIN_WEIGHT = 1 / 64;

/** A verb describes a command, apart from its key and its items. */
export interface Verb {
  readonly name: string;
  /** What comes between the key and the items. */
  readonly words: readonly string[];
  readonly items: 'many' | 'one' | 'none';
  /** Whether it does no harm to send it again when its reply is lost. */
  readonly repeatable: boolean;
  /** Whether its effect outlasts a lease, so that a caller must be told if it failed and yet may have been applied. */
  readonly lasting?: boolean;
  /** Whether it makes the filter if there is none. */
  readonly creates?: boolean;
  /** Whether each command gets a token of its own, before the words. */
  readonly freshToken?: boolean;
  /** Whether an item may be in a command only once. */
  readonly distinct?: boolean;
  /** The possible replies for an item, if they are words and not numbers. A receiver gets the word's index. */
  readonly answers?: readonly string[];
}

/** The command that carried a call. */
export interface Sent {
  /** The `performance.now()` at which it was last written to a connection. */
  readonly writtenAt: number;
  /** Empty unless its verb has `freshToken`. */
  readonly token: string;
}

/** Gets an item's number, a whole reply if the verb has no items, or an EbbdError. Only an error comes without `sent`. */
export type Receiver<Reply = number> = (result: Reply | EbbdError, sent?: Sent) => void;

/** A command may wait in ioredis's queue for as long as the server is down, so its age counts from the write. */
class TimedCommand extends GuardedCommand {
  onWrite?: () => void;

  override toWritable(socket: object): string | Buffer {
    const bytes = super.toWritable(socket);
    if (bytes === this.request) this.onWrite?.();
    return bytes;
  }
}

function unexpected(): EbbdError {
  return new OutcomeUnknownError('the reply is not one that ebbd gives; is the connection inside a MULTI?');
}

function itemResult(reply: unknown, { answers }: Verb): number | EbbdError {
  if (answers && !isReplyError(reply)) {
    const index = answers.indexOf(reply as string);
    return index < 0 ? unexpected() : index;
  }
  if (typeof reply === 'number') return reply;
  if (isReplyError(reply)) return fromReply(reply);
  // With ioredis's stringNumbers.
  return typeof reply === 'string' && /^\d+$/.test(reply) ? Number(reply) : unexpected();
}

/** The calls that travel in one command. */
export class Batch implements Sent {
  readonly verb: Verb;
  readonly token: string;
  writtenAt = 0;
  /** Its place among the batches of its queue. */
  readonly order: number;
  /** When its wait began, on the queue's clock. */
  since: number;
  /** Whether an attempt may have been applied without a reply. */
  lostReply = false;
  /** Whether more calls may join. */
  open = true;
  /** When it was last sent, on the queue's clock; negative until then. */
  sentAt = -1;
  private readonly items: Bytes[] = [];
  private readonly receivers: Receiver<never>[] = [];
  private bytes = 0;
  /** The set of the items is built only when a batch has to be searched. */
  private index: Set<Bytes> | null = null;

  constructor(verb: Verb, order: number, since: number) {
    this.verb = verb;
    this.token = verb.freshToken ? randomUUID() : '';
    this.order = order;
    this.since = since;
  }

  /** The batch's size as a fraction of a full batch. */
  get weight(): number {
    return Math.max(this.items.length / MAX_ITEMS, this.bytes / MAX_BYTES, MIN_WEIGHT);
  }

  hasRoomFor(item: Bytes): boolean {
    if (this.verb.distinct && this.has(item)) return false;
    return this.open && this.items.length < MAX_ITEMS && this.bytes + item.length <= MAX_BYTES;
  }

  add(item: Bytes | null, receiver: Receiver<never>): void {
    this.receivers.push(receiver);
    if (item === null) return;
    this.items.push(item);
    this.bytes += item.length;
    this.index?.add(item);
  }

  has(item: Bytes): boolean {
    if (this.items.length === 1) return this.items[0] === item;
    this.index ??= new Set(this.items);
    return this.index.has(item);
  }

  /** Whether it matters which of the two runs first. */
  conflictsWith(other: Batch): boolean {
    if (this.verb.items === 'none' || other.verb.items === 'none') return true;
    if (this.verb === other.verb) return false;
    const [few, many] = this.items.length < other.items.length ? [this, other] : [other, this];
    return few.items.some((item) => many.has(item));
  }

  command(key: Bytes): GuardedCommand {
    const { name, words } = this.verb;
    const head = this.token ? [name, key, this.token] : [name, key];
    const command = new TimedCommand(name, key, encodeRequest(head.concat(words, this.items)));
    command.onWrite = () => {
      this.writtenAt = performance.now();
    };
    return command;
  }

  answer(reply: unknown): void {
    const receivers = this.receivers as Receiver<unknown>[];
    if (this.verb.items === 'none') receivers[0](reply === 'QUEUED' ? unexpected() : reply, this);
    else if (this.verb.items === 'one') receivers[0](itemResult(reply, this.verb), this);
    else if (!Array.isArray(reply) || reply.length !== receivers.length) this.fail(unexpected());
    else for (let at = 0; at < reply.length; at++) receivers[at](itemResult(reply[at], this.verb), this);
    // The tables of maps that have held this batch outlive it, and must not keep every call's state alive.
    receivers.length = 0;
    this.items.length = 0;
    this.index = null;
  }

  fail(error: EbbdError): void {
    const isUnknown = this.verb.lasting && this.lostReply && error.code !== 'UNKNOWN';
    const told = isUnknown ? new OutcomeUnknownError(error.message, { cause: error }) : error;
    for (const receiver of this.receivers) receiver(told);
  }
}
