// Runs each section in a process of its own, so that none warms or spoils the compiler for the next.
import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join, resolve } from 'node:path';
import { Argument, InvalidArgumentError, program } from 'commander';
import { formatRows } from './support/rows.mjs';

/** These sections are made of named cases, from which `--only` picks. It picks any other section by its name. */
const WITH_CASES = ['adds', 'drop-in', 'patterns', 'crowd', 'steps'];
const SECTIONS = [
  ...WITH_CASES,
  ...['unpipelined', 'scale', 'memory', 'library', 'client', 'restart', 'backup', 'cluster', 'forgetting', 'fixtures'],
  'dedupe',
];

function localUrl(text) {
  if (/^redis:\/\/(127\.0\.0\.1|localhost|\[::1\])(:\d+)?\/?$/.test(text) && URL.canParse(text)) return text;
  throw new InvalidArgumentError(
    'It must be a server on this machine with no password, such as redis://127.0.0.1:6379.',
  );
}

function addPeer(text, peers = []) {
  if (text.includes('://')) return [...peers, localUrl(text)];
  if (existsSync(text)) return [...peers, resolve(text)];
  throw new InvalidArgumentError('It must be the path of a server such as valkey-server, or a redis:// URL.');
}

function builtCheckout(text) {
  if (existsSync(join(text, 'dist/server/cli/main.js'))) return resolve(text);
  throw new InvalidArgumentError('It must be a checkout of ebbd in which npm run build has been run.');
}

function pattern(text) {
  try {
    return new RegExp(text).source;
  } catch (error) {
    throw new InvalidArgumentError(error.message);
  }
}

function positive(text) {
  if (Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('It must be a number above 0.');
}

program
  .name('npm run bench --')
  .addArgument(new Argument('[sections...]', 'what to measure (default: everything)').choices(SECTIONS))
  .option('--rounds <count>', 'rounds to take the median of', positive, 3)
  .option('--scale <factor>', 'multiply every size; the targets are for 1', positive, 1)
  .option('--only <pattern>', 'run only the cases whose names match this regular expression', pattern)
  .option('--peer <path or url>', 'also measure this Redis-like server; may be repeated', addPeer)
  .option('--baseline <directory>', 'also measure this built checkout of ebbd, and compare', builtCheckout)
  .option('--redisbloom <url>', 'also measure BF.ADD and BF.MADD on this local server', localUrl)
  .option('--charts <directory>', 'draw the charts there, as SVG')
  .parse();
const options = program.opts();
if (options.only && options.charts) program.error('A chart needs every case, so --charts cannot go with --only.');

let redis;
try {
  redis = /v=(\S+)/.exec(execFileSync('redis-server', ['--version']))[1];
} catch {
  program.error('The benchmark needs redis-server, redis-benchmark and nats-server: run bash test/install-tools.sh');
}
console.log(`${cpus().length} x ${cpus()[0].model}, Node ${process.versions.node}, Redis ${redis}\n`);

const picked = (name) => WITH_CASES.includes(name) || new RegExp(options.only ?? '', 'i').test(name);
let rowCount = 0;
for (const name of (program.args.length > 0 ? program.args : SECTIONS).filter(picked)) {
  console.error(`Measuring: ${name}`);
  const started = performance.now();
  const child = fork(new URL('support/section.mjs', import.meta.url), [name, JSON.stringify(options)]);
  child.on('message', ({ rows, charts = {} }) => {
    rowCount += rows.length;
    const took = Math.round((performance.now() - started) / 1000);
    if (rows.length > 0) console.log(`Section ${name}, in ${took} s\n\n${formatRows(rows)}\n`);
    if (options.charts === undefined) return;
    mkdirSync(options.charts, { recursive: true });
    for (const [file, svg] of Object.entries(charts)) writeFileSync(join(options.charts, file), svg);
  });
  const [code] = await once(child, 'close');
  if (code !== 0) process.exitCode = 1;
}
if (options.only && rowCount === 0 && !process.exitCode) {
  program.error(`No case matches ${options.only}. docs/performance.md lists their names.`);
}
