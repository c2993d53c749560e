/** What the commands on string keys share: finding a value, storing one, and replying with one. No error quotes a value. */
import { CommandError } from '../../../protocol/errors.js';
import { MAX_VALUE_BYTES } from '../../../protocol/limits.js';
import type { ReplyWriter } from '../../../protocol/reply-writer.js';
import type { Request } from '../../../protocol/request.js';
import { NEW, OUT_OF_MEMORY } from '../../filters/core/answers.js';
import type { Store } from '../../keyspace/backend.js';
import type { Key } from '../../keyspace/key.js';
import { MISSING } from '../../keyspace/strings/entries.js';
import { Value } from '../../keyspace/strings/value.js';
import { findHeld, noRoomForString, putString } from '../held-keys.js';

/** A short request can ask for a large value many times over, in MGET or in a transaction. */
export const MAX_UNSENT_BYTES = 64 * 1024 * 1024;

const argument = new Value();

/** The result is good until this is next called. */
export function argumentAt(request: Request, index: number): Value {
  const start = request.start(index);
  return argument.assign(request.view, start, request.end(index) - start);
}

/** As `argumentAt`, for a value that is to be stored. */
export function valueAt(request: Request, index: number): Value {
  const value = argumentAt(request, index);
  if (value.length > MAX_VALUE_BYTES)
    throw new CommandError(`a value is limited to ${MAX_VALUE_BYTES} bytes, and this one has ${value.length}`);
  return value;
}

export function isFilter({ keyspace, time }: Store, key: Key): boolean {
  return keyspace.findKey(key, time) !== null;
}

/** Gives the key's value, which is good until the keys are next used, or null if the name is free. */
export function findValue(store: Store, key: Key): Value | null {
  if (isFilter(store, key))
    throw new CommandError('Operation against a key holding the wrong kind of value', 'WRONGTYPE');
  const { strings } = store.keyspace;
  if (strings.deadlineOf(key, store.time.now) === MISSING) return null;
  const value = strings.foundValue;
  if (value === null)
    throw new CommandError('the key exists, but an earlier version of ebbd stored it, and kept no value; set it again');
  return value;
}

/** Replaces whatever has the name. As in Redis, a time in the past is accepted, and the key is gone at once. */
export function setValue(store: Store, key: Key, value: Value, deadline: number): void {
  if (deadline > store.time.now) putString(store, key, value, deadline);
  else findHeld(store, key)?.drop();
}

/** Says whether the name was free. */
export function setIfMissing(store: Store, key: Key, value: Value, deadline: number): boolean {
  const { strings } = store.keyspace;
  const { now } = store.time;
  if (isFilter(store, key)) return false;
  if (deadline <= now) return strings.deadlineOf(key, now) === MISSING;
  const answer = strings.add(key, value, deadline, now);
  if (answer === OUT_OF_MEMORY) throw noRoomForString();
  return answer === NEW;
}

/** It may refuse, so it comes before any change. If the command then throws, the reply is taken back. */
export function writeValue(out: ReplyWriter, value: Value | null): undefined {
  if (value === null) return void out.okOrNull(false);
  if (out.length + value.length > MAX_UNSENT_BYTES)
    throw new CommandError(`the values in one reply are limited to ${MAX_UNSENT_BYTES} bytes; ask for fewer at a time`);
  out.bulkAt(value.view, value.start, value.length);
}
