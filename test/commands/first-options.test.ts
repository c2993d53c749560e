import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { copyOf, launchOn } from '../storage/directories.js';
import { runEbbd, tempDir } from '../support/processes.js';
import { fieldsOf, launchRaw, refusal } from '../support/raw-client.js';

const DAY = 86_400_000;

it.each([
  ['WIN', 'ADD', 'WINDOW'],
  ['REPLAY', 'ADD', 'TTL'],
  ['DBF', 'ADD', 'DURATION'],
  ['SBF', 'ADD', 'INTERVAL'],
  ['HOT', 'TOUCH', 'INTERVAL'],
])('a %s filter that a bare %s made again takes the first %s that is named', async (X, add, option) => {
  const { client, clock } = await launchRaw();
  const insert = (value) => client.ask(`${X}.INSERT k ${option} ${value} ITEMS a`);
  await insert('30d');
  await client.ask('EXPIRE k 1');
  clock.advance(1000);
  expect(await client.ask(`${X}.${add} k a`)).toBe(1);
  expect(await insert('30d')).toEqual([X === 'HOT' ? 2 : 0]);
  clock.advance(29 * DAY);
  expect(await insert('30d')).toEqual([X === 'HOT' ? 3 : 0]);
  expect([await insert('10m'), await insert('7d')]).toEqual([refusal('exists with'), refusal('exists with')]);
});

it.each([
  'WIN.RESERVE k WINDOW 10m',
  'WIN.CLAIM k t WINDOW 1h CAPACITY 1e6 ERROR 1e-6 ITEMS b',
  'WIN.ALTER k WINDOW 10m',
])('%s settles the options, and keeps the claims', async (line) => {
  const { client } = await launchRaw();
  await client.pipeline('WIN.CLAIM k t LEASE 1m PARTITIONS 1 ITEMS a', 'WIN.INSERT k PARTITIONS 1 ITEMS c');
  expect(await client.pipeline(line, 'WIN.RESERVE k WINDOW 2h', 'WIN.CLAIM k u ITEMS a c')).toEqual([
    line.includes('CLAIM') ? ['claimed'] : 'OK',
    refusal('exists with WINDOW'),
    ['busy', 'done'],
  ]);
});

it('takes nothing from a command that it refuses, and settles each key of a pipeline', async () => {
  const { client } = await launchRaw();
  await client.pipeline('WIN.ADD j a', 'WIN.ADD k a');
  expect(await client.ask('WIN.INSERT k WINDOW 1h SHARDS 4 ITEMS a')).toEqual(refusal('exists with SHARDS 1'));
  const lines = ['j a', 'k a', 'j b', 'k b', 'j b'].map(
    (pair) => `WIN.INSERT ${pair.replace(' ', ' WINDOW 2h ITEMS ')}`,
  );
  expect(await client.pipeline(...lines)).toEqual([[0], [0], [1], [1], [0]]);
  expect(fieldsOf(await client.ask('WIN.INFO k')).window_ms).toBe(7_200_000);
});

it('serves a command that asks for no ERROR or a higher one, and names the ALTER for a lower one', async () => {
  const { client } = await launchRaw();
  const options = ['ERROR 1e-6', 'WINDOW 10m', 'ERROR 0.01', 'ERROR 1e-9'];
  expect(await client.pipeline(...options.map((words) => `WIN.INSERT k ${words} ITEMS a`))).toEqual([
    [1],
    [0],
    [0],
    refusal('run WIN.ALTER k ERROR 1e-9'),
  ]);
});

const urlOf = ({ port }) => `redis://127.0.0.1:${port}`;
const COPIES = {
  'a replay': ({ dir }) => launchOn(copyOf(dir)),
  'a snapshot': ({ dir, client }) => client.ask('SAVE').then(() => launchOn(copyOf(dir))),
  'a backup': async (source) => {
    const [file, target] = [join(tempDir(), 'backup'), await launchRaw()];
    await runEbbd(['backup', '--url', urlOf(source), file]);
    await runEbbd(['restore', '--url', urlOf(target), file]);
    return target;
  },
};

describe.each(Object.keys(COPIES))('through %s', (copy) => {
  const ids = (first) => Array.from({ length: 3000 }, (_, n) => first + n).join(' ');

  it('a bare filter still takes a lifetime, a settled one does not, and a lowered ERROR holds', async () => {
    const source = await launchOn();
    await source.client.pipeline(
      ...['WIN.ADD bare a', 'WIN.ADD settled a', 'WIN.RESERVE settled WINDOW 30d'],
      ...[`WIN.INSERT k CAPACITY 5000 ERROR 1e-5 ITEMS ${ids(0)}`, 'WIN.ALTER k ERROR 1e-9', `WIN.MADD k ${ids(3000)}`],
    );
    const { error, items, estimated_error } = fieldsOf(await source.client.ask('WIN.INFO k'));
    expect(Number(error)).toBe(1e-9);
    const { client } = await COPIES[copy](source);
    expect(await client.pipeline('WIN.INSERT bare WINDOW 7d ITEMS a', 'WIN.INSERT settled WINDOW 7d ITEMS a')).toEqual([
      [0],
      refusal('exists with WINDOW 30d'),
    ]);
    expect(fieldsOf(await client.ask('WIN.INFO k'))).toMatchObject({ error, items, estimated_error });
    expect(await client.ask(`WIN.INSERT k ERROR 1e-5 ITEMS ${ids(1500)}`)).toEqual(Array(3000).fill(0));
  });
});

it('starts from a snapshot of a small REPLAY filter that took a TTL shorter than the age of an item', async () => {
  const { client, clock, dir } = await launchOn();
  await client.ask('REPLAY.ADD k old');
  clock.advance(1200);
  for (const line of ['REPLAY.ADD k new', 'REPLAY.RESERVE k TTL 1s', 'SAVE']) await client.ask(line);
  const next = await launchOn(copyOf(dir), clock);
  expect(await next.client.ask('REPLAY.MCHECK k old new')).toEqual([0, 1]);
});
