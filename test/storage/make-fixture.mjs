/**
 * Writes test/fixtures/format-N for the present format: a data directory as a crash would leave it, and the answers
 * that the server then went on to give. Run `npm run build && node test/storage/make-fixture.mjs`.
 */
import { cpSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Redis } from 'ioredis';
import { backup } from '../../dist/server/cli/backup/backup.js';
import { launch } from '../../dist/server/launch.js';
import { defaultSettings } from '../../dist/server/settings.js';
import { ByteReader } from '../../dist/server/storage/bytes.js';
import { FORMAT_VERSION } from '../../dist/server/storage/errors.js';
import { parkTwo } from './park.mjs';

const FILTERS = [
  'WIN win WINDOW 1m SHARDS 2',
  'WIN hinted WINDOW 1m ERROR 0.05 CAPACITY 50',
  'DBF bloom DURATION 1m M 11',
  'DBF sized DURATION 1m CAPACITY 50 ERROR 0.1',
  'DBF overfull DURATION 1m M 8',
  'SBF overfull-time INTERVAL 10s CAPACITY 10',
  'DBF exact DURATION 1m EXACT CAPACITY 20000 SHARDS 1',
  'DBF short DURATION 1m EXACT ENTRYBYTES 4',
  'SBF time INTERVAL 10s DECAY 0.05 CAPACITY 100',
  'SBF bits INTERVAL 10s DECAY 0.1 BITS 1024 HASHES 3',
  'SBF stream MODE stream BYTES 512 CELLBITS 2 ERROR 0.05',
  'REPLAY replay TTL 1m MAXITEMS 45',
  'REPLAY evict TTL 1m MAXITEMS 30 ONFULL evict SHARDS 2',
  'WIN small-win WINDOW 1m',
  'REPLAY small-replay TTL 1m',
  'WIN debounce WINDOW 1m ONREPEAT extend',
  'REPLAY exact-debounce TTL 1m ONREPEAT extend',
  'HOT hot WIDTH 9 DEPTH 3 DEMOTEAT 0.1 INTERVAL 1m',
].map((line) => line.split(' '));

const target = fileURLToPath(new URL(`../fixtures/format-${FORMAT_VERSION}`, import.meta.url));
if (existsSync(target)) {
  console.error(`${target} exists. Delete it first, and only if no release has that format.`);
  process.exit(1);
}

let elapsed = 0;
let wallOffset = Date.UTC(2030, 0, 1);
const clock = { monotonic: () => elapsed, wall: () => wallOffset + elapsed };
const dir = mkdtempSync(join(tmpdir(), 'ebbd-fixture-'));
const server = await launch({ ...defaultSettings(), port: 0, dir, maxMemory: 2 ** 26, logLevel: 'silent' }, clock);
const redis = new Redis({ port: server.port, host: '127.0.0.1', protocol: 2 });

const ask = (line) => redis.call(...line.split(' '));
const items = (from, to) => Array.from({ length: to - from }, (_, n) => `i${100 + from + n}`).join(' ');
const each = (verb, hotVerb, words) =>
  FILTERS.map(([family, key]) => `${family}.${family === 'HOT' ? hotVerb : verb} ${key} ${words}`.trim());

async function run(wait, commands) {
  elapsed += wait;
  const replies = [];
  for (const command of commands) replies.push({ command, reply: await ask(command) });
  return { wait, replies };
}

const claiming = (verb, words) => ['WIN', 'REPLAY'].map((family) => `${family}.${verb} ${family}-jobs ${words}`);

const reserves = FILTERS.map(([family, ...rest]) => `${family}.RESERVE ${rest.join(' ')}`);
await run(0, [...reserves, ...each('MADD', 'MTOUCH', items(0, 20))]);
const saved = await parkTwo(redis, 'parked');
await run(15_000, [
  ...each('MADD', 'MTOUCH', items(15, 30)),
  ...claiming('CLAIM', 'first LEASE 40s ITEMS saved renewed released finished'),
  ...claiming('CLAIM', 'first LEASE 1s ITEMS lapsed'),
  ...[
    'SET saved-key 1 NX EX 50',
    'SETNX permanent-key 1',
    'SETNX deleted-key 1',
    'MSET saved-value first retimed-value first',
    'BF.INSERT bf-fine ERROR 1e-20 ITEMS a',
  ],
  ...['SELECT 5', 'WIN.ADD win saved', 'SET saved-value other', 'SADD members saved', 'SELECT 0'],
  ...['EXPIRE hinted 500', 'SBF.STOPDECAY bits', 'WIN.ALTER small-win WINDOW 70s', 'SAVE'],
]);
const logged = await parkTwo(redis, 'unparked');
await run(10_000, [
  `WIN.DEL unparked ${logged[0]}`,
  ...each('MADD', 'MTOUCH', items(25, 40)),
  ...claiming('CLAIM', 'first LEASE 90s ITEMS renewed'),
  ...claiming('CLAIM', 'second LEASE 40s ITEMS logged'),
  ...claiming('RELEASE', 'first released'),
  ...claiming('DONE', 'finished unclaimed'),
  ...['WIN.DEL win i101', 'REPLAY.DEL replay i101', 'DBF.DECAY sized', 'DBF.STOPDECAY exact', 'SBF.STARTDECAY bits'],
  ...['WIN.ADD deleted a', 'DEL deleted', 'REPLAY.ADD cleared a', 'REPLAY.CLEAR cleared', 'EXPIRE cleared 100'],
  ...[
    'SET logged-key 1 NX PX 70001',
    'DEL deleted-key',
    'SET logged-value second',
    'EXPIRE retimed-value 30',
    'BF.ADD bf-fine b',
    'BF.INSERT bf-fixed CAPACITY 2 NONSCALING ITEMS a',
  ],
  ...['SELECT 5', 'WIN.ADD win logged', 'SADD members logged', 'SELECT 0'],
  ...['WIN.ADD former a', 'RENAME former renamed'],
  ...['WIN.ALTER win WINDOW 50s', 'REPLAY.ALTER small-replay TTL 70s', 'SBF.ALTER time DECAY 0.02'],
]);
// The second filter takes the memory that the first has let lapse, so the first cannot reserve it again.
await run(0, ['WIN.RESERVE lapsed WINDOW 1ms ERROR 1e-6 CAPACITY 1e7']);
await run(10, ['WIN.INFO lapsed', 'WIN.RESERVE large ERROR 1e-6 CAPACITY 1e7', 'WIN.CLEAR lapsed', 'DEL large']);
// One restore is abandoned after its first part, and another finishes.
const chunk = (await redis.callBuffer('BACKUP.READ', 0, 0, 'small-replay'))[2];
const input = new ByteReader(chunk);
input.blob();
await redis.call('BACKUP.LOAD', 'restored', 'NEW', chunk.subarray(0, input.at));
await redis.call('BACKUP.LOAD', 'restored', 'NEW', chunk);
const logSize = async () => /aof_current_size:\d+/.exec(await ask('INFO persistence'))[0];
const sizeBefore = await logSize();
wallOffset += 3_600_000;
while ((await logSize()) === sizeBefore) await sleep(10);

const copyData = (name) =>
  cpSync(dir, join(target, name), { recursive: true, filter: (path) => !/(lock|reserve)$/.test(path) });
copyData('data');
await backup(join(target, 'backup'), { url: `redis://127.0.0.1:${server.port}`, match: '*', timeout: 10_000 });
const wall = clock.wall();
const looks = [
  ...[
    'SELECT 5',
    'WIN.MCHECK win saved logged i1',
    'GET saved-value',
    'SMISMEMBER members saved logged i1',
    'SELECT 0',
  ],
  ...each('MCHECK', 'MGET', items(0, 60)),
  ...claiming('MCHECK', 'saved renewed released finished lapsed logged unclaimed'),
  ...[`WIN.MCHECK parked ${saved.join(' ')}`, `WIN.MCHECK unparked ${logged.join(' ')}`],
  ...[
    'EXISTS deleted former',
    'MGET saved-key saved-value retimed-value logged-key logged-value',
    'WIN.CHECK renamed a',
    'REPLAY.MCHECK restored i100 i139 i140',
    'PTTL cleared',
    'PTTL hinted',
    ...['saved', 'logged', 'permanent', 'deleted'].map((name) => `PTTL ${name}-key`),
    ...['BF.MEXISTS bf-fine a b c', 'BF.CARD bf-fine', 'BF.INFO bf-fixed EXPANSION', 'BF.INFO bf-fixed CAPACITY'],
  ],
];
const infos = [
  ...each('INFO', 'INFO', ''),
  ...claiming('INFO', '').map((line) => line.trim()),
  'WIN.INFO parked',
  'WIN.INFO unparked',
];
const steps = [
  await run(0, [...looks, ...infos, 'REPLAY.CHECK cleared a']),
  await run(20_000, [...each('MADD', 'MTOUCH', items(35, 45)), ...looks]),
  // Each token still holds its own items and no others.
  await run(0, claiming('CLAIM', 'first LEASE 10s ITEMS saved logged finished')),
  await run(0, claiming('CLAIM', 'second LEASE 20s ITEMS saved logged renewed')),
  await run(30_000, looks),
  await run(60_000, [...looks, ...infos]),
];
const lines = steps.flatMap(({ wait, replies }) => [{ wait }, ...replies]).map((line) => JSON.stringify(line));
writeFileSync(join(target, 'answers.json'), `{"wall":${wall},"steps":[\n${lines.join(',\n')}\n]}\n`);

// FLUSHALL would leave nothing of the snapshot to check, so it has a directory of its own.
await run(0, ['SAVE', 'FLUSHALL', 'WIN.ADD after a']);
copyData('flushed');

redis.disconnect();
await server.stop(false);
rmSync(dir, { recursive: true });
console.log(`wrote ${target}`);
