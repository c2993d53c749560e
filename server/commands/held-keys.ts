import { CommandError } from '../../protocol/errors.js';
import { OUT_OF_MEMORY } from '../filters/core/answers.js';
import type { Store } from '../keyspace/backend.js';
import type { Entry } from '../keyspace/entry.js';
import type { Key } from '../keyspace/key.js';
import { ENTRY_BYTES, MISSING } from '../keyspace/markers/entries.js';
import { NO_ROOM_FOR_MARKER } from '../keyspace/markers/markers.js';

/** A filter or a marker, as the commands that take either see it. */
export interface Held {
  readonly type: string;
  readonly expiresAt: number;
  readonly bytes: number;
  setExpiry(expiresAt: number): void;
  drop(): void;
  /** Any key that has the new name is dropped. */
  rename(to: Key): void;
}

class HeldFilter implements Held {
  constructor(
    private readonly store: Store,
    private readonly key: Key,
    private readonly entry: Entry,
  ) {}

  get type(): string {
    return this.entry.plan.family;
  }

  get expiresAt(): number {
    return this.entry.expiresAt;
  }

  get bytes(): number {
    return this.entry.bytes;
  }

  setExpiry(expiresAt: number): void {
    this.store.keyspace.setExpiry(this.entry, expiresAt, this.store.time.now);
  }

  drop(): void {
    const { store } = this;
    store.keyspace.drop(this.entry, store.time.now);
    // A restore cannot read the names of markers, so it may have brought one that the filter was hiding.
    findMarker(store, this.key)?.drop();
  }

  rename(to: Key): void {
    const { store } = this;
    store.keyspace.rename(this.entry, Buffer.from(to.bytes), store.time.now);
    for (const hidden of [this.key, to]) findMarker(store, hidden)?.drop();
  }
}

class HeldMarker implements Held {
  readonly type = 'string';
  readonly bytes = ENTRY_BYTES;

  constructor(
    private readonly store: Store,
    private readonly key: Key,
    readonly expiresAt: number,
  ) {}

  setExpiry(expiresAt: number): void {
    this.store.keyspace.markers.change(this.key, expiresAt, this.store.time.now);
  }

  drop(): void {
    this.setExpiry(MISSING);
  }

  rename(to: Key): void {
    const { store, key, expiresAt } = this;
    const { keyspace, time } = store;
    if (Buffer.compare(to.bytes, key.bytes) === 0) return;
    // The new marker comes first, so that nothing has changed if there is no memory for it.
    const other = findMarker(store, to);
    if (other) other.setExpiry(expiresAt);
    else if (keyspace.markers.add(to, expiresAt, time.now) === OUT_OF_MEMORY)
      throw new CommandError(NO_ROOM_FOR_MARKER, 'OOM');
    const filter = keyspace.findKey(to, time);
    if (filter) keyspace.drop(filter, time.now);
    keyspace.markers.dropRenamed(key, to, time.now);
  }
}

function findMarker(store: Store, key: Key): Held | null {
  const expiresAt = store.keyspace.markers.deadlineOf(key, store.time.now);
  return expiresAt === MISSING ? null : new HeldMarker(store, key, expiresAt);
}

export function findHeld(store: Store, key: Key): Held | null {
  const entry = store.keyspace.findKey(key, store.time);
  return entry === null ? findMarker(store, key) : new HeldFilter(store, key, entry);
}
