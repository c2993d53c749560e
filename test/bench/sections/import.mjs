// `ebbd import` from a real Redis, through the command that a user runs.
import { randomUUID } from 'node:crypto';
import { count, mib, short } from '../support/rows.mjs';
import { startEbbd, startRedis } from '../support/servers.mjs';
import { timed } from '../support/timed.mjs';

const BATCH = 5000;

/** `add` puts a batch of ids in Redis, and `held` counts those that reached ebbd. */
async function importRows(what, total, add, held) {
  const [source, target] = [await startRedis(), await startEbbd()];
  for (let made = 0; made < total; made += BATCH) {
    await add(
      source.redis,
      Array.from({ length: Math.min(BATCH, total - made) }, () => randomUUID()),
    );
  }
  const [from, url] = [source, target].map(({ port }) => `redis://127.0.0.1:${port}`);
  const { seconds, resident } = await timed('import', '--from', from, '--url', url);
  if ((await held(target.redis)) !== total) throw new Error('the import lost ids');
  return [[`${count(total)} ${what}`, `${short(seconds)} s`, mib(resident)]];
}

export function measure({ sized, table }) {
  const total = sized(1_000_000);
  const addKeys = (redis, ids) => redis.pipeline(ids.map((id) => ['set', id, 1, 'EX', 3600])).exec();
  const addMembers = (redis, ids) => redis.sadd('ids', ids);
  return table(['`ebbd import` of', 'Time', 'Its resident memory'], {
    strings: () => importRows('keys with deadlines', total, addKeys, (redis) => redis.dbsize()),
    set: () => importRows('members of a set', total, addMembers, (redis) => redis.scard('ids')),
  });
}
