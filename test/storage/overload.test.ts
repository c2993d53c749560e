import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DbfFilter, SbfFilter } from '../../server/library/families.js';
import { FakeClock } from '../support/fake-clock.js';
import { ROOT, runEbbd, tempDir } from '../support/processes.js';
import { fieldsOf, refusal } from '../support/raw-client.js';
import { copyOf, items, launchOn } from './directories.js';

const IDS = items('id', 40_000);

test.each([
  ['DBF', 'CAPACITY 2000 ERROR 0.001'],
  ['SBF', 'CAPACITY 2000'],
])('an overloaded %s is the same after its log, a snapshot and a backup', async (family, options) => {
  const { client, dir, clock, port } = await launchOn();
  const insert = (ids) => client.call(`${family}.INSERT`, 'k', ...options.split(' '), 'ITEMS', ...ids);
  const stateOf = async (other) => {
    const { inserted, duplicates, overfull, estimated_error } = fieldsOf(await other.ask(`${family}.INFO k`));
    const held = await other.call(`${family}.MCHECK`, 'k', ...IDS);
    return { inserted, duplicates, overfull, estimated_error, held: held.join('') };
  };
  const reopened = async () => stateOf((await launchOn(copyOf(dir), clock)).client);

  await insert(IDS.slice(0, 20_000));
  expect(await reopened()).toEqual(await stateOf(client));
  await client.ask('SAVE');
  await client.ask(`${family}.DECAY k`);
  await insert(IDS.slice(20_000));
  const expected = await stateOf(client);
  expect([expected.overfull, expected.held.includes('0')]).toEqual([1, family === 'SBF']);
  expect(await reopened()).toEqual(expected);

  const [file, other] = [join(tempDir(), 'backup'), await launchOn(undefined, clock)];
  expect(await runEbbd(['backup', '--url', `redis://127.0.0.1:${port}`, file])).toMatchObject({ code: 0 });
  expect(await runEbbd(['restore', '--url', `redis://127.0.0.1:${other.port}`, file])).toMatchObject({ code: 0 });
  expect(await stateOf(other.client)).toEqual(expected);
});

test('at maxmemory an overloaded DBF refuses items and keeps what it took, and an SBF goes on', async () => {
  const { client, dir, clock } = await launchOn(undefined, undefined, { maxMemory: 200_000 });
  await client.ask('SBF.RESERVE s CAPACITY 2000');
  const answers = await client.call('DBF.INSERT', 'd', 'CAPACITY', 2000, 'ITEMS', ...IDS);
  const taken = IDS.filter((_id, at) => answers[at] === 1);
  expect(taken.length).toBeGreaterThan(4000);
  expect(answers.at(-1)).toEqual(refusal(/^OOM/));
  expect(new Set(await client.call('SBF.MADD', 's', ...IDS))).toEqual(new Set([0, 1]));
  const restarted = await launchOn(copyOf(dir), clock, { maxMemory: 100_000 });
  expect(await restarted.client.call('DBF.MCHECK', 'd', ...taken)).not.toContain(0);
});

test('overloaded filters of the library keep their rates, and come through save and load', () => {
  const dbf = new DbfFilter({ capacity: 2000, error: 1e-9 });
  expect(dbf.addMany(IDS)).not.toContain(false);
  expect(DbfFilter.load(dbf.save()).addMany(IDS)).not.toContain(true);
  expect(dbf.info().overfull).toBe(true);

  const sbf = new SbfFilter({ capacity: 2000 });
  expect(sbf.addMany(IDS).filter((isNew) => !isNew).length).toBeLessThan(IDS.length * 0.025);
  const loaded = SbfFilter.load(sbf.save());
  loaded.stopDecay();
  expect(() => loaded.addMany(items('more', 1000))).toThrow(expect.objectContaining({ code: 'FULL' }));
});

// Commit 54bb1df wrote it. Each filter got the same 400 items: before the snapshot, after it, or some of each.
test('overloaded filters of format 2 open with every item and their counts', async () => {
  const fixture = join(ROOT, 'test/fixtures/overloaded-format-2');
  const { wall, filters } = JSON.parse(readFileSync(join(fixture, 'answers.json'), 'utf8'));
  const clock = new FakeClock();
  clock.stepWall(wall - clock.wall());
  let running = await launchOn(copyOf(join(fixture, 'data')), clock);
  for (const _start of ['as it is', 'once saved again']) {
    for (const { family, key, ...counts } of filters) {
      expect(await running.client.call(`${family}.MCHECK`, key, ...items('i', 400)), key).not.toContain(0);
      expect(fieldsOf(await running.client.ask(`${family}.INFO ${key}`)), key).toMatchObject(counts);
    }
    await running.server.stop();
    running = await launchOn(running.dir, clock);
  }
  expect(filters).toHaveLength(15);
});
