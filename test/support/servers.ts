import { Redis, type RedisOptions } from 'ioredis';
import { onTestFinished } from 'vitest';
import { launch } from '../../server/launch.js';
import { defaultSettings, type Settings } from '../../server/settings.js';
import { FakeClock } from './fake-clock.js';
import { freePort } from './ports.js';
import { Child, EBBD, tempDir } from './processes.js';

/** An ioredis connection that does not reconnect, closed when the test ends. */
export function connect(port: number, options: RedisOptions = {}) {
  const redis = new Redis({ port, host: '127.0.0.1', retryStrategy: () => null, ...options });
  redis.on('error', () => undefined);
  onTestFinished(() => redis.disconnect());
  return redis;
}

/** `ebbd serve` as a real process, on a free port. Its data goes under `cwd`; pass that again to restart it. */
export async function spawnServer(args: string[] = [], { cwd = tempDir(), env = {} } = {}) {
  const child = new Child(process.execPath, [EBBD, 'serve', '--port', String(await freePort()), ...args], { cwd, env });
  const port = Number((await child.waitFor(/listening on \S+:(\d+)/))[1]);
  return { child, port, cwd };
}

/** A server in this process, in memory and on a fake clock, with one connection to it. */
export async function launchServer(settings: Partial<Settings> = {}, clock = new FakeClock()) {
  const server = await launch(
    { ...defaultSettings(), port: await freePort(), persist: false, logLevel: 'silent', ...settings },
    clock,
  );
  onTestFinished(() => server.stop(false));
  return { server, port: server.port, clock, redis: connect(server.port, { lazyConnect: true }) };
}

/** A reply to X.INFO as an object, whether it came as a map or as a flat array. Numbers become numbers. */
export async function filterInfo(redis: Pick<Redis, 'call'>, family: string, key: string) {
  const reply = await redis.call(`${family}.info`, key);
  const flat = Array.isArray(reply) ? reply : Object.entries(reply as object).flat();
  const info = {};
  for (let at = 0; at < flat.length; at += 2) {
    info[flat[at]] = Number.isNaN(Number(flat[at + 1])) ? flat[at + 1] : Number(flat[at + 1]);
  }
  return info as Record<string, number>;
}
