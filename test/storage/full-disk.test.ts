import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { ALL_COMMANDS } from '../../protocol/commands.js';
import { FRAME_LIMITS } from '../../protocol/limits.js';
import { Frames } from '../../protocol/request.js';
import { RequestReader } from '../../protocol/request-reader.js';
import { BatchClock } from '../../server/keyspace/clock.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { commandOf } from '../../server/pipeline/registry.js';
import { planFilter } from '../../server/plans.js';
import { DiskSpace } from '../../server/storage/local/disk-space.js';
import { FileJournal } from '../../server/storage/local/file-journal.js';
import { LocalBackend } from '../../server/storage/local/local-backend.js';
import { restore } from '../../server/storage/restore.js';
import { FakeClock } from '../support/fake-clock.js';
import { Random } from '../support/random.js';
import { fixture } from './directories.js';
import { FakeDisk } from './fake-disk.js';

const KIB = 1024;
const HOUR = 3_600_000;
const RESERVE_BYTES = 8 * KIB;

beforeEach(() => void vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] }));
afterEach(() => void vi.useRealTimers());

/** A backend on a disk of fixed size, with a note of every add that it has acknowledged. */
class Rig {
  readonly clock = new FakeClock();
  readonly logged: string[] = [];
  readonly acknowledged = new Map<string, number[]>();
  disk: FakeDisk;
  backend: LocalBackend;
  private batchClock = new BatchClock(this.clock);
  private serial = 0;

  constructor(
    seed: number,
    private readonly minLogBytes = 16 * KIB,
  ) {
    this.disk = new FakeDisk(new Random(seed));
    this.disk.capacity = 400 * KIB;
  }

  async start() {
    const [budget, journal] = [new MemoryBudget(), new FileJournal(this.disk, 'everysec')];
    const space = new DiskSpace(this.disk, RESERVE_BYTES);
    const replica = await restore(journal, budget);
    await space.spendReserve();
    await journal.claim(true);
    await space.check(budget.used, replica.position - replica.snapshotStart);
    const log = pino({ level: 'warn' }, { write: (line) => this.logged.push(JSON.parse(line).msg) });
    const parts = { journal, space, budget, log, clock: this.batchClock, minLogBytes: this.minLogBytes };
    this.backend = new LocalBackend(parts, replica);
    return this;
  }

  async kill() {
    await this.tick(0);
    vi.clearAllTimers();
    this.disk = Object.assign(this.disk.afterKill(), { capacity: this.disk.capacity });
    await this.start();
  }

  /** Lets the server's timers run. Only `advance` moves the filters' time. */
  async tick(times = 1) {
    for (let left = times; left >= 0; left--) {
      if (left < times) vi.advanceTimersByTime(250);
      for (let quiet = 0; quiet < 5; await new Promise(setImmediate)) quiet = this.disk.busy > 0 ? 0 : quiet + 1;
    }
  }

  advance(milliseconds: number) {
    this.clock.advance(milliseconds);
    this.batchClock.read();
    const [{ keyspace, time }] = this.backend.stores();
    for (const entry of keyspace.list()) keyspace.sweepFrom(entry, 0, time.now, { over: false });
  }

  /** Gives the refusal, if there is one. */
  async add(key: string, { ttl = 1000 * HOUR, expiresIn = 0, count = 100 } = {}) {
    const { backend } = this;
    const route = backend.growthRefusal ?? backend.routeAll(true);
    if (typeof route === 'string') return route;
    const [{ keyspace, time }] = route;
    const entry = keyspace.find(key, time.now) ?? keyspace.create(key, planFilter('replay', { ttl }), time.now);
    if (expiresIn > 0) keyspace.setExpiry(entry, time.now + expiresIn, time.now);
    const items = Array.from({ length: count }, () => Math.imul(++this.serial, 0x9e3779b1));
    for (const item of items) keyspace.add(entry, item, ~item, time.now);
    const failure = await backend.commit().outcome();
    if (failure === null) this.acknowledged.set(key, [...(this.acknowledged.get(key) ?? []), ...items]);
    return failure;
  }

  async fill(options = {}) {
    for (let round = 0; round < 5000; round++) {
      if ((await this.add('bulk', options)) === null) await this.tick(Number(round % 3 === 0));
      else if (await this.tick(8).then(() => !this.backend.ready)) return;
    }
    throw new Error('the disk never filled');
  }

  async drop(key: string) {
    const { keyspace, time } = this.backend.routeAll(true)[0];
    keyspace.drop(keyspace.find(key, time.now), time.now);
    expect(await this.backend.commit().outcome()).toBeNull();
  }

  lostOf(key: string) {
    const [{ keyspace, time }] = this.backend.stores();
    const entry = keyspace.find(key, time.now);
    return this.acknowledged.get(key).filter((item) => entry?.filter.check(item, ~item, time.now) !== 1);
  }
}

describe.each([
  { filler: 'its own log', restarts: false },
  { filler: 'its own log', restarts: true },
  { filler: 'another program', restarts: false },
  { filler: 'another program', restarts: true },
])('a disk that $filler has filled (restarted: $restarts)', ({ filler, restarts }) => {
  it.each([
    ['a delete', {}, (rig) => rig.drop('bulk')],
    ['the expiry of items', { ttl: HOUR }, (rig) => rig.advance(2 * HOUR)],
    ['the expiry of a key', { expiresIn: HOUR }, (rig) => rig.advance(2 * HOUR)],
  ])('takes writes again after %s, and has kept every acknowledged add', async (way, options, free) => {
    const rig = await new Rig(way.length + Number(restarts)).start();
    await rig.add('kept');
    if (filler === 'another program') {
      for (let round = 0; round < 30; round++) await rig.add('bulk', options).then(() => rig.tick());
      rig.disk.capacity = rig.disk.usedBytes;
    }
    await rig.fill(options);
    if (restarts) await rig.kill();
    await rig.tick(8);
    expect(await rig.add('kept')).toMatch(/^MISCONF the disk is full/);
    expect([...rig.lostOf('kept'), ...rig.lostOf('bulk')]).toEqual([]);

    await free(rig);
    await rig.tick(12);
    expect(await rig.add('kept')).toBeNull();
    await rig.kill();
    expect(rig.acknowledged.get('kept')).toHaveLength(200);
    expect(rig.lostOf('kept')).toEqual([]);
  });
});

describe.each([0, 10, 200])('a disk with no reserve and %i bytes free', (free) => {
  async function stuck(seed: number) {
    const rig = await new Rig(seed).start();
    await rig.fill();
    await rig.disk.remove('reserve');
    rig.disk.capacity = rig.disk.usedBytes + free;
    await rig.kill();
    await rig.tick(8);
    return rig;
  }

  function flush({ backend }: Rig) {
    const { keyspace, time } = backend.routeAll(true)[0];
    keyspace.dropAll(time.now);
    return backend.commit().outcome();
  }

  it('takes writes again after FLUSHALL, and a power cut on the way leaves all of the keys or none', async () => {
    const rig = await stuck(free);
    const cuts = [];
    let isFlushed = false;
    rig.disk.before = () => cuts.push({ disk: rig.disk.afterPowerCut(50), isFlushed });
    expect(await flush(rig)).toBeNull();
    // A record that fits is synced within a second.
    isFlushed = free < 200;
    await rig.tick(16);
    rig.disk.before = () => undefined;
    expect(await rig.add('after')).toBeNull();
    await rig.kill();
    expect([rig.backend.stores()[0].keyspace.size, rig.lostOf('after')]).toEqual([1, []]);

    for (const cut of cuts) {
      const { keyspace, time } = await restore(new FileJournal(cut.disk, 'no'), new MemoryBudget());
      const entry = keyspace.find('bulk', time);
      if (cut.isFlushed) expect(entry).toBeNull();
      if (entry)
        expect(rig.acknowledged.get('bulk').every((item) => entry.filter.check(item, ~item, time) === 1)).toBe(true);
    }
  });
});

it('opens a directory of format 2 with no room for a new log, and empties it', async () => {
  const rig = new Rig(1);
  const dir = join(fixture(2), 'data');
  for (const name of readdirSync(dir)) await (await rig.disk.create(name)).write(readFileSync(join(dir, name)), 0);
  rig.disk.capacity = rig.disk.usedBytes;
  await rig.start();
  await rig.tick(8);
  const [{ keyspace, time }] = rig.backend.stores();
  expect(keyspace.size).toBeGreaterThan(0);
  keyspace.dropAll(time.now);
  expect(await rig.backend.commit().outcome()).toBeNull();
  await rig.tick(16);
  expect(await rig.add('after')).toBeNull();
});

it('takes no write on a full disk that could be repeated without end', () => {
  const writes = ALL_COMMANDS.filter(({ flags, name }) => flags.includes('write') && !name.includes('|'));
  const allowed = writes.filter(({ name, arity }) => {
    const [reader, request] = [new RequestReader(), new Frames()];
    const words = [name, ...Array(Math.abs(arity) - 1).fill('k')];
    reader.push(Buffer.from(`${words.join(' ')}\r\n`));
    reader.read(request, FRAME_LIMITS, 1);
    return !commandOf(request.select(0)).grows;
  });
  expect(
    allowed
      .map(({ name }) => name)
      .sort()
      .join(' '),
  ).toBe('del delex delifeq flushall flushdb getdel replay.done replay.release unlink win.done win.release');
});

it('puts off a snapshot that would not fit, warns once, and goes on taking writes', async () => {
  const rig = await new Rig(1, Number.POSITIVE_INFINITY).start();
  await rig.add('bulk', { count: 5000 });
  await rig.backend.save();
  await rig.tick();
  rig.disk.capacity = rig.disk.usedBytes + rig.backend.persistence().snapshotBytes * 0.6;
  const created = [];
  rig.disk.before = (operation) => created.push(operation);
  for (let round = 0; round < 10; round++) {
    await expect(rig.backend.save()).rejects.toThrow('the disk has room for only');
    expect(await rig.add('bulk')).toBeNull();
    await rig.tick();
  }
  expect(created).not.toContain('create snapshot.tmp');
  expect(rig.logged).toEqual(['a snapshot is put off; the log still holds every change']);
  expect(rig.backend.persistence().appendFailures).toBe(0);
});

it.each([
  ['is an hour old', (rig) => rig.advance(HOUR - 1), (rig) => rig.advance(1)],
  [
    'would take two seconds to replay',
    (rig) => Object.assign(rig.backend.stores()[0].keyspace, { replayMs: 1900 }),
    (rig) => Object.assign(rig.backend.stores()[0].keyspace, { replayMs: 2100 }),
  ],
])('takes a snapshot when a short log %s, and none when nothing has changed', async (_when, approach, reach) => {
  const rig = await new Rig(1).start();
  const savesAfter = async (step) => {
    await step(rig);
    await rig.tick(2);
    return rig.backend.persistence().saves;
  };
  await savesAfter(() => rig.add('k', { count: 1 }));
  expect([await savesAfter(approach), await savesAfter(reach)]).toEqual([0, 1]);
  expect([await savesAfter(approach), await savesAfter(reach)]).toEqual([1, 1]);
});
