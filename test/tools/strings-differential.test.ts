import { expect, it } from 'vitest';
import { SYSTEM_CLOCK } from '../../server/keyspace/clock.js';
import { Random } from '../support/random.js';
import { frame, launchRaw } from '../support/raw-client.js';
import { launchRedis } from '../support/redis.js';

const NAMES = ['a', 'b', 'c', '{a}b', '', '\xff\r\n', 'x'.repeat(300)];
const WRONG_TIMES = ['0', '-1', 'x', '', '1.5', '+5', '05', ' 5', '9223372036854775807', '9223372036854775808'];
const VALUES = [
  '1',
  '',
  'NX',
  '-7',
  '007',
  'locked',
  '\xff\r\n\0',
  '9223372036854775806',
  'v'.repeat(300),
  'w'.repeat(17_000),
];
const INCREMENTS = ['5', '-9', '9007199254740993', '-9223372036854775808', ...WRONG_TIMES];
const UNITS = { EX: 1, PX: 1000, EXAT: 1, PXAT: 1000 };
const EXPIRES = { EXPIRE: 'EX', PEXPIRE: 'PX', EXPIREAT: 'EXAT', PEXPIREAT: 'PXAT' };
/** The two servers run on the real clock, so their lifetimes may differ by as long as a test takes. */
const SLACK_SECONDS = 200;

/** Gives random commands. No two lifetimes are near each other, and none ends during the test, so no reply depends on speed. */
function generator(random: Random) {
  let serial = 0;
  const name = () => random.pick(NAMES);
  const cased = (word) => (random.below(4) === 0 ? word.toLowerCase() : word);
  const time = (option) => {
    if (random.below(8) === 0) return random.pick(WRONG_TIMES);
    if (option.endsWith('AT') && random.below(6) === 0) return '1';
    const seconds = (((++serial * 7919) % 100_003) + 1) * 5 * SLACK_SECONDS + (option.endsWith('AT') ? 4e9 : 0);
    return String(seconds * UNITS[option]);
  };
  const lifetime = (option = random.pick(Object.keys(UNITS))) => [cased(option), time(option)];
  const value = () => random.pick(VALUES);
  const anyWord = () => [cased(random.pick(['XX', 'NX', 'GET', 'GET', 'KEEPTTL', 'EX', 'PERSIST', '']))];
  const options = () =>
    Array.from({ length: random.pick([0, 1, 1, 2, 2, 3]) }, () => random.pick([lifetime, anyWord, anyWord])()).flat();
  const set = () => [cased('SET'), name(), value(), ...random.pick([[], ['NX']]), ...options()];
  const several = (draw) => Array.from({ length: 1 + random.below(3) }, draw).flat();
  const expire = () => {
    const [command, option] = random.pick(Object.entries(EXPIRES));
    const given = time(option).replace(/^9223372036854775807$/, option === 'PXAT' ? '-5' : '$&');
    const conditions = Array.from({ length: random.pick([0, 0, 1, 2]) }, () =>
      random.pick(['NX', 'XX', 'GT', 'LT', 'x']),
    );
    return [command, name(), given, ...conditions];
  };
  const one = () => {
    const words = random.pick([
      ...[set, set, set, expire, expire],
      () => ['SETNX', name(), value()],
      () => ['SETEX', name(), time('EX'), value()],
      () => ['PSETEX', name(), time('PX'), value()],
      () => ['MSET', ...several(() => [name(), value()]), ...random.pick([[], [], [], ['odd']])],
      () => [random.pick(['GET', 'GET', 'GETDEL', 'INCR', 'DECR']), name()],
      () => ['MGET', ...several(name)],
      () => ['SADD', name(), 'member'],
      () => ['GETEX', name(), ...options()],
      () => [random.pick(['INCRBY', 'DECRBY']), name(), random.pick(INCREMENTS)],
      () => [random.pick(['DEL', 'UNLINK', 'EXISTS']), ...several(name)],
      () => [random.pick(['TYPE', 'TTL', 'PTTL', 'PERSIST', 'EXPIRETIME', 'PEXPIRETIME']), name()],
      () => (random.below(6) === 0 ? ['FLUSHDB'] : ['SELECT', random.pick(['0', '0', '1', '15', '16', '-1', 'x'])]),
      () => (random.below(10) === 0 ? ['FLUSHALL'] : ['RENAME', name(), name()]),
    ])();
    // The last time that Redis takes is later than the last that ebbd keeps.
    if (words.includes('9223372036854775807') && words.some((word) => /^pxat$/i.test(word))) return one();
    return random.below(30) === 0 ? words.slice(0, 1 + random.below(2)) : words;
  };
  return () => {
    const kind = random.below(8);
    if (kind === 0)
      return [
        ['MULTI'],
        ...Array.from({ length: random.below(4) }, one).filter(([word]) => !/TTL|TIME/.test(word)),
        ['EXEC'],
      ];
    if (kind > 2) return [one()];
    // A run of commands that differ only in their name and their last word is what the server takes as one batch.
    const option = random.pick(['EX', 'PX']);
    const form = random.pick([
      () => ['SET', name(), '1', 'NX', ...[option, time(option)]],
      () => ['SET', name(), '1', option, '99999999', random.pick(['NX', 'nx', 'KEEPTTL'])],
      () => ['GET', name()],
      () => ['SETNX', name(), random.pick(['1', 'value'])],
    ]);
    const run = Array.from({ length: 2 + random.below(6) }, form);
    // Lifetimes that are equal must not meet GT or LT.
    return [...run, ...(run[0][4] === '99999999' ? run.map((words) => ['PERSIST', words[1]]) : [])];
  };
}

it.each([
  [2, 1],
  [2, 2],
  [3, 3],
  [3, 4],
])('gives the replies of Redis to random commands on strings, in RESP%i (seed %i)', async (protocol, seed) => {
  const clients = [(await launchRaw({}, SYSTEM_CLOCK)).client, await launchRedis()];
  await Promise.all(clients.map((client) => client.call('HELLO', protocol)));
  const next = generator(new Random(seed));
  const commands = Array.from({ length: 3000 }, next).flat();
  const [ours, theirs] = await Promise.all(
    clients.map(async (client) => {
      client.write(commands.map((words) => frame(...words)).join(''));
      const replies = [];
      // SADD's WRONGTYPE goes on to say what the key is.
      while (replies.length < commands.length)
        replies.push((await client.readWire()).replaceAll(': it is a string', ''));
      return replies;
    }),
  );
  for (const [at, words] of commands.entries()) {
    const [our, their] = [ours[at], theirs[at]].map((wire) => Number(/^:(\d+)\r\n$/.exec(wire)?.[1]));
    const slack = /^(P?TTL|P?EXPIRETIME)$/.test(words[0]) ? SLACK_SECONDS * (words[0][0] === 'P' ? 1000 : 1) : -1;
    if (ours[at] !== theirs[at] && !(Math.abs(our - their) <= slack))
      expect(ours[at], `command ${at}: ${JSON.stringify(words)}`).toBe(theirs[at]);
  }
  const kinds = new Set(theirs.map((wire) => wire.slice(0, 14)));
  const expected = [
    '+OK\r\n',
    protocol === 3 ? '_\r\n' : '$-1\r\n',
    '+string\r\n',
    ':-1\r\n',
    ':-2\r\n',
    '-ERR syntax er',
  ];
  expect([...kinds]).toEqual(
    expect.arrayContaining([
      ...expected,
      '-ERR invalid e',
      '-ERR value is ',
      '-ERR wrong num',
      '-ERR increment',
      '$6\r\nlocked\r\n',
    ]),
  );
});
