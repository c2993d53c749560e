import { expect, it } from 'vitest';
import { copyOf, items, launchOn } from '../storage/directories.js';
import { launchRaw, refusal } from '../support/raw-client.js';

async function addAll(client, members) {
  let added = 0;
  for (let at = 0; at < members.length; at += 5000)
    added += await client.call('SADD', 's', ...members.slice(at, at + 5000));
  return added;
}

it('never forgets a member, until the key expires', async () => {
  const { client, clock } = await launchRaw({ bfWindowMs: 1000, autoCreate: false });
  expect(await client.pipeline('SADD s a b a', 'TYPE s', 'SCAN 0 TYPE set', 'SCAN 0 TYPE win')).toEqual([
    ...[2, 'set'],
    ['0', ['s']],
    ['0', []],
  ]);
  clock.advance(36_500 * 86_400_000);
  expect(await client.pipeline('SMISMEMBER s a c', 'EXPIRE s 5', 'SADD s c')).toEqual([[1, 0], 1, 1]);
  clock.advance(5000);
  expect(await client.pipeline('SCARD s', 'SADD s a', 'TTL s')).toEqual([0, 1, -1]);
});

it('counts new and duplicate members in INFO', async () => {
  const { client } = await launchRaw();
  await client.pipeline('SADD s a b a', 'SADD s c');
  expect(await client.ask('INFO stats')).toContain('sadd_new:3\r\nsadd_duplicates:1\r\n');
});

it('keeps sets and filters apart', async () => {
  const { client } = await launchRaw();
  await client.pipeline('SADD s a', 'WIN.ADD win a', 'BF.ADD bf a', 'HOT.TOUCH hot a');
  const onSet = [
    'WIN.ADD s b',
    'WIN.DEL s a',
    'WIN.CHECK s a',
    'WIN.CLEAR s',
    'WIN.ALTER s WINDOW 1s',
    'WIN.RESERVE s',
  ];
  onSet.push('WIN.CLAIM s t ITEMS b', 'REPLAY.ADD s b', 'BF.ADD s b', 'BF.EXISTS s a', 'BF.MEXISTS s a', 'BF.CARD s');
  for (const line of onSet) expect(await client.ask(line), line).toEqual(refusal(/^WRONGTYPE .* it is a set$/));
  for (const key of ['win', 'bf', 'hot']) {
    for (const line of ['SADD % a', 'SREM % a', 'SISMEMBER % a', 'SMISMEMBER % a', 'SCARD %'])
      expect(await client.ask(line.replace('%', key))).toEqual(refusal(/^WRONGTYPE .* filter$/));
  }
  expect(await client.pipeline('SMISMEMBER s a b', 'WIN.CHECK win a')).toEqual([[1, 0], 1]);
});

it('is small with few members, and takes at most 9 bytes for each of many', async () => {
  const { client } = await launchRaw();
  await addAll(client, items('few', 5));
  expect(await client.ask('MEMORY USAGE s')).toBeLessThan(250);
  for (let step = 1; step <= 3; step++) {
    await addAll(client, items(`step${step}`, 70_000));
    expect((await client.ask('MEMORY USAGE s')) / (step * 70_000)).toBeLessThan(9);
  }
});

it('counts exactly through splits, a snapshot and a crash, and goes with its last member', async () => {
  const { client, dir, clock } = await launchOn();
  const [kept, removed] = [items('kept', 20_000), items('removed', 10_000)];
  expect(await addAll(client, [...removed, ...kept.slice(0, 15_000)])).toBe(25_000);
  await client.ask('SAVE');
  expect(await addAll(client, kept)).toBe(5000);
  expect(await client.call('SREM', 's', ...removed, ...items('absent', 10_000))).toBe(10_000);
  const after = await launchOn(copyOf(dir), clock);
  expect(await after.client.pipeline('TYPE s', 'SCARD s')).toEqual(['set', 20_000]);
  expect(await after.client.call('SREM', 's', ...removed, ...kept)).toBe(20_000);
  expect(await after.client.ask('EXISTS s')).toBe(0);
  expect(await (await launchOn(copyOf(after.dir), clock)).client.ask('EXISTS s')).toBe(0);
});

it('adds none of the members when there is no memory for all of them', async () => {
  const { client, dir, clock } = await launchOn(undefined, undefined, { maxMemory: 100_000 });
  const many = items('member', 30_000);
  const full = refusal(/^OOM .* no member was added/);
  expect([await client.call('SADD', 's', ...many), await client.ask('EXISTS s')]).toEqual([full, 0]);
  expect([await client.call('SADD', 's', many[1]), await client.call('SADD', 's', ...many)]).toEqual([1, full]);
  for (const server of [client, (await launchOn(copyOf(dir), clock)).client])
    expect(await server.pipeline('SCARD s', 'SMISMEMBER s member-0 member-1')).toEqual([1, [0, 1]]);
});
