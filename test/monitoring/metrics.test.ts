import { pino } from 'pino';
import { expect, it, onTestFinished, vi } from 'vitest';
import { SegmentedFilter } from '../../server/filters/core/filter.js';
import { Monitor } from '../../server/monitoring/monitor.js';
import { resolveAccess } from '../../server/net/access.js';
import { defaultSettings } from '../../server/settings.js';
import { runEbbd, tempDir, until } from '../support/processes.js';
import { launchRaw, RawClient } from '../support/raw-client.js';
import { spawnServer } from '../support/servers.js';

const SAMPLE = /^([a-z_]+(?:\{(?:[a-z]+="(?:[^"\\\n]|\\["\\n])*",?)+\})?) (\S+)$/;
const numbers = (count) => Array.from({ length: count }, (_, n) => `item-${n}`);

async function get(port, path, method = 'GET') {
  const response = await fetch(`http://127.0.0.1:${port}${path}`, { method });
  return [response.status, await response.text()];
}

/** Every sample by its series. It fails on a line that Prometheus would refuse. */
async function scrape(port) {
  const samples = {};
  for (const line of (await get(port, '/metrics'))[1].split('\n')) {
    if (line === '' || line.startsWith('# ')) continue;
    const [, series, value] = SAMPLE.exec(line) ?? expect.unreachable(line);
    if (series in samples || Number.isNaN(Number(value))) expect.unreachable(line);
    samples[series] = Number(value);
  }
  return samples;
}

async function launchMonitored(settings = {}) {
  const launched = await launchRaw({ metricsPort: 0, ...settings });
  return { ...launched, http: launched.server.metricsPort };
}

const keysIn = (samples) =>
  Object.keys(samples).flatMap((series) => /^ebbd_filter_inserted\{key="(.*)",type/.exec(series)?.[1] ?? []);

it('counts the claims that are held, and those that ran out', async () => {
  const { client, clock, http } = await launchMonitored();
  await client.pipeline('WIN.CLAIM k t LEASE 1s ITEMS a', 'WIN.CLAIM k t ITEMS b c');
  clock.advance(1000);
  await until(async () => (await scrape(http))['ebbd_filter_claims_expired_total{key="k",type="win"}'] === 1);
  expect(await scrape(http)).toMatchObject({ 'ebbd_filter_claims{key="k",type="win"}': 2 });
});

it('counts commands, errors, connections, memory and the journal', async () => {
  const { client, http } = await launchMonitored({ persist: true, dir: tempDir(), maxClients: 7, maxMemory: 2 ** 24 });
  for (const line of ['WIN.MADD k a b a', 'WIN.ADD k b', 'DBF.ADD k a', 'SAVE']) await client.ask(line);
  await scrape(http);
  const samples = await scrape(http);
  expect(samples).toMatchObject({
    ebbd_ready: 1,
    'ebbd_commands_total{command="win.madd"}': 1,
    'ebbd_commands_total{command="hot.touch"}': 0,
    'ebbd_errors_total{code="WRONGTYPE"}': 1,
    'ebbd_errors_total{code="OOM"}': 0,
    ebbd_reply_latency_seconds_count: 4,
    ebbd_connections: 1,
    ebbd_connections_limit: 7,
    ebbd_filters: 1,
    ebbd_memory_limit_bytes: 2 ** 24,
    ebbd_memory_used_bytes: await client.ask('MEMORY USAGE k'),
    ebbd_journal_failing: 0,
    ebbd_snapshots_total: 1,
    'ebbd_filter_items{key="k",type="win"}': 2,
    'ebbd_filter_duplicates_total{key="k",type="win"}': 2,
  });
  expect(samples.ebbd_journal_appended_bytes_total).toBeGreaterThan(18);
  await until(async () => (await scrape(http)).ebbd_event_loop_delay_seconds_count > 0);
});

it("gives each family's fill and estimate", async () => {
  const { client, http } = await launchMonitored();
  await client.call('SBF.INSERT', 's', 'BITS', 65_536, 'HASHES', 4, 'ITEMS', ...numbers(6554));
  await client.call('DBF.INSERT', 'd', 'M', 16, 'ITEMS', ...numbers(1500));
  await client.pipeline('REPLAY.INSERT r MAXITEMS 4 ITEMS a', 'HOT.INSERT h WIDTH 10 ITEMS a', 'WIN.ADD w a');
  const samples = await scrape(http);
  const fill = 1 - Math.exp(-0.4);
  expect(samples['ebbd_filter_fill_ratio{key="s",type="sbf"}']).toBeCloseTo(fill, 1);
  expect(samples['ebbd_filter_estimated_error{key="s",type="sbf"}']).toBeCloseTo(fill ** 4, 2);
  expect(samples['ebbd_filter_fill_ratio{key="d",type="dbf"}']).toBeCloseTo(1 - Math.exp(-16_500 / 65_536), 1);
  expect(samples['ebbd_filter_fill_ratio{key="r",type="replay"}']).toBe(0.25);
  expect(samples['ebbd_filter_fill_ratio{key="h",type="hot"}']).toBe(1 / 1024);
  expect(samples['ebbd_filter_fill_ratio{key="w",type="win"}']).toBeUndefined();
});

it('keeps any key as text, and apart from every other', async () => {
  const { client, http } = await launchMonitored();
  const long = 'k'.repeat(5000);
  const keys = ['a"} 1\nebbd_ready 0', '\xff', '\\xff', '', `${long}1`, `${long}2`, 'caf\xc3\xa9', 'q"uote'];
  for (const key of keys) await client.call('WIN.ADD', key, 'x');
  const labels = keysIn(await scrape(http));
  expect(labels).toHaveLength(keys.length);
  expect(labels).toContain('café');
  expect(labels.filter((label) => label.length > 200)).toEqual([]);
});

it('labels 100 filters, the overfull and the largest first, and forgets deleted ones', async () => {
  const { client, http } = await launchMonitored();
  await client.pipeline(...numbers(5000).map((key) => `DBF.RESERVE ${key} M 14`), 'DBF.RESERVE large M 20');
  await client.call('DBF.INSERT', 'overfull', 'CAPACITY', 10, 'ITEMS', ...numbers(500));
  await until(async () => (await scrape(http)).ebbd_filters_over_error === 1);
  expect(keysIn(await scrape(http))).toEqual(['overfull', 'large', ...numbers(98)]);
  await client.ask('DEL overfull large');
  const samples = await scrape(http);
  expect([samples.ebbd_filters_over_error, keysIn(samples)]).toEqual([0, numbers(100)]);
});

it('never sweeps a whole filter at once, for a scrape, the warning or INFO', async () => {
  const sweep = vi.spyOn(SegmentedFilter.prototype, 'sweep');
  onTestFinished(() => sweep.mockRestore());
  const { client, http } = await launchMonitored();
  await client.call('DBF.INSERT', 'k', 'CAPACITY', 10, 'ITEMS', ...numbers(500));
  await until(async () => (await scrape(http)).ebbd_filters_over_error === 1);
  await client.pipeline('DBF.INFO k', 'MEMORY USAGE k');
  expect(sweep).not.toHaveBeenCalled();
});

it('warns once of each filter that is past its size, and of no other', async () => {
  const { child, port } = await spawnServer(['--metrics-port', '0']);
  const http = Number(/metrics at http:\/\/127.0.0.1:(\d+)/.exec(child.stdout)[1]);
  const client = await RawClient.open(port);
  const fill = (line) => client.call(...line.split(' '), 'ITEMS', ...numbers(3000));
  const overCount = (count) => until(async () => (await scrape(http)).ebbd_filters_over_error === count);
  for (const line of [
    'WIN.INSERT grows CAPACITY 10',
    'DBF.INSERT exact CAPACITY 10 EXACT',
    'DBF.INSERT within CAPACITY 3000',
    'SBF.INSERT stream MODE stream BYTES 1kb',
    'HOT.INSERT hot WIDTH 8',
    'DBF.INSERT d CAPACITY 1000',
    'SBF.INSERT s CAPACITY 1000',
    'DBF.INSERT m M 12',
  ]) {
    await fill(line);
  }
  await overCount(3);
  expect((await scrape(http))['ebbd_filter_over_error{key="d",type="dbf"}']).toBe(1);
  await client.pipeline('DBF.DECAY d', 'DBF.DECAY d');
  await overCount(2);
  await fill('DBF.INSERT d');
  await overCount(3);
  await child.stop();
  const warnings = child.stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
    .filter((line) => line.msg.includes('past its size'));
  expect(warnings.map(({ level, key, error }) => [level, key, error])).toEqual([
    ['warn', 'd', 1e-6],
    ['warn', 's', 0.01],
    ['warn', 'm', 1e-6],
  ]);
});

it('is alive and not ready while loading and while stopping', async () => {
  const access = await resolveAccess(defaultSettings(), expect.unreachable);
  const monitor = await Monitor.open('127.0.0.1', 0, access, pino({ level: 'silent' }));
  onTestFinished(() => monitor.close());
  expect(await get(monitor.port, '/livez')).toEqual([200, 'alive\n']);
  expect(await get(monitor.port, '/readyz')).toEqual([503, 'loading\n']);
  expect((await scrape(monitor.port)).ebbd_ready).toBe(0);
  monitor.stopping = true;
  expect(await get(monitor.port, '/readyz')).toEqual([503, 'stopping\n']);
});

it('opens its port before the data is loaded, on its own address if asked', async () => {
  const { child } = await spawnServer(['--metrics-port', '0', '--bind', '127.0.0.2', '--metrics-bind', '127.0.0.1']);
  const http = Number(/metrics at http:\/\/127.0.0.1:(\d+).*loaded the data directory/s.exec(child.stdout)[1]);
  expect(await get(http, '/readyz?verbose')).toEqual([200, 'ready\n']);
  expect([(await get(http, '/'))[0], (await get(http, '/metrics', 'POST'))[0]]).toEqual([404, 405]);
  const { code, stderr } = await runEbbd(['serve', '--port', '0', '--metrics-port', String(http)]);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/already in use.*--metrics-port\n$/)]);
  expect(await child.stop()).toBe(0);
});
