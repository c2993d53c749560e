import { pino } from 'pino';
import { expect, it } from 'vitest';
import { COMMANDS } from '../../protocol/commands.js';
import { unsupportedName } from '../../protocol/unsupported-commands.js';
import { reportIfUnsupported } from '../../server/commands/unsupported.js';
import { Stats } from '../../server/stats/stats.js';
import { freePort } from '../support/ports.js';
import { launchRaw, refusal } from '../support/raw-client.js';
import { launchRedis } from '../support/redis.js';

it('serves each data command of Redis, or else calls it unsupported', async () => {
  const redis = await launchRedis();
  const served = COMMANDS.map(({ name }) => name);
  const categories = 'string set sortedset list hash bitmap geo stream pubsub scripting transaction';
  const names = await redis.pipeline(...categories.split(' ').map((category) => `ACL CAT ${category}`));
  const parents = names.flat().map((name) => name.split('|')[0]);
  expect(parents.length).toBeGreaterThan(150);
  expect(parents.filter((name) => served.includes(name) === (unsupportedName(name) !== null))).toEqual([]);
});

it('refuses a data command with a code of its own, and counts it under a name from a fixed list', async () => {
  const metricsPort = await freePort();
  const { client } = await launchRaw({ metricsPort });
  for (const line of ['EVAL x 0', 'eval x 0', 'SMEMBERS s', 'CF.ADD f x', 'CF.ANYTHING'])
    expect(await client.ask(line)).toEqual(refusal(/^UNSUPPORTED unknown command '[\w.]+'; .*coming-from-redis\.md/));
  for (const probe of ['ROLE', 'SENTINEL MASTERS', 'CLIENT MAINT_NOTIFICATIONS ON', 'CONFIG SET a b', 'NOSUCH'])
    expect(await client.ask(probe)).toEqual(refusal(/^ERR unknown/));
  const metrics = await (await fetch(`http://127.0.0.1:${metricsPort}/metrics`)).text();
  expect(metrics.match(/(?<=^ebbd_unsupported_commands_total).*/gm)).toEqual([
    '{command="eval"} 2',
    '{command="smembers"} 1',
    '{command="cf.*"} 2',
  ]);
});

it('logs each name at most once a minute', () => {
  const lines = [];
  const log = pino({}, { write: (line) => lines.push(JSON.parse(line)) });
  const services = { log, stats: new Stats(), clock: { monotonic: 0 } };
  for (const time of [0, 59_999, 60_000]) {
    services.clock.monotonic = time;
    for (const word of ['EVAL', 'hset', 'nosuch']) reportIfUnsupported(services as never, word);
  }
  expect(lines.map(({ command, count }) => `${command} ${count}`)).toEqual(['eval 1', 'hset 1', 'eval 3', 'hset 3']);
});
