import { describe, expect, it } from 'vitest';
import { ALL_COMMANDS, COMMANDS } from '../../protocol/commands.js';
import { Random } from '../support/random.js';
import { launchRaw, RawClient, refusal } from '../support/raw-client.js';

const CLOSING = ['quit', 'shutdown'];
const wordsFor = ({ name }, count) => [...name.split('|'), ...Array(count).fill('1')].slice(0, count);

it('has a handler for every command, in either letter case', async () => {
  const { client } = await launchRaw();
  const specs = ALL_COMMANDS.filter(({ name, subcommands }) => !CLOSING.includes(name) && subcommands.length === 0);
  for (const spec of specs) {
    const words = wordsFor(spec, Math.abs(spec.arity));
    for (const spelling of [words, words.map((word) => word.toUpperCase())]) {
      const reply = await client.call(...spelling);
      expect(reply?.error ?? '', spec.name).not.toMatch(/internal error|unknown (sub)?command|wrong number/);
      await client.pipeline('RESET', 'FLUSHALL');
    }
  }
});

it('names a command that has too few or too many arguments, and creates nothing', async () => {
  const { client } = await launchRaw();
  for (const spec of ALL_COMMANDS) {
    const counts = [Math.abs(spec.arity) - 1, spec.arity + 1].filter((count) => count >= spec.name.split('|').length);
    for (const count of counts)
      expect(await client.call(...wordsFor(spec, count))).toEqual(refusal(`arguments for '${spec.name}' command`));
  }
  expect(await client.ask('DBSIZE')).toBe(0);
});

it.each([
  ['HSET k f v', "UNSUPPORTED unknown command 'HSET'"],
  ['', "ERR unknown command ''"],
  ['HOT.ADD k x', "'HOT.ADD'"],
  ['DBF.DEL k x', "'DBF.DEL'"],
  ['WIN\x0eADD k x', "'WIN\\x0eADD'"],
  ['client|id', "'client|id'"],
  ['x\r\n+OK', "'x\\x0d\\x0a+OK'"],
  ['CONFIG SET a b', "unknown subcommand 'SET'. Try CONFIG HELP."],
])('names the unknown command in %j, and goes on', async (line, message) => {
  const { client } = await launchRaw();
  expect(await client.pipeline(line, 'PING')).toEqual([refusal(message), 'PONG']);
});

it('gives one well-formed reply, and never an internal error, whatever the arguments', async () => {
  const { client } = await launchRaw({ maxMemory: 2 ** 26 });
  const random = new Random(5);
  const values = ['', '0', '1', '2', '8', '-1', '0.5', '1e9', '1ms', '9007199254740993', '*', '[', 'stream', '\xff\n'];
  const tokensOf = (args = []) =>
    args.flatMap((argument) => [argument.token ?? [], tokensOf(argument.arguments)].flat());
  const specs = ALL_COMMANDS.filter(({ name }) => ![...CLOSING, 'client|kill', 'multi'].includes(name));
  for (let round = 0; round < 5000; round++) {
    const spec = random.pick(specs);
    const tokens = tokensOf(spec.arguments);
    const words = [...spec.name.split('|'), random.pick(values)];
    for (let pairs = random.below(4); pairs > 0; pairs--)
      words.push(...(tokens.length > 0 ? [random.pick(tokens)] : []), random.pick(values));
    expect(await client.send(...words).readWire(), JSON.stringify(words)).not.toContain('internal error');
  }
  expect(await client.ask('ECHO last')).toBe('last');
});

describe('COMMAND', () => {
  it('lists the whole table', async () => {
    const { client } = await launchRaw();
    const [all, count, names] = await client.pipeline('COMMAND', 'COMMAND COUNT', 'COMMAND LIST');
    expect(all.map(([name]) => name)).toEqual(COMMANDS.map(({ name }) => name));
    expect([count, new Set(names).size]).toEqual([all.length, ALL_COMMANDS.length]);
    expect(await client.ask('COMMAND LIST FILTERBY PATTERN *.DEL')).toEqual(['win.del', 'replay.del']);
  });

  it('gives the arity, flags and key positions that clients route by', async () => {
    const { client } = await launchRaw();
    const infos = await client.ask('COMMAND INFO WIN.ADD del memory|usage nosuch');
    expect(infos.map((info) => info?.slice(0, 6) ?? null)).toEqual([
      ['win.add', 3, ['write', 'denyoom', 'fast'], 1, 1, 1],
      ['del', -2, ['write'], 1, -1, 1],
      ['memory|usage', -3, ['readonly'], 2, 2, 1],
      null,
    ]);
  });

  it('documents arguments and options', async () => {
    const { client } = await launchRaw();
    const [, docs, help] = await client.pipeline('HELLO 3', 'COMMAND DOCS win.reserve nosuch', 'CLIENT HELP');
    expect(Object.keys(docs)).toEqual(['win.reserve']);
    expect(docs['win.reserve'].arguments.slice(0, 2)).toMatchObject([
      { type: 'key' },
      { token: 'WINDOW', flags: ['optional'] },
    ]);
    expect(help).toContain('CLIENT SETINFO LIB-NAME|LIB-VER value');
  });

  it.each([
    ['WIN.MADD k a b', ['k']],
    ['DEL a b', ['a', 'b']],
    ['MEMORY USAGE k SAMPLES 1', ['k']],
    ['PING a', refusal('no key arguments')],
    ['WIN.ADD k', refusal('Invalid number of arguments')],
    ['NOSUCH k', refusal('Invalid command')],
  ])('finds the keys of %s', async (line, keys) => {
    const { client } = await launchRaw();
    expect(await client.ask(`COMMAND GETKEYS ${line}`)).toEqual(keys);
  });
});

it('reports its settings, keys and counters', async () => {
  const { client, port } = await launchRaw({ autoCreate: false });
  await (await RawClient.open(port)).pipeline('WIN.RESERVE k', 'EXPIRE k 9', 'WIN.ADD k x', 'DBF.ADD k x');
  expect(await client.ask('CONFIG GET PORT auto-* nosuch')).toEqual(['port', String(port), 'auto-create', 'no']);
  expect(await client.ask('INFO keyspace')).toBe('# Keyspace\r\ndb0:keys=1,expires=1,avg_ttl=0\r\n');
  expect((await client.ask('INFO all')).split('\r\n')).toEqual(
    expect.arrayContaining([
      `tcp_port:${port}`,
      'loading:0',
      'connected_clients:2',
      expect.stringMatching(/^cmdstat_win.add:calls=1,usec=[1-9]\d*,usec_per_call=[\d.]+$/),
      'errorstat_WRONGTYPE:count=1',
    ]),
  );
});
