/** Reads the options of SET and GETEX where they lie, as Redis does and with its errors. */
import type { Request } from '../../../protocol/request.js';
import { parseInteger, syntaxError } from '../arguments.js';
import type { Call } from '../context.js';
import type { TimeForm } from '../expiry.js';
import {
  invalidExpireTime,
  MILLISECONDS,
  parseTime,
  quickTime,
  SECONDS,
  UNIX_MILLISECONDS,
  UNIX_SECONDS,
} from '../expiry.js';
import { isWordAt } from '../filter-lookup.js';

interface Option {
  readonly word: Buffer;
  /** Two different options of one group cannot be given together. */
  readonly group: 'condition' | 'lifetime' | 'reply';
  readonly hasArgument: boolean;
  readonly form: TimeForm | null;
}

function option(word: string, group: Option['group'], hasArgument = false, form: TimeForm | null = null): Option {
  return { word: Buffer.from(word), group, hasArgument, form };
}

export const NX = option('nx', 'condition');
export const XX = option('xx', 'condition');
export const IFEQ = option('ifeq', 'condition', true);
export const KEEPTTL = option('keepttl', 'lifetime');
const TIMES = Object.entries({ ex: SECONDS, px: MILLISECONDS, exat: UNIX_SECONDS, pxat: UNIX_MILLISECONDS }).map(
  ([word, form]) => option(word, 'lifetime', true, form),
);

export const SET_OPTIONS = [NX, ...TIMES, XX, option('get', 'reply'), KEEPTTL, IFEQ];
export const GETEX_OPTIONS = [...TIMES, option('persist', 'lifetime')];

export interface GivenOptions {
  condition: Option | null;
  lifetime: Option | null;
  repliesWithValue: boolean;
  /** Where the arguments of the condition and of the lifetime are in the request. */
  comparedIndex: number;
  timeIndex: number;
}

function optionAt(request: Request, index: number, known: readonly Option[]): Option {
  for (let at = 0; at < known.length; at++) if (isWordAt(request, index, known[at].word)) return known[at];
  throw syntaxError();
}

export function readOptions(request: Request, first: number, known: readonly Option[]): GivenOptions {
  const given: GivenOptions = {
    condition: null,
    lifetime: null,
    repliesWithValue: false,
    comparedIndex: 0,
    timeIndex: 0,
  };
  for (let index = first; index < request.count; index++) {
    const found = optionAt(request, index, known);
    if (found.hasArgument && ++index === request.count) throw syntaxError();
    if (found.group === 'condition') {
      if ((given.condition ?? found) !== found) throw syntaxError();
      given.condition = found;
      given.comparedIndex = index;
    } else if (found.group === 'lifetime') {
      if ((given.lifetime ?? found) !== found) throw syntaxError();
      given.lifetime = found;
      given.timeIndex = index;
    } else {
      given.repliesWithValue = true;
    }
  }
  return given;
}

/** The filter time that an argument stands for, which must be positive. */
export function deadlineAt({ request, store, services }: Call, index: number, form: TimeForm, command: string): number {
  const quick = quickTime(request, index, form, store);
  if (quick !== null) return quick;
  const text = request.text(index);
  if (parseInteger(text) <= 0) throw invalidExpireTime(command);
  return parseTime(text, form, command, store, services.clock);
}
