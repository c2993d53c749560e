import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { DEFAULT_OPTIONS, planFor } from '../../server/commands/bloom/options.js';
import { items, launchOn } from '../storage/directories.js';
import { runEbbd, tempDir } from '../support/processes.js';
import { fieldsOf, frame, launchRaw, RawClient, refusal } from '../support/raw-client.js';
import { spawnServer } from '../support/servers.js';

const YEAR = 365 * 86_400_000;
const WRONGTYPE = expect.stringMatching(/^-WRONGTYPE /);
const sum = (answers) => answers.reduce((total, answer) => total + answer, 0);

describe.each([2, 3])('in RESP%i', (protocol) => {
  const [NO, YES] = protocol === 2 ? [':0\r\n', ':1\r\n'] : ['#f\r\n', '#t\r\n'];
  const array = (...members) => `*${members.length}\r\n${members.join('')}`;
  const FULL = '-ERR non scaling filter is full\r\n';

  /** Sends the lines in one write, and expects each reply as it is on the wire. */
  async function expectWire(rows, ...setUp) {
    const { client } = await launchRaw();
    await client.pipeline(`HELLO ${protocol}`, 'DBF.ADD other x', 'SETNX marker 1', ...setUp);
    client.write(rows.map(([line]) => frame(...line.split(' '))).join(''));
    for (const [line, reply] of rows) expect(await client.readWire(), line).toEqual(reply);
  }
  const onOtherTypes = (form, reply) => ['other', 'marker'].map((key) => [form.replace('%', key), reply]);

  it('reserves a filter once', () =>
    expectWire([
      ['BF.RESERVE f 0.001 1000 EXPANSION 4', '+OK\r\n'],
      ['BF.RESERVE f 0.001 1000 EXPANSION 4', '-ERR item exists\r\n'],
      ...onOtherTypes('BF.RESERVE % 0.01 10', WRONGTYPE),
    ]));

  it.each([[[]], [['BF.RESERVE f 1e-15 10']], [['WIN.RESERVE f']], [['REPLAY.RESERVE f']]])(
    'adds and checks, after %j',
    (setUp) =>
      expectWire(
        [
          ['BF.EXISTS f a', NO],
          ['BF.MEXISTS f a b', array(NO, NO)],
          ['BF.CARD f', ':0\r\n'],
          ...[YES, NO].map((flag) => ['BF.ADD f a', flag]),
          ['BF.MADD f a b b', array(NO, YES, NO)],
          ['BF.INSERT f CAPACITY 1 ERROR 0.5 NONSCALING NOCREATE ITEMS b c ITEMS', array(NO, YES, YES)],
          ...[YES, NO].map((flag) => ['BF.ADD g a', flag]),
          ['BF.ADD f d', YES],
          ...onOtherTypes('BF.ADD % a', WRONGTYPE),
          ['BF.EXISTS f a', YES],
          ['BF.EXISTS missing a', NO],
          ...onOtherTypes('BF.EXISTS % x', NO),
          ['BF.MEXISTS f a z d', array(YES, NO, YES)],
          ['BF.CARD f', ':5\r\n'],
          ...onOtherTypes('BF.MEXISTS % x y', array(NO, NO)),
          ...['BF.MADD % a', 'BF.INSERT % ITEMS a', 'BF.CARD %', 'BF.INFO %', 'BF.INFO % SIZE'].flatMap((form) =>
            onOtherTypes(form, WRONGTYPE),
          ),
        ],
        ...setUp,
      ),
  );

  it('describes a filter with the five fields, in order', () => {
    const five = (capacity, filters, inserted, expansion) =>
      expect.stringMatching(
        `^${protocol === 2 ? '\\*10' : '%5'}\r\n\\+Capacity\r\n:${capacity}\r\n\\+Size\r\n:[1-9]\\d+\r\n\\+Number of filters\r\n:${filters}\r\n` +
          `\\+Number of items inserted\r\n:${inserted}\r\n\\+Expansion rate\r\n${expansion}\r\n$`,
      );
    const one = (name, value) => (protocol === 2 ? `*1\r\n:${value}\r\n` : `%1\r\n+${name}\r\n:${value}\r\n`);
    return expectWire(
      [
        ['BF.INFO default', five(100, 1, 1, ':2')],
        ['BF.INFO fixed', five(7, 1, 0, protocol === 2 ? '\\$-1' : '_')],
        ['BF.INFO grown', five(26, 3, 9, ':3')],
        ['BF.INFO grown capacity', one('Capacity', 26)],
        ['BF.INFO grown FILTERS', one('Number of filters', 3)],
        ['BF.INFO grown ITEMS', one('Number of items inserted', 9)],
        ['BF.INFO grown EXPANSION', one('Expansion rate', 3)],
        ['BF.INFO grown SIZE', expect.stringMatching(protocol === 2 ? /^\*1\r\n:\d+/ : /^%1\r\n\+Size\r\n:\d+/)],
        ['BF.INFO grown constructor', expect.stringMatching(/^-ERR BF.INFO takes one of CAPACITY, /)],
        ...['BF.INFO missing', 'BF.INFO missing SIZE', 'BF.INSERT missing NOCREATE ITEMS a'].map((line) => [
          line,
          '-ERR not found\r\n',
        ]),
      ],
      ...[
        'BF.ADD default a',
        'BF.RESERVE fixed .01 7 NONSCALING',
        'BF.INSERT grown CAPACITY 2 EXPANSION 3 ITEMS 1 2 3 4 5 6 7 8 9',
      ],
    );
  });

  it.each(['0.001', '1e-15'])('refuses new items once a NONSCALING filter of error %s is full', (error) =>
    expectWire([
      [`BF.INSERT f ERROR ${error} CAPACITY 3 NONSCALING ITEMS a b c d e f`, array(YES, YES, YES, FULL)],
      ['BF.MADD f a d b', array(NO, FULL)],
      ...[
        ['BF.ADD f d', FULL],
        ['BF.ADD f a', NO],
        ['BF.ADD f e', FULL],
        ['BF.ADD g e', YES],
        ['BF.ADD f e', FULL],
      ],
      ['BF.MEXISTS f c d', array(YES, NO)],
      ['BF.CARD f', ':3\r\n'],
    ]),
  );
});

it.each(['1e-06', '1.0E-6', '.01', '0.9', '1e-15', '0.999999', '5e-324'])('takes the error rate %s', async (error) => {
  const { client } = await launchRaw();
  expect(await client.pipeline(`BF.RESERVE a ${error} 1`, `BF.INSERT b ERROR ${error} ITEMS x x y`)).toEqual([
    'OK',
    [1, 0, 1],
  ]);
});

it.each([
  ['BF.RESERVE f x 10', /^ERR bad error rate$/],
  ['BF.RESERVE f 1% 10', /^ERR bad error rate$/],
  ['BF.RESERVE f 0.1 1.5', /^ERR bad capacity$/],
  ['BF.RESERVE f 0.1 10 EXPANSION x', /^ERR bad expansion$/],
  ['BF.RESERVE f 0.1 10 EXPANSION', /^ERR bad expansion$/],
  ['BF.RESERVE f 0.1 10 EXPANSION 2 NONSCALING', /^Nonscaling filters cannot expand$/],
  ...['0', '1', '-0.1', '1e-999'].map((rate) => [
    `BF.RESERVE f ${rate} 10`,
    /^ERR the error rate must be above 0 and below 1/,
  ]),
  ...['0', '-1', '100000000001'].map((count) => [`BF.RESERVE f 0.1 ${count}`, /^ERR the capacity must be from 1 to/]),
  ['BF.RESERVE f 0.1 10 EXPANSION -1', /^ERR the expansion must be/],
  ['BF.RESERVE f 0.1 10 NOCREATE', "has no option 'NOCREATE'"],
  ['BF.RESERVE f 0.1 100000000000', /^OOM /],
  ['BF.INSERT held CAPACITY 0 ITEMS x', /^ERR the capacity/],
  ['BF.INSERT held ERROR x ITEMS x', /^ERR bad error rate$/],
  ['BF.INSERT f CAPACITY 5', 'needs ITEMS'],
  ['BF.INSERT f NOCREATE ITEMS', 'needs ITEMS'],
  ...['BF.SCANDUMP held 0', 'BF.LOADCHUNK f 1 x', 'BF.DEBUG held'].map((line) => [line, /^ERR .*use ebbd backup/]),
])('refuses %s', async (line, error) => {
  const { client } = await launchRaw({ maxMemory: 2 ** 30 });
  expect(await client.pipeline('BF.ADD held a', line, 'EXISTS f', 'BF.CARD held')).toEqual([1, refusal(error), 0, 1]);
});

it('names the module bf', async () => {
  const { client } = await launchRaw();
  expect((await client.ask('MODULE LIST')).map(fieldsOf)).toMatchObject([{ name: 'bf', ver: 20_612 }]);
});

it('creates no filter for an add under --no-auto-create', async () => {
  const { client } = await launchRaw({ autoCreate: false });
  const refused = refusal('--no-auto-create');
  expect(await client.pipeline('BF.ADD f a', 'BF.ADD g a', 'BF.MADD f a', 'BF.INSERT f ITEMS a')).toEqual([
    refused,
    refused,
    refused,
    [1],
  ]);
});

describe('the false-positive rate', () => {
  it.each([
    [0.01, 100],
    [0.01, 5000],
    [0.002, 20_000],
    [0.9, 2000],
  ])('stays under %f in a filter of capacity %i, as it fills to many times that', async (error, capacity) => {
    const { client } = await launchRaw();
    await client.call('BF.RESERVE', 'f', error, capacity);
    const strangers = items('stranger', 25_000);
    for (const [round, count] of [capacity, capacity, 25_000, 25_000].entries()) {
      await client.call('BF.MADD', 'f', ...items(`round${round}`, count));
      expect(sum(await client.call('BF.MEXISTS', 'f', ...strangers))).toBeLessThanOrEqual(strangers.length * error);
    }
    expect(sum(await client.call('BF.MEXISTS', 'f', ...items('round0', capacity)))).toBe(capacity);
  });

  it('is planned at or under any rate that is asked for', () => {
    for (const error of [0.99, 0.1, 1e-9, 9.99e-10, 1e-15, 1e-18, 1e-27, 1e-100, 3e-308, Number.MIN_VALUE]) {
      const { options, bloom } = planFor({ ...DEFAULT_OPTIONS, error }, null);
      expect(Math.log(options.error) * bloom.probes, String(error)).toBeLessThanOrEqual(Math.log(error) + 1e-12);
    }
  });

  it("rests on several digests an item below WIN's lowest, which WIN's own commands may not touch", async () => {
    const { client } = await launchRaw();
    await client.pipeline('BF.RESERVE one 1e-9 10', 'BF.RESERVE three 1e-20 10');
    for (const key of ['one', 'three'])
      expect(sum(await client.call('BF.MADD', key, ...items('a', 20_000)))).toBe(20_000);
    const [one, three] = await client.pipeline('MEMORY USAGE one', 'MEMORY USAGE three');
    expect(three / one).toBeGreaterThan(2);
    expect(await client.pipeline('WIN.CHECK one a-1', 'WIN.CHECK three a-1', 'WIN.CLEAR three')).toEqual([
      1,
      refusal(/^WRONGTYPE .* only BF/),
      refusal('WRONGTYPE'),
    ]);
  });
});

describe('forgetting', () => {
  it('never happens by default, though the key may expire', async () => {
    const { client, clock } = await launchRaw();
    await client.pipeline(
      'BF.ADD small a',
      `BF.INSERT large CAPACITY 5000 ITEMS ${items('a', 9000).join(' ')}`,
      'BF.ADD brief a',
      'EXPIRE brief 5',
    );
    clock.advance(30 * YEAR);
    expect(await client.pipeline('BF.EXISTS small a', 'BF.EXISTS brief a', 'EXISTS brief')).toEqual([1, 0, 0]);
    expect(sum(await client.call('BF.MEXISTS', 'large', ...items('a', 9000)))).toBe(9000);
  });

  it.each(['0.000001', '1e-15'])('follows --bf-window, and is never early, at the error rate %s', async (error) => {
    const { client, clock } = await launchRaw({ bfWindowMs: 14_000 });
    // This capacity gives the filter several segments, whose ticks are out of step.
    await client.ask(`BF.RESERVE f ${error} 100000`);
    const ids = items('id', 300);
    const addedAt = new Map();
    for (let now = 0; now < 60_000; now += 100, clock.advance(100)) {
      (await client.call('BF.MADD', 'f', ...ids)).forEach((answer, at) => {
        const age = now - (addedAt.get(at) ?? Number.NEGATIVE_INFINITY);
        if (answer === 1 ? age < 14_000 : age > 15_400) expect.fail(`an item of age ${age} answered ${answer}`);
        if (answer === 1) addedAt.set(at, now);
      });
    }
    expect(await client.ask('BF.CARD f')).toBeGreaterThanOrEqual(1200);
  });

  it('lifts the limit of NONSCALING, which would otherwise stop the filter for good', async () => {
    const { client } = await launchRaw({ bfWindowMs: 1000 });
    expect(await client.ask('BF.INSERT f CAPACITY 1 NONSCALING ITEMS a b')).toEqual([1, 1]);
  });

  it('follows the filter that WIN.RESERVE or REPLAY.RESERVE made, or a later WIN.ALTER', async () => {
    const { client, clock } = await launchRaw();
    await client.pipeline(
      'WIN.RESERVE w WINDOW 10s',
      'REPLAY.RESERVE r TTL 10s',
      'BF.ADD w a',
      'BF.ADD r a',
      'BF.ADD altered a',
    );
    expect(await client.pipeline('BF.RESERVE w 0.1 5', 'WIN.ALTER altered WINDOW 10s')).toEqual([
      refusal('item exists'),
      'OK',
    ]);
    const look = () => client.pipeline('BF.EXISTS w a', 'BF.EXISTS r a', 'BF.EXISTS altered a', 'WIN.CHECK w a');
    clock.advance(9999);
    expect(await look()).toEqual([1, 1, 1, 1]);
    clock.advance(1001);
    expect(await look()).toEqual([0, 0, 0, 0]);
  });

  it('is set by the flag', async () => {
    const client = await RawClient.open((await spawnServer(['--no-persist', '--bf-window', '1h'])).port);
    await client.ask('BF.ADD f a');
    expect(fieldsOf(await client.ask('WIN.INFO f'))).toMatchObject({ window_ms: 3_600_000, error: '0.01' });
  });
});

it('keeps filters and their options through the log, a snapshot and a backup', async () => {
  const first = await launchOn();
  await first.client.pipeline(
    'BF.INSERT fixed CAPACITY 2 NONSCALING ITEMS a b',
    `BF.INSERT fine ERROR 1e-30 ITEMS ${items('a', 500).join(' ')}`,
    'BF.INSERT tiny ERROR 1e-12 ITEMS a',
  );
  const look = ({ client }) =>
    client.pipeline(
      'BF.MADD fixed a c',
      'BF.MEXISTS fine a-0 a-499 a-500',
      'BF.CARD fine',
      'BF.MADD tiny a',
      'BF.CARD tiny',
    );
  const expected = [[0, refusal('full')], [1, 1, 0], 500, [0], 1];
  await first.server.stop(false);
  const replayed = await launchOn(first.dir, first.clock);
  expect(await look(replayed)).toEqual(expected);
  await replayed.server.stop();
  first.clock.advance(11 * YEAR);
  const loaded = await launchOn(first.dir, first.clock);
  expect(await look(loaded)).toEqual(expected);
  const [file, target] = [join(tempDir(), 'backup'), await launchRaw({}, first.clock)];
  await runEbbd(['backup', '--url', `redis://127.0.0.1:${loaded.port}`, file]);
  await runEbbd(['restore', '--url', `redis://127.0.0.1:${target.port}`, file]);
  expect(await look(target)).toEqual(expected);
});

it.each(['RESERVE f 0.001 1 EXPANSION 0', 'RESERVE f 0.001 1 EXPANSION 0 NONSCALING'])(
  'takes BF.%s for NONSCALING',
  async (line) => {
    const { client } = await launchRaw();
    const replies = await client.pipeline(`BF.${line}`, 'BF.ADD f a', 'BF.ADD f b', 'BF.INFO f EXPANSION');
    expect(replies).toEqual(['OK', 1, refusal('non scaling filter is full'), [null]]);
  },
);

it('takes no more memory when full than a filter with a larger capacity does', async () => {
  const { client } = await launchRaw();
  const sizes = [];
  for (const capacity of [100, 147, 148, 400, 500, 999, 1000, 2000]) {
    const key = `f${capacity}`.padEnd(5, '_');
    await client.call('BF.RESERVE', key, 0.01, capacity);
    await client.call('BF.MADD', key, ...Array.from({ length: capacity }, (_, n) => n));
    sizes.push(await client.call('MEMORY', 'USAGE', key));
  }
  expect(sizes).toEqual(sizes.toSorted((a, b) => a - b));
});

it('names its module alike in MODULE LIST, HELLO and INFO', async () => {
  const { client } = await launchRaw();
  const [list, hello, info] = await client.pipeline('MODULE LIST', 'HELLO', 'INFO modules');
  expect(hello.at(-1)).toEqual(list);
  expect(info).toContain(`\r\nmodule:name=${list[0][1]},ver=${list[0][3]},`);
});
