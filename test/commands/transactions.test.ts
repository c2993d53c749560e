import { expect, it } from 'vitest';
import { Random } from '../support/random.js';
import { launchRaw, RawClient, refusal } from '../support/raw-client.js';

it('runs nothing until EXEC, and then everything in order', async () => {
  const { client, port } = await launchRaw();
  const other = await RawClient.open(port);
  const lines = ['WIN.MADD a x x', 'DBF.ADD b x', 'EXPIRE a 5', 'DBSIZE', 'PING'];
  expect(await client.pipeline('MULTI', ...lines)).toEqual(['OK', ...lines.map(() => 'QUEUED')]);
  expect(await other.ask('DBSIZE')).toBe(0);
  expect(await client.pipeline('EXEC', 'WIN.ADD a x')).toEqual([[[1, 0], 1, 1, 2, 'PONG'], 0]);
});

it('lets no other client in between its commands, however long it is', async () => {
  const { client, port } = await launchRaw();
  const other = await RawClient.open(port);
  const adds = Array.from({ length: 20_000 }, (_, n) => `REPLAY.ADD k ${n}`);
  await client.pipeline('MULTI', ...adds);
  client.send('EXEC');
  const views = new Set(['0,0']);
  while (!views.has('1,1')) views.add(String(await other.ask('REPLAY.MCHECK k 0 19999')));
  expect([...views]).toEqual(['0,0', '1,1']);
  expect(await client.read()).toEqual(adds.map(() => 1));
});

it('keeps apart the commands of transactions that overlap, end early or follow one another', async () => {
  const { client, port } = await launchRaw();
  const clients = [client, await RawClient.open(port), await RawClient.open(port)];
  const [random, queues] = [new Random(1), clients.map(() => null)];
  for (let step = 0; step < 1500; step++) {
    const n = random.below(clients.length);
    const action = queues[n] === null ? 'MULTI' : random.pick(['ECHO', 'ECHO', 'ECHO', 'EXEC', 'EXEC', 'DISCARD']);
    if (action === 'ECHO') {
      queues[n].push(`${step}:`.repeat(random.pick([1, 1, 30, 300])));
      expect(await clients[n].call('ECHO', queues[n].at(-1))).toBe('QUEUED');
    } else {
      expect(await clients[n].call(action)).toEqual(action === 'EXEC' ? queues[n] : 'OK');
      queues[n] = action === 'MULTI' ? [] : null;
    }
  }
});

it('puts an error in the place of a command that fails, and runs the rest', async () => {
  const { client } = await launchRaw();
  await client.pipeline('MULTI', 'WIN.ADD k x', 'DBF.MADD k x', 'WIN.RESERVE j ERROR 2', 'WIN.ADD k y');
  expect(await client.ask('EXEC')).toEqual([1, refusal('WRONGTYPE'), refusal('ERROR must be'), 1]);
});

it('answers runs of like commands, with items of any length, as it would each alone', async () => {
  const random = new Random(1);
  const forms = [
    'WIN.ADD KEY ITEM',
    'WIN.CHECK KEY ITEM',
    'REPLAY.INSERT KEY MAXITEMS 9 ITEMS ITEM',
    'BF.ADD KEY ITEM',
    'SET ITEM 1 NX EX 600',
    'EXISTS ITEM',
    'DEL KEY',
  ];
  const lines = Array.from({ length: 60 }, () => {
    const [form, keys, length] = [random.pick(forms), 1 + random.below(4), random.pick([1, 2, 3, 4, 225, 226, 3000])];
    return Array.from({ length: random.pick([1, 2, 5, 70]) }, () =>
      form.replace('KEY', `k${random.below(keys)}`).replace(/ITEM\b/, `${random.below(30)}`.padEnd(length, '.')),
    );
  }).flat();
  const [alone, together] = [(await launchRaw()).client, (await launchRaw()).client];
  const expected = [];
  for (const line of lines) expected.push(await alone.ask(line));
  expect((await together.pipeline('MULTI', ...lines, 'EXEC')).at(-1)).toEqual(expected);
  expect(expected).toEqual(expect.arrayContaining([0, 1, [0], [1], 'OK', null, refusal('WRONGTYPE')]));
});

it.each(['NOSUCH', 'WIN.ADD k', 'CLIENT NOSUCH', 'SHUTDOWN'])('runs nothing once %s is refused', async (line) => {
  const { client } = await launchRaw();
  const replies = await client.pipeline('MULTI', 'WIN.ADD k x', line, 'WIN.ADD k y', 'EXEC', 'DBSIZE');
  expect(replies).toEqual(['OK', 'QUEUED', refusal(/^ERR /), 'QUEUED', refusal(/^EXECABORT /), 0]);
});

it.each([
  ['DISCARD', 'OK'],
  ['RESET', 'RESET'],
])('is abandoned by %s', async (line, reply) => {
  const { client } = await launchRaw();
  const replies = await client.pipeline('MULTI', 'WIN.ADD k x', line, 'EXEC', 'DBSIZE');
  expect(replies).toEqual(['OK', 'QUEUED', reply, refusal('EXEC without MULTI'), 0]);
});

it('is abandoned when the connection ends', async () => {
  const { client, port } = await launchRaw();
  client.socket.end('MULTI\r\nWIN.ADD k x\r\n');
  expect(await client.readToClose()).toBe('+OK\r\n+QUEUED\r\n');
  expect(await (await RawClient.open(port)).ask('DBSIZE')).toBe(0);
});

it('refuses to nest, without spoiling the transaction', async () => {
  const { client } = await launchRaw();
  const replies = await client.pipeline('DISCARD', 'MULTI', 'MULTI', 'EXEC');
  expect(replies).toEqual([refusal('DISCARD without MULTI'), 'OK', refusal('nested'), []]);
});

it('has the limits of one request', async () => {
  const { client } = await launchRaw();
  const half = `*524288\r\n$8\r\nWIN.MADD\r\n${'$0\r\n\r\n'.repeat(524_287)}`;
  client.send('MULTI').write(half).write(half);
  expect(await client.readMany(3)).toEqual(['OK', 'QUEUED', 'QUEUED']);
  expect(await client.pipeline('PING', 'EXEC', 'DBSIZE')).toEqual([refusal('limited to'), refusal('EXECABORT'), 0]);
});
