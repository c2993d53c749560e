import {
  type ArgumentSpec,
  type CommandFlag,
  type CommandSpec,
  command,
  type FilterOperation,
  KEY,
  many,
  oneOf,
  optional,
  text,
  word,
} from './command-spec.js';
import type { FamilyKind } from './families/descriptor.js';
import { FAMILIES, FAMILY_NAMES, FAMILY_OPTIONS, type FamilyName } from './families.js';

const SHARED: FilterOperation[] = ['reserve', 'add', 'madd', 'insert', 'check', 'mcheck', 'info', 'alter', 'clear'];
const DECAYING: FilterOperation[] = [...SHARED, 'stopdecay', 'startdecay', 'decay'];
const CLAIMING: FilterOperation[] = [...SHARED, 'del', 'claim', 'done', 'release'];
const OPERATIONS: Record<FamilyKind, FilterOperation[]> = {
  seen: SHARED,
  claiming: CLAIMING,
  decaying: DECAYING,
  counting: SHARED,
};

type Overrides = Partial<Record<FilterOperation, string>>;
const COUNTING_VERBS: Overrides = { add: 'touch', madd: 'mtouch', check: 'get', mcheck: 'mget' };
const COUNTING_SUMMARIES: Overrides = {
  add: 'Counts an item. Replies with the stage marked, from 1, or DEPTH + 1 if every stage had it.',
  madd: 'Counts items in order. Replies with an array of stages.',
  insert: 'RESERVE, then MTOUCH, in one atomic step.',
  check: 'Replies with how many stages hold the item, from 0 to DEPTH. Changes nothing.',
  mcheck: 'GET for several items. Replies with an array.',
};

const ITEM = text('item');
const TOKEN = text('token');
const ADDS: CommandFlag[] = ['write', 'denyoom', 'fast'];

type Shape = [arity: number, flags: CommandFlag[], summary: string, rest: (options: ArgumentSpec[]) => ArgumentSpec[]];
const SHAPES: Record<FilterOperation, Shape> = {
  reserve: [
    -2,
    ['write', 'denyoom'],
    'Creates the filter, or confirms that it exists with the options given. Replies OK.',
    (options) => options,
  ],
  add: [
    3,
    ADDS,
    'Tests and adds an item in one atomic step. Replies 1 if it is new, 0 if it was already seen.',
    () => [ITEM],
  ],
  madd: [
    -3,
    ADDS,
    'Adds items in order. Replies with an array; a refused item has an error in its place.',
    () => [many(ITEM)],
  ],
  insert: [
    -4,
    ADDS,
    'RESERVE, then MADD, in one atomic step.',
    (options) => [optional(word('NOCREATE')), ...options, many(text('item', 'ITEMS'))],
  ],
  check: [3, ['readonly', 'fast'], 'Replies 1 if the item was probably seen, else 0. Changes nothing.', () => [ITEM]],
  mcheck: [-3, ['readonly', 'fast'], 'CHECK for several items. Replies with an array.', () => [many(ITEM)]],
  del: [
    3,
    ['write', 'fast'],
    "Removes an item whose add replied 1, or ends anyone's claim on it. Replies 1 if it did, else 0.",
    () => [ITEM],
  ],
  claim: [
    -5,
    ADDS,
    'RESERVE, then claims items or renews their leases. Replies with an array of claimed, busy or done, or with RENEW also free.',
    (options) => [
      TOKEN,
      optional(oneOf('mode', 'RENEW', 'KEEP')),
      optional(text('duration', 'LEASE')),
      optional(word('NOCREATE')),
      ...options,
      many(text('item', 'ITEMS')),
    ],
  ],
  done: [
    -3,
    ADDS,
    'Ends any claim on the items and remembers them. Replies with an array: 1, or 0 if it was done already.',
    () => [many(ITEM)],
  ],
  release: [
    -4,
    ['write', 'fast'],
    'Frees the items that the token holds. Replies with an array: 1 if it was freed, else 0.',
    () => [TOKEN, many(ITEM)],
  ],
  info: [2, ['readonly'], 'Replies with a map of the options, counters, memory and present error rate.', () => []],
  alter: [
    -4,
    ['write', 'no_multi'],
    'Changes options of the filter, and keeps its items. Replies OK.',
    (options) => options,
  ],
  clear: [2, ['write'], 'Forgets every item and zeroes the counters, keeping the options. Replies OK.', () => []],
  stopdecay: [2, ['write', 'fast'], 'Stops the filter from forgetting. Replies OK.', () => []],
  startdecay: [2, ['write', 'fast'], 'Resumes forgetting; the next step is a whole period away. Replies OK.', () => []],
  decay: [2, ['write', 'fast'], 'Takes one step now; the next is a whole period away. Replies OK.', () => []],
};

/** The lower-case name of a family's command for `operation`. */
export function filterCommandName(family: FamilyName, operation: FilterOperation): string {
  return `${family}.${(FAMILIES[family].kind === 'counting' && COUNTING_VERBS[operation]) || operation}`;
}

function optionArguments(family: FamilyName, operation: FilterOperation): ArgumentSpec[] {
  const specs = Object.entries(FAMILY_OPTIONS[family]).filter(([, spec]) => operation !== 'alter' || spec.alterable);
  return specs.map(([name, spec]) => {
    const token = name.toUpperCase();
    if (spec.kind === 'flag') return optional(word(token));
    if (spec.kind === 'choice')
      return optional({ ...oneOf(name, ...spec.choices.map((choice) => choice.toUpperCase())), token });
    return optional(text(spec.kind, token));
  });
}

export const FILTER_COMMANDS: readonly CommandSpec[] = FAMILY_NAMES.flatMap((family) =>
  OPERATIONS[FAMILIES[family].kind].map((operation) => {
    const [arity, flags, summary, rest] = SHAPES[operation];
    const name = filterCommandName(family, operation);
    const args = [KEY, ...rest(optionArguments(family, operation))];
    return command(
      family,
      name,
      arity,
      (FAMILIES[family].kind === 'counting' && COUNTING_SUMMARIES[operation]) || summary,
      flags,
      args,
      {
        family,
        operation,
      },
    );
  }),
);
