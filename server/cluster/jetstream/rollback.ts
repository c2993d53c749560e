/** A stream can go backwards, as after a power cut. This finds that out from NATS alone, and stores a group again. */
import { randomBytes } from 'node:crypto';
import { JetStreamApiCodes, type StreamInfo, type StreamState } from '@nats-io/jetstream';
import type { Replica } from '../../storage/replica.js';
import { snapshotChunks } from '../../storage/snapshot-writer.js';
import type { Nats } from './connection.js';
import { FencedError, FencedStream, isLed } from './fenced-stream.js';
import { hasCode, logConfig, readShape, settingsOf } from './layout.js';
import type { JournalLocation } from './location.js';
import { CLOSED, encodeMessage, type Pointer, SNAPSHOT, WRITER_BYTES } from './message.js';
import { SkippedSequences } from './skipped.js';
import { SnapshotStore } from './snapshot-store.js';

/** A history that is stored again begins at a multiple of this, so that no sequence ever has two meanings. */
const SEQUENCE_STEP = 2 ** 32;

/** The stream lacks messages that it once had. `lastSeq` is where it ends now, or null if it is gone. */
export class RolledBackError extends Error {
  constructor(
    message: string,
    readonly lastSeq: number | null,
  ) {
    super(message);
  }
}

export function lostEnd({ name }: FencedStream, lastSeq: number): RolledBackError {
  return new RolledBackError(`NATS has lost the end of stream ${name}`, lastSeq);
}

/** Rejects with a RolledBackError if the stream is gone, has been emptied, or ends before `reached`. */
export async function inspect(
  stream: FencedStream,
  reached: number,
): Promise<{ state: StreamState; skipped: SkippedSequences }> {
  const info = await infoOf(stream.nats, stream.name);
  if (!info) throw new RolledBackError(`stream ${stream.name} is missing`, null);
  if (!isLed(info)) throw new Error(`stream ${stream.name} has no leader`);
  const [{ state }, skipped] = [info, new SkippedSequences(info)];
  const isEmptied = state.messages === 0 && state.last_seq > skipped.last;
  if (isEmptied || state.last_seq < Math.max(reached, skipped.last)) throw lostEnd(stream, state.last_seq);
  return { state, skipped };
}

/** Records a takeover outside the group's stream, so that an emptied stream is not taken for a new one. */
export async function noteReached({ nats, names }: JournalLocation, group: number, seq: number): Promise<void> {
  await (await settingsOf(nats, names)).put(`reached.${group}`, String(seq));
}

/** The highest sequence of the group that anything outside its stream bears witness to. */
export async function witnessed({ nats, names, snapshots }: JournalLocation, group: number): Promise<number> {
  const [noted, snapshot] = await Promise.all([
    (await settingsOf(nats, names)).get(`reached.${group}`),
    snapshots.newest(group),
  ]);
  return Math.max(Number(noted?.string() ?? 0), snapshot?.reached ?? 0);
}

export interface Replacement {
  /** Where the stream was seen to end, or null if it is gone. Nothing is replaced unless that still holds. */
  readonly lastSeq: number | null;
  /** The last message that the replica holds, and the highest that the group is known to have reached. */
  readonly heldSeq: number;
  readonly furthest: number;
  /** The limit of a stream that has to be created, if it is not to be that of the others. */
  readonly maxBytes?: number;
}

/** Makes the replica, which must not change meanwhile, the group's whole history. Of several that try, one succeeds. */
export async function storeAgain(
  place: JournalLocation,
  group: number,
  { keyspaces, position, time, skew }: Replica,
  { lastSeq, heldSeq, furthest, maxBytes }: Replacement,
): Promise<Pointer> {
  const { nats, names, snapshots } = place;
  const stream = new FencedStream(nats, names.stream(group), place.appendDeadlineMs);
  const writer = randomBytes(WRITER_BYTES);
  const message = (kind: number, text: string): Buffer =>
    encodeMessage({ kind, position, payload: Buffer.from(text) }, writer);
  if (lastSeq === null) await createStream(place, group, maxBytes);
  // A leader that is merely behind gives a short stream too. Only one that truly ends there takes this.
  const closedAt = await stream.append(names.subject(group, 'log'), message(CLOSED, ''), lastSeq ?? 0);
  const seq = (Math.floor(Math.max(closedAt, heldSeq, furthest) / SEQUENCE_STEP) + 1) * SEQUENCE_STEP;
  const pointer: Pointer = { object: SnapshotStore.newName(group), seq, position };
  await snapshots.write(pointer.object, snapshotChunks({ keyspaces, position, time, skew }), () => heldSeq);
  if ((await stream.info()).state.last_seq !== closedAt) throw new FencedError(false);
  await stream.removeBefore(seq + 1);
  await stream.append(names.subject(group, 'snapshot'), message(SNAPSHOT, JSON.stringify(pointer)), seq);
  return pointer;
}

export function infoOf(nats: Nats, stream: string): Promise<StreamInfo | null> {
  return new FencedStream(nats, stream).info().catch((error) => {
    if (hasCode(error, JetStreamApiCodes.StreamNotFound)) return null;
    throw error;
  });
}

/** Another group's stream is the model, so that limits and placement which an operator set carry over. */
async function createStream({ nats, names }: JournalLocation, group: number, maxBytes?: number): Promise<void> {
  const shape = await readShape(nats, names);
  if (!shape) throw new Error(`NATS has lost the settings of cluster ${names.cluster}`);
  const own = logConfig(names, group, shape.replicas);
  let model: StreamInfo | null = null;
  for (let other = 0; other < shape.groups && !model; other++) model = await infoOf(nats, names.stream(other));
  const config = { ...(model?.config ?? own), name: own.name, subjects: own.subjects, description: undefined };
  await nats.manager.streams.add({ ...config, max_bytes: maxBytes ?? config.max_bytes });
}
