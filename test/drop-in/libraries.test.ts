/** Libraries that were written for Redis, as they are published, on ebbd and on a real Redis side by side. */
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { freePort } from '../support/ports.js';
import { Child, ROOT, run, tempDir } from '../support/processes.js';
import { launchServer, spawnServer } from '../support/servers.js';

const PROGRAMS = [
  [process.execPath, 'node.mjs'],
  ['/usr/bin/python3', 'django_cache.py'],
  ['ruby', 'rails_cache.rb'],
];

/** The libraries are given URLs, so this Redis listens on a port. It keeps a log, as ebbd does. */
async function spawnRedis(cwd = tempDir()) {
  const port = await freePort();
  const child = new Child('redis-server', ['--bind', '127.0.0.1', '--port', `${port}`, '--appendonly', 'yes'], { cwd });
  await child.waitFor(/ready to accept connections/i);
  return { child, port, cwd };
}

/** What one program printed for each of the servers. */
async function answersOf([command, file], servers) {
  const args = [join(ROOT, 'test/drop-in/libraries', file), ...servers.map(({ port }) => `${port}`)];
  const { code, stdout, stderr } = await run(command, args);
  expect(code, stderr).toBe(0);
  return stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
}

/** Runs every program on both servers, which must answer alike, and gives the answers by library. */
async function sharedAnswers(ebbd, redis) {
  const printed = await Promise.all(PROGRAMS.map((program) => answersOf(program, [ebbd, redis])));
  for (const [onEbbd, onRedis] of printed) expect(onEbbd).toEqual(onRedis);
  return Object.assign({}, ...printed.map(([onEbbd]) => onEbbd));
}

it('Keyv, Powertools, ioredis, django-redis and Rails give what they give on Redis, also after kill -9', async () => {
  const [ebbd, redis] = await Promise.all([spawnServer(), spawnRedis()]);
  const value = { from: 'Zoë' };
  const responses = [{ receipt: 'for paid' }, { receipt: 'for paid' }, 'no funds', 'no funds'];
  expect(await sharedAnswers(ebbd, redis)).toMatchObject({
    keyv: { accepted: [true, false], value, errors: [] },
    powertools: { ran: ['paid', 'declined', 'declined'], responses },
    ioredis: { 1: ['OK', null, 'from 1', 1], 2: ['OK', null, 'from 2', 1] },
    django: { added: [true, false], value, expires: true },
    rails: { written: [true, false], value, exist: [true, false], ran: 1, count: 1, left: -2, errors: [] },
  });

  await Promise.all([ebbd, redis].map(({ child }) => child.stop('SIGKILL')));
  expect(await sharedAnswers(await spawnServer([], { cwd: ebbd.cwd }), await spawnRedis(redis.cwd))).toMatchObject({
    keyv: { accepted: [false, false], value, errors: [] },
    powertools: { ran: ['declined', 'declined'], responses },
    ioredis: { 1: [null, null, 'from 1', 0], 2: [null, null, 'from 2', 0] },
    django: { added: [false, false], value, expires: true },
    rails: { written: [false, false], value, exist: [true, false], ran: 0, count: 2, left: -4, errors: [] },
  });
});

it('php-redis throws for a script, and does not return the false that its callers take for a duplicate', async () => {
  expect(await answersOf(['php', 'script.php'], [await launchServer(), await spawnRedis()])).toEqual([
    { threw: expect.stringMatching(/^UNSUPPORTED .*unknown command 'eval'/i) },
    { returned: 1 },
  ]);
});
