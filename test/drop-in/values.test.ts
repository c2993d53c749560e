import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { MAX_VALUE_BYTES } from '../../protocol/limits.js';
import { Key } from '../../server/keyspace/key.js';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { Value } from '../../server/keyspace/strings/value.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { copyOf, fixture, items, launchOn } from '../storage/directories.js';
import { infoField } from '../support/info.js';
import { runEbbd, tempDir, until } from '../support/processes.js';
import { frame, launchRaw, RawClient, refusal } from '../support/raw-client.js';

const LARGEST = 'x'.repeat(MAX_VALUE_BYTES);

it.each([
  ['SET k new IFEQ old', 'OK', 'new'],
  ['SET k new IFEQ other', null, 'old'],
  ['SET k new IFEQ other GET', 'old', 'old'],
  ['SET missing new IFEQ old', null, 'old'],
  ['SET k new IFEQ old NX', refusal('ERR syntax error'), 'old'],
  ['SET k new IFEQ', refusal('ERR syntax error'), 'old'],
  ['DELEX k', 1, null],
  ['DELEX k IFEQ old', 1, null],
  ['DELEX k ifeq other', 0, 'old'],
  ['DELEX k IFNE old', 0, 'old'],
  ['DELEX k IFNE other', 1, null],
  ['DELEX missing IFNE other', 0, 'old'],
  ['DELEX k IFEQ', refusal(/wrong number/), 'old'],
  ['DELEX k IF old', refusal(/Invalid condition/), 'old'],
  ['DELIFEQ k old', 1, null],
  ['DELIFEQ k ol', 0, 'old'],
])('answers %s, which Redis 7 lacks', async (line, reply, left) => {
  const { client } = await launchRaw();
  expect(await client.pipeline('SET k old', line, 'GET k', 'EXISTS missing')).toEqual(['OK', reply, left, 0]);
});

it('reads no filter as a string, and lets SET replace one', async () => {
  const { client } = await launchRaw();
  await client.pipeline('WIN.ADD f x', 'EXPIRE f 9');
  const reads = ['GET f', 'GETDEL f', 'GETEX f PERSIST', 'INCR f', 'SET f v GET', 'SET f v IFEQ v', 'DELIFEQ f v'];
  expect(await client.pipeline(...reads)).toEqual(reads.map(() => refusal('WRONGTYPE')));
  expect(await client.pipeline('MGET f', 'SET f v KEEPTTL', 'GET f', 'TTL f', 'DBSIZE')).toEqual([
    [null],
    'OK',
    'v',
    9,
    1,
  ]);
});

it('refuses a value over the limit, and changes nothing', async () => {
  const { client } = await launchRaw();
  await client.call('SET', 'k', LARGEST);
  const over = `${LARGEST}y`;
  for (const words of [
    ['SET', 'k', over],
    ['SETNX', 'n', over],
    ['SETEX', 'k', 5, over],
    ['MSET', 'n', 1, 'k', over],
  ])
    expect(await client.call(...words)).toEqual(
      refusal('ERR a value is limited to 1048576 bytes, and this one has 1048577'),
    );
  expect([(await client.ask('GET k')) === LARGEST, await client.ask('DBSIZE')]).toEqual([true, 1]);
});

it('changes nothing when a value does not fit in maxmemory', async () => {
  const { client } = await launchRaw({ maxMemory: 100_000 });
  const [half, other] = ['h', 'o'].map((letter) => letter.repeat(60_000));
  await client.pipeline(`SET big ${half}`, 'SET small 1', 'WIN.ADD f x');
  const lines = [
    `SET small ${half}`,
    `SET f ${half}`,
    `MSET new 1 f 2 small ${half}`,
    `MSET small 2 new 1 last ${half}`,
  ];
  expect(await client.pipeline(...lines)).toEqual(lines.map(() => refusal('OOM')));
  expect(await client.pipeline('MGET small new last', 'TYPE f', `SET big ${other}`)).toEqual([
    ['1', null, null],
    'win',
    'OK',
  ]);
});

it('holds a pipeline of large GETs to the limit on output, and bounds one reply', async () => {
  const { client, port } = await launchRaw();
  await client.call('SET', 'k', LARGEST);
  const reader = await RawClient.open(port);
  reader.socket.pause();
  reader.write(frame('GET', 'k').repeat(60));
  const buffered = () => infoField(client, 'buffered_output_bytes');
  await until(async () => (await buffered()) > 0);
  expect(await buffered()).toBeLessThan(10 * MAX_VALUE_BYTES);
  expect(await client.call('MGET', ...Array(65).fill('k'))).toEqual(refusal(/values in one reply are limited/));
});

it("holds MSET's keys to the user's patterns, and not its values", async () => {
  const aclFile = join(tempDir(), 'users.acl');
  writeFileSync(aclFile, 'user w on >p ~job:* +@all');
  const { client } = await launchRaw({ aclFile });
  await client.ask('AUTH w p');
  const lines = ['MSET job:1 a job:2 b', 'MSET job:1 c other job:3', 'MGET job:1 other', 'MGET job:1 job:2'];
  expect(await client.pipeline(...lines)).toEqual(['OK', refusal('NOPERM'), refusal('NOPERM'), ['a', 'b']]);
  expect(await client.ask('COMMAND GETKEYS MSET a 1 b 2')).toEqual(['a', 'b']);
});

it('refuses a pattern while there are string keys that it might match', async () => {
  const { client, clock } = await launchRaw();
  await client.pipeline('SET a1 v PX 5', 'WIN.ADD a2 x');
  const lines = ['KEYS a*', 'SCAN 0 MATCH a*', 'SCAN 0 MATCH a* TYPE string', 'SCAN 0 TYPE string'];
  expect(await client.pipeline(...lines)).toEqual(lines.map(() => refusal(/^UNSUPPORTED .*names are not kept/)));
  expect(await client.pipeline('KEYS *', 'SCAN 0 MATCH a* TYPE win')).toEqual([['a2'], ['0', ['a2']]]);
  clock.advance(5);
  expect(await client.ask('KEYS a*')).toEqual(['a2']);
});

it('counts the answers of SET NX', async () => {
  const { client } = await launchRaw();
  await client.pipeline('SET a 1 NX', 'SETNX b 1', 'SET a 1 NX GET', 'SET c 1 NX', 'SET c 2', 'MSET d 1');
  expect([await infoField(client, 'setnx_new'), await infoField(client, 'setnx_duplicates')]).toEqual([3, 1]);
});

it('says why a key of format 2 cannot be read, until it is set again', async () => {
  const first = await launchOn(copyOf(join(fixture(2), 'data')));
  const noValue = refusal(/earlier version of ebbd/);
  expect(await first.client.pipeline('RENAME permanent-key k', 'EXPIRE k 50', 'GET k')).toEqual(['OK', 1, noValue]);
  await first.server.stop();
  const { client } = await launchOn(first.dir, first.clock);
  const reads = ['GET k', 'MGET k', 'GETDEL k', 'INCR k', 'DELIFEQ k 1', 'SET k v NX GET'];
  expect(await client.pipeline(...reads)).toEqual(reads.map(() => noValue));
  expect(await client.pipeline('SETNX k v', 'SET k v', 'GET k')).toEqual([0, 'OK', 'v']);
});

it('carries values through a backup, and lets no replaced one come back', async () => {
  const urlOf = ({ port }) => `redis://127.0.0.1:${port}`;
  const source = await launchRaw();
  const names = items('id', 3000);
  await source.client.pipeline(...names.map((name) => `SET ${name} of-${name}`), 'SET both saved EX 900');
  await source.client.call('MSET', 'large', LARGEST, 'larger', LARGEST);
  const file = join(tempDir(), 'backup');
  await runEbbd(['backup', '--url', urlOf(source), file]);
  const target = await launchOn();
  await target.client.ask('SET both own EX 60');
  expect((await runEbbd(['restore', '--replace', '--url', urlOf(target), file])).code).toBe(0);
  expect(await target.client.pipeline('GET both', 'SET both newer EX 5')).toEqual(['saved', 'OK']);
  await target.server.stop(false);
  const { client, clock } = await launchOn(target.dir, target.clock);
  expect(await client.call('MGET', ...names)).toEqual(names.map((name) => `of-${name}`));
  expect([(await client.ask('GET larger')) === LARGEST, await client.ask('GET both')]).toEqual([true, 'newer']);
  clock.advance(5000);
  expect(await client.ask('GET both')).toBe(null);
});

it.each([
  ['the value 1', () => '1', 28],
  ['one of three short values', (n) => ['processing', 'done', 'failed'][n % 3], 28],
  ['a value of its own, at the length that pads worst', () => randomUUID().slice(1), 35 + 44],
])('keeps a key with %s within its bytes, and gives them back when it expires', (_what, valueFor, most) => {
  const budget = new MemoryBudget();
  const { strings } = new Keyspace(budget);
  let worst = 0;
  for (let n = 1; n <= 120_000; n++) {
    strings.add(Key.of(`id-${n}`), Value.of(Buffer.from(valueFor(n))), n % 20 === 0 ? 2000 : 1000, 1);
    if (n >= 50_000) worst = Math.max(worst, budget.used / n);
  }
  expect(worst).toBeLessThanOrEqual(most);
  const full = budget.slabs.liveBytes;
  for (const _moved of strings.sweep({ now: 1000 }));
  while (strings.compact());
  expect([budget.used < (full * 1.5) / 20, budget.slabs.liveBytes < full / 4]).toEqual([true, true]);
  for (const _moved of strings.sweep({ now: 2000 }));
  expect([budget.used, budget.slabs.liveBytes]).toEqual([0, 0]);
});
