import { expect, it } from 'vitest';
import { FILTER_COMMANDS } from '../../protocol/filter-commands.js';
import { infoField } from '../support/info.js';
import { tempDir } from '../support/processes.js';
import { Random } from '../support/random.js';
import { fieldsOf, launchRaw, RawClient, refusal } from '../support/raw-client.js';
import { spawnServer } from '../support/servers.js';

const MIB = 1024 * 1024;
const MARGIN = 128 * 1024;
const ids = (count, prefix = '') => Array.from({ length: count }, (_, n) => `${prefix}${n}`);
const used = (client) => infoField(client, 'used_memory');
const isOom = (reply) => [reply].flat().some((each) => each?.error?.startsWith('OOM'));

const OPTIONS = {
  win: ['WINDOW 10s', 'WINDOW 10s CAPACITY 30000', 'WINDOW 3s SHARDS 4'],
  replay: ['TTL 10s', 'TTL 5s SHARDS 2 MAXITEMS 3000 ONFULL evict'],
  dbf: ['DURATION 5s M 18', 'DURATION 5s EXACT'],
  sbf: ['CAPACITY 5000', 'MODE stream BYTES 32kb'],
  hot: ['WIDTH 16'],
};

it.each([1, 2, 3])(
  'stays within the limit, and refuses nothing that expired data has room for (seed %i)',
  async (seed) => {
    const random = new Random(seed);
    const limit = 400_000;
    const { client, clock } = await launchRaw({ maxMemory: limit });
    const [tried, refused] = [new Set(), new Set()];
    let serial = 0;
    for (let step = 0; step < 1500; step++) {
      const { name, family, operation } = random.pick(FILTER_COMMANDS);
      const variant = random.below(OPTIONS[family].length);
      const key = `${family}-${variant}-${random.below(5)}`;
      const options = OPTIONS[family][variant].split(' ');
      const items = () => ids(random.pick([1, 20, 200, 1500]), `${serial++ % 400}-`);
      const rest = {
        reserve: () => options,
        insert: () => [...options, 'ITEMS', ...items()],
        claim: () => ['t', 'LEASE', '2s', ...options, 'ITEMS', ...items()],
        release: () => ['t', ...items()],
        ...Object.fromEntries(['madd', 'mcheck', 'done'].map((each) => [each, items])),
        ...Object.fromEntries(['add', 'check', 'del'].map((each) => [each, () => [`${serial % 400}-0`]])),
      };
      const generic = [
        ['PEXPIRE', key, 1 + random.below(8000)],
        ['RENAME', key, key.padEnd(random.below(30_000), '.')],
        random.below(20) === 0 ? ['FLUSHALL'] : ['DEL', key],
      ];
      const words = random.below(6) === 0 ? random.pick(generic) : [name, key, ...(rest[operation]?.() ?? [])];
      const reply = await client.call(...words);
      const after = await used(client);
      tried.add(words[0]);
      expect(after, `after ${words[0]} at step ${step}`).toBeLessThanOrEqual(limit + MARGIN);
      if (words[0] === 'RENAME') await client.call('PEXPIRE', words[2], 3000);
      // Nothing is reclaimed for a filter that is larger than the whole limit.
      if (isOom(reply) && !/needs ([\d.]+ MiB|[4-9]\d\d KiB)/.test(reply.error)) {
        refused.add(operation);
        // No key is dead, and MEMORY USAGE sweeps each live one, so they add up to less if anything had expired.
        const keys = await client.ask('KEYS *');
        let live = 0;
        for (const each of keys) live += await client.call('MEMORY', 'USAGE', each);
        expect(after - live, `unreclaimed after ${words[0]} at step ${step}`).toBeLessThanOrEqual(8192);
      }
      clock.advance(random.pick([0, 1, 20, 300]));
    }
    expect(FILTER_COMMANDS.filter(({ name }) => !tried.has(name))).toEqual([]);
    expect([...refused]).toEqual(expect.arrayContaining(['reserve', 'insert', 'claim', 'madd']));
  },
);

/** Four filters that would each reserve 44 MiB, made as the one before has let its own lapse. */
async function withLapsedHints(settings = {}) {
  const launched = await launchRaw({ maxMemory: 64 * MIB, ...settings });
  for (const key of 'abcd') {
    expect(await launched.client.ask(`WIN.RESERVE ${key} WINDOW 1h CAPACITY 1e7 ERROR 1e-6`)).toBe('OK');
    launched.clock.advance(2 * 3_600_000);
  }
  return launched;
}

it('clears a filter without its CAPACITY if that does not fit, and keeps it so through a restart', async () => {
  const settings = { persist: true, dir: tempDir(), maxMemory: 64 * MIB };
  const { client, clock, server } = await withLapsedHints(settings);
  for (const key of 'abcd') {
    expect(await client.pipeline(`WIN.CLEAR ${key}`, `WIN.ADD ${key} x`)).toEqual(['OK', 1]);
    expect(await used(client)).toSatisfy((bytes) => bytes > 40 * MIB && bytes <= 64 * MIB);
  }
  expect(await client.ask('DBF.ADD other x')).toBe(1);
  await server.stop(false);
  const restarted = (await launchRaw(settings, clock)).client;
  expect(await restarted.pipeline(...[...'abcd'].map((key) => `WIN.CHECK ${key} x`))).toEqual([1, 1, 1, 1]);
  expect(await used(restarted)).toBeLessThan(50 * MIB);
});

it('starts small once a CAPACITY has lapsed', async () => {
  const { client } = await withLapsedHints();
  for (const key of 'ab') {
    expect(await client.call('WIN.MADD', key, ...ids(3000))).toEqual(Array(3000).fill(1));
    expect(await client.ask(`MEMORY USAGE ${key}`)).toBeLessThan(MIB);
  }
});

it('takes new keys, and counts no dead ones, the moment that the old have expired', async () => {
  const { client, clock } = await launchRaw({ maxMemory: MIB });
  const fill = (prefix) =>
    client.pipeline(...ids(6000, prefix).flatMap((key) => [`WIN.ADD ${key} x`, `EXPIRE ${key} 60`]));
  const first = await fill('a');
  expect(first.at(-2)).toEqual(refusal(/^OOM /));
  clock.advance(60_000);
  expect(await client.ask('DBSIZE')).toBe(0);
  expect((await fill('b')).filter(isOom).length).toBe(first.filter(isOom).length);
});

it('shows which filters an add created with the default options', async () => {
  const { client } = await launchRaw();
  await client.pipeline('WIN.RESERVE urls WINDOW 30d', 'WIN.ADD urls a');
  const isDefault = async () => fieldsOf(await client.ask('WIN.INFO urls')).default_options;
  expect([await isDefault(), await infoField(client, 'filters_created_by_default')]).toEqual([0, 0]);
  await client.pipeline('DEL urls', 'WIN.ADD urls a', 'WIN.ADD urls b');
  expect([await isDefault(), await infoField(client, 'filters_created_by_default')]).toEqual([1, 1]);
});

it('logs a filter that an add created once, and none that had options', async () => {
  const { child, port } = await spawnServer(['--no-persist']);
  const client = await RawClient.open(port);
  await client.pipeline('WIN.INSERT mine WINDOW 30d ITEMS a', 'WIN.ADD mine b', 'WIN.ADD urls a', 'WIN.ADD urls b');
  await child.stop();
  const lines = child.stdout.split('\n').filter((line) => line.includes('with the default options'));
  expect(lines.map((line) => JSON.parse(line).key)).toEqual(['urls']);
});
