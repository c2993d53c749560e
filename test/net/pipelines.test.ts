import { expect, it } from 'vitest';
import { frame, launchRaw, RawClient, refusal } from '../support/raw-client.js';
import { connect, launchServer, spawnServer } from '../support/servers.js';

async function pipelined(redis, commands: string[]) {
  const results = await redis.pipeline(commands.map((command) => ['call', ...command.split(' ')])).exec();
  return results.map(([error, reply]) => error?.message.split(' ')[0] ?? reply);
}

it('answers and counts each of a run of like requests as if it had come alone', async () => {
  const { redis } = await launchServer();
  await redis.call('replay.reserve', 'two', 'maxitems', 2);
  const run = (head: string) => [...'abac'].map((item) => `${head} ${item}`);
  const heads = ['win.check k', 'win.add k', 'win.check k', 'dbf.add k', 'replay.add two', 'hot.touch h'];
  expect(await pipelined(redis, heads.flatMap(run))).toEqual([
    ...[0, 0, 0, 0],
    ...[1, 1, 0, 1],
    ...[1, 1, 1, 1],
    ...Array(4).fill('WRONGTYPE'),
    ...[1, 1, 0, 'FULL'],
    ...[1, 1, 2, 1],
  ]);
  expect(await redis.info('all')).toMatch(/cmdstat_win.add:calls=4,[\s\S]*errorstat_WRONGTYPE:count=4\r/);
});

it.each([
  ['one key', (key) => [...'abac'].map((item) => `${key} ${item}`)],
  ['several keys', (key) => [`${key} a`, 'other a', 'two x', `${key} a`, `${key} b c`, `${key} b`, 'missing b']],
])('gives each MADD and MCHECK of one item its own array or error, on %s', async (_keys, argumentsFor) => {
  const heads = ['win.mcheck k', 'win.madd k', 'win.mcheck k', 'dbf.madd k', 'replay.madd two', 'replay.mcheck two'];
  const lines = heads.flatMap((head) => {
    const [name, key] = head.split(' ');
    return argumentsFor(key).map((rest) => `${name} ${rest}`);
  });
  const [{ client: together }, { client: alone }] = [await launchRaw(), await launchRaw()];
  const expected = [];
  for (const client of [together, alone]) await client.ask('replay.reserve two maxitems 2');
  for (const line of lines) expected.push(await alone.ask(line));
  expect(await together.pipeline(...lines)).toEqual(expected);
  expect(expected).toEqual(expect.arrayContaining([[0], [1], [refusal('FULL')], refusal('WRONGTYPE')]));
});

it('hashes the same items whether their requests come whole, or in pieces between those of another client', async () => {
  const { redis, port } = await launchServer();
  const clients = await Promise.all([0, 1].map(() => RawClient.open(port)));
  const forms = [
    (id, n) => ['WIN.ADD', `key${n % 3}`, id],
    (id) => ['WIN.ADD', 'one', id],
    (id) => ['SET', id, '1', 'NX', 'EX', '600'],
  ];
  // There are more bytes than one read takes, and more ids than a list holds.
  const commandsOf = (client) =>
    forms.flatMap((form) => Array.from({ length: 900 }, (_id, n) => form(`id-${client}-${n}`, n)));
  const streams = clients.map((_client, n) =>
    commandsOf(n)
      .map((words) => frame(...words))
      .join(''),
  );
  for (let at = 0, step = 1001; at < streams[0].length; at += step, step *= 3) {
    for (const [n, client] of clients.entries()) client.write(streams[n].slice(at, at + step));
    await redis.ping();
  }
  const replies = [...Array(1800).fill(1), ...Array(900).fill('OK')];
  for (const client of clients) expect(await client.readMany(replies.length)).toEqual(replies);
  // A PING after each keeps these out of any batch.
  const again = [0, 1].flatMap(commandsOf).flatMap((words) => [words.join(' '), 'ping']);
  expect(new Set(await pipelined(redis, again))).toEqual(new Set([0, null, 'PONG']));
});

it('gives the same answers from the same data where there is no WebAssembly', async () => {
  const first = await spawnServer();
  const items = Array.from({ length: 50 }, (_item, n) => `replay.add k${n < 30 && n % 2} ${'x'.repeat(n + 1)}`);
  expect(await pipelined(connect(first.port), items.slice(0, 25))).toEqual(Array(25).fill(1));
  await first.child.stop();
  const { port } = await spawnServer([], { cwd: first.cwd, env: { NODE_OPTIONS: '--jitless' } });
  expect(await pipelined(connect(port), items)).toEqual([...Array(25).fill(0), ...Array(25).fill(1)]);
});
