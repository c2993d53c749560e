import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { KEY, TICK } from '../../server/keyspace/small/head-layout.js';
import { ByteWriter } from '../../server/storage/bytes.js';
import { FILE_HEADER_BYTES, FRAME_HEADER_BYTES, sealFrame } from '../../server/storage/frames.js';
import { checkDirectory } from '../../server/storage/local/check.js';
import { FakeClock } from '../support/fake-clock.js';
import { infoField } from '../support/info.js';
import { freePort } from '../support/ports.js';
import { ROOT, tempDir } from '../support/processes.js';
import { Random } from '../support/random.js';
import { RawClient } from '../support/raw-client.js';
import { releasedRoot, runReleased } from '../support/released.js';
import { copyOf, framesOf, items, launchOn } from './directories.js';

const MIB = 2 ** 20;
const OTHERS = items('other', 100);

/** As `launchOn`, but of the released server. */
async function launchReleased(clock = new FakeClock()) {
  const { launch } = await import(join(releasedRoot(), 'dist/server/launch.js'));
  const { defaultSettings } = await import(join(releasedRoot(), 'dist/server/settings.js'));
  const [dir, port] = [join(tempDir(), 'data'), await freePort()];
  const server = await launch({ ...defaultSettings(), port, dir, logLevel: 'silent' }, clock);
  onTestFinished(() => server.stop(false));
  return { server, dir, port, clock, client: await RawClient.open(port) };
}

/** Leaves a small filter with an item that is older than its new TTL, among 100 others. */
async function shortenTtl({ client, clock, server }, last = 'PING') {
  await client.pipeline(...OTHERS.map((key) => `REPLAY.INSERT ${key} TTL 30d ITEMS a`));
  await client.ask('REPLAY.INSERT k TTL 1h ITEMS old');
  clock.advance(1200);
  expect(await client.pipeline('REPLAY.ADD k new', 'REPLAY.ALTER k TTL 1s')).toEqual([1, 'OK']);
  await client.ask(last);
  await server.stop();
}

async function expectAllKept({ client }) {
  expect(await client.pipeline('DBSIZE', 'REPLAY.MCHECK k old new')).toEqual([101, [0, 1]]);
  expect(await client.pipeline(...OTHERS.map((key) => `REPLAY.CHECK ${key} a`))).toEqual(OTHERS.map(() => 1));
}

test('starts again after an ALTER that outdates an item of a small filter', async () => {
  const first = await launchOn();
  await shortenTtl(first);
  await expectAllKept(await launchOn(first.dir, first.clock));
});

test('opens whole the directory that the release wrote after such an ALTER, and could not load', async () => {
  const clock = new FakeClock();
  clock.advance(1200);
  await expectAllKept(await launchOn(copyOf(join(ROOT, 'test/fixtures/altered-format-2')), clock));
});

test.each([
  ['state', 'other-50', 'other-50', (payload, at) => payload.writeDoubleLE(-1, at - KEY + TICK)],
  ['plan', 'k', '"ttl":1000,', (payload, at) => payload.write('"ttl":-100,', at)],
])('a repair loses only the small filter whose %s is bad', async (_part, lost, text, spoil) => {
  const first = await launchOn();
  await shortenTtl(first, 'REPLAY.ADD last a');
  const path = join(first.dir, 'snapshot');
  const out = new ByteWriter();
  out.raw(readFileSync(path).subarray(0, FILE_HEADER_BYTES));
  for (const { payload, position } of framesOf(path)) {
    if (payload.includes(text)) spoil(payload, payload.indexOf(text));
    const start = out.take(FRAME_HEADER_BYTES);
    out.raw(payload);
    sealFrame(out, start, position, 0);
  }
  writeFileSync(path, out.written);
  expect(await checkDirectory(first.dir, true)).toMatchObject({ filters: 101 });
  const { client } = await launchOn(first.dir, first.clock);
  expect(await client.pipeline(`EXISTS ${lost}`, 'DBSIZE')).toEqual([0, 101]);
});

test.each([
  ['this server', () => launchOn()],
  ['the release', () => launchReleased()],
])('small filters with a claim each load in the memory that they had in %s', async (_writer, start) => {
  const { client, server, dir, clock } = await start();
  const keys = items('k', 5000);
  await client.pipeline(...keys.map((key, n) => `${n % 2 ? 'WIN' : 'REPLAY'}.CLAIM ${key} t LEASE 1h ITEMS job`));
  const ranIn = await infoField(client, 'used_memory');
  await server.stop();
  const next = await launchOn(dir, clock);
  expect(await infoField(next.client, 'used_memory')).toBeLessThanOrEqual(ranIn);
  const replies = await next.client.pipeline(
    'DBSIZE',
    'REPLAY.CLAIM k-0 u ITEMS job',
    'WIN.CLAIM k-4999 t RENEW ITEMS job',
  );
  expect(replies).toEqual([5000, ['busy'], ['claimed']]);
});

test('an ALTER that small filters must grow for stays within maxmemory', async () => {
  const { client } = await launchOn(undefined, undefined, { maxMemory: 2 * MIB });
  const keys = items('k', 4000);
  await client.pipeline(...keys.map((key) => `REPLAY.INSERT ${key} TTL 30d ITEMS a`));
  const replies = await client.pipeline(...keys.map((key) => `REPLAY.ALTER ${key} TTL 60d`));
  expect(replies.filter((reply) => reply !== 'OK' && !reply.error.startsWith('OOM'))).toEqual([]);
  expect(await infoField(client, 'used_memory')).toBeLessThanOrEqual(2 * MIB + 128 * 1024);
  expect(await client.pipeline(...keys.map((key) => `REPLAY.CHECK ${key} a`))).toEqual(keys.map(() => 1));
});

const TIMES = ['1s', '7s', '10m', '30d', '60d'];
const ALTERS = {
  WIN: { WINDOW: TIMES, CAPACITY: [10, 3000, 400_000], ERROR: [1e-7, 1e-12] },
  REPLAY: { TTL: TIMES, MAXITEMS: [3, 200, 100_000], ONFULL: ['evict', 'reject'] },
  DBF: { DURATION: TIMES },
  SBF: { INTERVAL: TIMES },
  HOT: { INTERVAL: TIMES },
};
const KEYS = Object.keys(ALTERS).flatMap((family) =>
  items(family, family === 'WIN' || family === 'REPLAY' ? 8 : 1).map((key) => ({ family, key })),
);

/** Some commands, of every kind that changes what is stored, with time passing and the wall clock being set. */
async function churn({ client, clock }, random: Random) {
  const pick = (list) => list[random.below(list.length)];
  for (let step = 0; step < 60; step++) {
    const { family, key } = pick(KEYS);
    const option = pick(Object.keys(ALTERS[family]));
    const setting = `${option} ${pick(ALTERS[family][option])}`;
    const ids = items(`${random.below(3)}`, pick([1, 2, 9, 9, 146, 1000])).join(' ');
    const words = pick([
      `MADD ${key} ${ids}`,
      `MADD ${key} ${ids}`,
      `INSERT ${key} ${setting} ITEMS ${ids}`,
      `ALTER ${key} ${setting}`,
      `ALTER ${key} ${setting}`,
      `CLAIM ${key} t LEASE ${pick(TIMES)} ITEMS ${ids}`,
      `DONE ${key} ${ids}`,
      pick([`CLEAR ${key}`, `DECAY ${key}`, `DEL ${key} ${ids}`]),
    ]);
    await client.ask(`${family}.${words}`);
    if (random.below(4) === 0) clock.advance(pick([1, 300, 1200, 8000, 100_000]));
    if (random.below(40) === 0) clock.stepWall(pick([-3_600_000, 3_600_000]));
  }
}

test.each(Array.from({ length: Number(process.env.EBBD_RELOAD_SEEDS ?? 2) }, (_, seed) => seed + 1))(
  'loads whatever the release writes, also after a restore (seed %i)',
  async (seed) => {
    const random = new Random(seed);
    let running = await launchReleased();
    for (let round = 0; round < 8; round++) {
      if (round === 4) {
        const [file, next] = [join(tempDir(), 'backup'), await launchReleased()];
        await runReleased(['backup', '--url', `redis://127.0.0.1:${running.port}`, file]);
        const restored = await runReleased(['restore', '--url', `redis://127.0.0.1:${next.port}`, file]);
        expect(restored).toMatchObject({ code: 0 });
        running = next;
      } else await churn(running, random);
      expect((await checkDirectory(copyOf(running.dir), false)).flaws).toEqual([]);
      await running.client.ask('SAVE');
      const filters = await running.client.ask('DBSIZE');
      expect(await checkDirectory(copyOf(running.dir), false)).toMatchObject({ flaws: [], filters });
    }
  },
);
