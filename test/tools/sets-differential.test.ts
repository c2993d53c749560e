import { expect, it } from 'vitest';
import { SYSTEM_CLOCK } from '../../server/keyspace/clock.js';
import { Random } from '../support/random.js';
import { frame, launchRaw } from '../support/raw-client.js';
import { launchRedis } from '../support/redis.js';

const NAMES = ['a', 'b', '{a}b', '', '\xff\r\n'];
const MEMBERS = ['', '1', '01', 'a', 'A', '\x00\r\n', 'x'.repeat(300)];

function generator(random: Random) {
  const name = () => random.pick(NAMES);
  const member = () => random.pick(MEMBERS);
  // Many members take a set from a list to a table, and back.
  const members = () =>
    random.below(12) === 0
      ? Array.from({ length: 200 }, () => String(random.below(300)))
      : Array.from({ length: 1 + random.below(4) }, member);
  const change = () => [random.pick(['SADD', 'sadd', 'SREM', 'SREM']), name(), ...members()];
  const one = () => {
    const words = random.pick([
      ...[change, change, change, change],
      () => ['SISMEMBER', name(), member()],
      () => ['SMISMEMBER', name(), ...members()],
      () => [random.pick(['SCARD', 'SCARD', 'TYPE', 'EXISTS', 'EXPIRETIME', 'PERSIST', 'DEL']), name()],
      () =>
        random.pick([
          ['SETNX', name(), 'v'],
          ['RENAME', name(), name()],
          ['EXPIREAT', name(), random.pick(['1', '4000000000'])],
          ['DBSIZE'],
        ]),
    ])();
    if (random.below(20) > 0 || !/^s[^e]/i.test(words[0])) return words;
    return random.pick([words.slice(0, 1), words.slice(0, 2), [...words, 'more']]);
  };
  return () => {
    const kind = random.below(8);
    if (kind === 0) return [['MULTI'], ...Array.from({ length: random.below(4) }, one), ['EXEC']];
    if (kind > 1) return [one()];
    // Neighbours with one command and one key share a look-up, though the key may come and go among them.
    const start = [random.pick(['SADD', 'SREM']), name()];
    return Array.from({ length: 2 + random.below(10) }, () => [...start, member()]);
  };
}

it.each([
  [2, 1],
  [3, 2],
])('gives the replies of Redis to random commands on sets, in RESP%i (seed %i)', async (protocol, seed) => {
  const clients = [(await launchRaw({}, SYSTEM_CLOCK)).client, await launchRedis()];
  const commands = Array.from({ length: 3000 }, generator(new Random(seed))).flat();
  const [ours, theirs] = await Promise.all(
    clients.map(async (client) => {
      await client.call('HELLO', protocol);
      client.write(commands.map((words) => frame(...words)).join(''));
      const replies = [];
      while (replies.length < commands.length) replies.push(await client.readWire());
      return replies;
    }),
  );
  for (const [at, words] of commands.entries()) {
    // Our WRONGTYPE goes on to say what the key holds.
    const our = ours[at].replace(/(wrong kind of value): .*/g, '$1');
    if (our !== theirs[at]) expect(our, `command ${at}: ${JSON.stringify(words)}`).toBe(theirs[at]);
  }
  expect(theirs.map((wire) => wire.slice(0, 10))).toEqual(
    expect.arrayContaining(['+set\r\n', '+none\r\n', '-WRONGTYPE', '-ERR wrong', '-EXECABORT', ':400000000']),
  );
});
