import { type KV, Kvm } from '@nats-io/kv';
import type { Logger } from 'pino';
import type { Nats } from './jetstream/connection.js';
import { isStorageFull, reasonOf } from './jetstream/fenced-stream.js';
import type { Names } from './jetstream/layout.js';
import type { StandIn } from './stand-in.js';
import type { Member } from './view.js';

export const HEARTBEAT_MS = 250;
/**
 * An echo is one of this node's own heartbeats coming back from NATS. A node silent for this many is taken for dead.
 */
const DEAD_AFTER_ECHOES = 7;
/** After this many echoes, a new node has heard from every live node. */
const SETTLED_AFTER_ECHOES = 5;
/** With no echo for this many heartbeats, JetStream is taken to be down. */
const UNANSWERED_TICKS = 4000 / HEARTBEAT_MS;
/** A node that has been away for less than this cannot have been taken for dead. */
const SHORT_ABSENCE_MS = (DEAD_AFTER_ECHOES - 2) * HEARTBEAT_MS;
const REPEAT_LOG_TICKS = 10_000 / HEARTBEAT_MS;

interface Heartbeat extends Member {
  /** Counts the regular heartbeats. One sent early, because something changed, repeats the count. */
  readonly tick: number;
}

interface MembershipParts {
  readonly log: Logger;
  readonly standIn?: StandIn;
  readonly deadAfterEchoes?: number;
  self(): Member;
  /** It is told whether anything changed besides sequences and memory. */
  onHeard?(member: Member, changed: boolean): void;
}

/** Calls `onHeard` with every heartbeat that the KV store has stored. Gives a function that unsubscribes. */
export function listenForHeartbeats(nats: Nats, names: Names, onHeard: (heartbeat: Heartbeat) => void): () => void {
  const subscription = nats.connection.subscribe(names.heardSubject, {
    callback(error, message) {
      const heartbeat = error ? null : parseHeartbeat(message.string());
      if (heartbeat) onHeard(heartbeat);
    },
  });
  return () => subscription.unsubscribe();
}

function parseHeartbeat(text: string): Heartbeat | null {
  try {
    const { id, host, port, groups } = JSON.parse(text);
    const sound = /^[0-9a-f]{40}$/.test(id) && /^[\w.:%-]+$/.test(host) && Number.isInteger(port) && groups;
    return sound ? JSON.parse(text) : null;
  } catch {
    return null;
  }
}

function placementFieldsOf({ state, groups }: Member): string {
  return JSON.stringify([state, groups], (key, value) => (key === 'seq' ? undefined : value));
}

/**
 * Tracks which nodes are alive. Silence is measured in echoes and not in seconds, so no node is taken for dead while
 * NATS stalls or while this node is frozen or cut off.
 */
export class Membership {
  echoes = 0;
  /** When this node last came back to a NATS whose servers may all have restarted. */
  outageEndedAt = Number.NEGATIVE_INFINITY;
  private readonly heard = new Map<string, { member: Member; atEcho: number }>();
  private readonly id: string;
  private tick = 0;
  private echoedTick = 0;
  private echoedAt = performance.now();
  /** Why the last heartbeat to be answered or given up was not stored, or null if it was. */
  private failure: unknown = null;
  private beatAt = performance.now();
  private reconnects: number;
  /** The count of echoes when this node came back from being frozen or cut off, until it has heard from the others again. */
  private backAtEcho: number | null = null;
  private early: NodeJS.Immediate | null = null;
  private readonly timer: NodeJS.Timeout;
  private readonly stopListening: () => void;

  private constructor(
    private readonly nats: Nats,
    names: Names,
    private readonly bucket: KV,
    private readonly parts: MembershipParts,
  ) {
    this.id = parts.self().id;
    this.reconnects = nats.reconnects;
    this.stopListening = listenForHeartbeats(nats, names, (heartbeat) => this.hear(heartbeat));
    this.timer = setInterval(() => this.beat(), HEARTBEAT_MS);
    this.tick++;
    this.announce();
  }

  static async start(nats: Nats, names: Names, parts: MembershipParts): Promise<Membership> {
    return new Membership(nats, names, await new Kvm(nats.js).open(names.nodesBucket), parts);
  }

  get settled(): boolean {
    return this.echoes >= SETTLED_AFTER_ECHOES;
  }

  /** Whether JetStream stores heartbeats. A server that has lost its peers stays connected, and stores nothing. */
  get echoing(): boolean {
    return this.tick - this.echoedTick < UNANSWERED_TICKS;
  }

  /** Whether it knows what the others did while it was away. While full storage stops heartbeats, nobody can take over. */
  get isInTouch(): boolean {
    this.noticeAbsence();
    return this.backAtEcho === null || isStorageFull(this.failure);
  }

  get others(): Member[] {
    return [...this.heard.values()].map(({ member }) => member);
  }

  /** Whether every node that it knows has been heard, or counted dead, since `echoes` had this value. */
  hasHeardAllSince(echo: number): boolean {
    // The first echo may have been waiting in the socket, and a node that has joined meanwhile answers the second.
    return this.echoes >= echo + 2 && [...this.heard.values()].every(({ atEcho }) => atEcho > echo);
  }

  /** Sends a heartbeat without waiting for the next regular one. */
  announce(): void {
    this.early ??= setImmediate(() => {
      this.early = null;
      void this.send(this.tick);
    });
  }

  /** Sends one last heartbeat. */
  async stop(): Promise<void> {
    clearInterval(this.timer);
    this.stopListening();
    await this.parts.standIn?.stop();
    await this.send(this.tick);
  }

  private noticeAbsence(): void {
    const now = performance.now();
    const hasReconnected = this.reconnects !== this.nats.reconnects;
    const wasFrozen = now - this.beatAt > SHORT_ABSENCE_MS;
    const wasCutOff = hasReconnected && now - this.echoedAt > SHORT_ABSENCE_MS;
    // A node that was frozen cannot tell whether the other servers stayed up.
    const wasOutage = hasReconnected && (this.nats.foundNoServer || wasFrozen || this.backAtEcho !== null);
    this.reconnects = this.nats.reconnects;
    if (wasOutage) this.outageEndedAt = now;
    if (wasFrozen || wasCutOff || wasOutage) [this.backAtEcho, this.beatAt] = [this.echoes, now];
    if (this.backAtEcho !== null && this.hasHeardAllSince(this.backAtEcho)) this.backAtEcho = null;
  }

  private beat(): void {
    this.noticeAbsence();
    this.beatAt = performance.now();
    void this.send(++this.tick);
    if (this.echoing || !this.nats.connected) return;
    if ((this.tick - this.echoedTick - UNANSWERED_TICKS) % REPEAT_LOG_TICKS === 0) {
      const reason = this.failure ? reasonOf(this.failure) : 'they are stored, but come back late or not at all';
      this.parts.log.warn(
        { reason },
        "waiting for this node's heartbeats; until they return, it takes over no slot group",
      );
    }
    if (!isStorageFull(this.failure)) this.nats.reconnectIfStuck(this.echoedAt);
  }

  private async send(tick: number): Promise<void> {
    const heartbeat: Heartbeat = { ...this.parts.self(), tick };
    this.parts.standIn?.update(this.nats.connected ? heartbeat : null);
    if (!this.nats.connected) return;
    // A failure is kept only to explain the missing echo.
    this.failure = await this.bucket.put(heartbeat.id, JSON.stringify(heartbeat)).then(
      () => null,
      (error) => error,
    );
  }

  private hear(heartbeat: Heartbeat): void {
    this.noticeAbsence();
    const { id, tick, state } = heartbeat;
    const before = this.heard.get(id)?.member;
    if (id === this.id) {
      // A late echo proves nothing: the others' heartbeats may be held up just as long.
      if (tick < this.tick - 1 || tick <= this.echoedTick) return;
      if (!this.echoing) this.parts.log.info("this node's heartbeats return again");
      this.echoedTick = tick;
      this.echoedAt = performance.now();
      this.echoes++;
      const { deadAfterEchoes = DEAD_AFTER_ECHOES } = this.parts;
      for (const [other, { atEcho }] of this.heard)
        if (this.echoes - atEcho >= deadAfterEchoes) this.heard.delete(other);
    } else if (state === 'gone') {
      this.heard.delete(id);
    } else {
      if (!before) this.announce();
      this.heard.set(id, { member: heartbeat, atEcho: this.echoes });
    }
    this.parts.onHeard?.(heartbeat, !before || placementFieldsOf(before) !== placementFieldsOf(heartbeat));
  }
}
