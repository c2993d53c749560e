import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { DbfFilter, HotFilter, ReplayFilter, SbfFilter, WindowFilter } from '../../server/library/families.js';
import { runEbbd, tempDir } from '../support/processes.js';
import { RawClient } from '../support/raw-client.js';
import { spawnServer } from '../support/servers.js';

const ids = Array.from({ length: 3000 }, (_, n) => `id${n}`);

it.each([
  [WindowFilter, { window: '1m' }],
  [WindowFilter, { window: '1m', capacity: 100_000, onRepeat: 'extend' }],
  [ReplayFilter, { ttl: '1m', maxItems: 1000, onFull: 'evict' }],
  [DbfFilter, { duration: '40s', m: 24 }],
  [DbfFilter, { duration: '40s', exact: true }],
  [SbfFilter, { interval: '10s', decay: 0.03 }],
  [SbfFilter, { mode: 'stream', bytes: 2048 }],
  [HotFilter, { interval: '50s' }],
])('gives back a %o with %j that answers as the original goes on to', (Class, options) => {
  let now = 5000;
  const clock = () => now;
  const original = new Class({ ...options, clock });
  const add = (filter, items) => (filter.addMany ?? filter.touchMany).call(filter, items);
  add(original, ids.slice(0, 1000));
  now += 30_000;
  add(original, ids.slice(500, 1500));
  const bytes = original.save();
  now += 20_000;
  const loaded = Class.load(bytes, { clock });
  expect(loaded).toBeInstanceOf(Class);
  for (const wait of [0, 17_000, 45_000]) {
    now += wait;
    expect(add(loaded, ids)).toEqual(add(original, ids));
  }
  expect(loaded.info()).toEqual({ ...original.info(), memoryBytes: expect.any(Number) });
});

it('counts the time between save and load by the wall clock, and keeps claims', () => {
  const filter = new ReplayFilter({ ttl: '1h' });
  filter.add('a');
  filter.claim('b', { lease: '30m' });
  const [bytes, savedAt] = [filter.save(), Date.now()];
  const wall = vi.spyOn(Date, 'now');
  onTestFinished(() => wall.mockRestore());
  const after = (minutes) => {
    wall.mockReturnValue(savedAt + minutes * 60_000);
    const loaded = ReplayFilter.load(bytes);
    return [loaded.check('a'), loaded.claim('b').state];
  };
  expect([-600, 20, 40, 61].map(after)).toEqual([
    [true, 'busy'],
    [true, 'busy'],
    [true, 'claimed'],
    [false, 'claimed'],
  ]);
});

it('goes on from the latest time that addAt was given', () => {
  const filter = new ReplayFilter({ ttl: '10s' });
  filter.addAt('a', 1_000_000);
  filter.addAt('b', 1_005_000);
  const loaded = ReplayFilter.load(filter.save());
  expect([loaded.addAt('a', 1_009_999), loaded.addAt('a', 1_010_000), loaded.addAt('b', 1_010_000)]).toEqual([
    false,
    true,
    false,
  ]);
});

it('refuses bytes that are not its own, and options that disagree, with the cause', () => {
  const filter = new WindowFilter({ window: '1h' });
  filter.addMany(ids);
  const bytes = filter.save();
  const hash = (item) => item.length;
  expect(() => ReplayFilter.load(bytes)).toThrow('the saved filter is a WindowFilter');
  expect(() => WindowFilter.load(bytes, { window: '2h' })).toThrow('exists with WINDOW 1h');
  expect(() => WindowFilter.load(bytes, { hash })).toThrow('without a hash');
  expect(() => WindowFilter.load(new WindowFilter({ hash }).save())).toThrow('with its own hash');
  expect(() => WindowFilter.load(bytes, { maxMemory: 4096 })).toThrow(expect.objectContaining({ code: 'OOM' }));
  expect(() => WindowFilter.load(bytes.subarray(0, -1))).toThrow('cut short');
  expect(() => WindowFilter.load(bytes.with(500, bytes[500] ^ 1))).toThrow('do not match their checksum');
  expect(() => WindowFilter.load('text')).toThrow(TypeError);
  expect(WindowFilter.load(bytes, { window: '1h' }).checkMany(ids)).toEqual(ids.map(() => true));
});

it('goes to a server by ebbd restore, and comes back by ebbd backup', async () => {
  const filter = new WindowFilter({ window: '1h' });
  filter.addMany(ids);
  const file = join(tempDir(), 'saved');
  writeFileSync(file, filter.save('orders'));
  const { port } = await spawnServer(['--no-persist']);
  const url = `redis://127.0.0.1:${port}`;
  expect(await runEbbd(['restore', '--url', url, file])).toMatchObject({ code: 0 });
  const client = await RawClient.open(port);
  expect(await client.call('WIN.MADD', 'orders', 'more', ...ids)).toEqual([1, ...ids.map(() => 0)]);
  const { output } = await runEbbd(['backup', '--url', url, '-']);
  expect(WindowFilter.load(output).checkMany(['more', 'id7', 'other'])).toEqual([true, true, false]);
});
