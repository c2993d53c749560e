// A backup and a restore of one large WIN filter, and of many small ones, through the commands that a user runs.
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { IDS, load } from '../support/load.mjs';
import { atLeast, atMost, count, ms, note, seconds, short } from '../support/rows.mjs';
import { LOAD_CORE, ROOT, start, startEbbd, tempDir, untilSaved } from '../support/servers.mjs';
import { fillSmallFilters, IDS_EACH } from '../support/small-filters.mjs';
import { METER, stallsDuring } from '../support/stalls.mjs';

const MB = 1e6;
const megabytes = (unit) => (value) => `${short(value)} ${unit}`;

/** Gives the seconds that the command took, and the most resident memory that it was seen to have had. */
async function timed(...args) {
  const started = performance.now();
  const command = start([process.execPath, join(ROOT, 'dist/server/cli/main.js'), ...args], LOAD_CORE);
  let resident = 0;
  const look = () => {
    const peak = /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${command.child.pid}/status`, 'latin1'));
    resident = Math.max(resident, Number(peak?.[1] ?? 0) * 1024);
  };
  const timer = setInterval(look, 20);
  command.child.once('exit', () => clearInterval(timer));
  if ((await command.closed)[0] !== 0) throw new Error(command.printed());
  return { seconds: (performance.now() - started) / 1000, resident };
}

function transfer(server, verb, file) {
  return stallsDuring(server, () => timed(verb, '--url', `redis://127.0.0.1:${server.port}`, file));
}

async function smallFilterRows(filters) {
  const [source, target] = [await startEbbd([], { preloads: [METER] }), await startEbbd([], { preloads: [METER] })];
  await fillSmallFilters(source, filters);
  await untilSaved(source);
  const file = join(tempDir(), 'backup');
  const found = { Backup: await transfer(source, 'backup', file), Restore: await transfer(target, 'restore', file) };
  if ((await target.redis.dbsize()) !== filters) throw new Error('the restore lost a filter');
  return Object.entries(found).map(([what, { result, max }]) =>
    note(
      `${what} of ${count(filters)} filters of ${IDS_EACH} ids`,
      `${seconds(result.seconds)}; the server's longest stall is ${ms(max)}`,
    ),
  );
}

export async function measure({ sized }) {
  const items = sized(50_000_000);
  const source = await startEbbd([], { preloads: [METER] });
  await load(source, ['WIN.MADD', 'ids', ...IDS], items, { pipeline: 1 });
  await source.redis.call('WIN.ADD', 'ids', 'last');
  await untilSaved(source);
  const file = join(tempDir(), 'backup');
  const saved = await transfer(source, 'backup', file);
  const altered = await stallsDuring(source, () => source.redis.call('WIN.ALTER', 'ids', 'WINDOW', '1h'), sized(8000));
  await source.stop();
  const target = await startEbbd([], { preloads: [METER] });
  const restored = await transfer(target, 'restore', file);
  if ((await target.redis.call('WIN.CHECK', 'ids', 'last')) !== 1) throw new Error('the restore lost an item');
  const size = statSync(file).size / MB;
  const rows = Object.entries({ Backup: saved, Restore: restored }).flatMap(([what, { result, max }]) => [
    atLeast(
      `${what} of ${count(items)} WIN items`,
      size / result.seconds,
      100,
      megabytes('MB/s'),
      `${short(size)} MB; the server's longest stall is ${ms(max)}`,
    ),
    atMost(`${what}: the command's resident memory`, result.resident / MB, 200, megabytes('MB')),
  ]);
  rows.push(note(`Longest stall: ALTER of the WINDOW, with ${count(items)} items`, ms(altered.max)));
  await target.stop();
  return { rows: [...rows, ...(await smallFilterRows(sized(100_000)))] };
}
