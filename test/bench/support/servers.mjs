import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Redis } from 'ioredis';

export const ROOT = fileURLToPath(new URL('../../..', import.meta.url));

/** The first and the last core that this process may use; none where there is no taskset. */
const cores =
  String(spawnSync('taskset', ['-cp', process.pid]).stdout)
    .split(':')[1]
    ?.match(/\d+/g) ?? [];
export const SERVER_CORE = cores[0];
export const LOAD_CORE = cores.at(-1);

const cleanUps = [];

export async function stopEverything() {
  while (cleanUps.length > 0) await cleanUps.pop()();
}

export function tempDir() {
  const dir = mkdtempSync(join(tmpdir(), 'ebbd-bench-'));
  cleanUps.push(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

export function pinSelf(core) {
  if (core !== undefined) spawnSync('taskset', ['-acp', core, process.pid]);
}

/** A child process, on `core` if that is given. `printed()` is all that it has written so far. */
export function start(words, core, options = {}) {
  const [command, ...args] = core === undefined ? words : ['taskset', '-c', core, ...words];
  // The caller's settings must not reach a server, and nor must a larger heap.
  const inherited = Object.entries(process.env).filter(([name]) => !/^(EBBD_|NODE_OPTIONS$)/.test(name));
  const env = { ...Object.fromEntries(inherited), PATH: `${process.env.PATH}:/usr/sbin` };
  const child = spawn(command, args, { env, ...options });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream?.on('data', (chunk) => {
      output += chunk;
    });
  }
  const closed = once(child, 'close');
  const stop = (signal = 'SIGKILL') => {
    child.kill(signal);
    return closed;
  };
  cleanUps.push(stop);
  const waitFor = (pattern) =>
    new Promise((resolve, reject) => {
      const look = () => pattern.test(output) && resolve(pattern.exec(output));
      for (const stream of [child.stdout, child.stderr]) stream.on('data', look);
      closed.then(() => reject(new Error(`${words[0]} exited:\n${output}`)), reject);
    });
  return { child, closed, stop, waitFor, printed: () => output };
}

export function connect(port, options = {}) {
  const redis = new Redis({ host: '127.0.0.1', port, retryStrategy: () => null, ...options });
  redis.on('error', () => undefined);
  cleanUps.push(() => redis.disconnect());
  return redis;
}

/** Those that the checkout's `npm start` gives. */
function nodeOptionsOf(checkout) {
  const { scripts } = JSON.parse(readFileSync(join(checkout, 'package.json')));
  return scripts.start.match(/--\S+/g) ?? [];
}

/** With its defaults, but for `args`. `preloads` are modules to load first, which get a channel to this process. */
export async function startEbbd(args = [], { cwd = tempDir(), pinned = true, preloads = [], checkout = ROOT } = {}) {
  const node = [process.execPath, ...nodeOptionsOf(checkout), ...preloads.flatMap((url) => ['--import', url])];
  const words = [...node, join(checkout, 'dist/server/cli/main.js'), 'serve', '--port', '0', ...args];
  const server = start(words, pinned ? SERVER_CORE : undefined, {
    cwd,
    stdio: ['ignore', 'pipe', 'pipe', preloads.length > 0 ? 'ipc' : 'ignore'],
  });
  const port = Number((await server.waitFor(/listening on \S+:(\d+)"/))[1]);
  return { ...server, port, cwd, redis: connect(port) };
}

/** The log is on, as ebbd's is. Automatic rewrites of it are off, because they slow Redis down. */
export async function startRedis(path = 'redis-server') {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const log = { appendonly: 'yes', appendfsync: 'everysec', 'auto-aof-rewrite-percentage': 0, save: '' };
  const settings = { port, bind: '127.0.0.1', dir: tempDir(), ...log };
  const server = start([path, ...Object.entries(settings).flatMap(([k, v]) => [`--${k}`, v])], SERVER_CORE);
  await server.waitFor(/Ready to accept connections/);
  return { ...server, port, redis: connect(port) };
}

/** A server that is not Redis gives its own version beside the version of Redis that it imitates. */
export async function nameOfPeer(path) {
  const server = await startRedis(path);
  const info = await server.redis.info('server').finally(server.stop);
  const [, name, version] = /^(valkey)_version:(\d+\.\d+)/m.exec(info) ?? /^(redis)_version:(\d+\.\d+)/m.exec(info);
  return `${name[0].toUpperCase()}${name.slice(1)} ${version}`;
}

/** INFO's numbers. */
export async function infoOf({ redis }) {
  const fields = (await redis.info()).matchAll(/^(\w+):([\d.]+)\r$/gm);
  return Object.fromEntries([...fields].map(([, name, value]) => [name, Number(value)]));
}

export async function untilSaved(server) {
  while ((await infoOf(server)).rdb_bgsave_in_progress > 0) await sleep(100);
}

/** Empties a server of ours, and waits until it has nothing left to do on the core that the servers share. */
export async function empty(server) {
  await server.redis.flushall();
  await untilSaved(server);
  for (let tries = 0, busy = true; busy && tries < 50; tries++) {
    const before = await cpuSeconds(server);
    await sleep(100);
    busy = (await cpuSeconds(server)) - before > 0.02;
  }
}

export async function cpuSeconds(server) {
  const fields = Object.entries(await infoOf(server)).filter(([name]) =>
    /^used_cpu_(sys|user)(_children)?$/.test(name),
  );
  return fields.reduce((sum, [, value]) => sum + value, 0);
}
