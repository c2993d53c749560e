import { setTimeout as sleep } from 'node:timers/promises';
import { JetStreamApiCodes } from '@nats-io/jetstream';
import { messageOf } from '../../protocol/errors.js';
import { slotsOfGroup } from '../../protocol/slots.js';
import { MemoryBudget } from '../memory/budget.js';
import { formatAddress } from '../net/address.js';
import type { ClusterSettings } from '../settings.js';
import { DamageError } from '../storage/errors.js';
import type { Journal } from '../storage/journal.js';
import { Replica } from '../storage/replica.js';
import { restore } from '../storage/restore.js';
import { Nats } from './jetstream/connection.js';
import { reasonOf } from './jetstream/fenced-stream.js';
import { createSnapshotStore, hasCode, MAX_BYTES_REQUIRED, Names, readShape } from './jetstream/layout.js';
import type { JournalLocation } from './jetstream/location.js';
import { infoOf, RolledBackError, storeAgain, witnessed } from './jetstream/rollback.js';
import { MissingSnapshotError, SnapshotStore } from './jetstream/snapshot-store.js';
import { StreamJournal } from './jetstream/stream-journal.js';
import { listenForHeartbeats } from './membership.js';
import type { Member } from './view.js';

/** Every live node has sent a heartbeat by then. */
const LISTEN_MS = 1500;

export interface GroupLoss {
  readonly slots: readonly [first: number, last: number];
  /** Why the group cannot be loaded. */
  readonly cause: string;
  /** The keys that can still be read from NATS. */
  readonly keys: number;
}

/** Finds what is wrong with a group, and rejects if nothing is. With `giveUp`, what can still be read becomes the group. */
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
    const loss = await findLoss(place, group);
    await requireNoHolder(place, group, loss instanceof RolledBackError);
    const lastSeq = (await infoOf(nats, names.stream(group)))?.state.last_seq ?? null;
    // A node that was there during the first look may have saved the group since.
    await findLoss(place, group);
    const replica = await salvage(place, group);
    if (giveUp) {
      if (!(await infoOf(nats, `OBJ_${names.snapshotsBucket}`)))
        await createSnapshotStore(nats, names, shape.replicas, maxBytes?.snapshots);
      const furthest = await witnessed(place, group);
      await storeAgain(place, group, replica, { lastSeq, heldSeq: furthest, furthest, maxBytes: maxBytes?.log });
    }
    const keys = replica.total(({ size, strings }) => size + strings.count);
    const cause = hasCode(loss, JetStreamApiCodes.StreamNotFound) ? 'the snapshot store is missing' : messageOf(loss);
    return { slots: slotsOfGroup(group, shape.groups), cause, keys };
  } catch (error) {
    if (!hasCode(error, MAX_BYTES_REQUIRED)) throw error;
    throw new Error(`${messageOf(error)}; run it again with --nats-log-bytes and --nats-snapshot-bytes`);
  } finally {
    await nats.close();
  }
}

/** Only a definite answer from NATS counts as a loss. */
function isLoss(error: unknown): boolean {
  const kinds = [RolledBackError, MissingSnapshotError, DamageError];
  return kinds.some((kind) => error instanceof kind) || hasCode(error, JetStreamApiCodes.StreamNotFound);
}

/** It loads the group as a node would, and gives the error. */
async function findLoss(place: JournalLocation, group: number): Promise<unknown> {
  try {
    const journal = new StreamJournal(place, group);
    await journal.requireWhole();
    const replica = await restore(journal, new MemoryBudget());
    // A gap shows only in a read that begins at it.
    await journal.read(replica.position, replica.apply).finally(() => replica.keyspace.close());
  } catch (error) {
    if (isLoss(error)) return error;
    throw new Error(`cannot tell whether slot group ${group} is lost (${reasonOf(error)}); nothing was changed`);
  }
  throw new Error(`slot group ${group} is healthy: its snapshot and log load whole; nothing was changed`);
}

/** Gives whichever goes further: the stream's own history as far as it can be read, or the newest snapshot by itself. */
async function salvage(place: JournalLocation, group: number): Promise<Replica> {
  const passLoss = (error: unknown): undefined => {
    if (!isLoss(error)) throw error;
  };
  const load = async (journal: Pick<Journal, 'loadSnapshot' | 'read'>): Promise<Replica> => {
    const budget = new MemoryBudget();
    const replica = (await restore(journal, budget, () => undefined).catch(passLoss)) ?? new Replica(budget);
    replica.position = Math.max(replica.position, replica.consistentAt);
    replica.keyspace.arrivals.abandonAll(replica.time);
    return replica;
  };
  const journal = new StreamJournal(place, group);
  const newest = await place.snapshots.newest(group);
  const own = await load({
    loadSnapshot: () => journal.loadSnapshot(),
    read: (from, visit) => journal.read(from, visit).catch(passLoss),
  });
  const saved = await load({
    loadSnapshot: async () => newest && { source: newest.name, chunks: place.snapshots.read(newest.name) },
    read: async () => undefined,
  });
  return saved.position > own.position ? saved : own;
}

/** A node that has a copy of a group whose stream has gone backwards stores it again by itself. */
async function requireNoHolder({ nats, names }: JournalLocation, group: number, isRolledBack: boolean): Promise<void> {
  const heard = new Map<string, Member>();
  const stop = listenForHeartbeats(nats, names, (member) => heard.set(member.id, member));
  await sleep(LISTEN_MS);
  stop();
  const holder = [...heard.values()].find(({ groups }) => (isRolledBack ? groups[group] : groups[group]?.epoch));
  if (!holder) return;
  const remedy = isRolledBack ? 'it will store that again within a minute' : 'send it SAVE to store it again';
  const address = formatAddress(holder.host, holder.port);
  throw new Error(`${address} still has slot group ${group} in memory; ${remedy}; nothing was changed`);
}
