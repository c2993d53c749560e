/** The commands that read a value, and may then change the key's lifetime or delete it. */
import { CommandError } from '../../../protocol/errors.js';
import { NEVER } from '../../keyspace/strings/entries.js';
import { arityError } from '../arguments.js';
import type { Call, Handler, Handlers } from '../context.js';
import { isWordAt } from '../filter-lookup.js';
import { findHeld, keyAt } from '../held-keys.js';
import { argumentAt, findValue, isFilter, writeValue } from './access.js';
import { deadlineAt, GETEX_OPTIONS, IFEQ, readOptions } from './options.js';

const IFNE = Buffer.from('ifne');

function drop({ store, key }: Call): number {
  const held = findHeld(store, key);
  held?.drop();
  return Number(held !== null);
}

/** Deletes the key if its value is, or is not, the request's last argument. */
function dropIf(call: Call, isEqual: boolean): number {
  const { request, store, key } = call;
  return findValue(store, key)?.equals(argumentAt(request, request.count - 1)) === isEqual ? drop(call) : 0;
}

const mget: Handler = (call) => {
  const { request, store, out } = call;
  out.array(request.count - 1);
  for (let index = 1; index < request.count; index++) {
    const key = keyAt(call, index);
    writeValue(out, isFilter(store, key) ? null : findValue(store, key));
  }
  return undefined;
};

const getex: Handler = (call) => {
  const { request, store, key, out } = call;
  const { lifetime, timeIndex } = readOptions(request, 2, GETEX_OPTIONS);
  const value = findValue(store, key);
  writeValue(out, value);
  if (value === null || lifetime === null) return undefined;
  const deadline = lifetime.form === null ? NEVER : deadlineAt(call, timeIndex, lifetime.form, 'getex');
  if (deadline <= store.time.now) drop(call);
  else findHeld(store, key)?.setExpiry(deadline);
  return undefined;
};

const delex: Handler = (call) => {
  const { request, store, key } = call;
  if (request.count === 2) return drop(call);
  if (request.count !== 4) throw arityError('delex');
  const isEqual = isWordAt(request, 2, IFEQ.word);
  if (!isEqual && !isWordAt(request, 2, IFNE)) throw new CommandError('Invalid condition. Use IFEQ or IFNE');
  if (isFilter(store, key)) throw new CommandError('Key should be of string type if conditions are specified');
  return dropIf(call, isEqual);
};

export const STRING_GET_HANDLERS: Handlers = {
  get: ({ store, key, out }) => writeValue(out, findValue(store, key)),
  mget,
  getex,
  getdel(call) {
    writeValue(call.out, findValue(call.store, call.key));
    return void drop(call);
  },
  delex,
  delifeq: (call) => dropIf(call, true),
};
