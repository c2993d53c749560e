import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as overdueWork from '../../server/commands/overdue-work.js';
import { Random } from '../support/random.js';
import { launchRaw, RawClient, refusal } from '../support/raw-client.js';

const KEYS = [
  'a',
  'b',
  'c',
  'long-key',
  'other-window',
  'other-family',
  'short-items',
  'full',
  'expiring',
  'missing',
  'tables',
  'extends',
  'claimed',
];
const SET_UP = [
  'WIN.RESERVE other-window WINDOW 1h',
  'SBF.RESERVE other-family',
  'DBF.RESERVE short-items EXACT ENTRYBYTES 2',
  'REPLAY.RESERVE full MAXITEMS 3',
  'WIN.RESERVE tables SHARDS 2',
  'WIN.RESERVE extends WINDOW 3s ONREPEAT extend',
  'WIN.CLAIM claimed token LEASE 8s ITEMS ITEMS 1 2 3',
  'WIN.ADD expiring x',
  'PEXPIRE expiring 5000',
];
const FORMS = [
  'WIN.ADD % #',
  'WIN.CHECK % #',
  'WIN.INSERT % WINDOW 10m ITEMS #',
  'WIN.INSERT % WINDOW 1h NOCREATE ITEMS #',
  'WIN.INSERT % WINDOW never ITEMS #',
  'WIN.MADD % # #',
  'REPLAY.ADD % #',
  'REPLAY.INSERT % TTL 1m ITEMS #',
  'REPLAY.CLAIM % token ITEMS #',
  'REPLAY.DONE % #',
  'BF.ADD % #',
  'DBF.ADD % #',
  'DBF.CHECK % #',
  'SET %# # NX',
  'SET %# # NX PX #',
  'SET % # EX 1 NX',
];

it.each([1, 2])('answers a pipeline as it would the same commands one at a time (seed %i)', async (seed) => {
  const random = new Random(seed);
  const [piped, single] = [await launchRaw(), await launchRaw()];
  await Promise.all([piped, single].map(({ client }) => client.pipeline(...SET_UP)));
  const kinds = new Set();
  for (let round = 0; round < 80; round++) {
    const form = FORMS[round % FORMS.length];
    const keys = random.below(3) === 0 ? [random.pick(KEYS)] : KEYS;
    const lines = Array.from({ length: 1 + random.below(90) }, () =>
      form.replace('%', random.pick(keys)).replace(/#/g, () => random.pick(['ITEMS', String(random.below(300))])),
    );
    lines.push(`DEL ${random.pick(['a', 'b', 'missing'])} missing`);
    const expected = [];
    for (const line of lines) expected.push(await single.client.ask(line));
    expect(await piped.client.pipeline(...lines), form).toEqual(expected);
    for (const reply of expected.flat()) kinds.add(reply?.error?.split(' ')[0] ?? reply);
    for (const { clock } of [piped, single]) clock.advance(200);
  }
  expect([...kinds]).toEqual(expect.arrayContaining([0, 1, null, 'ERR', 'WRONGTYPE', 'FULL']));
});

it('keeps a NONSCALING filter to its capacity in a batch, though another with its options has room', async () => {
  const { client } = await launchRaw();
  await client.pipeline('BF.RESERVE roomy 0.000001 100 NONSCALING', 'BF.RESERVE tight 0.000001 100 NONSCALING');
  await client.call('BF.MADD', 'tight', ...Array.from({ length: 99 }, (_id, n) => `old${n}`));
  const replies = await client.pipeline('BF.ADD roomy a', 'BF.ADD tight a', 'BF.ADD tight b', 'BF.ADD roomy b');
  expect(replies).toEqual([1, 1, refusal('ERR'), 1]);
});

it('adds a batch across keys to the filter that a CLEAR has put in the place of a large one', async () => {
  const { client } = await launchRaw();
  await client.pipeline('WIN.RESERVE a SHARDS 2', 'WIN.RESERVE b SHARDS 2');
  const batch = ['WIN.ADD a x', 'WIN.ADD b x'];
  expect(await client.pipeline(...batch, 'WIN.CLEAR a', ...batch, ...batch)).toEqual([1, 1, 'OK', 1, 0, 0, 0]);
});

describe('a command that meets overdue work', () => {
  const ids = (count, prefix) => Array.from({ length: count }, (_, n) => prefix + n);

  /** Every slice is over as soon as it has begun, so the command pauses at each piece of work. */
  async function setUp() {
    const launched = await launchRaw();
    await launched.client.ask('WIN.RESERVE k WINDOW 1m SHARDS 256');
    await launched.client.call('WIN.MADD', 'k', ...ids(20_000, 'old'));
    launched.clock.advance(50_000);
    await launched.client.call('WIN.MADD', 'k', ...ids(1000, 'kept'));
    let elapsed = performance.now();
    const spy = vi.spyOn(performance, 'now').mockImplementation(() => {
      elapsed += 10;
      return elapsed;
    });
    onTestFinished(() => spy.mockRestore());
    return launched;
  }

  it('lets other clients in, and then takes effect all at once', async () => {
    const { client, clock, port } = await setUp();
    const other = await RawClient.open(port);
    const fresh = ids(1000, 'new');
    clock.advance(30_000);
    let answers = null;
    const adding = client.call('WIN.MADD', 'k', ...fresh, ...ids(1000, 'kept')).then((reply) => {
      answers = reply;
    });
    const counts = [];
    while (answers === null) counts.push((await other.call('WIN.MCHECK', 'k', fresh[0], fresh[999])).join());
    await adding;
    expect(counts.filter((count) => count === '0,0').length).toBeGreaterThan(3);
    expect(counts.filter((count) => count !== '0,0' && count !== '1,1')).toEqual([]);
    expect(answers).toEqual([...Array(1000).fill(1), ...Array(1000).fill(0)]);
  });

  it('pauses again for work that fell due while it waited, and still ends if that goes on for ever', async () => {
    const { client, clock } = await setUp();
    await client.ask('WIN.RESERVE busy WINDOW 14s SHARDS 256');
    const items = ids(40, 'new');
    clock.advance(2000);
    const slices = vi.spyOn(overdueWork, 'prepareItems');
    onTestFinished(() => slices.mockRestore());
    // Each pause lasts for a tick, so that every segment is behind again.
    const advancing = vi.spyOn(clock, 'monotonic');
    let now = clock.monotonic();
    advancing.mockImplementation(() => {
      now += 1000;
      return now;
    });
    expect(await client.call('WIN.MADD', 'busy', ...items)).toEqual(Array(40).fill(1));
    advancing.mockRestore();
    expect(slices.mock.results.filter(({ type }) => type === 'throw')).toHaveLength(3 * 40);
  });

  it('pauses for the decay of an SBF, even a small one', async () => {
    const { client, clock, port } = await setUp();
    const other = await RawClient.open(port);
    await client.ask('SBF.RESERVE small INTERVAL 1s SHARDS 256');
    await client.call('SBF.MADD', 'small', ...ids(1000, 'old'));
    const fresh = ids(1000, 'new');
    clock.advance(5000);
    let isAnswered = false;
    const adding = client.call('SBF.MADD', 'small', ...fresh).then(() => {
      isAnswered = true;
    });
    let misses = 0;
    while (!isAnswered) misses += 1 - (await other.call('SBF.CHECK', 'small', fresh[0]));
    await adding;
    expect(misses).toBeGreaterThan(3);
  });

  it('does not pause inside a transaction', async () => {
    const { client, clock } = await setUp();
    clock.advance(30_000);
    const add = `WIN.MADD k ${ids(500, 'new').join(' ')}`;
    expect((await client.pipeline('MULTI', add, 'SBF.ADD k x', add, 'EXEC')).at(-1)).toEqual([
      Array(500).fill(1),
      refusal('WRONGTYPE'),
      Array(500).fill(0),
    ]);
  });
});
