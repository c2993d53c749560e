// Runs each section in a process of its own, so that none warms or spoils the compiler for the next.
import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { cpus } from 'node:os';
import { join, resolve } from 'node:path';
import { Argument, InvalidArgumentError, program } from 'commander';

const SECTIONS = [
  'loads',
  'memory',
  'steps',
  'restart',
  'client',
  'http',
  'backup',
  'import',
  'cluster',
  'dedupe',
  'library',
  'charts',
];

function addPeer(text, peers = []) {
  if (existsSync(text)) return [...peers, resolve(text)];
  throw new InvalidArgumentError('It must be the path of a server such as valkey-server.');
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
  .addArgument(new Argument('[sections...]', 'what to measure').choices(SECTIONS).default(['loads']))
  .option('--only <pattern>', 'run only the cases whose names match this regular expression', pattern)
  .option('--peer <path>', 'also measure this Redis-like server; may be repeated', addPeer)
  .option(
    '--baseline <directory>',
    'also measure this built checkout of ebbd, in loads, memory and dedupe',
    builtCheckout,
  )
  .option('--rounds <count>', 'rounds to take the median of', positive, 5)
  .option('--scale <factor>', 'multiply every size', positive, 1)
  .parse();

let redis;
try {
  redis = /v=(\S+)/.exec(execFileSync('redis-server', ['--version']))[1];
} catch {
  program.error('The benchmark needs redis-server: run bash test/install-tools.sh');
}
console.log(`${cpus().length} x ${cpus()[0].model}, Node ${process.versions.node}, Redis ${redis}\n`);

for (const name of program.processedArgs[0]) {
  const child = fork(new URL('support/section.mjs', import.meta.url), [name, JSON.stringify(program.opts())]);
  const [code] = await once(child, 'close');
  if (code !== 0) process.exitCode = 1;
}
