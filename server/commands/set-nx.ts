/** SET with NX, and SETNX. They keep the name as a string key, and discard the value. */

import { noValuesError } from '../../protocol/drop-in-commands.js';
import { CommandError } from '../../protocol/errors.js';
import type { Request } from '../../protocol/request.js';
import { NEW, OUT_OF_MEMORY } from '../filters/core/answers.js';
import { MISSING, NEVER } from '../keyspace/strings/entries.js';
import { NO_ROOM_FOR_STRING } from '../keyspace/strings/strings.js';
import { parseInteger, syntaxError } from './arguments.js';
import type { Call, Handlers } from './context.js';
import type { TimeForm } from './expiry.js';
import {
  invalidExpireTime,
  MILLISECONDS,
  parseTime,
  quickTime,
  SECONDS,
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

function timeFormAt(request: Request, index: number): TimeForm | null {
  for (const { word, form } of TIME_OPTIONS) if (isWordAt(request, index, word)) return form;
  return null;
}

function deadlineAt({ request, store, services }: Call, index: number, form: TimeForm): number {
  const quick = quickTime(request, index, form, store);
  if (quick !== null) return quick;
  const text = request.text(index);
  if (parseInteger(text) <= 0) throw invalidExpireTime('set');
  return parseTime(text, form, 'set', store, services.clock);
}

/** Reads the options as Redis does, with the same errors, and gives the deadline. */
function readOptions(call: Call): number {
  const { request } = call;
  let hasNx = false;
  let hasXx = false;
  let hasGet = false;
  let keepsTtl = false;
  let form: TimeForm | null = null;
  let timeIndex = 0;
  for (let index = FIRST_OPTION; index < request.count; index++) {
    if (!hasXx && isWordAt(request, index, NX)) hasNx = true;
    else if (!hasNx && isWordAt(request, index, XX)) hasXx = true;
    else if (isWordAt(request, index, GET)) hasGet = true;
    else if (form === null && isWordAt(request, index, KEEPTTL)) keepsTtl = true;
    else {
      const given = timeFormAt(request, index);
      if (given === null || keepsTtl || (form !== null && form !== given) || index + 1 === request.count)
        throw syntaxError();
      form = given;
      timeIndex = ++index;
    }
  }
  const deadline = form === null ? NEVER : deadlineAt(call, timeIndex, form);
  if (hasGet || !hasNx) throw noValuesError(hasGet ? 'SET with GET' : 'SET without NX');
  return deadline;
}

/** Says whether the name was new. */
function setIfMissing({ store: { keyspace, time }, key }: Call, deadline: number): boolean {
  const { now } = time;
  if (keyspace.findKey(key, time) !== null) return false;
  // As in Redis, a time in the past is accepted, and the key is gone at once.
  if (deadline <= now) return keyspace.strings.deadlineOf(key, now) === MISSING;
  const answer = keyspace.strings.add(key, deadline, now);
  if (answer === OUT_OF_MEMORY) throw new CommandError(NO_ROOM_FOR_STRING, 'OOM');
  return answer === NEW;
}

export const SET_NX_HANDLERS: Handlers = {
  set: (call) => void call.out.okOrNull(setIfMissing(call, readOptions(call))),
  setnx: (call) => Number(setIfMissing(call, NEVER)),
};
