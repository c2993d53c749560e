/** The commands that store values. */
import { CommandError } from '../../../protocol/errors.js';
import { OK } from '../../../protocol/reply.js';
import { NEVER } from '../../keyspace/strings/entries.js';
import { Value } from '../../keyspace/strings/value.js';
import { bytesForValue } from '../../keyspace/strings/value-store.js';
import { arityError, NOT_AN_INTEGER, parseInteger } from '../arguments.js';
import type { Call, Handler, Handlers } from '../context.js';
import { MILLISECONDS, SECONDS, type TimeForm } from '../expiry.js';
import { findHeld, keyAt } from '../held-keys.js';
import { argumentAt, findValue, setIfMissing, setValue, valueAt, writeValue } from './access.js';
import { deadlineAt, type GivenOptions, IFEQ, KEEPTTL, NX, readOptions, SET_OPTIONS, XX } from './options.js';

/** The longest signed 64-bit integer. */
const MAX_INTEGER_LENGTH = 20;

function setNx({ store, key, services }: Call, value: Value, deadline: number): boolean {
  const isNew = setIfMissing(store, key, value, deadline);
  services.stats.answers.setnx.count(isNew);
  return isNew;
}

function presentDeadline({ store, key }: Call): number {
  return findHeld(store, key)?.expiresAt ?? NEVER;
}

/** For any condition but NX. */
function meetsCondition({ request, store, key }: Call, { condition, comparedIndex }: GivenOptions): boolean {
  if (condition === XX) return findHeld(store, key) !== null;
  return condition !== IFEQ || findValue(store, key)?.equals(argumentAt(request, comparedIndex)) === true;
}

const set: Handler = (call) => {
  const { request, store, key, out } = call;
  const given = readOptions(request, 3, SET_OPTIONS);
  const { lifetime } = given;
  let deadline = NEVER;
  if (lifetime === KEEPTTL) deadline = presentDeadline(call);
  else if (lifetime?.form) deadline = deadlineAt(call, given.timeIndex, lifetime.form, 'set');
  if (given.repliesWithValue) writeValue(out, findValue(store, key));
  let isSet: boolean;
  if (given.condition === NX) {
    isSet = setNx(call, valueAt(request, 2), deadline);
  } else {
    isSet = meetsCondition(call, given);
    const value = valueAt(request, 2);
    if (isSet) setValue(store, key, value, deadline);
  }
  if (!given.repliesWithValue) out.okOrNull(isSet);
  return undefined;
};

function setWithLifetime(name: string, form: TimeForm): Handler {
  return (call) => {
    const deadline = deadlineAt(call, 2, form, name);
    setValue(call.store, call.key, valueAt(call.request, 3), deadline);
    return OK;
  };
}

/** It sets all the keys or none. New keys go first, since to delete them again undoes that, and the rest once they are sure to fit. */
const mset: Handler = (call) => {
  const { request, store } = call;
  const { keyspace, time } = store;
  if (request.count % 2 === 0) throw arityError('mset');
  for (let index = 2; index < request.count; index += 2) valueAt(request, index);
  const added: number[] = [];
  const held: number[] = [];
  try {
    let bytes = 0;
    for (let index = 1; index < request.count; index += 2) {
      const key = keyAt(call, index);
      const value = argumentAt(request, index + 1);
      const isNew = setIfMissing(store, key, value, NEVER);
      (isNew ? added : held).push(index);
      if (!isNew) bytes += bytesForValue(value.length) + keyspace.strings.bytesForEntryOf(key, time.now);
    }
    keyspace.requireBytes('MSET', bytes);
  } catch (error) {
    for (const index of added) findHeld(store, keyAt(call, index))?.drop();
    throw error;
  }
  keyspace.budget.waive(() => {
    for (const index of held) setValue(store, keyAt(call, index), argumentAt(request, index + 1), NEVER);
  });
  return OK;
};

function exactInteger(text: string): bigint {
  parseInteger(text);
  return BigInt(text);
}

function increment(call: Call, by: bigint): undefined {
  const { store, key, out } = call;
  const before = findValue(store, key);
  if (before !== null && before.length > MAX_INTEGER_LENGTH) throw new CommandError(NOT_AN_INTEGER);
  const sum = by + (before === null ? 0n : exactInteger(String.fromCharCode(...before.bytes)));
  if (BigInt.asIntN(64, sum) !== sum) throw new CommandError('increment or decrement would overflow');
  setValue(store, key, Value.of(Buffer.from(String(sum))), presentDeadline(call));
  // A number would be rounded past 2^53.
  out.encoded(Buffer.from(`:${sum}\r\n`));
}

const decrby: Handler = (call) => {
  const by = -exactInteger(call.request.text(2));
  if (BigInt.asIntN(64, by) !== by) throw new CommandError('decrement would overflow');
  return increment(call, by);
};

export const STRING_SET_HANDLERS: Handlers = {
  set,
  setnx: (call) => Number(setNx(call, valueAt(call.request, 2), NEVER)),
  setex: setWithLifetime('setex', SECONDS),
  psetex: setWithLifetime('psetex', MILLISECONDS),
  mset,
  incr: (call) => increment(call, 1n),
  incrby: (call) => increment(call, exactInteger(call.request.text(2))),
  decr: (call) => increment(call, -1n),
  decrby,
};
