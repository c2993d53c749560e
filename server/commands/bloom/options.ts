/** RedisBloom's options, and the WIN filter that keeps their promises. */
import { CommandError, quoted } from '../../../protocol/errors.js';
import { MAX_CAPACITY } from '../../../protocol/families/descriptor.js';
import { WIN } from '../../../protocol/families/win.js';
import type { Plan } from '../../filters/core/filter.js';
import { LIST_ITEMS } from '../../filters/core/item-list.js';
import { FOREVER, planFilter } from '../../plans.js';
import { keyword, parseInteger } from '../arguments.js';

export interface BloomOptions {
  error: number;
  capacity: number;
  /** As in Redis 8, 0 means NONSCALING. */
  expansion: number;
  isScaling: boolean;
  mayCreate: boolean;
}

export const DEFAULT_OPTIONS: Readonly<BloomOptions> = {
  error: 0.01,
  capacity: 100,
  expansion: 2,
  isScaling: true,
  mayCreate: true,
};

/** A table for fewer items than this keeps whole digests, and so is larger than one for this many. */
const MIN_HINT = 500;
const FLOAT = /^[+-]?(?:\d{1,400}(?:\.\d{0,400})?|\.\d{1,400})(?:e[+-]?\d{1,4})?$/i;

export function parseErrorRate(text: string): number {
  if (!FLOAT.test(text)) throw new CommandError('bad error rate');
  const rate = Number(text);
  if (rate <= 0 || rate >= 1) throw new CommandError('the error rate must be above 0 and below 1');
  return rate;
}

export function parseCapacity(text: string): number {
  return parseCount('capacity', text, 1);
}

function parseCount(name: string, text: string, min: number): number {
  const count = parseInteger(text, `bad ${name}`);
  if (count < min || count > MAX_CAPACITY) throw new CommandError(`the ${name} must be from ${min} to ${MAX_CAPACITY}`);
  return count;
}

/** Reads the named options that follow the arguments of a RESERVE, or that come before the ITEMS of an INSERT. */
export function parseOptions(verb: 'RESERVE' | 'INSERT', words: readonly string[]): BloomOptions {
  const options = { ...DEFAULT_OPTIONS };
  const isInsert = verb === 'INSERT';
  let hasExpansion = false;
  for (let at = 0; at < words.length; at++) {
    const word = keyword(words[at]);
    if (word === 'nonscaling') options.isScaling = false;
    else if (word === 'expansion') options.expansion = parseCount('expansion', words[++at] ?? '', 0);
    else if (isInsert && word === 'capacity') options.capacity = parseCapacity(words[++at] ?? '');
    else if (isInsert && word === 'error') options.error = parseErrorRate(words[++at] ?? '');
    else if (isInsert && word === 'nocreate') options.mayCreate = false;
    else throw new CommandError(`BF.${verb} has no option ${quoted(words[at])}`);
    hasExpansion ||= word === 'expansion' && options.expansion > 0;
  }
  // RedisBloom sends these words with no error code before them.
  if (!isInsert && hasExpansion && !options.isScaling) throw new CommandError('filters cannot expand', 'Nonscaling');
  return options;
}

/** A filter with no CAPACITY starts as a list, which is smaller than any table that is sized ahead. */
function hintFor(digests: number): number | undefined {
  return digests <= LIST_ITEMS ? undefined : Math.min(MAX_CAPACITY, Math.max(MIN_HINT, digests));
}

/**
 * `windowMs` is null for a filter that never forgets. A rate below WIN's lowest is met with several probes: an item is
 * kept as so many independent digests, and is seen only if all are there, so their false-positive rates multiply.
 */
export function planFor({ error, capacity, expansion, isScaling }: BloomOptions, windowMs: number | null): Plan {
  const { min, max } = WIN.options.error;
  const probes = error >= min ? 1 : Math.floor(Math.log(error) / Math.log(min)) + 1;
  const options = {
    window: windowMs ?? FOREVER,
    error: Math.max(min, Math.min(max, error ** (1 / probes))),
    capacity: hintFor(capacity * probes),
    // The digests of one item expire at slightly different times. When it is new again, those that are left must start anew.
    onrepeat: probes > 1 && windowMs !== null ? 'extend' : 'keep',
  };
  return planFilter(WIN.name, options, { bloom: { capacity, expansion: isScaling ? expansion : 0, probes } });
}

/** Adds may create many filters, and planning one costs more than creating it. */
const defaultPlans = new Map<number | null, Plan>();

export function defaultPlan(windowMs: number | null): Plan {
  const plan = defaultPlans.get(windowMs) ?? planFor(DEFAULT_OPTIONS, windowMs);
  defaultPlans.set(windowMs, plan);
  return plan;
}
