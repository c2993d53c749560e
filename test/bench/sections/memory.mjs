// Bytes an id. A filter in this process runs on a clock that the benchmark moves, and its figure is the worst that was seen.
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { encode, send } from '../support/generator.mjs';
import { short } from '../support/rows.mjs';
import { infoOf, nameOfPeer, ROOT, startEbbd, startRedis } from '../support/servers.mjs';

/** The default WINDOW and TTL. */
const WINDOW_MS = 600_000;
const SAMPLES = 100;

/** Adds `items` a window for four windows; gives the most bytes for each item in a window, during the last. */
export function steady(Filter, items, options) {
  let [now, most] = [0, 0];
  const filter = new Filter({ ...options, clock: () => now });
  for (let id = 0; id < items * 4; id++) {
    now = (id / items) * WINDOW_MS;
    filter.add(id);
    if (id >= items * 3 && id % Math.ceil(items / SAMPLES) === 0) most = Math.max(most, filter.info().memoryBytes);
  }
  return most / items;
}

/** The most bytes an item from `items` up to eight times as many. */
function growing(Filter, items) {
  const filter = new Filter({ clock: () => 0 });
  let most = 0;
  for (let id = 1; id <= items * 8; id++) {
    filter.add(id);
    if (id >= items && id % Math.ceil(items / SAMPLES) === 0) most = Math.max(most, filter.info().memoryBytes / id);
  }
  return most;
}

/** The growth of a server's `used_memory` an id. */
async function grownBy(server, ids, commandOf) {
  const before = await infoOf(server);
  await send(
    server,
    encode(ids, (n) => [commandOf(n)]),
    { leastNew: 0.98 },
  );
  return ((await infoOf(server)).used_memory - before.used_memory) / ids;
}

export function measure({ sized, peers, baseline, table }) {
  const ids = sized(1_000_000);
  const row = (title, bytesIn) => async () => {
    const cells = [title];
    for (const checkout of baseline ? [ROOT, baseline] : [ROOT]) cells.push(short(await bytesIn(checkout)));
    return [cells];
  };
  const inProcess = (title, bytesOf) =>
    row(title, async (checkout) =>
      bytesOf(await import(pathToFileURL(join(checkout, 'dist/server/library/index.js')))),
    );
  const served = (title, commandOf) =>
    row(title, async (checkout) => grownBy(await startEbbd([], { checkout }), ids, commandOf));
  const sizedWin = (title, options) =>
    inProcess(`WIN with the right CAPACITY${title}`, (lib) =>
      steady(lib.WindowFilter, ids, { capacity: ids, ...options }),
    );
  const set = () => `SET ${randomUUID()} 1 NX EX 600`;
  const sadd = () => `SADD ids ${randomUUID()}`;
  return table(['Held in', 'Bytes an id', ...(baseline ? ['Baseline'] : [])], {
    'win-growing': inProcess('WIN on the defaults, while it grows', (lib) => growing(lib.WindowFilter, ids)),
    'win-steady': inProcess('WIN on the defaults, in a steady stream', (lib) => steady(lib.WindowFilter, ids)),
    'win-sized': sizedWin(''),
    'win-1e-6': sizedWin(', at ERROR 1e-6', { error: 1e-6 }),
    'win-1e-3': sizedWin(', at ERROR 0.001', { error: 1e-3 }),
    replay: inProcess('REPLAY, growing or steady', ({ ReplayFilter }) =>
      Math.max(growing(ReplayFilter, ids), steady(ReplayFilter, ids)),
    ),
    small: served(
      'WIN filters of 20 ids, with their keys',
      (n) => `WIN.ADD user:${Math.floor(n / 20)} ${randomUUID()}`,
    ),
    bf: served('`BF.ADD` on the defaults', () => `BF.ADD ids ${randomUUID()}`),
    set: served('`SET NX`', set),
    'set-shared': served('`SET NX` with the value `processing`', () => `SET ${randomUUID()} processing NX EX 600`),
    'set-own': served(
      '`SET NX` with a value of its own, of 36 bytes',
      () => `SET ${randomUUID()} ${randomUUID()} NX EX 600`,
    ),
    sadd: served('`SADD` to one set', sadd),
    async 'sadd-peers'() {
      const rows = [];
      for (const path of peers)
        rows.push([`\`SADD\` on ${await nameOfPeer(path)}`, short(await grownBy(await startRedis(path), ids, sadd))]);
      return rows;
    },
    async peers() {
      const rows = [];
      for (const path of peers) {
        rows.push([`\`SET NX\` on ${await nameOfPeer(path)}`, short(await grownBy(await startRedis(path), ids, set))]);
      }
      return rows;
    },
  });
}
