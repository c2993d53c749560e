import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createConnection, createServer } from 'node:net';
import { Cluster, Redis } from 'ioredis';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { addCommands } from '../../client/index.js';
import { farewell } from '../../protocol/farewell.js';
import { failure, open, own, VERSIONS } from '../client/support.js';
import { makeCertificates } from '../support/certificates.js';
import { startNats } from '../support/nats.js';
import { freePort } from '../support/ports.js';
import { until } from '../support/processes.js';
import { launchRaw, RawClient, refusal } from '../support/raw-client.js';
import { connect, launchServer, spawnServer } from '../support/servers.js';

/** Restarts a real server while 100 callers add new ids, and gives every outcome other than "new". */
async function mishapsOfRestarts(addTo, { args = [], stop = (child) => child.stop(), restarts = 3 } = {}) {
  let server = await spawnServer(args);
  const { port, cwd } = server;
  const add = addTo(port);
  const mishaps = [];
  let [sent, won, running] = [0, 0, true];
  const callers = Array.from({ length: 100 }, async () => {
    while (running) {
      const outcome = await add(`id-${sent++}`).catch((error) => error.message);
      if (outcome === true) won++;
      else mishaps.push(outcome);
    }
  });
  const progress = (from = won) => until(() => won > from + 300 || mishaps.length > 0);
  for (let round = 0; round < restarts; round++) {
    await progress();
    expect(await stop(server.child)).toBe(0);
    server = await spawnServer([...args, '--port', String(port)], { cwd });
  }
  await progress();
  running = false;
  await Promise.all(callers);
  const wonAgain = await Promise.all(Array.from({ length: sent }, (_none, at) => add(`id-${at}`)));
  return [...mishaps, ...wonAgain.filter(Boolean).map(() => 'won twice')];
}

function typed(target, options = {}) {
  const ids = open(target, { timeout: '1m', ...options }).replay('ids', { ttl: '1h', maxItems: 5_000_000 });
  return (id) => ids.add(id);
}

const PATIENT = { maxRetriesPerRequest: null };

describe('restarts under load give no error, lose no id and let none win twice', () => {
  it('by URL', async () => {
    expect(await mishapsOfRestarts(typed, { restarts: 5 })).toEqual([]);
  });

  it.each(VERSIONS)('on a borrowed %s', async (_name, Class) => {
    expect(await mishapsOfRestarts((port) => typed(own(Class, port, PATIENT)))).toEqual([]);
  });

  it('on a borrowed connection with TLS', async () => {
    const { ca, server } = makeCertificates();
    const args = ['--tls-cert', server.cert, '--tls-key', server.key];
    const addTo = (port) => typed(own(Redis, port, { ...PATIENT, tls: { ca: readFileSync(ca) } }));
    expect(await mishapsOfRestarts(addTo, { args })).toEqual([]);
  });

  it('on a borrowed Cluster whose only node has no heir', async () => {
    const args = ['--nats', (await startNats()).url, '--groups', '1'];
    const addTo = (port) => {
      const cluster = new Cluster([{ host: '127.0.0.1', port }]).on('error', () => undefined);
      onTestFinished(() => cluster.disconnect());
      return typed(cluster);
    };
    expect(await mishapsOfRestarts(addTo, { args, restarts: 2 })).toEqual([]);
  });

  it('when SHUTDOWN comes on the borrowed connection itself', async () => {
    let redis: Redis;
    const addTo = (port) => {
      redis = own(Redis, port, { ...PATIENT, autoResendUnfulfilledCommands: false });
      return typed(redis);
    };
    const stop = (child) => {
      redis.shutdown().catch(() => undefined);
      return child.exited;
    };
    expect(await mishapsOfRestarts(addTo, { stop, restarts: 2 })).toEqual([]);
  });

  it.each(VERSIONS)('on plain %s, which is sent nothing that it takes for a reply', async (_name, Class) => {
    const complaints = [];
    const addTo = (port) => {
      const redis = own(Class, port, PATIENT).on('error', (error) => error.syscall || complaints.push(error.message));
      return async (id) => (await redis.call('WIN.INSERT', 'ids', 'ERROR', '1e-9', 'ITEMS', id))[0] === 1;
    };
    expect(await mishapsOfRestarts(addTo, { restarts: 2 })).toEqual([]);
    expect(complaints).toEqual([]);
  });
});

describe('a stopping server', () => {
  /** Keeps a connection busy until its first refusal, so that it is not closed as idle. */
  async function untilRefused(client) {
    while (!(await client.ask('PING')).error);
  }

  it('refuses each request, an open transaction too, and sends nothing unasked', async () => {
    const { server, client } = await launchRaw();
    await client.pipeline('MULTI', 'WIN.ADD k queued');
    vi.useFakeTimers({ toFake: ['performance'] });
    onTestFinished(() => void vi.useRealTimers());
    const stopped = server.stop();
    await untilRefused(client);
    client.write('EXEC\r\nWIN.ADD k late\r\nQUIT\r\n');
    expect(await client.readMany(3)).toEqual([refusal(/^TRYAGAIN/), refusal(/^TRYAGAIN/), 'OK']);
    expect(await client.readToClose()).toBe('');
    await stopped;
  });

  it('answers or refuses all of a half-closed pipeline, and applies just what it answered', async () => {
    const { child, port, cwd } = await spawnServer();
    const client = await RawClient.open(port);
    const lines = Array.from({ length: 20_000 }, (_none, at) => `REPLAY.ADD k ${at}\r\n`);
    client.write(lines.join('')).socket.end();
    const replies = [await client.read()];
    const exited = child.stop();
    replies.push(...(await client.readMany(lines.length - 1)));
    expect(await exited).toBe(0);
    expect(replies.filter((reply) => reply !== 1 && !reply.error.startsWith('TRYAGAIN'))).toEqual([]);
    const again = connect((await spawnServer([], { cwd })).port);
    expect(await again.call('REPLAY.MCHECK', 'k', ...lines.keys())).toEqual(replies.map((reply) => +(reply === 1)));
  });

  it('ends although one client never stops sending and another never closes', async () => {
    const { server, client, port } = await launchRaw();
    const silent = new RawClient(createConnection({ port, host: '127.0.0.1', allowHalfOpen: true }));
    await silent.ask('PING');
    await client.ask('PING');
    const stopped = server.stop();
    const flood = async () => {
      for (;;) await client.ask('PING');
    };
    await expect(flood()).rejects.toThrow('the connection closed with "" unread');
    await stopped;
  });

  it('lets addCommands tell that a command which crossed the close did not run', async () => {
    const { server, port } = await launchServer();
    const redis = addCommands(connect(port));
    await redis.winAdd('k', 'first');
    redis.stream.cork();
    const crossing = failure(redis.winAdd('k', 'second'));
    redis.stream.once('end', () => redis.stream.destroy());
    await server.stop();
    expect((await crossing).message).toMatch(/^(TRYAGAIN|Connection is closed)/);
  });
});

it('does not take a cut reply that quotes the farewell for a clean stop', async () => {
  const mock = createServer((socket) => socket.once('data', () => socket.end(`$900\r\n${farewell(0)}`)));
  await once(mock.listen(await freePort(), '127.0.0.1'), 'listening');
  onTestFinished(() => void mock.close());
  const options = { protocol: 2, enableReadyCheck: false, disableClientInfo: true } as const;
  const redis = addCommands(connect(mock.address().port, options));
  expect(await failure(redis.winAdd('k', 'x'))).toMatchObject({ code: 'UNKNOWN' });
});
