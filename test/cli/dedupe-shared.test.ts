import { once } from 'node:events';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ids, Relay, urlOf } from '../client/support.js';
import { startCluster } from '../support/cluster.js';
import { Child, EBBD, runEbbd, until } from '../support/processes.js';
import { filterInfo, launchServer } from '../support/servers.js';

const argsFor = (port: number, ...more: string[]) => [
  'dedupe',
  '--url',
  urlOf(port),
  '--key',
  'k',
  '--error',
  '1e-9',
  ...more,
];
const textOf = (lines: string[]) => lines.map((line) => `${line}\n`).join('');

it('prints each line once among several processes, in order within each', async () => {
  const { port, redis } = await launchServer();
  const lines = ids(10_000);
  const input = textOf([...lines, ...lines]);
  const results = await Promise.all([1, 2, 3].map(() => runEbbd(argsFor(port, '--partitions', '3'), { input })));
  const outputs = results.map(({ stdout }) => stdout.split('\n').slice(0, -1));
  expect(results.map(({ code, stderr }) => [code, stderr])).toEqual(Array(3).fill([0, '']));
  expect(outputs.flat().sort()).toEqual(lines.toSorted());
  for (const output of outputs)
    expect(output).toEqual(output.toSorted((a, b) => Number(a.slice(3)) - Number(b.slice(3))));
  expect((await redis.keys('*')).sort()).toEqual(['k', 'k:1', 'k:2']);

  const disagreeing = await runEbbd(argsFor(port), { input });
  expect(disagreeing).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('PARTITIONS 3') });
});

it('spreads a filter over a cluster, from the address of any node', async () => {
  const { nodes } = await startCluster();
  const lines = ids(5000);
  const input = textOf([...lines, ...lines]);
  const results = await Promise.all(nodes.map(({ port }) => runEbbd(argsFor(port, '--partitions', '64'), { input })));
  expect(results.map(({ code, stderr }) => [code, stderr])).toEqual(Array(3).fill([0, '']));
  expect(results.flatMap(({ stdout }) => stdout.split('\n').slice(0, -1)).sort()).toEqual(lines.toSorted());
  const keyCounts = await Promise.all(nodes.map(({ redis }) => redis.dbsize()));
  expect(keyCounts).not.toContain(0);
  expect(keyCounts.reduce((sum, count) => sum + count)).toBe(64);
});

it('takes the password from the URL or the environment, shows it nowhere, and shares ids with other clients', async () => {
  const { port } = await launchServer({ password: 'right secret' });
  const attempt = (credentials: string, password: string, input: string, ...more: string[]) =>
    runEbbd(['dedupe', '--url', `redis://${credentials}127.0.0.1:${port}`, '--key', 'k', ...more], {
      input,
      env: { EBBD_PASSWORD: password },
    });
  expect(await attempt(':right%20secret@', 'wrong secret', '7\n')).toMatchObject({ code: 0, stdout: '7\n' });
  expect(await attempt('', 'right secret', '[7]\n[8]\n', '--json-field', '0')).toMatchObject({
    code: 0,
    stdout: '[8]\n',
  });
  const refused = await attempt(':wrong%20secret@', '', 'a\n');
  expect(refused).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('WRONGPASS') });
  expect(refused.stderr).not.toContain('secret');
  expect(await attempt('', '', 'a\n')).toMatchObject({
    code: 1,
    stderr: 'ebbd: the server needs a password: set EBBD_PASSWORD, or put it in the URL\n',
  });
});

it('has the longest window and the default error with no flags, and takes an empty line', async () => {
  const { port, redis } = await launchServer();
  const { stdout } = await runEbbd(['dedupe', '--url', urlOf(port), '--key', 'k'], { input: 'é\n\né\n\n' });
  expect(stdout).toBe('é\n\n');
  expect(await redis.call('WIN.RESERVE', 'k', 'WINDOW', '3650d', 'ERROR', '1e-9')).toBe('OK');
  expect(await redis.call('WIN.CHECK', 'k', 'é')).toBe(1);
});

it.each(['win.claim', 'win.done'])('prints a line once though the reply to %s is lost', async (command) => {
  const proxy = await new Relay((await launchServer()).port).start();
  proxy.cutNext(command);
  expect(await runEbbd(argsFor(proxy.port), { input: 'a\na\nb\n' })).toMatchObject({
    code: 0,
    stdout: 'a\nb\n',
    stderr: '',
  });
});

it.each(
  fc
    .sample(fc.integer({ min: 1, max: 6 }), { seed: 39, numRuns: 2 })
    .map((count, at) => [['win.claim', 'win.done'][at], count]),
)('loses no line to a SIGKILL at %s number %i', async (command, count) => {
  const { port, clock } = await launchServer();
  const proxy = await new Relay(port).start();
  const lines = ids(8000);
  const first = new Child(process.execPath, [EBBD, ...argsFor(proxy.port, '--timeout', '2s')]);
  let left = Number(count);
  proxy.cut = (name) => {
    if (name === command && --left === 0) first.process.kill('SIGKILL');
    return false;
  };
  first.process.stdin.write(textOf(lines));
  await first.exited;
  // The first run's leases run out only once the second has met them.
  proxy.cut = () => {
    clock.advance(200);
    return false;
  };
  const second = await runEbbd(argsFor(proxy.port), { input: textOf(lines) });
  const printed = new Set(`${first.stdout}\n${second.stdout}`.split('\n'));
  expect([second.code, lines.filter((line) => !printed.has(line))]).toEqual([0, []]);
});

it('keeps its claims while the reader of its output is slow', async () => {
  const { port, redis, clock } = await launchServer();
  const proxy = await new Relay(port).start();
  proxy.cut = () => {
    clock.advance(1000);
    return false;
  };
  const line = 'x'.repeat(900_000);
  const child = new Child(process.execPath, [EBBD, ...argsFor(proxy.port, '--timeout', '2s')]);
  child.process.stdout.pause();
  child.process.stdin.end(`${line}\n`);
  // Four renewals outlast the first lease.
  await until(() => proxy.commands.filter((name) => name === 'win.claim').length > 4);
  expect(await redis.call('WIN.CLAIM', 'k', 'other', 'ITEMS', line)).toEqual(['busy']);
  child.process.stdout.resume();
  expect([await child.exited, child.stdout.length]).toEqual([0, line.length + 1]);
});

it('prints every line that it claimed when the server runs out of memory, and says where to go on', async () => {
  const { port, redis } = await launchServer({ maxMemory: 20_000 });
  const lines = ids(10_000);
  const { code, stdout, stderr } = await runEbbd(argsFor(port), { input: textOf(lines) });
  const [, stoppedAt] = /line (\d+): OOM.*; stopped before this line\n$/.exec(stderr);
  expect([code, stdout]).toEqual([1, textOf(lines.slice(0, Number(stoppedAt) - 1))]);
  expect((await filterInfo(redis, 'win', 'k')).items).toBe(Number(stoppedAt) - 1);
});

it('stops at the first line that a server which has gone cannot answer', async () => {
  const { port, redis, server } = await launchServer();
  const child = new Child(process.execPath, [EBBD, ...argsFor(port, '--timeout', '2s')]);
  child.process.stdin.write('a\n');
  await child.waitFor(/^a\n/);
  // A line is printed before it is marked done.
  await until(async () => (await redis.call('WIN.CLAIM', 'k', 'other', 'ITEMS', 'a'))[0] === 'done');
  await server.stop();
  // The first may still go into the dead connection, which makes its outcome unknown.
  await until(() => !child.running || !child.process.stdin.write('b\n'));
  expect(await child.exited).toBe(1);
  const [, stoppedAt] = /line (\d+): the server is unavailable.*; stopped before this line\n$/.exec(child.stderr);
  expect(child.stdout).toBe(`a\n${'b\n'.repeat(Number(stoppedAt) - 2)}`);
});

it('says so if the server goes before the printed lines are marked done', async () => {
  const { port, redis, server } = await launchServer();
  const line = 'x'.repeat(900_000);
  const child = new Child(process.execPath, [EBBD, ...argsFor(port, '--timeout', '2s')]);
  child.process.stdout.pause();
  child.process.stdin.end(`${line}\n`);
  await until(async () => (await redis.call('WIN.CHECK', 'k', line)) === 1);
  await server.stop();
  child.process.stdout.resume();
  expect([await child.exited, child.stdout.length]).toEqual([1, line.length + 1]);
  expect(child.stderr).toMatch(/cannot mark the last lines done: .*; another run may print them again\n$/);
});

it("ends on a signal while it waits for another's line, after printing the lines before it", async () => {
  const { port, redis } = await launchServer();
  await redis.call('WIN.CLAIM', 'k', 'other', 'WINDOW', '3650d', 'LEASE', '1h', 'ITEMS', 'c');
  const child = new Child(process.execPath, [EBBD, ...argsFor(port)]);
  child.process.stdin.write('a\nc\nb\n');
  await until(async () => (await redis.call('WIN.CHECK', 'k', 'a')) === 1);
  await child.stop('SIGTERM');
  expect([child.process.signalCode, child.stdout]).toEqual(['SIGTERM', 'a\n']);
  expect(await redis.call('WIN.MCHECK', 'k', 'a', 'b')).toEqual([1, 0]);
});

it('gives back the lines that it could not write, and only those', async () => {
  const { port, redis } = await launchServer();
  const child = new Child(process.execPath, [EBBD, ...argsFor(port)]);
  child.process.stdin.write('a\n');
  await child.waitFor(/^a\n/);
  await once(child.process.stdout.destroy(), 'close');
  child.process.stdin.write('a\nb\n');
  expect([await child.exited, child.stderr]).toEqual([0, '']);
  expect(await redis.call('WIN.MCHECK', 'k', 'a', 'b')).toEqual([1, 0]);
});
