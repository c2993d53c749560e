/** The commands of Redis and RedisBloom with which programs de-duplicate today. */
import {
  type ArgumentSpec,
  type CommandFlag,
  type CommandSpec,
  container,
  group,
  integer,
  KEY,
  many,
  oneOf,
  optional,
  text,
  word,
} from './command-spec.js';

const ADDS: CommandFlag[] = ['write', 'denyoom', 'fast'];
const READ: CommandFlag[] = ['readonly', 'fast'];
const ITEM = text('item');
const VALUE = text('value');
const ERROR_RATE: ArgumentSpec = { name: 'error_rate', type: 'double' };
const EXPANSION = optional(integer('expansion', 'EXPANSION'));
const NONSCALING = optional(word('NONSCALING'));
const TIMES = [
  integer('seconds', 'EX'),
  integer('milliseconds', 'PX'),
  integer('unix-time-seconds', 'EXAT'),
  integer('unix-time-milliseconds', 'PXAT'),
];
const choice = (name: string, ...choices: ArgumentSpec[]): ArgumentSpec =>
  optional({ name, type: 'oneof', arguments: choices });
const STORES: CommandFlag[] = ['write', 'denyoom'];
const CHANGES: CommandFlag[] = ['write', 'fast'];
const USE_BACKUP = 'Replies with an error that points to ebbd backup.';

export const DROP_IN_COMMANDS: readonly CommandSpec[] = [
  ...group(
    'string',
    [
      'set',
      -3,
      'Stores a value, in the place of any key with that name. Replies OK, or null if the condition fails. With GET it replies with the value before.',
      STORES,
      [
        KEY,
        VALUE,
        choice('condition', word('NX'), word('XX'), text('expected', 'IFEQ')),
        optional(word('GET')),
        choice('expiration', ...TIMES, word('KEEPTTL')),
      ],
    ],
    ['setnx', 3, 'SET with NX and no lifetime. Replies 1 if the key is new, and 0 if it exists.', ADDS, [KEY, VALUE]],
    ['setex', 4, 'SET with EX.', STORES, [KEY, integer('seconds'), VALUE]],
    ['psetex', 4, 'SET with PX.', STORES, [KEY, integer('milliseconds'), VALUE]],
    [
      'mset',
      -3,
      'Sets all the keys, with no lifetime, or none of them.',
      STORES,
      [many({ name: 'data', type: 'block', arguments: [KEY, VALUE] })],
      { keyStep: 2 },
    ],
    ['get', 2, 'Replies with the value, or null if the key is missing.', READ, [KEY]],
    [
      'mget',
      -2,
      'Replies with an array of values, with null for each key that is missing or is no string.',
      READ,
      [many(KEY)],
    ],
    ['getdel', 2, 'GET, and then deletes the key.', CHANGES, [KEY]],
    [
      'getex',
      -2,
      "GET, and then changes the key's lifetime.",
      CHANGES,
      [KEY, choice('expiration', ...TIMES, word('PERSIST'))],
    ],
    ['incr', 2, 'INCRBY with 1.', ADDS, [KEY]],
    [
      'incrby',
      3,
      'Adds to a signed 64-bit integer, and replies with the sum. A missing key counts as 0.',
      ADDS,
      [KEY, integer('increment')],
    ],
    ['decr', 2, 'INCRBY with -1.', ADDS, [KEY]],
    ['decrby', 3, 'As INCRBY, but it subtracts.', ADDS, [KEY, integer('decrement')]],
    [
      'delex',
      -2,
      'Deletes the key, if its value meets the condition. Replies 1 if it did, and otherwise 0.',
      CHANGES,
      [KEY, choice('condition', text('expected', 'IFEQ'), text('unwanted', 'IFNE'))],
    ],
    [
      'delifeq',
      3,
      'Deletes the key if it has this value. Replies 1 if it did, and otherwise 0.',
      CHANGES,
      [KEY, VALUE],
    ],
  ),
  ...group(
    'bf',
    [
      'bf.reserve',
      -4,
      'Creates a filter. Replies OK, or with an error if the key exists.',
      ['write', 'denyoom'],
      [KEY, ERROR_RATE, integer('capacity'), EXPANSION, NONSCALING],
    ],
    ['bf.add', 3, 'Adds an item. Replies true if it is new, and false if it was seen.', ADDS, [KEY, ITEM]],
    ['bf.madd', -3, 'Adds items in order. Replies with an array.', ADDS, [KEY, many(ITEM)]],
    [
      'bf.insert',
      -4,
      'MADD, with the options for a filter that it creates.',
      ADDS,
      [
        KEY,
        optional(integer('capacity', 'CAPACITY')),
        optional({ ...ERROR_RATE, token: 'ERROR' }),
        EXPANSION,
        optional(word('NOCREATE')),
        NONSCALING,
        many(text('item', 'ITEMS')),
      ],
    ],
    ['bf.exists', 3, 'Replies true if the item was probably seen, and otherwise false.', READ, [KEY, ITEM]],
    ['bf.mexists', -3, 'EXISTS for several items. Replies with an array.', READ, [KEY, many(ITEM)]],
    ['bf.card', 2, 'Replies with the number of adds that answered true.', READ, [KEY]],
    [
      'bf.info',
      -2,
      "Describes the filter with RedisBloom's fields, or with one of them.",
      READ,
      [KEY, optional(oneOf('field', 'CAPACITY', 'SIZE', 'FILTERS', 'ITEMS', 'EXPANSION'))],
    ],
    ['bf.scandump', 3, USE_BACKUP, READ, [KEY, integer('iterator')]],
    ['bf.loadchunk', 4, USE_BACKUP, ['write', 'fast'], [KEY, integer('iterator'), text('data')]],
    ['bf.debug', 2, USE_BACKUP, READ, [KEY]],
  ),
  container('server', 'module', -2, 'Describes modules.', [
    'list',
    2,
    'Names the module bf, for programs that look for RedisBloom.',
    ['admin'],
  ]),
];
