// From starting the process to its first answer.
import { randomUUID } from 'node:crypto';
import { fill } from '../support/fill.mjs';
import { encode, send } from '../support/generator.mjs';
import { count, seconds } from '../support/rows.mjs';
import { startEbbd } from '../support/servers.mjs';

function fillSmallFilters(server, filters) {
  const madd = (n) => [`WIN.MADD user:${n} ${Array.from({ length: 10 }, () => randomUUID()).join(' ')}`];
  return send(server, encode(filters, madd, { depth: 8, idsEach: 10, lines: 11 }));
}

export function measure({ sized, table }) {
  const row = (what, size, load) => async () => {
    let server = await startEbbd();
    await load(server, size);
    await server.redis.call('WIN.ADD', 'ids', 'last');
    const cells = [`${count(size)} ${what}`];
    for (const signal of ['SIGKILL', 'SIGTERM']) {
      await server.stop(signal);
      const started = performance.now();
      server = await startEbbd([], { cwd: server.cwd });
      if ((await server.redis.call('WIN.CHECK', 'ids', 'last')) !== 1) throw new Error('the restart lost an item');
      cells.push(seconds((performance.now() - started) / 1000));
    }
    return [cells];
  };
  return table(['Restart with', 'After `kill -9`', 'After a clean stop'], {
    large: row('WIN items', sized(10_000_000), fill),
    small: row('filters of ten ids', sized(1_000_000), fillSmallFilters),
  });
}
