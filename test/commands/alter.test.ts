import { describe, expect, it, onTestFinished } from 'vitest';
import { addCommands, connect } from '../../client/index.js';
import { HotFilter, ReplayFilter, WindowFilter } from '../../server/library/families.js';
import { fieldsOf, launchRaw, RawClient, refusal } from '../support/raw-client.js';
import { launchServer } from '../support/servers.js';

const DAY = 86_400_000;

it.each([
  ['WIN', 'WINDOW'],
  ['REPLAY', 'TTL'],
  ['DBF', 'DURATION'],
])('%s keeps its items for a longer %s, and lets old and new workers overlap', async (X, option) => {
  const { client, clock } = await launchRaw();
  const insert = (value, item = 'a') => client.ask(`${X}.INSERT k ${option} ${value} ITEMS ${item}`);
  await insert('3d');
  expect(await insert('7d')).toEqual(refusal(`gives 7d; to change it, run ${X}.ALTER k ${option} 7d`));
  clock.advance(2 * DAY);
  expect(await client.pipeline(`${X}.ALTER k ${option} 7d`, `${X}.ALTER k ${option} 7d`)).toEqual(['OK', 'OK']);
  clock.advance(5 * DAY - 1);
  expect([await insert('3d'), await insert('7d'), await insert('4d')]).toEqual([[0], [0], refusal('exists with')]);
  expect(fieldsOf(await client.ask(`${X}.INFO k`))[`${option.toLowerCase()}_ms`]).toBe(7 * DAY);
  await client.ask(`${X}.ALTER k ${option} 1m`);
  expect([await insert('3d', 'b'), await insert('7d', 'b')]).toEqual([refusal('exists with'), [1]]);
  clock.advance(120_000);
  expect(await client.ask(`${X}.MCHECK k a b`)).toEqual([0, 0]);
});

it('refuses what it cannot change, says why, and changes nothing', async () => {
  const { client } = await launchRaw();
  await client.pipeline('WIN.ADD k a', 'SBF.RESERVE s MODE stream');
  const lines = [
    'WIN.ALTER k WINDOW 1h ERROR 0.01',
    'WIN.ALTER k SHARDS 2',
    'WIN.ALTER k TTL 1h',
    'WIN.ALTER k WINDOW 5',
  ];
  expect(
    await client.pipeline(...lines, 'WIN.ALTER j WINDOW 1h', 'DBF.ALTER k DURATION 1h', 'SBF.ALTER s DECAY 0.1'),
  ).toEqual([
    refusal('ERROR can only be lowered, and the filter has 1e-9'),
    refusal(/SHARDS cannot change: it decides where each .* ALTER takes WINDOW, ERROR, CAPACITY, ONREPEAT$/),
    refusal("unknown option 'TTL'"),
    refusal('has no unit'),
    refusal('no such filter'),
    refusal('WRONGTYPE'),
    refusal('needs MODE time'),
  ]);
  expect(fieldsOf(await client.ask('WIN.INFO k')).window_ms).toBe(600_000);
});

it('drops nothing when MAXITEMS is lowered', async () => {
  const { client } = await launchRaw();
  const lines = [
    'MADD k a b c',
    'ALTER k MAXITEMS 1',
    'MCHECK k a b c',
    'ADD k d',
    'ALTER k ONFULL evict',
    'ADD k d',
    'MCHECK k a b c d',
  ];
  expect((await client.pipeline(...lines.map((line) => `REPLAY.${line}`))).slice(2)).toEqual([
    [1, 1, 1],
    refusal('FULL'),
    'OK',
    1,
    [0, 1, 1, 1],
  ]);
});

it.each(['WIN WINDOW', 'REPLAY TTL'])(
  '%s starts again on a repeat with ONREPEAT extend, and not on a CHECK',
  async (words) => {
    const [X, option] = words.split(' ');
    const { client, clock } = await launchRaw();
    await client.ask(`${X}.INSERT k ${option} 10s ONREPEAT extend ITEMS added checked`);
    const answers = [];
    for (const wait of [9000, 9000, 9000, 11_000]) {
      clock.advance(wait);
      answers.push(await client.pipeline(`${X}.ADD k added`, `${X}.CHECK k checked`));
    }
    expect(answers.join(' ')).toBe('0,1 0,0 0,0 1,0');
  },
);

it('waits for a backup that is reading the filter, while other clients are served', async () => {
  const { client, port } = await launchRaw();
  await client.pipeline('DBF.RESERVE k M 25', `DBF.MADD k ${Array.from({ length: 3000 }, (_, n) => n).join(' ')}`);
  const reader = await RawClient.open(port);
  let [cursor, chunk] = ['0', ''];
  // A chunk is empty if its slice ran out before the filter was opened.
  while (chunk === '') [, cursor, chunk] = await reader.ask(`BACKUP.READ 0 ${cursor} *`);
  expect(cursor).not.toBe('0');
  const altered = client.ask('DBF.ALTER k DURATION 1h');
  for (let round = 0; round < 20; round++) expect(fieldsOf(await reader.ask('DBF.INFO k')).duration_ms).toBe(600_000);
  reader.socket.destroy();
  expect(await altered).toBe('OK');
});

describe('the client', () => {
  async function setUp() {
    const launched = await launchServer();
    const ebb = connect(`redis://127.0.0.1:${launched.port}`);
    onTestFinished(() => ebb.close());
    return { ...launched, ebb };
  }
  const ids = Array.from({ length: 200 }, (_, n) => `id${n}`);

  it.each(['3d', '7d'])(
    'alters every partition from a handle with %s, also those that had no item yet',
    async (window) => {
      const { ebb, clock, redis } = await setUp();
      const handle = (value) => ebb.window('k', { window: value, capacity: 8000, partitions: 8 });
      await handle('3d').add('first');
      // An earlier call failed after it had altered one partition.
      await redis.call('WIN.RESERVE', 'k:5', 'WINDOW', '3d', 'CAPACITY', 1000, 'PARTITIONS', 8);
      await redis.call('WIN.ALTER', 'k:5', 'WINDOW', '7d');
      await handle(window).alter({ window: '7d' });
      await handle(window).alter({ window: '7d', capacity: 16_000 });
      expect(await handle('3d').addMany(ids)).toEqual(ids.map(() => true));
      clock.advance(7 * DAY - 1);
      expect(await handle('7d').addMany(['first', ...ids])).toEqual([false, ...ids.map(() => false)]);
      expect(await handle('7d').info()).toMatchObject({ windowMs: 7 * DAY, capacity: 16_000 });
    },
  );

  it('rejects a bad change or a missing filter, and has the command for plain ioredis', async () => {
    const { ebb, redis } = await setUp();
    await expect(ebb.window('k').alter({ shards: 2 })).rejects.toThrow(/SHARDS cannot change/);
    await expect(ebb.window('k', { partitions: 2 }).alter({ window: '1h' })).rejects.toThrow(/no such filter/);
    await ebb.sbf('s', { partitions: 4 }).add('a');
    await ebb.sbf('s', { partitions: 4 }).alter({ decay: 0.5 });
    expect(await addCommands(redis).sbfAlter('s', { interval: '1h' })).toBe('OK');
    expect(await ebb.sbf('s', { partitions: 4 }).info()).toMatchObject({ decay: 0.5, intervalMs: 3_600_000 });
  });
});

it('alters a filter of the library, and starts the clock of one that had none', () => {
  let now = 0;
  const clock = () => now;
  const filters = [new WindowFilter({ window: '1m', clock }), new ReplayFilter({ ttl: '1m', clock })];
  const hot = new HotFilter({ clock });
  for (const filter of filters) filter.add('a');
  hot.touch('a');
  now = 50_000;
  filters[0].alter({ window: '1h' });
  filters[1].alter({ ttl: '1h', onRepeat: 'extend' });
  hot.alter({ interval: '1h' });
  now = 3_599_999;
  expect([...filters.map((filter) => filter.add('a')), hot.get('a')]).toEqual([false, false, 1]);
  now = 4_100_000;
  expect([...filters.map((filter) => filter.check('a')), hot.get('a')]).toEqual([false, true, 0]);
  expect(() => hot.alter({ width: 3 })).toThrow(TypeError);
});
