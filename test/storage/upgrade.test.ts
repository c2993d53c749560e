import { readdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FORMAT_VERSION } from '../../server/storage/errors.js';
import { fileHeader } from '../../server/storage/frames.js';
import { logsAmong, NEW_LOG } from '../../server/storage/local/names.js';
import { runEbbd, tempDir } from '../support/processes.js';
import { runReleased, spawnReleased } from '../support/released.js';
import { connect, spawnServer } from '../support/servers.js';
import { expectClaimsKept, makeClaims } from './claims-kept.js';
import { filesIn, newestLog } from './directories.js';

async function serve(dir: string) {
  const { child, port } = await spawnServer(['--dir', dir]);
  return { child, redis: connect(port) };
}

function logsIn(dir: string) {
  return logsAmong(readdirSync(dir)).map(({ name }) => readFileSync(join(dir, name)));
}

/** Each ends the released server, and leaves its directory as the new one will find it. */
const ENDINGS = {
  'a clean stop': ({ child }) => child.stop('SIGTERM'),
  'kill -9': ({ child }) => child.stop('SIGKILL'),
  async 'a torn record'({ child, redis }, dir: string) {
    await redis.call('win.add', 'k', 'torn');
    await child.stop('SIGKILL');
    truncateSync(newestLog(dir), readFileSync(newestLog(dir)).length - 3);
  },
  async 'a crash in an earlier upgrade'({ child }, dir: string) {
    await child.stop('SIGKILL');
    writeFileSync(join(dir, NEW_LOG), fileHeader('ebbd-log').subarray(0, 10));
  },
};

test.each(Object.keys(ENDINGS))("the release's directory opens whole after %s, with no way back", async (ending) => {
  const dir = join(tempDir(), 'data');
  const old = await spawnReleased(['--dir', dir]);
  await old.redis.pipeline().call('win.add', 'k', 'saved').save().exec();
  await old.redis.call('win.add', 'k', 'logged');
  await ENDINGS[ending](old, dir);

  const { lock: _, ...before } = filesIn(dir);
  expect((await runEbbd(['check', '--dir', dir])).code).toBe(0);
  const { lock: __, ...checked } = filesIn(dir);
  expect(checked).toEqual(before);

  const oldLog = logsIn(dir).at(-1);
  const upgraded = await serve(dir);
  expect(await upgraded.redis.call('win.claim', 'k', 't', 'lease', '1h', 'items', 'job')).toEqual(['claimed']);
  await upgraded.child.stop('SIGKILL');
  const logs = logsIn(dir);
  expect(logs.pop().subarray(0, 16)).toEqual(fileHeader('ebbd-log', FORMAT_VERSION));
  for (const log of logs) expect(log).toEqual(oldLog.subarray(0, log.length));

  for (const args of [['serve', '--port', '0'], ['check'], ['check', '--repair']]) {
    const { code, stdout, stderr } = await runReleased([...args, '--dir', dir]);
    expect([code, stderr]).toEqual([1, expect.stringContaining('reads up to format 2; run a newer ebbd')]);
    expect(stdout + stderr).not.toContain('damaged');
  }

  const { redis } = await serve(dir);
  const answers = await redis.call('win.claim', 'k', 'other', 'items', 'saved', 'logged', 'job', 'torn');
  expect(answers).toEqual(['done', 'done', 'busy', 'claimed']);
});

test('claims survive kill -9 with their tokens and leases, from a snapshot and from the log', async () => {
  const dir = join(tempDir(), 'data');
  const first = await serve(dir);
  await makeClaims(first.redis, 'saved');
  await first.redis.save();
  await makeClaims(first.redis, 'logged');
  await first.child.stop('SIGKILL');
  const { redis } = await serve(dir);
  await expectClaimsKept(redis, 'saved');
  await expectClaimsKept(redis, 'logged');
});
