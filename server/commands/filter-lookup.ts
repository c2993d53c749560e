/** Finds the filter that a command names, and creates it or confirms its options. */
import { isWord } from '../../protocol/commands.js';
import { CommandError, printable } from '../../protocol/errors.js';
import { DEFAULT_LEASE_MS, FAMILY_NAMES, type FamilyName, LEASE, type Options } from '../../protocol/families.js';
import { findMismatch, parseOptions, parseValue, requireMatch, takesValue } from '../../protocol/options.js';
import type { Request } from '../../protocol/request.js';
import type { Plan } from '../filters/core/filter.js';
import type { Store } from '../keyspace/backend.js';
import type { Entry } from '../keyspace/entry.js';
import { Key } from '../keyspace/key.js';
import { MISSING } from '../keyspace/strings/entries.js';
import { isSettledBy, namesOptions, planFilter, settledPlan } from '../plans.js';
import { TimeSlice } from '../time-slice.js';
import type { Call, Services } from './context.js';
import { ParsedOptions } from './parsed-options.js';
import { requireFewItems } from './work-limits.js';

const MAX_OPTION_WORDS = 64;
/** After this many, a filter that an add creates is logged only when their count reaches a power of ten. */
const MAX_LOGGED_DEFAULTS = 100;
const ITEMS_WORD = Buffer.from('items');
const NOCREATE_WORD = Buffer.from('nocreate');
const LEASE_WORD = Buffer.from('lease');

/** What a command says of the filter that it wants. */
export interface Creation {
  readonly options: Options;
  /** Whether a missing filter is created: always, never, or unless the server runs with --no-auto-create. */
  readonly creates: 'always' | 'never' | 'by default';
  readonly leaseMs: number;
  /** The arguments that said so, with the word ITEMS. */
  readonly length: number;
  /** The plan for these options, once a filter has been created with them. */
  plan: Plan | null;
  /** The last plan that was found to have these options. Filters with the same options share their plan. */
  confirmed: Plan | null;
}

function creationOf(options: Options, creates: Creation['creates'], leaseMs = DEFAULT_LEASE_MS, length = 0): Creation {
  return { options, creates, leaseMs, length, plan: null, confirmed: null };
}

/** For the commands that give no options. */
export const DEFAULT_CREATIONS = Object.fromEntries(
  FAMILY_NAMES.map((family) => [family, creationOf({}, 'by default')]),
) as Record<FamilyName, Creation>;

const insertOptions = new ParsedOptions<Creation>();
const claimOptions = new ParsedOptions<Creation>();

export function wrongType(held: string): CommandError {
  return new CommandError(`Operation against a key holding the wrong kind of value: it is ${held}`, 'WRONGTYPE');
}

/**
 * A set and a filter with several probes are WIN filters within. But WIN's commands could leave a set empty or make it forget,
 * and would deal with only one of an item's several digests.
 */
function isOfFamily(plan: Plan, family: FamilyName): boolean {
  return plan.family === family && !plan.isSet && (plan.bloom === undefined || plan.bloom.probes === 1);
}

export function wrongFilter(plan: Plan): CommandError {
  if (plan.isSet) return wrongType('a set');
  return wrongType(
    isOfFamily(plan, plan.family)
      ? `a ${plan.family.toUpperCase()} filter`
      : 'a filter with so low an error rate that only BF commands can use it',
  );
}

function requireFamily(entry: Entry, family: FamilyName): Entry {
  if (!isOfFamily(entry.plan, family)) throw wrongFilter(entry.plan);
  return entry;
}

export function isStringKey({ keyspace, time }: Store, key: Key): boolean {
  return keyspace.strings.deadlineOf(key, time.now) !== MISSING;
}

/** Gives the filter of any family that has the name, or null if the name is free. Throws WRONGTYPE if a string key has it. */
export function findFilter(store: Store, key: Key): Entry | null {
  const entry = store.keyspace.findKey(key, store.time);
  if (entry === null && isStringKey(store, key)) throw wrongType('a string');
  return entry;
}

/** Finds the filter that a family's command names. */
export function lookUp({ family, store, key }: Call): Entry | null {
  const entry = findFilter(store, key);
  return entry && requireFamily(entry, family);
}

function noSuchFilter(family: FamilyName, reason = ''): CommandError {
  return new CommandError(`no such filter${reason}; create it with ${family.toUpperCase()}.RESERVE`);
}

export function existing(store: Store, family: FamilyName, key: string): Entry {
  const entry = findFilter(store, Key.of(key));
  if (!entry) throw noSuchFilter(family);
  return requireFamily(entry, family);
}

/** Throws unless the filter has the options given, or has left them open and takes them now. */
function matchOrSettle(store: Store, entry: Entry, options: Options): void {
  const plan = isSettledBy(entry.plan, options) ? settledPlan(entry.plan, options) : entry.plan;
  if (findMismatch(options, plan) !== undefined) requireMatch(options, plan, entry.key);
  if (plan === entry.plan) return;
  if (!entry.filter.retained) store.keyspace.alter(entry, plan, store.time.now);
  else if (findMismatch(options, entry.plan) !== undefined) throw stillBeingRead();
}

export function stillBeingRead(): CommandError {
  return new CommandError('a snapshot or a backup is still reading the filter; nothing was applied', 'TRYAGAIN');
}

/** Creates the filter, or checks that it has the options given. */
export function reserve(store: Store, family: FamilyName, key: string, options: Options): void {
  const entry = findFilter(store, Key.of(key));
  if (entry) matchOrSettle(store, requireFamily(entry, family), options);
  else create(store, key, planFilter(family, options));
}

function create(store: Store, key: string | Uint8Array, plan: Plan): Entry {
  return store.keyspace.create(key, plan, store.time.now);
}

/** Does as `reserve` does for a command with `items`, but first checks that one command may add that many. */
export function lookUpOrCreate(call: Call, creation: Creation, items: number): Entry {
  const entry = findFilter(call.store, call.key);
  if (entry === null) return createFor(call, creation, items);
  const { plan } = entry;
  if (plan !== creation.confirmed) confirm(call, creation, entry);
  requireFewItems(items, plan.addWeight);
  return entry;
}

function confirm({ store, family }: Call, creation: Creation, entry: Entry): void {
  matchOrSettle(store, requireFamily(entry, family), creation.options);
  if (!isSettledBy(entry.plan, creation.options)) creation.confirmed = entry.plan;
}

function createFor({ family, store, services, key }: Call, creation: Creation, items: number): Entry {
  if (creation.creates === 'never') throw noSuchFilter(family, ', and NOCREATE was given');
  if (creation.creates === 'by default' && !services.settings.autoCreate)
    throw noSuchFilter(family, ', and the server runs with --no-auto-create');
  creation.plan ??= planFilter(family, creation.options, { isProvisional: !namesOptions(creation.options) });
  requireFewItems(items, creation.plan.addWeight);
  const created = create(store, key.bytes, creation.plan);
  if (creation.creates === 'by default') reportDefaultFilter(services, created);
  return created;
}

/** Such a filter may stand where one with a longer window was deleted or has expired, and nothing else would show that. */
function reportDefaultFilter({ stats, log }: Services, entry: Entry): void {
  if (++stats.defaultFilters > MAX_LOGGED_DEFAULTS && !isPowerOfTen(stats.defaultFilters)) return;
  const { family, options } = entry.plan;
  log.info(
    { key: printable(entry.key), options, count: stats.defaultFilters },
    `an add created a filter with the default options; ${family.toUpperCase()}.INSERT gives it your own`,
  );
}

function isPowerOfTen(count: number): boolean {
  return count === 1 || (count % 10 === 0 && isPowerOfTen(count / 10));
}

export function isWordAt(request: Request, index: number, word: Buffer): boolean {
  return isWord(request.bytes, request.start(index), request.end(index), word);
}

/** Gives the first argument from `first` on that is the word ITEMS, or the number of arguments if none near it is. */
export function findItemsWord(request: Request, first: number): number {
  const end = Math.min(request.count, first + 2 * MAX_OPTION_WORDS);
  for (let index = first; index < end; index++) if (isWordAt(request, index, ITEMS_WORD)) return index;
  return request.count;
}

/** Reads the options of an INSERT or a CLAIM, from argument `first` up to ITEMS. */
export function readCreation({ request, family }: Call, first: number, verb: 'INSERT' | 'CLAIM'): Creation {
  const known = verb === 'CLAIM' ? claimOptions : insertOptions;
  return known.again(family, request, first) ?? readAnew(known, request, first, family, verb);
}

function readAnew(
  known: ParsedOptions<Creation>,
  request: Request,
  first: number,
  family: FamilyName,
  verb: 'INSERT' | 'CLAIM',
): Creation {
  const last = findItemsWord(request, first);
  const parse = (): Creation => parseCreation(request, first, family, verb);
  return last + 1 < request.count ? known.read(family, request, first, last, parse) : parse();
}

function parseCreation(request: Request, first: number, family: FamilyName, verb: 'INSERT' | 'CLAIM'): Creation {
  const words: string[] = [];
  let mayCreate = true;
  let leaseMs: number | undefined;
  let index = first;
  for (; index < request.count && words.length < MAX_OPTION_WORDS && !isWordAt(request, index, ITEMS_WORD); index++) {
    const isValue = takesValue(family, words.at(-1) ?? '');
    if (!isValue && isWordAt(request, index, NOCREATE_WORD)) {
      if (!mayCreate) throw new CommandError('NOCREATE is given twice; give it once');
      mayCreate = false;
    } else if (!isValue && verb === 'CLAIM' && isWordAt(request, index, LEASE_WORD) && index + 1 < request.count) {
      if (leaseMs !== undefined) throw new CommandError('LEASE is given twice; give it once');
      leaseMs = parseValue('LEASE', LEASE, request.text(++index)) as number;
    } else {
      words.push(request.text(index));
    }
  }
  if (index + 1 >= request.count || !isWordAt(request, index, ITEMS_WORD))
    throw new CommandError(`${verb} needs ITEMS, then at least one item`);
  return creationOf(parseOptions(family, words), mayCreate ? 'always' : 'never', leaseMs, index + 1 - first);
}

/** Does a filter's overdue work, and lets other clients in if there is much of it. The key may be gone afterwards. */
export function* sweepInSlices(store: Store, key: string): Generator<void> {
  const { keyspace } = store;
  const entry = keyspace.find(key, store.time.now);
  for (let next = 0; entry && !entry.dropped; yield) {
    next = keyspace.sweepFrom(entry, next, store.time.now, new TimeSlice());
    if (next === 0) return;
  }
}
