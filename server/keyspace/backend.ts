import type { FilterTime } from './clock.js';
import type { Commit } from './commit.js';
import type { Key } from './key.js';
import type { Keyspace } from './keyspace.js';

/** An error reply that means "nothing was applied", or WAIT. */
export type Refusal = string;

/** The command should be tried again in a moment. A backend that answers this must stop doing so in bounded time. */
export const WAIT: Refusal = 'WAIT';

/** A keyspace with its own time, and whatever makes its changes last. */
export interface Store {
  /** Its slot group, which is 0 outside a cluster. */
  readonly index: number;
  readonly keyspace: Keyspace;
  readonly time: FilterTime;
  /** False for a standby's copy, and while loading. */
  readonly serving: boolean;
  /** Whether background work, such as key expiry, may change it now. */
  readonly writable: boolean;
  /** What a reply that has just been made must wait for, if anything. */
  commit(): Commit | null;
}

export interface PersistenceStatus {
  readonly saving: boolean;
  readonly saves: number;
  /** Unix milliseconds. */
  readonly lastSaveAt: number;
  readonly lastSaveFailed: boolean;
  readonly failing: boolean;
  readonly logBytes: number;
  readonly snapshotBytes: number;
  readonly appends: number;
  readonly appendedBytes: number;
  readonly appendFailures: number;
}

export interface ClusterMapNode {
  readonly id: string;
  readonly host: string;
  readonly port: number;
  readonly epoch: number;
  readonly slots: readonly (readonly [first: number, last: number])[];
}

export interface ClusterMap {
  readonly myId: string;
  readonly healthy: boolean;
  readonly nodes: readonly ClusterMapNode[];
}

/** The cluster as one node sees it. server/monitoring/cluster-metrics.ts describes each field. */
export interface ClusterHealth {
  readonly nodes: number;
  readonly groupsOwned: number;
  readonly groupsUnserved: number;
  readonly groupsWithoutStandby: number;
  readonly copiesLeftOut: number;
  readonly copiesGivenUp: number;
  readonly groupsWithoutRoom: number;
  readonly canLoseNode: boolean;
  readonly standbyLag: number;
  readonly takeovers: number;
  readonly natsConnected: boolean;
  readonly jetStreamUp: boolean;
  readonly freeStorageBytes: number;
  readonly storageFull: boolean;
}

/** Where keys live: in memory alone, on local disk, or in a cluster. */
export interface Backend {
  readonly clustered: boolean;
  /** In a cluster, the number of slot groups. */
  readonly groupCount?: number;
  /** Whether it can take writes. */
  readonly ready: boolean;
  /** Why it is not ready, if it can say. */
  readonly unreadyReason?: string | null;
  /** While storage is full, the reply to any write that does not delete. */
  readonly growthRefusal?: Refusal | null;
  /** The store of a key. */
  route(key: Key, write: boolean, database: number): Store | Refusal;
  /** The store that `route` would give if it refused nothing, or null if that is not here. It has no effect. */
  storeOf(key: Key, database: number): Store | null;
  /** Every store that this process serves: one for each database, or in a cluster for each of its slot groups. */
  routeAll(write: boolean): readonly Store[] | Refusal;
  /** The slot groups that no node serves, which a command on the whole keyspace passes over. */
  unservedGroups?(): readonly number[];
  /** Every store in memory, served or not. */
  stores(): readonly Store[];
  /** Frees a copy that is held for another node, and says whether one could be spared. */
  giveUpCopy?(): boolean;
  /** Null if nothing is stored. */
  persistence(): PersistenceStatus | null;
  clusterMap(): ClusterMap | null;
  clusterHealth?(): ClusterHealth;
  /** Takes a snapshot that holds every change so far. */
  save(): Promise<void>;
  /** Hands its keys to other nodes, if there are any. Clients are still served meanwhile. */
  drain(): Promise<void>;
  close(save: boolean): Promise<void>;
}
