import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis as Redis6 } from 'ioredis';
import { Redis as Redis5 } from 'ioredis5';
import { createClient } from 'redis';
import { describe, expect, it, onTestFinished } from 'vitest';
import { ROOT, run } from '../support/processes.js';
import { launchServer } from '../support/servers.js';

const PYTHON = `
import json, sys, redis
r = redis.Redis(port=int(sys.argv[1]), password=sys.argv[2] or None)
pipe = r.pipeline()
pipe.execute_command('WIN.ADD', 'k', b'\\xff')
pipe.execute_command('WIN.MADD', 'k', b'\\xff', 'b')
pipe.expire('k', 60)
replies = pipe.execute()
keys = [key.decode() for key in r.scan_iter()]
print(json.dumps([replies, keys, r.ttl('k'), r.info()['db0']['keys'], len(r.client_list()), r.slowlog_get()[0]['id'] > 0]))
`;

describe.each([undefined, 'secret'])('with the password %s', (password) => {
  const launch = async () => (await launchServer({ password: password ?? null, slowLogMicroseconds: 0 })).port;

  it.each([
    ['5', Redis5],
    ['6', Redis6],
  ])('ioredis %s works', async (version, Redis) => {
    const redis = new Redis({ port: await launch(), password });
    const errors = [];
    redis.on('error', (error) => errors.push(error));
    onTestFinished(() => redis.disconnect());
    expect(await redis.call('WIN.MADD', 'k', 'a', 'a')).toEqual([1, 0]);
    const expected = [
      [null, 0],
      [null, 'win'],
    ];
    expect(await redis.pipeline().call('WIN.ADD', 'k', 'a').type('k').exec()).toEqual(expected);
    expect(await redis.multi().call('WIN.ADD', 'k', 'a').type('k').exec()).toEqual(expected);
    expect(await redis.scanStream().toArray()).toEqual([['k']]);
    await expect(redis.call('DBF.ADD', 'k', 'a')).rejects.toThrow(/^WRONGTYPE/);
    expect(await redis.client('INFO')).toContain(`lib-name=ioredis lib-ver=${version}.`);
    expect([await redis.quit(), errors]).toEqual(['OK', []]);
  });

  it('node-redis 6 works', async () => {
    const redis = createClient({ url: `redis://127.0.0.1:${await launch()}`, password });
    const errors = [];
    await redis.on('error', (error) => errors.push(error)).connect();
    onTestFinished(() => redis.destroy());
    expect(await redis.sendCommand(['WIN.MADD', 'k', 'a', 'a'])).toEqual([1, 0]);
    expect(await redis.sendCommand(['WIN.INFO', 'k'])).toMatchObject({ type: 'win', items: 1, error: 1e-9 });
    expect(await redis.multi().addCommand(['WIN.ADD', 'k', 'a']).type('k').exec()).toEqual([0, 'win']);
    expect(await redis.scan('0')).toEqual({ cursor: '0', keys: ['k'] });
    await expect(redis.sendCommand(['DBF.ADD', 'k', 'a'])).rejects.toThrow(/^WRONGTYPE/);
    expect([await redis.clientInfo(), errors]).toMatchObject([{ resp: 3 }, []]);
  });

  it('redis-py works, with a pipeline', async () => {
    const { stdout, stderr } = await run('/usr/bin/python3', ['-c', PYTHON, String(await launch()), password ?? '']);
    expect(stderr).toBe('');
    expect(JSON.parse(stdout)).toEqual([[1, [0, 1], true], ['k'], 60, 1, 1, true]);
  });
});

it('gives redis-py a refused item that is true but is not 1, as the reference warns', async () => {
  const script = `
import sys, redis
answers = redis.Redis(port=int(sys.argv[1])).execute_command('REPLAY.INSERT', 'k', 'MAXITEMS', 1, 'ITEMS', 'a', 'b')
print([(bool(answer), answer == 1) for answer in answers])`;
  const { stdout } = await run('/usr/bin/python3', ['-c', script, String((await launchServer()).port)]);
  expect(stdout).toBe('[(True, True), (True, False)]\n');
  expect(readFileSync(join(ROOT, 'docs/commands.md'), 'utf8')).toContain('Compare each answer with 1');
});
