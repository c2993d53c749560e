import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { expect, it, onTestFinished } from 'vitest';
import { type ServerOptions, startServer } from '../../server/index.js';
import { LOCK } from '../../server/storage/local/names.js';
import { ROOT, run, tempDir, until } from '../support/processes.js';
import { connect } from '../support/servers.js';

async function start(options?: ServerOptions) {
  const server = await startServer(options);
  onTestFinished(() => server.stop().catch(() => undefined));
  return { server, redis: connect(server.port, { password: options?.password }) };
}

it('runs several servers that share nothing, and frees the port on stop', async () => {
  const [one, two] = [await start(), await start()];
  expect(one.server.url).toBe(`redis://127.0.0.1:${one.server.port}`);
  for (const { redis } of [one, two]) expect(await redis.call('WIN.ADD', 'k', 'a')).toBe(1);
  await Promise.all([one.server.stop(), one.server.stop()]);
  const again = await start({ port: one.server.port });
  expect(await again.redis.call('WIN.ADD', 'k', 'a')).toBe(1);
  await expect(startServer({ port: two.server.port })).rejects.toThrow(/already in use/);
});

it('asks for the password, which its URL carries', async () => {
  const { server } = await start({ password: 'p@ss:w/ord %é' });
  await expect(connect(server.port, { protocol: 2, enableReadyCheck: false }).dbsize()).rejects.toThrow(/NOAUTH/);
  const redis = new Redis(server.url);
  onTestFinished(() => redis.disconnect());
  expect(await redis.dbsize()).toBe(0);
});

it("follows the caller's clock through steps back, bad readings and a restart", async () => {
  let read = () => 1000.5;
  const options = { dir: tempDir(), clock: () => read() };
  const { server, redis } = await start(options);
  expect(await redis.call('REPLAY.INSERT', 'k', 'TTL', '1h', 'ITEMS', 'a')).toEqual([1]);
  for (read of [() => -5e9, () => Number.NaN, () => 1 / 0, () => JSON.parse('{'), () => 3_600_000]) {
    expect(await redis.call('REPLAY.CHECK', 'k', 'a')).toBe(1);
  }
  await server.stop();
  const again = await start(options);
  expect(await again.redis.call('REPLAY.CHECK', 'k', 'a')).toBe(1);
  read = () => 3_601_001;
  expect(await again.redis.call('REPLAY.CHECK', 'k', 'a')).toBe(0);
});

it('keeps to maxMemory', async () => {
  const { redis } = await start({ maxMemory: '1mb' });
  await expect(redis.call('DBF.RESERVE', 'k')).rejects.toThrow(/^OOM/);
});

it('stops without writing, and without ending the process, when its directory is taken over', async () => {
  const dir = tempDir();
  let now = 0;
  const { server, redis } = await start({ dir, clock: () => now++ });
  await redis.call('WIN.ADD', 'k', 'a');
  writeFileSync(join(dir, LOCK), 'another machine\n');
  const contents = () => readdirSync(dir).map((name) => [name, readFileSync(join(dir, name), 'hex')]);
  const before = contents();
  await until(() => redis.status === 'end');
  await expect(server.stop()).rejects.toThrow(/another ebbd has taken over/);
  expect(contents()).toEqual(before);
});

it.each([
  [{ prot: 1 }, /unknown option 'prot'/],
  [{ port: 70_000 }, /port must be a whole number/],
  [{ dir: '' }, /dir must be a string/],
  [{ password: 5 }, /password must be a string/],
  [{ maxMemory: 'lots' }, /maxMemory must be a size/],
  [{ clock: () => new Date() }, /clock must be a function/],
  [6389, /must be an object/],
])('refuses %o', async (options, message) => {
  await expect(startServer(options as ServerOptions)).rejects.toThrow(message);
});

it('prints nothing, writes nothing unasked and lets the process end, after SHUTDOWN or a failed start too', async () => {
  const script = `
    import { once } from 'node:events';
    import { connect } from 'node:net';
    import { startServer } from ${JSON.stringify(join(ROOT, 'dist/server/index.js'))};
    const dir = ${JSON.stringify(tempDir())};
    const [inMemory, onDisk] = [await startServer(), await startServer({ dir })];
    const refusal = await startServer({ dir }).catch((error) => error.message);
    await once(connect(inMemory.port, inMemory.host).resume(), 'connect');
    await inMemory.stop();
    await once(connect(onDisk.port, onDisk.host).end('SHUTDOWN\\r\\n').resume(), 'close');
    await onDisk.stop();
    console.log(/in use/.test(refusal), process.listenerCount('SIGINT'), process.listenerCount('SIGTERM'));`;
  const cwd = tempDir();
  const result = await run(process.execPath, ['--input-type=module', '-e', script], { cwd, env: { EBBD_PORT: 'x' } });
  expect(result).toMatchObject({ code: 0, stdout: 'true 0 0\n', stderr: '' });
  expect(readdirSync(cwd)).toEqual([]);
});

it('keeps none of its filters in memory once stopped, whatever it ran last and though its handle is kept', async () => {
  const script = `
    import { setTimeout as sleep } from 'node:timers/promises';
    import { Redis } from 'ioredis';
    import { startServer } from ${JSON.stringify(join(ROOT, 'dist/server/index.js'))};
    let slabs = [];
    globalThis.SharedArrayBuffer = class extends SharedArrayBuffer {
      constructor(bytes) { super(bytes); slabs.push(new WeakRef(this)); }
    };
    const ids = Array.from({ length: 1000 }, (_, n) => n);
    const loads = {
      oneKey: ids.map((n) => ['WIN.ADD', 'k', n]),
      manyKeys: ids.map((n) => ['WIN.ADD', n % 3, n]),
      madd: [['WIN.MADD', 'k', ...ids]],
      claims: ids.map((n) => ['WIN.CLAIM', 'k', 'token', 'ITEMS', n]),
      replay: ids.map((n) => ['REPLAY.ADD', n % 3, n]),
      bloom: [['BF.MADD', 'k', ...ids]],
      setNx: ids.map((n) => ['SET', n, 1, 'NX', 'EX', 60]),
      transaction: [['MULTI'], ...ids.map((n) => ['WIN.ADD', 'k', n]), ['EXEC']],
    };
    async function runAndStop(commands) {
      const server = await startServer();
      const redis = new Redis(server.url);
      await redis.call('DBF.INSERT', 'large', 'CAPACITY', 2e6, 'ITEMS', ...ids);
      await Promise.all(commands.map((words) => redis.call(...words)));
      redis.disconnect();
      await server.stop();
      return server;
    }
    const handles = [];
    const held = () => slabs.filter((slab) => slab.deref()).length;
    for (const [name, commands] of Object.entries(loads)) {
      slabs = [];
      handles.push(await runAndStop(commands));
      for (let tries = 0; tries < 50 && held() > 0; tries++) await sleep(20).then(() => gc());
      if (slabs.length === 0 || held() > 0) console.log(name, 'holds', held(), 'of', slabs.length);
    }
    console.log(handles.length, 'stopped');`;
  const result = await run(process.execPath, ['--expose-gc', '--input-type=module', '-e', script], { cwd: ROOT });
  expect(result).toMatchObject({ code: 0, stdout: '8 stopped\n', stderr: '' });
});
