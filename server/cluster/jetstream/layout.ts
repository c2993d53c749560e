/** What one cluster keeps in JetStream, and its creation. */
import { isDeepStrictEqual } from 'node:util';
import {
  DiscardPolicy,
  JetStreamApiCodes,
  JetStreamApiError,
  PubHeaders,
  StorageType,
  type StreamConfig,
} from '@nats-io/jetstream';
import { type KV, Kvm } from '@nats-io/kv';
import { Objm } from '@nats-io/obj';
import { headers } from '@nats-io/transport-node';
import { messageOf } from '../../../protocol/errors.js';
import { type ClusterSettings, DEFAULT_GROUPS } from '../../settings.js';
import { FORMAT_VERSION, NewerFormatError } from '../../storage/errors.js';
import { isUnanswered, type Nats } from './connection.js';
import { SetupError, type Waiting, waitFor } from './waiting.js';

const CLUSTERED_REPLICAS = 3;
const SETTINGS_KEY = 'settings';
const HEARTBEAT_TTL_MS = 60_000;
/** A leaf node looks like a server without JetStream until it has reached its hub, which it tries every second. */
const LEAF_PATIENCE_MS = 3000;
/** The limit on each of the two small buckets, where streams must have one. */
const BUCKET_BYTES = 4 * 1024 * 1024;

/** JetStream's error codes that the client has no names for. */
const NAME_IN_USE = 10_058;
const NOT_CLUSTERED = 10_074;
export const MAX_BYTES_REQUIRED = 10_113;
const WRONG_SEQUENCE_IN_FLIGHT = 10_164;

/** The cluster's stored settings. All but the format are fixed when the cluster is created. */
export interface ClusterShape {
  /** A node that cannot read this format does not start. */
  readonly format: number;
  readonly groups: number;
  readonly replicas: number;
  /** Once set, a missing stream is a loss, and is never replaced by an empty one. */
  readonly complete: boolean;
}

type RequestedShape = Pick<ClusterSettings, 'groups' | 'replicas' | 'create' | 'maxBytes'>;

export type LogConfig = Partial<StreamConfig> & { name: string };

/** How to create each stream or bucket, by its name. */
type Parts = Map<string, () => Promise<unknown>>;

export class Names {
  readonly settingsBucket: string;
  readonly nodesBucket: string;
  readonly snapshotsBucket: string;
  /** Where the KV store repeats each heartbeat once it has stored it. */
  readonly heardSubject: string;

  constructor(readonly cluster: string) {
    this.settingsBucket = `ebbd_${cluster}_settings`;
    this.nodesBucket = `ebbd_${cluster}_nodes`;
    this.snapshotsBucket = `ebbd_${cluster}_snapshots`;
    this.heardSubject = `ebbd.${cluster}.heard.>`;
  }

  stream(group: number): string {
    return `ebbd_${this.cluster}_${group}`;
  }

  subject(group: number, topic: 'log' | 'snapshot' | '*'): string {
    return `ebbd.${this.cluster}.${group}.${topic}`;
  }
}

export function hasCode(error: unknown, code: number): boolean {
  return error instanceof JetStreamApiError && error.code === code;
}

/** Whether a compare-and-set lost. NATS 2.11 and later have a second code for one that lost to a write still in flight. */
export function isWrongSequence(error: unknown): boolean {
  return hasCode(error, JetStreamApiCodes.StreamWrongLastSequence) || hasCode(error, WRONG_SEQUENCE_IN_FLIGHT);
}

/** Gives null if there is no such cluster. */
export async function readShape(nats: Nats, names: Names): Promise<ClusterShape | null> {
  const entry = await (await settingsOf(nats, names)).get(SETTINGS_KEY).catch((error) => {
    if (hasCode(error, JetStreamApiCodes.StreamNotFound)) return null;
    throw error;
  });
  const shape = entry?.json<ClusterShape>() ?? null;
  if (shape && shape.format > FORMAT_VERSION) throw new NewerFormatError(`cluster ${names.cluster}`, shape.format);
  return shape;
}

/** Changes the settings if they are still `shape`. Gives false if another node changed them first. */
export async function changeShape(
  nats: Nats,
  names: Names,
  shape: ClusterShape,
  change: Partial<ClusterShape>,
): Promise<boolean> {
  const settings = await settingsOf(nats, names);
  const entry = await settings.get(SETTINGS_KEY);
  if (!entry || !isDeepStrictEqual(entry.json(), shape)) return false;
  try {
    await settings.update(SETTINGS_KEY, JSON.stringify({ ...shape, ...change }), entry.revision);
    return true;
  } catch (error) {
    if (isWrongSequence(error)) return false;
    throw error;
  }
}

/**
 * Finds the cluster or creates it, waiting for JetStream if need be. Every step can be repeated, so nodes that start
 * together agree. The result is not `complete` if this node had a part in the creation.
 */
export async function provision(
  nats: Nats,
  names: Names,
  requested: RequestedShape,
  waiting: Waiting = {},
): Promise<ClusterShape> {
  const startedAt = performance.now();
  const patiently = <T>(what: string, work: () => Promise<T>): Promise<T> =>
    waitFor(what, waiting, () =>
      work().catch((error) => {
        if (isUnanswered(error)) nats.reconnectIfStuck(startedAt);
        throw explain(error, nats, names, performance.now() - startedAt);
      }),
    );
  const shape = await patiently(
    'JetStream',
    async () => (await readShape(nats, names)) ?? propose(nats, names, requested),
  );
  if (requested.groups !== undefined && requested.groups !== shape.groups) {
    throw new Error(
      `cluster ${names.cluster} has ${shape.groups} slot groups, and --groups is ${requested.groups}; the number is fixed, so leave out --groups, or make another cluster with --cluster`,
    );
  }
  if (shape.complete) return shape;
  const missing = partsOf(nats, names, shape, requested);
  await patiently("JetStream to create the cluster's streams", () => createParts(nats, names, shape, missing, waiting));
  return shape;
}

/**
 * Publishes on the subjects that a node first needs after its start, so that `nats.denied` shows a missing permission
 * now. Each message expects a stream that does not exist, so JetStream stores none of them.
 */
export function probePermissions(nats: Nats, names: Names): void {
  const expectation = headers();
  expectation.set(PubHeaders.ExpectedStreamHdr, 'ebbd-permission-check');
  const objects = ['C', 'M'].map((kind) => `$O.${names.snapshotsBucket}.${kind}.check`);
  for (const subject of [names.subject(0, 'log'), names.subject(0, 'snapshot'), ...objects])
    nats.connection.publish(subject, '', { headers: expectation });
}

export function logConfig(names: Names, group: number, replicas: number, maxBytes = -1): LogConfig {
  return {
    name: names.stream(group),
    subjects: [names.subject(group, '*')],
    storage: StorageType.File,
    num_replicas: replicas,
    max_bytes: maxBytes,
    // If an operator sets a limit, it must refuse new records and not drop old ones.
    discard: DiscardPolicy.New,
  };
}

export async function createSnapshotStore(nats: Nats, names: Names, replicas: number, maxBytes = -1): Promise<void> {
  await (await new Objm(nats.js).create(names.snapshotsBucket, { replicas, max_bytes: maxBytes })).status();
}

/** Says what a failure means to an operator, and makes a SetupError of one that cannot pass. */
function explain(error: unknown, nats: Nats, names: Names, waitedMs: number): Error {
  if (error instanceof SetupError || error instanceof NewerFormatError) return error;
  const message = nats.denied ?? messageOf(error);
  const refusal = (advice: string): Error =>
    new SetupError(`cannot set up cluster ${names.cluster} in NATS (${message}); ${advice}`);
  if (/permissions violation/i.test(message)) return refusal('give the NATS user that permission');
  if (hasCode(error, MAX_BYTES_REQUIRED)) return refusal('give --nats-log-bytes and --nats-snapshot-bytes');
  if (hasCode(error, NOT_CLUSTERED)) return refusal('a lone NATS server needs --nats-replicas 1');
  if (/maximum number of streams|exceeds account limit|no JetStream default or applicable tiered/i.test(message))
    return refusal("raise the account's limits, or ask for less");
  if (!nats.connected) return new Error('the connection to NATS is down');
  const { jetstream, cluster } = nats.connection.info ?? {};
  if (/not enabled for account/.test(message) && jetstream) return refusal('enable JetStream for the account');
  if (/not enabled/.test(message)) {
    if (!jetstream && !cluster && !nats.domain && waitedMs > LEAF_PATIENCE_MS)
      return new SetupError(
        "the NATS server has no JetStream; start it with -js, or on a leaf node give the hub's domain with --nats-domain",
      );
    return new Error('no JetStream answers: it is starting, out of storage, or in another --nats-domain');
  }
  if (/timeout|temporarily unavailable/i.test(message))
    return new Error(`${message}: JetStream needs most of its servers, and a moment to elect leaders`);
  const advice = /no suitable peers/.test(message) ? ', and restart any that JetStream has left out' : '';
  return new Error(
    `${message}; check that JetStream is running, with room, on as many servers as --nats-replicas${advice}`,
  );
}

export function settingsOf(nats: Nats, names: Names): Promise<KV> {
  return new Kvm(nats.js).open(names.settingsBucket);
}

/** Throws if another node's proposal came first. */
async function propose(nats: Nats, names: Names, requested: RequestedShape): Promise<ClusterShape> {
  if (requested.create === false) {
    throw new SetupError(
      `there is no cluster named ${names.cluster} in this NATS, and --no-create-cluster is given; check --nats, --cluster and NATS's store, or leave the flag out to begin with no filters`,
    );
  }
  const create = (replicas: number): Promise<KV> =>
    new Kvm(nats.js).create(names.settingsBucket, { replicas, allow_direct: false, ...bucketLimit(requested) });
  // Only JetStream knows whether it is clustered. A leaf node's greeting says nothing true of that.
  const settings = await create(requested.replicas ?? CLUSTERED_REPLICAS).catch((error) => {
    if (requested.replicas === undefined && hasCode(error, NOT_CLUSTERED)) return create(1);
    throw error;
  });
  // Another node may have made the bucket.
  const { replicas } = await settings.status();
  const shape = { format: FORMAT_VERSION, groups: requested.groups ?? DEFAULT_GROUPS, replicas, complete: false };
  await settings.create(SETTINGS_KEY, JSON.stringify(shape));
  return shape;
}

function bucketLimit({ maxBytes }: RequestedShape): { max_bytes?: number } {
  return maxBytes ? { max_bytes: BUCKET_BYTES } : {};
}

function partsOf(nats: Nats, names: Names, { groups, replicas }: ClusterShape, requested: RequestedShape): Parts {
  const { maxBytes } = requested;
  const republish = { src: `$KV.${names.nodesBucket}.>`, dest: names.heardSubject };
  const heartbeats = { replicas, ttl: HEARTBEAT_TTL_MS, republish, ...bucketLimit(requested) };
  const parts: Parts = new Map();
  parts.set(names.nodesBucket, () => new Kvm(nats.js).create(names.nodesBucket, { ...heartbeats }));
  parts.set(names.snapshotsBucket, () => createSnapshotStore(nats, names, replicas, maxBytes?.snapshots));
  for (let group = 0; group < groups; group++)
    parts.set(names.stream(group), () => nats.manager.streams.add(logConfig(names, group, replicas, maxBytes?.log)));
  return parts;
}

/**
 * Takes each part out of `missing` once it exists. A slow NATS may never answer for all of them within one deadline, so
 * the next attempt asks only for the rest.
 */
async function createParts(
  nats: Nats,
  names: Names,
  shape: ClusterShape,
  missing: Parts,
  { log }: Waiting,
): Promise<void> {
  if ((await readShape(nats, names))?.complete) return;
  const before = missing.size;
  const outcomes = await Promise.allSettled(
    [...missing].map(async ([name, create]) => {
      await create().catch((error) => {
        // A stream that exists with other limits was made by a node with other flags.
        if (!hasCode(error, NAME_IN_USE)) throw error;
      });
      missing.delete(name);
    }),
  );
  if (missing.size > 0 && missing.size < before)
    log?.info({ missing: [...missing.keys()] }, "some of the cluster's streams are not created yet");
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  // A plain put from a slow node could undo a later change of format.
  await changeShape(nats, names, shape, { complete: true });
}
