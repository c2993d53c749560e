import type { Nats } from './connection.js';
import type { Names } from './layout.js';
import type { SnapshotStore } from './snapshot-store.js';

/** What the other nodes have told this one. */
export interface Hearsay {
  /** False until it has heard what they did while it was frozen or cut off. */
  readonly isInTouch: boolean;
  /** The highest sequence of a group that any node has said it holds, even one that is now silent. */
  furthest(group: number): number;
}

/** Where a cluster's journals are. */
export interface JournalLocation {
  readonly nats: Nats;
  readonly names: Names;
  readonly snapshots: SnapshotStore;
  /** Only a node has this. */
  readonly hearsay?: Hearsay;
  readonly appendDeadlineMs?: number;
}
