import { crc32 } from 'node:zlib';
import { expect, it, onTestFinished } from 'vitest';
import { connect } from '../../client/index.js';
import { copyOf, fixture, launchOn } from '../storage/directories.js';
import { launchRaw, refusal } from '../support/raw-client.js';

const IDS = Array.from({ length: 1000 }, (_, n) => `id-${n}`);
const keyOf = (name, id) => (crc32(id) % 8 === 0 ? name : `${name}:${crc32(id) % 8}`);
const misplaced = refusal(/PARTITIONS 8, and .* belongs to partition/);

async function launch() {
  const { client, port } = await launchRaw();
  const ebbd = await connect(`redis://127.0.0.1:${port}`);
  onTestFinished(() => ebbd.close());
  return { client, ebbd };
}

it.each(['k', 'tenant:3'])('refuses every command that takes %s for the whole filter', async (name) => {
  const { client, ebbd } = await launch();
  await ebbd.window(name, { partitions: 8 }).addMany(IDS);
  const many = ['WIN.INSERT _ ITEMS', 'WIN.INSERT _ PARTITIONS 8 ITEMS', 'WIN.MADD _', 'WIN.MCHECK _', 'WIN.DONE _'];
  for (const start of [...many, 'WIN.CLAIM _ t ITEMS', 'WIN.RELEASE _ t', 'BF.MADD _', 'BF.MEXISTS _'])
    expect(await client.ask(`${start.replace('_', name)} ${IDS.join(' ')}`)).toEqual(misplaced);
  const id = IDS.find((each) => crc32(each) % 8 === 5);
  for (const verb of ['WIN.ADD', 'WIN.CHECK', 'WIN.DEL', 'BF.ADD', 'BF.EXISTS']) {
    const line = `${verb} ${name} ${id}`;
    expect(await client.pipeline(line, line)).toEqual([misplaced, misplaced]);
    expect(await client.pipeline(line, `${verb} ${name}:1 ${id}`)).toEqual([misplaced, misplaced]);
  }
  expect(await ebbd.window(name, { partitions: 8 }).info()).toMatchObject({ inserted: 1000, duplicates: 0 });
});

it('serves a plain client that sends each item to its partition', async () => {
  const { client, ebbd } = await launch();
  await ebbd.window('k', { partitions: 8 }).addMany(IDS);
  expect(await client.pipeline(...IDS.map((id) => `WIN.ADD ${keyOf('k', id)} ${id}`))).toEqual(IDS.map(() => 0));
});

it('refuses partitions on a filter that was filled without them, or with another number', async () => {
  const { client, ebbd } = await launch();
  await client.ask(`WIN.MADD plain ${IDS.join(' ')}`);
  await ebbd.window('four', { partitions: 4 }).addMany(IDS);
  for (const name of ['plain', 'four'])
    await expect(ebbd.window(name, { partitions: 8, window: '10m' }).add(IDS[1])).rejects.toThrow('PARTITIONS');
});

it('guards a filter of format 2 for good once a client has named its partitions', async () => {
  const { client, dir } = await launchOn(copyOf(`${fixture(2)}/data`));
  const line = `WIN.MCHECK hinted ${IDS.join(' ')}`;
  expect(await client.ask(line)).toHaveLength(IDS.length);
  expect(await client.ask('WIN.RESERVE hinted PARTITIONS 4')).toBe('OK');
  expect(await (await launchOn(copyOf(dir))).client.ask(line)).toEqual(refusal('belongs to partition'));
});
