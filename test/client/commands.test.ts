import { describe, expect, it } from 'vitest';
import { addCommands, OutcomeUnknownError } from '../../client/index.js';
import { FILTER_COMMANDS } from '../../protocol/filter-commands.js';
import { filterInfo } from '../support/servers.js';
import { failure, own, setUp, VERSIONS } from './support.js';

const ARGUMENTS = {
  add: ['a'],
  check: ['a'],
  del: ['a'],
  madd: [['a']],
  mcheck: [['a']],
  insert: [['a']],
  claim: ['t', ['a']],
  done: [['a']],
  release: ['t', ['a']],
};
const CHANGES = {
  win: { window: '1h' },
  replay: { ttl: '1h' },
  dbf: { duration: '1h' },
  sbf: { decay: 0.1 },
  hot: { demoteAt: 0.1 },
};

describe.each(VERSIONS)('addCommands on %s', (_name, Class) => {
  it.each([false, true])('adds every filter command, with auto-pipelining %s', async (enableAutoPipelining) => {
    const { proxy, redis } = await setUp();
    const mine = addCommands(own(Class, proxy.port, { keyPrefix: 'p:', enableAutoPipelining }));
    for (const { name, family, operation } of FILTER_COMMANDS) {
      const verb = name.split('.')[1];
      await mine[family + verb[0].toUpperCase() + verb.slice(1)](
        family,
        ...(operation === 'alter' ? [CHANGES[family]] : (ARGUMENTS[operation] ?? [])),
      );
    }
    expect(proxy.commands).toEqual(FILTER_COMMANDS.map(({ name }) => name));
    expect((await redis.keys('*')).sort()).toEqual(['p:dbf', 'p:hot', 'p:replay', 'p:sbf', 'p:win']);
  });

  it.each(['pipeline', 'multi'])('works in a %s', async (kind) => {
    const mine = addCommands(own(Class, (await setUp()).port, { keyPrefix: 'p:' }));
    const chain = mine[kind]().replayInsert('r', ['a', 'a', 'b'], { maxItems: 1 }).replayCheck('r', 'a');
    const results = await chain.exists('r').replayInfo('r').winInsert('w', ['a'], { create: false }).exec();
    expect(results).toMatchObject([
      [null, [1, 0, { message: expect.stringMatching(/^FULL/) }]],
      [null, 1],
      [null, 1],
      [null, { type: 'replay', maxItems: 1 }],
      [{ message: expect.stringContaining('NOCREATE') }],
    ]);
  });

  it.each([{}, { protocol: 2 }, { replyMapping: 'resp3' }])(
    'gives numbers with stringNumbers and %j',
    async (options) => {
      const mine = addCommands(own(Class, (await setUp()).port, { ...options, stringNumbers: true }));
      expect([await mine.winAdd('w', '7'), await mine.winCheck('w', '8'), await mine.hotTouch('h', 'a')]).toEqual([
        1, 0, 1,
      ]);
      expect(await mine.replayInsert('r', ['a', 'a', 'b'], { maxItems: 1 })).toEqual([1, 0, expect.any(Error)]);
      await expect(mine.winClaim('w', '1', [''])).rejects.toThrow(TypeError);
      expect(await mine.winClaim('w', '1', ['7', '8'])).toEqual(['done', 'claimed']);
      expect(await mine.winInfo('w')).toMatchObject({ inserted: 1, claims: 1 });
      for (const kind of ['pipeline', 'multi']) {
        const results = await mine[kind]().winAdd('w', kind).winMcheck('w', [kind, 'x']).exists('w').exec();
        expect(results.map(([, reply]) => reply)).toEqual([1, [1, 0], '1']);
      }
    },
  );

  it('claims, and lets ioredis send each command again after a lost reply', async () => {
    const { proxy, clock } = await setUp();
    const mine = addCommands(own(Class, proxy.port));
    await mine.ping();
    proxy.cutNext('replay.claim');
    expect(await mine.replayClaim('r', 'é', ['a', 'b', 'c', 'a'], { lease: '5s', ttl: '1h' })).toEqual([
      'claimed',
      'claimed',
      'claimed',
      'busy',
    ]);
    proxy.cutNext('replay.done');
    expect(await mine.replayDone('r', ['a'])).toEqual([0]);
    proxy.cutNext('replay.release');
    expect(await mine.replayRelease('r', 'é', ['b'])).toEqual([0]);
    expect(await mine.replayClaim('r', 'u', ['a', 'b', 'c'])).toEqual(['done', 'claimed', 'busy']);
    clock.advance(5001);
    expect(await mine.replayClaim('r', 'u', ['c'])).toEqual(['claimed']);
    expect(await mine.replayInfo('r')).toMatchObject({ ttlMs: 3_600_000, claims: 2, claimsExpired: 1 });
    await expect(mine.winClaim('w', 't', ['a'], { create: false })).rejects.toThrow('NOCREATE');
    await expect(mine.winClaim('w', '', ['a'])).rejects.toThrow('token');
    await expect(mine.winClaim('w', 't', ['a'], { lease: 5 })).rejects.toThrow('lease');
  });

  it('refuses bad items and options', async () => {
    const mine = addCommands(own(Class, (await setUp()).port));
    await expect(mine.winAdd('w', undefined)).rejects.toThrow(TypeError);
    await expect(mine.winReserve('w', { ttl: '1s' })).rejects.toThrow("unknown option 'ttl'");
    await expect(mine.winMadd('w', Array(2 ** 20).fill(''))).rejects.toThrow(RangeError);
    expect(() => mine.pipeline().winMadd('w', 'abc')).toThrow(TypeError);
    expect(await mine.dbsize()).toBe(0);
  });

  it.each([
    ['alone', (mine) => failure(mine.replayAdd('r', 'a'))],
    ['in a pipeline', async (mine) => (await mine.pipeline().replayAdd('r', 'a').ping().exec())[0][0]],
    ['in a transaction', async (mine) => (await mine.multi().replayAdd('r', 'a').ping().exec())[0][0]],
  ])('never resends an add %s', async (_how, attempt) => {
    const { proxy, redis } = await setUp();
    const mine = addCommands(own(Class, proxy.port));
    await mine.ping();
    proxy.cutNext('replay.add');
    expect(await attempt(mine)).toBeInstanceOf(OutcomeUnknownError);
    expect(await mine.replayAdd('r', 'b')).toBe(1);
    expect(await filterInfo(redis, 'replay', 'r')).toMatchObject({ inserted: 2, duplicates: 0 });
  });
});
