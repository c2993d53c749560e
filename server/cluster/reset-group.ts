import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { JetStreamApiCodes, type StreamInfo } from '@nats-io/jetstream';
import { messageOf } from '../../protocol/errors.js';
import { slotsOfGroup } from '../../protocol/slots.js';
import { MemoryBudget } from '../memory/budget.js';
import { formatAddress } from '../net/address.js';
import type { ClusterSettings } from '../settings.js';
import { DamageError } from '../storage/errors.js';
import { restore } from '../storage/restore.js';
import { Nats } from './jetstream/connection.js';
import { FencedStream, reasonOf } from './jetstream/fenced-stream.js';
import {
  type ClusterShape,
  createSnapshotStore,
  hasCode,
  type LogConfig,
  logConfig,
  MAX_BYTES_REQUIRED,
  Names,
  readShape,
} from './jetstream/layout.js';
import { MissingSnapshotError, SnapshotStore } from './jetstream/snapshot-store.js';
import { type JournalLocation, MissingStreamError, StreamJournal } from './jetstream/stream-journal.js';
import { listenForHeartbeats } from './membership.js';
import type { Member } from './view.js';

/** Every live node has sent a heartbeat by then. */
const LISTEN_MS = 1500;
/** An owner whose stream is gone lets go once its next append has run out of time. */
const LET_GO_MS = 30_000;

export interface GroupLoss {
  readonly slots: readonly [first: number, last: number];
  /** Why the group cannot be loaded. */
  readonly cause: string;
  /** What was left of it in NATS. */
  readonly messages: number;
  readonly snapshots: number;
}

/** Finds what is wrong with a group, and rejects if nothing is. With `giveUp`, it then makes the group an empty one. */
export async function resetGroup(
  { access, name: cluster, maxBytes }: ClusterSettings,
  group: number,
  giveUp: boolean,
): Promise<GroupLoss> {
  const nats = await Nats.connect(access);
  try {
    const names = new Names(cluster);
    const shape = await readShape(nats, names);
    if (!shape) throw new Error(`there is no cluster named ${cluster} in this NATS; check --cluster`);
    if (group >= shape.groups) throw new Error(`cluster ${cluster} has slot groups 0 to ${shape.groups - 1}`);
    const place = { nats, names, snapshots: await SnapshotStore.open(nats, names) };
    const cause = await findLoss(place, group);
    const stream = await infoOf(nats, names.stream(group));
    await requireNoOwner(place, group, stream ? 0 : LET_GO_MS);
    // An owner that was there during the first look may have saved the group since.
    await findLoss(place, group);
    const hasStore = (await infoOf(nats, `OBJ_${names.snapshotsBucket}`)) !== null;
    const snapshots = [...((hasStore && (await place.snapshots.list()).get(group)) || [])];
    if (giveUp) {
      if (!hasStore) await createSnapshotStore(nats, names, shape.replicas, maxBytes?.snapshots);
      const config = stream?.config ?? (await configFor(place, shape, group));
      if (stream) await nats.manager.streams.delete(config.name);
      for (const name of snapshots) await place.snapshots.remove(name);
      const limit = maxBytes ? { max_bytes: maxBytes.log } : {};
      // The description tells a node that still has a copy of the old stream to drop it.
      await nats.manager.streams.add({ ...config, ...limit, description: `reset ${randomUUID()}` });
    }
    const messages = stream?.state.messages ?? 0;
    return { slots: slotsOfGroup(group, shape.groups), cause, messages, snapshots: snapshots.length };
  } catch (error) {
    if (!hasCode(error, MAX_BYTES_REQUIRED)) throw error;
    throw new Error(`${messageOf(error)}; run it again with --nats-log-bytes and --nats-snapshot-bytes`);
  } finally {
    await nats.close();
  }
}

/** It loads the group as a node would. Only a definite answer from NATS counts as a loss. */
async function findLoss(place: JournalLocation, group: number): Promise<string> {
  try {
    const journal = new StreamJournal(place, group);
    const replica = await restore(journal, new MemoryBudget());
    // A gap shows only in a read that begins at it.
    await journal.read(replica.position, replica.apply).finally(() => replica.keyspace.close());
  } catch (error) {
    if (error instanceof MissingStreamError) return `stream ${place.names.stream(group)} is missing`;
    if (error instanceof MissingSnapshotError || error instanceof DamageError) return messageOf(error);
    if (hasCode(error, JetStreamApiCodes.StreamNotFound)) return 'the snapshot store is missing';
    throw new Error(`cannot tell whether slot group ${group} is lost (${reasonOf(error)}); nothing was changed`);
  }
  throw new Error(`slot group ${group} is healthy: its snapshot and log load whole; nothing was changed`);
}

async function requireNoOwner({ nats, names }: JournalLocation, group: number, patienceMs: number): Promise<void> {
  for (const deadline = performance.now() + patienceMs; ; ) {
    const heard = new Map<string, Member>();
    const stop = listenForHeartbeats(nats, names, (member) => heard.set(member.id, member));
    await sleep(LISTEN_MS);
    stop();
    const owner = [...heard.values()].find(({ state, groups }) => state !== 'gone' && groups[group]?.epoch);
    if (!owner) return;
    if (performance.now() < deadline) continue;
    const address = formatAddress(owner.host, owner.port);
    throw new Error(`${address} still serves slot group ${group}; send it SAVE to store it again; nothing was changed`);
  }
}

function infoOf(nats: Nats, stream: string): Promise<StreamInfo | null> {
  return new FencedStream(nats, stream).info().catch((error) => {
    if (hasCode(error, JetStreamApiCodes.StreamNotFound)) return null;
    throw error;
  });
}

/** Another group's stream is the model, so that limits and placement which an operator set carry over. */
async function configFor({ nats, names }: JournalLocation, shape: ClusterShape, group: number): Promise<LogConfig> {
  const own = logConfig(names, group, shape.replicas);
  for (let other = 0; other < shape.groups; other++) {
    const model = other === group ? null : await infoOf(nats, names.stream(other));
    if (model) return { ...model.config, name: own.name, subjects: own.subjects };
  }
  return own;
}
