import { setTimeout as sleep } from 'node:timers/promises';
import type { MsgRequest, NextMsgRequest, StreamInfo, StreamState } from '@nats-io/jetstream';
import { messageOf } from '../../../protocol/errors.js';
import type { Nats } from './connection.js';
import { hasCode, isWrongSequence } from './layout.js';
import { bytesOf } from './workarounds.js';

/** This is longer than NATS takes to replace a stream's leader, so that an election leaves no outcome unknown. */
export const APPEND_DEADLINE_MS = 15_000;
const ATTEMPT_MS = 1000;
const RETRY_MS = 50;
const READ_ATTEMPTS = 3;
const READ_RETRY_MS = 100;
const MAX_READ_AHEAD = 32;
const READ_AHEAD_BYTES = 1024 * 1024;

/** NATS's codes for a server's limit, an account's limit, and a server that has no room for a stream. */
const FULL_CODES = [10023, 10002, 10047];
/** NATS's code for a write that the stream's store refused, whatever the reason. */
const STORE_FAILED = 10077;

export function isStorageFull(error: unknown): boolean {
  if (hasCode(error, STORE_FAILED)) return /maximum bytes|no space left/.test(messageOf(error));
  return FULL_CODES.some((code) => hasCode(error, code));
}

/** The cause of a failed request, in an operator's terms. */
export function reasonOf(error: unknown): string {
  if (isStorageFull(error)) return `NATS's storage is full (${messageOf(error)})`;
  // The client says that JetStream is not enabled whenever nothing is listening.
  if (error instanceof Error && error.name === 'JetStreamNotEnabled')
    return 'no NATS server answers for the stream: it has no leader, it is missing, or full storage has stopped JetStream';
  return messageOf(error);
}

export interface StoredMessage {
  readonly seq: number;
  readonly bytes: Buffer;
  /** By the NATS server's clock, in Unix milliseconds. */
  readonly storedAt: number;
}

/** What JetStream checks before it stores a message. */
interface Expectation {
  /** NATS compares this with a counter, which is the stream's last sequence except as `expectationFor` describes. */
  readonly lastSequence: number;
  readonly lastSubjectSequence?: number;
}

export class AppendError extends Error {
  /** `uncertain` is true if the message may be in the stream, now or later. */
  constructor(
    message: string,
    public uncertain: boolean,
  ) {
    super(message);
  }
}

/** Another writer has appended. */
export class FencedError extends AppendError {
  constructor(uncertain: boolean) {
    super('another node has taken over', uncertain);
  }
}

/** What a writer knows besides its stream. A stream that has gone backwards may pass a replaced owner's append, and this may not. */
export interface AppendGuard {
  /** False until the node has heard what the others did while it was frozen or cut off. */
  isInTouch(): boolean;
  /** The highest sequence that any node has said it holds. */
  furthest(): number;
  onFull(): unknown;
}

const NO_GUARD: AppendGuard = { isInTouch: () => true, furthest: () => 0, onFull: () => undefined };

/**
 * Every append names the sequence number that it expects. JetStream rejects an append with a stale one, so a replaced
 * owner cannot write. This check is called the fence.
 */
export class FencedStream {
  /** The last message that NATS acknowledged to this writer, and NATS's counter after it. */
  private appended = { subject: '', seq: -1, counter: -1 };

  constructor(
    readonly nats: Nats,
    readonly name: string,
    private readonly deadlineMs = APPEND_DEADLINE_MS,
    private readonly guard = NO_GUARD,
  ) {}

  /**
   * Stores `bytes` as the message that follows `lastSeq`, and gives its sequence.
   * Sending it again is safe, since at most one copy can pass the fence.
   */
  async append(subject: string, bytes: Buffer, lastSeq: number): Promise<number> {
    const { nats, appended, guard } = this;
    const seq = lastSeq + 1;
    let expect: Expectation =
      appended.seq === lastSeq && appended.subject === subject && appended.counter > lastSeq
        ? { lastSequence: appended.counter, lastSubjectSequence: lastSeq }
        : { lastSequence: lastSeq };
    let uncertain = false;
    let full = false;
    let reason = 'NATS cannot be reached';
    for (const deadline = performance.now() + this.deadlineMs; !nats.closed; await sleep(RETRY_MS)) {
      if (performance.now() >= deadline) break;
      if (!nats.connected || !guard.isInTouch()) continue;
      if (guard.furthest() > lastSeq) {
        if (await this.holds(seq, bytes, uncertain)) return seq;
        continue;
      }
      try {
        const ack = await nats.js.publish(subject, bytes, { expect, timeout: ATTEMPT_MS });
        // Some NATS releases do not check an expected sequence of 0. A stream's first message holds no records.
        if (ack.seq !== seq) throw new FencedError(true);
        this.appended = { subject, seq, counter: expect.lastSequence + 1 };
        return seq;
      } catch (error) {
        if (error instanceof FencedError) throw error;
        if (isStorageFull(error)) guard.onFull();
        // A full server gives up leading the stream, so the errors that follow hide the cause.
        if (!full) reason = reasonOf(error);
        full ||= isStorageFull(error);
        uncertain ||= !isWrongSequence(error);
        if (!isWrongSequence(error)) continue;
        if (await this.holds(seq, bytes, uncertain)) return seq;
        expect = await this.expectationFor(subject, lastSeq, error).catch(() => expect);
      }
    }
    throw new AppendError(reason, uncertain);
  }

  async get(which: MsgRequest | NextMsgRequest): Promise<StoredMessage | null> {
    const message = await this.nats.manager.streams.getMessage(this.name, which as MsgRequest);
    return message && { seq: message.seq, bytes: bytesOf(message), storedAt: message.time.getTime() };
  }

  /**
   * The messages from `seq` to `lastSeq`, or up to the first that is missing. They are asked of the stream's leader one
   * by one: a consumer would be more state in NATS, which takes seconds to come back just when a failover needs it.
   */
  async *readFrom(seq: number, lastSeq = Number.POSITIVE_INFINITY): AsyncGenerator<StoredMessage> {
    for (let next = seq, ahead = 1; next <= lastSeq; ) {
      let bytes = 1;
      ahead = Math.min(ahead, lastSeq - next + 1);
      for (const stored of await Promise.all(Array.from({ length: ahead }, () => this.getInTurn({ seq: next++ })))) {
        if (!stored) return;
        bytes += stored.bytes.length;
        yield stored;
      }
      ahead = Math.min(MAX_READ_AHEAD, ahead * 2, Math.ceil((ahead * READ_AHEAD_BYTES) / bytes));
    }
  }

  /** The messages on one subject, each asked for only once the one before has been taken. */
  async *readSubject(subject: string): AsyncGenerator<StoredMessage> {
    for (let seq = 1; ; ) {
      const stored = await this.getInTurn({ seq, next_by_subj: subject });
      if (!stored) return;
      seq = stored.seq + 1;
      yield stored;
    }
  }

  info(): Promise<StreamInfo> {
    return this.retrying(() => this.nats.manager.streams.info(this.name));
  }

  async state(): Promise<StreamState> {
    return (await this.nats.manager.streams.info(this.name)).state;
  }

  /** The number of messages on each subject. */
  async subjects(filter = '>'): Promise<Map<string, number>> {
    const { state } = await this.retrying(() => this.nats.manager.streams.info(this.name, { subjects_filter: filter }));
    return new Map(Object.entries(state.subjects ?? {}));
  }

  /** A sequence past the stream's end empties it, and its next message then has that sequence. */
  async removeBefore(seq: number): Promise<void> {
    // A purge before 1 would take everything.
    if (seq > 1) await this.retrying(() => this.nats.manager.streams.purge(this.name, { seq }));
  }

  async removeSubject(subject: string): Promise<void> {
    await this.retrying(() => this.nats.manager.streams.purge(this.name, { filter: subject }));
  }

  /** A `get` that shares the connection fairly with other loads, and tries again. */
  getInTurn(which: MsgRequest | NextMsgRequest): Promise<StoredMessage | null> {
    return this.retrying(() => this.nats.bulkReads.run(() => this.get(which)));
  }

  /** One lost answer would otherwise send a long load back to its start. Each attempt has the connection's deadline. */
  private async retrying<T>(request: () => Promise<T>): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await request();
      } catch (error) {
        if (attempt === READ_ATTEMPTS || this.nats.closed) throw error;
        await sleep(READ_RETRY_MS);
      }
    }
  }

  /**
   * Gives true if an earlier attempt was stored and false if that is not known yet. Throws if another writer appended
   * first, or if the stream has gone backwards.
   */
  private async holds(seq: number, bytes: Buffer, uncertain: boolean): Promise<boolean> {
    const reached = Math.max(seq - 1, this.guard.furthest());
    const stored = await this.get({ seq }).catch(() => null);
    if (stored?.bytes.equals(bytes)) return true;
    if (stored) throw new FencedError(false);
    const info = await this.nats.manager.streams.info(this.name).catch(() => null);
    if (!info || !isLed(info)) return false;
    const { first_seq, last_seq, messages } = info.state;
    // A trim always leaves the pointer to the snapshot.
    if (first_seq > seq && messages > 0) throw new FencedError(uncertain);
    if (first_seq > seq || last_seq < reached)
      throw new AppendError(`NATS has lost the end of stream ${this.name}`, true);
    return false;
  }

  /**
   * When an account's limit refuses a write to a stream of one copy, NATS 2.10 stores nothing and still advances the
   * counter that the fence checks. The counter then stays ahead of the stream until the server restarts. `rejection`
   * gives its value, which may be used if the stream still ends at `lastSeq`. A restart sets the counter back, and
   * another writer could then bring it to the same value, so the subject's last sequence is checked too.
   */
  private async expectationFor(subject: string, lastSeq: number, rejection: unknown): Promise<Expectation> {
    const counter = Number(/\d+$/.exec(messageOf(rejection))?.[0]);
    if (counter > lastSeq) {
      const last = await this.get({ last_by_subj: subject });
      const { config, state } = await this.info();
      if (config.num_replicas === 1 && state.last_seq === lastSeq)
        return { lastSequence: counter, lastSubjectSequence: last?.seq ?? 0 };
    }
    return { lastSequence: lastSeq };
  }
}

/** Without a leader any copy may answer, and it may be behind. */
export function isLed({ config, cluster }: StreamInfo): boolean {
  return config.num_replicas === 1 || Boolean(cluster?.leader);
}
