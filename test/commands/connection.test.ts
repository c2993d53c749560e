import { createConnection } from 'node:net';
import { expect, it } from 'vitest';
import { fieldsOf, launchRaw, RawClient, refusal } from '../support/raw-client.js';

it('answers PING, ECHO and SELECT 0', async () => {
  const { client } = await launchRaw();
  const replies = await client.pipeline('ping', 'PING hi', 'ECHO \0\r\n\xff', 'SELECT 0');
  expect(replies).toEqual(['PONG', 'hi', '\0\r\n\xff', 'OK']);
});

it('runs nothing after QUIT', async () => {
  const { client, redis } = await launchRaw();
  expect(await client.write('PING\r\nQUIT\r\nWIN.ADD k x\r\n').readToClose()).toBe('+PONG\r\n+OK\r\n');
  expect(await redis.dbsize()).toBe(0);
});

it('switches protocol with HELLO, and back with RESET', async () => {
  const { client } = await launchRaw();
  const hello = { server: 'ebbd', id: await client.ask('CLIENT ID'), mode: 'standalone', role: 'master' };
  expect(fieldsOf(await client.ask('HELLO'))).toMatchObject({ ...hello, proto: 2 });
  expect(await client.ask('HELLO 3 SETNAME worker')).toMatchObject({ ...hello, proto: 3 });
  expect(await client.ask('CLIENT GETNAME')).toBe('worker');
  expect(await client.send('MEMORY', 'USAGE', 'k').readWire()).toBe('_\r\n');
  expect(await client.ask('RESET')).toBe('RESET');
  expect(await client.send('CLIENT', 'GETNAME').readWire()).toBe('$-1\r\n');
});

it.each([
  ['HELLO 4', 'NOPROTO'],
  ['HELLO three', 'not an integer'],
  ['HELLO 3 SETNAME a COLOUR', "HELLO option 'COLOUR'"],
  ['HELLO 3 SETNAME a\nb', 'cannot contain'],
  ['CLIENT SETNAME a\nb', 'cannot contain'],
  [`CLIENT SETNAME ${'n'.repeat(1025)}`, 'longer than 1024 bytes'],
  ['CLIENT SETINFO colour red', "option 'colour'"],
  ['CLIENT SETINFO lib-name a\rb', 'cannot contain'],
  ['CLIENT LIST TYPE odd', "client type 'odd'"],
  ['CLIENT KILL ID 0', 'greater than 0'],
  ['CLIENT KILL nobody', 'No such client'],
  ['CLIENT KILL SKIPME maybe', 'syntax error'],
  ['SELECT 16', 'out of range'],
  ['PING a b', "arguments for 'ping'"],
  ['SHUTDOWN LATER', 'syntax error'],
])('refuses case %# and leaves the connection as it was', async (line, message) => {
  const { client } = await launchRaw();
  expect(await client.ask(line)).toEqual(refusal(message));
  expect(await client.send('CLIENT', 'GETNAME').readWire()).toBe('$-1\r\n');
});

it('describes each connection on a line', async () => {
  const { client, port } = await launchRaw();
  const other = await RawClient.open(port);
  const [id] = await other.pipeline('CLIENT ID', 'CLIENT SETNAME w1', 'CLIENT SETINFO LIB-NAME lib', 'HELLO 3');
  const line = new RegExp(`^id=${id} addr=127.0.0.1:${other.socket.localPort} .*name=w1 .*resp=3 lib-name=lib .*\n$`);
  expect(await other.ask('CLIENT INFO')).toMatch(line);
  expect(await client.ask(`CLIENT LIST ID ${id}`)).toMatch(line);
  expect((await client.ask('CLIENT LIST')).match(/^id=/gm)).toHaveLength(2);
});

it('closes only the connections that CLIENT KILL matches', async () => {
  const { client, port } = await launchRaw();
  const others = await Promise.all([1, 2, 3].map(() => RawClient.open(port)));
  const [id] = await Promise.all(others.map((other) => other.ask('CLIENT ID')));
  const kills = [`ID ${id}`, `127.0.0.1:${others[1].socket.localPort}`];
  expect(await client.pipeline(...kills.map((rest) => `CLIENT KILL ${rest}`))).toEqual([1, 'OK']);
  await Promise.all([others[0].closed, others[1].closed]);
  expect(await others[2].ask('PING')).toBe('PONG');
  await client.ask('CLIENT KILL TYPE normal');
  await others[2].closed;
  expect(await client.ask('PING')).toBe('PONG');
});

it('stops on SHUTDOWN, after the replies that it owes', async () => {
  const { client, server } = await launchRaw();
  expect(await client.write('WIN.ADD k x\r\nSHUTDOWN NOSAVE\r\nPING\r\n').readToClose()).toBe(':1\r\n');
  await server.stopped;
});

it('stops listing and counting a killed client at once, though its peer stays open', async () => {
  const { client, port } = await launchRaw();
  const victim = new RawClient(createConnection({ port, host: '127.0.0.1', allowHalfOpen: true }));
  const id = await victim.ask('CLIENT ID');
  const [killed, list, info] = await client.pipeline(`CLIENT KILL ID ${id}`, 'CLIENT LIST', 'INFO clients');
  expect([killed, list.trim().split('\n').length]).toEqual([1, 1]);
  expect(info).toContain('connected_clients:1\r');
});
