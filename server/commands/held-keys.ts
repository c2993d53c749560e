import { CommandError } from '../../protocol/errors.js';
import { OUT_OF_MEMORY } from '../filters/core/answers.js';
import { typeOf } from '../filters/core/filter.js';
import type { Store } from '../keyspace/backend.js';
import type { Entry } from '../keyspace/entry.js';
import { Key } from '../keyspace/key.js';
import { MISSING } from '../keyspace/strings/entries.js';
import type { Value } from '../keyspace/strings/value.js';
import type { Call } from './context.js';

/** A filter or a string key, as the commands that take either see it. */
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
    return typeOf(this.entry.plan);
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
    // A restore cannot read the names of string keys, so it may have brought one that the filter was hiding.
    findString(store, this.key)?.drop();
  }

  rename(to: Key): void {
    const { store } = this;
    store.keyspace.rename(this.entry, Buffer.from(to.bytes), store.time.now);
    for (const hidden of [this.key, to]) findString(store, hidden)?.drop();
  }
}

class HeldString implements Held {
  readonly type = 'string';

  constructor(
    private readonly store: Store,
    private readonly key: Key,
    readonly expiresAt: number,
    readonly bytes: number,
  ) {}

  setExpiry(expiresAt: number): void {
    this.store.keyspace.strings.change(this.key, expiresAt, this.store.time.now);
  }

  drop(): void {
    this.setExpiry(MISSING);
  }

  rename(to: Key): void {
    const { store, key, expiresAt } = this;
    const { keyspace, time } = store;
    if (Buffer.compare(to.bytes, key.bytes) === 0) return;
    keyspace.strings.deadlineOf(key, time.now);
    // The new key comes first, so that nothing has changed if there is no memory for it.
    putString(store, to, keyspace.strings.foundValue?.clone() ?? null, expiresAt);
    keyspace.strings.dropRenamed(key, to, time.now);
  }
}

function findString(store: Store, key: Key): Held | null {
  const expiresAt = store.keyspace.strings.deadlineOf(key, store.time.now);
  return expiresAt === MISSING ? null : new HeldString(store, key, expiresAt, store.keyspace.strings.foundBytes);
}

export function findHeld(store: Store, key: Key): Held | null {
  const entry = store.keyspace.findKey(key, store.time);
  return entry === null ? findString(store, key) : new HeldFilter(store, key, entry);
}

/** The key that an argument names. */
export function keyAt({ request, key }: Call, index: number): Key {
  return index === 1 ? key : new Key().assign(request.view, request.start(index), request.end(index));
}

export function noRoomForString(): CommandError {
  return new CommandError('the key does not fit within maxmemory', 'OOM');
}

/** Puts a string key in the place of whatever has the name. If it does not fit, nothing has changed. */
export function putString({ keyspace, time }: Store, key: Key, value: Value | null, deadline: number): void {
  if (keyspace.strings.set(key, value, deadline, time.now) === OUT_OF_MEMORY) throw noRoomForString();
  const filter = keyspace.findKey(key, time);
  if (filter) keyspace.drop(filter, time.now);
}
