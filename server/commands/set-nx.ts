/** SET with NX, and SETNX. They keep the name as a marker, and discard the value. */
import { noValuesError } from '../../protocol/drop-in-commands.js';
import { CommandError } from '../../protocol/errors.js';
import type { ReplyWriter } from '../../protocol/reply-writer.js';
import type { Request } from '../../protocol/request.js';
import { NEW, OUT_OF_MEMORY } from '../filters/core/answers.js';
import type { Keyspace } from '../keyspace/keyspace.js';
import { MISSING, NEVER } from '../keyspace/markers/entries.js';
import { NO_ROOM_FOR_MARKER } from '../keyspace/markers/markers.js';
import { type MarkerName, NameBatch } from '../keyspace/markers/names.js';
import { parseInteger, syntaxError } from './arguments.js';
import type { ItemCall, ItemHandler } from './context.js';
import {
  invalidExpireTime,
  MILLISECONDS,
  parseTime,
  quickTime,
  SECONDS,
  type TimeForm,
  UNIX_MILLISECONDS,
  UNIX_SECONDS,
} from './expiry.js';
import { isWordAt } from './filter-lookup.js';

/** The argument after the value. */
const FIRST_OPTION = 3;

const [NX, XX, GET, KEEPTTL] = ['nx', 'xx', 'get', 'keepttl'].map((word) => Buffer.from(word));
const TIME_OPTIONS = Object.entries({ ex: SECONDS, px: MILLISECONDS, exat: UNIX_SECONDS, pxat: UNIX_MILLISECONDS }).map(
  ([word, form]) => ({ word: Buffer.from(word), form }),
);

const batch = new NameBatch();
const { names } = batch;

function timeFormAt(request: Request, index: number): TimeForm | null {
  for (let option = 0; option < TIME_OPTIONS.length; option++)
    if (isWordAt(request, index, TIME_OPTIONS[option].word)) return TIME_OPTIONS[option].form;
  return null;
}

/** Most clients write the options in this order. */
export function hasTimeThenNx(request: Request): boolean {
  return (
    request.count === FIRST_OPTION + 3 &&
    isWordAt(request, FIRST_OPTION + 2, NX) &&
    timeFormAt(request, FIRST_OPTION) !== null
  );
}

function deadlineAt({ request, store, services }: ItemCall, index: number, form: TimeForm): number {
  const quick = quickTime(request, index, form, store);
  if (quick !== null) return quick;
  const text = request.text(index);
  if (parseInteger(text) <= 0) throw invalidExpireTime('set');
  return parseTime(text, form, 'set', store, services.clock);
}

interface Options {
  deadline: number;
  /** The form of the last argument, if that is the time. A repeat then differs in nothing else. */
  lastForm: TimeForm | null;
}

const options: Options = { deadline: NEVER, lastForm: null };

/** Reads the options of one command of the request into `options`, as Redis does and with the same errors. */
function readOptions(call: ItemCall, command: number): void {
  const { request } = call;
  // A repeat has the options of the first command, but for the last.
  const last = request.count - request.repeats - 1;
  let hasNx = false;
  let hasXx = false;
  let hasGet = false;
  let keepsTtl = false;
  let form: TimeForm | null = null;
  let timeIndex = 0;
  for (let option = FIRST_OPTION; option <= last; option++) {
    const index = option === last ? last + command : option;
    const given = timeFormAt(request, index);
    if (given !== null) {
      if (keepsTtl || (form !== null && form !== given) || option === last) throw syntaxError();
      form = given;
      timeIndex = ++option === last ? last + command : option;
    } else if (!hasXx && isWordAt(request, index, NX)) hasNx = true;
    else if (!hasNx && isWordAt(request, index, XX)) hasXx = true;
    else if (isWordAt(request, index, GET)) hasGet = true;
    else if (form === null && isWordAt(request, index, KEEPTTL)) keepsTtl = true;
    else throw syntaxError();
  }
  options.deadline = form === null ? NEVER : deadlineAt(call, timeIndex, form);
  options.lastForm = timeIndex === last + command ? form : null;
  if (hasGet || !hasNx) throw noValuesError(hasGet ? 'SET with GET' : 'SET without NX');
}

/** As `readOptions`, when `options` has those of the command before. */
function readNextOptions(call: ItemCall, command: number): void {
  const { request } = call;
  const index = request.count - request.repeats - 1 + command;
  if (isSameAsBefore(request, index)) return;
  if (options.lastForm === null) readOptions(call, command);
  else options.deadline = deadlineAt(call, index, options.lastForm);
}

function isSameAsBefore(request: Request, index: number): boolean {
  const { bytes } = request;
  const start = request.start(index);
  const before = request.start(index - 1);
  const length = request.end(index) - start;
  if (length !== request.end(index - 1) - before) return false;
  for (let at = 0; at < length; at++) if (bytes[start + at] !== bytes[before + at]) return false;
  return true;
}

/** Says whether the name was new. */
function setIfMissing(keyspace: Keyspace, name: MarkerName, deadline: number, now: number): boolean {
  if (keyspace.findBytes(name.view, name.start, name.end, now) !== null) return false;
  // As in Redis, a time in the past is accepted, and the key is gone at once.
  if (deadline <= now) return keyspace.markers.deadlineOf(name, now) === MISSING;
  const answer = keyspace.markers.add(name, deadline, now);
  if (answer === OUT_OF_MEMORY) throw new CommandError(NO_ROOM_FOR_MARKER, 'OOM');
  return answer === NEW;
}

/** The request and each of its repeats is a command of its own, with its own name and its own errors. */
function setEach(call: ItemCall, hasOptions: boolean, write: (out: ReplyWriter, isNew: boolean) => void): void {
  const { request, store, session } = call;
  const { bytes, view, keys, hasOtherKeys } = request;
  const { keyspace } = store;
  const { now } = store.time;
  const count = request.repeats + 1;
  if (hasOtherKeys) {
    batch.assign(view, keys, count);
    keyspace.markers.prefetch(batch);
  } else {
    for (let command = 0; command < count; command++) names[command].assign(view, request.start(1), request.end(1));
  }
  let areOptionsRead = false;
  for (let command = 0; command < count; command++) {
    const name = names[command];
    try {
      session.user?.requireKey(bytes, name.start, name.end);
      if (areOptionsRead) readNextOptions(call, command);
      else if (hasOptions) readOptions(call, command);
      areOptionsRead = hasOptions;
      write(call.out, setIfMissing(keyspace, name, hasOptions ? options.deadline : NEVER, now));
    } catch (error) {
      areOptionsRead = false;
      call.writeFailure(error);
    }
    name.release();
  }
}

const writeOkOrNull = (out: ReplyWriter, isNew: boolean): void => out.okOrNull(isNew);
const writeOneOrZero = (out: ReplyWriter, isNew: boolean): void => out.integer(Number(isNew));

export const SET_NX_HANDLERS: Record<string, ItemHandler> = {
  set: (call) => setEach(call, true, writeOkOrNull),
  setnx: (call) => setEach(call, false, writeOneOrZero),
};
