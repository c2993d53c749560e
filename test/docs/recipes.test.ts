import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { jetstream, jetstreamManager } from '@nats-io/jetstream';
import { connect as connectNats, headers } from '@nats-io/transport-node';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Relay } from '../client/support.js';
import { startNats } from '../support/nats.js';
import { printedBy } from '../support/pages.js';
import { freePort } from '../support/ports.js';
import { Child, run, tempDir, until } from '../support/processes.js';
import { launchServer, spawnServer } from '../support/servers.js';
import { EXAMPLES } from './examples.js';
import { compiledProject } from './project.js';

const [WEBHOOK] = EXAMPLES.webhook.blocks;
const [QUEUE] = EXAMPLES.queueConsumer.blocks;
const [PYTHON] = EXAMPLES.pythonWorker.blocks;
const SCRIPTS = [...EXAMPLES.nonceReplay.blocks, ...EXAMPLES.cacheAdmission.blocks];

/** The user's work. A body of "hold" makes it wait for a line on stdin, and a line or body of "fail" makes it throw. */
const HANDLE = `
import { once } from 'node:events';

export function isSigned(headers: object, body: string): boolean {
  return body !== 'forged';
}

export async function handle(id: string, body: string, signal?: AbortSignal): Promise<void> {
  console.log('began', id);
  const outcome = body === 'hold' ? String(await once(process.stdin, 'data')).trim() : body;
  if (outcome === 'fail') throw new Error('the database is down');
  console.log('finished', id);
}
`;

/** Tests change only a recipe's ports and lengths of time. */
function adapted(code, changes) {
  for (const from of Object.keys(changes)) expect(code).toContain(from);
  return Object.entries(changes).reduce((text, [from, to]) => text.replaceAll(from, to), code);
}

const finishedBy = (...workers) => workers.flatMap(({ stdout }) => stdout.match(/(?<=^finished ).*/gm) ?? []).sort();

describe('the webhook', () => {
  /** Gives a function that starts a worker. */
  async function webhookOn(port, changes = {}) {
    const main = adapted(WEBHOOK, { ':6389': `:${port}`, 8080: '0', ...changes });
    const cwd = await compiledProject({ 'main.ts': main, 'handle.ts': HANDLE });
    return async () => {
      const worker = new Child(process.execPath, ['main.js'], {
        cwd,
        env: { FORCE_COLOR: '0', NODE_ENV: 'production' },
      });
      const url = `http://127.0.0.1:${(await worker.waitFor(/port: (\d+)/))[1]}`;
      const deliver = async (body = 'ok', id = 'evt') =>
        (await fetch(url, { method: 'POST', body, headers: { 'webhook-id': id, connection: 'close' } })).status;
      return Object.assign(worker, { deliver });
    };
  }

  it("has adapters that fit each framework's types", async () => {
    const main = `
import { expressMiddleware, fastifyHook, wrapFetch } from 'ebbd/http';
import { WindowFilter } from 'ebbd/filters';
import express from 'express';
import fastify, { type FastifyRequest } from 'fastify';
import { type Context, Hono } from 'hono';
const filter = new WindowFilter();
express().post('/', expressMiddleware(filter), (request, response) => void response.json(request.body));
express().use(expressMiddleware(filter, { id: (request: express.Request) => request.body.id }));
fastify().post('/', { preHandler: fastifyHook(filter) }, async (request) => request.body);
fastify().addHook('preHandler', fastifyHook(filter, { id: (request: FastifyRequest) => request.id }));
const wrapped = wrapFetch(filter, (request, c: Context) => c.text(request.url));
new Hono().post('/', (c) => wrapped(c.req.raw, c));`;
    await compiledProject({ 'main.ts': main });
  });

  it('handles an event once, refuses a bad delivery, and stops on SIGTERM', async () => {
    const worker = await (await webhookOn((await launchServer()).port))();
    expect(await worker.deliver('forged')).toBe(401);
    expect([await worker.deliver(), await worker.deliver(), await worker.deliver('ok', '')]).toEqual([201, 200, 400]);
    expect([await worker.stop(), finishedBy(worker)]).toEqual([0, ['evt']]);
  });

  it('gives no 2xx while a slow attempt may yet fail, and a waiting delivery takes over', async () => {
    const relay = await new Relay((await launchServer()).port).start();
    const worker = await (await webhookOn(relay.port, { "wait: '5s'": "wait: '1m'" }))();
    const first = worker.deliver('hold');
    await worker.waitFor(/began evt/);
    const second = worker.deliver();
    await until(() => relay.commands.filter((name) => /claim/i.test(name)).length >= 3);
    expect(await Promise.race([second, 'still waiting'])).toBe('still waiting');
    worker.process.stdin.write('fail\n');
    expect([await first, await second, await worker.deliver()]).toEqual([500, 201, 200]);
    await worker.stop('SIGKILL');
    expect(finishedBy(worker)).toEqual(['evt']);
    expect(worker.stderr).toContain('the database is down');
  });

  it('runs one redelivery after a worker is killed during the work', async () => {
    const { port, clock } = await launchServer();
    const start = await webhookOn(port, { "wait: '5s'": "wait: '0s'" });
    const [doomed, heir] = await Promise.all([start(), start()]);
    const first = doomed.deliver('hold').catch(() => 'no response');
    await doomed.waitFor(/began evt/);
    await doomed.stop('SIGKILL');
    expect([await first, await heir.deliver()]).toEqual(['no response', 409]);
    clock.advance(31_000);
    expect([await heir.deliver(), await heir.deliver()]).toEqual([201, 200]);
    await heir.stop();
    expect(finishedBy(doomed, heir)).toEqual(['evt']);
  });

  it('runs one redelivery after the server is killed, so that the release fails', async () => {
    const { child, port, cwd } = await spawnServer();
    const worker = await (await webhookOn(port, { "'30s'": "'2s'", "'10s'": "'1s'" }))();
    const first = worker.deliver('hold');
    await worker.waitFor(/began evt/);
    await child.stop('SIGKILL');
    worker.process.stdin.write('fail\n');
    expect(await first).toBe(500);
    await spawnServer(['--port', String(port)], { cwd });
    const accepted = () => until(() => worker.deliver().then((status) => status < 300 && status));
    expect([await accepted(), await accepted()]).toEqual([201, 200]);
    await worker.stop('SIGKILL');
    expect(finishedBy(worker)).toEqual(['evt']);
  });
});

describe('the queue consumer', () => {
  async function consuming(port, changes = {}) {
    const server = await startNats();
    const nats = await connectNats({ servers: server.url });
    onTestFinished(() => nats.close());
    const manager = await jetstreamManager(nats);
    await manager.streams.add({ name: 'ORDERS', subjects: ['orders'] });
    const ports = { ':6389': `:${port}`, ':4222': `:${server.port}` };
    const main = adapted(QUEUE, { ...ports, 'RETRY_MS = 2000': 'RETRY_MS = 20', ...changes });
    const cwd = await compiledProject({ 'main.ts': main, 'handle.ts': HANDLE });
    const workers = [1, 2].map(() => new Child(process.execPath, ['main.js'], { cwd }));
    return {
      workers,
      logged: () => workers.map(({ stderr }) => stderr).join(''),
      publish(id, body = 'ok') {
        const fields = headers();
        if (id) fields.set('Order-Id', id);
        return jetstream(nats).publish('orders', body, { headers: fields });
      },
      /** Waits until every message is answered, and gives the id and body of each that was set aside. */
      async drained() {
        await until(async () => {
          const info = await manager.consumers.info('ORDERS', 'workers').catch(() => null);
          return info && info.num_pending + info.num_ack_pending === 0 && info.num_waiting >= workers.length;
        });
        const { messages } = (await manager.streams.info('ORDERS_SET_ASIDE')).state;
        const read = (_none, at) => manager.streams.getMessage('ORDERS_SET_ASIDE', { seq: at + 1 });
        const kept = await Promise.all(Array.from({ length: messages }, read));
        return kept.map((message) => `${message.header.get('Order-Id')}: ${message.string()}`).sort();
      },
    };
  }

  const named = (name, length) => Array.from({ length }, (_none, at) => `${name}-${at}`);

  it('sets aside as many bad messages as fill the queue, and handles each good order once', async () => {
    const { workers, logged, publish, drained } = await consuming((await launchServer()).port);
    const [bad, good] = [named('bad', 100), named('order', 20)];
    for (const id of bad) await publish(id, 'fail');
    for (const id of [...good, ...good, undefined]) await publish(id);
    expect(await drained()).toEqual([': ok', ...bad.map((id) => `${id}: fail`)].sort());
    expect(finishedBy(...workers)).toEqual(good.sort());
    expect(logged().match(/not handled: bad-0 /g)).toHaveLength(5);

    await publish('bad-0');
    await drained();
    expect(await Promise.all(workers.map((worker) => worker.stop()))).toEqual([0, 0]);
    expect(finishedBy(...workers)).toContain('bad-0');
  });

  it('sets nothing aside while ebbd is down', async () => {
    const port = await freePort();
    const { workers, logged, publish, drained } = await consuming(port, {
      "');\nconst orders": "', { timeout: '100ms' });\nconst orders",
    });
    await publish('order');
    await until(() => logged().match(/not handled: order/g)?.length > 6, 'more failures than tries');
    await launchServer({ port });
    expect(await drained()).toEqual([]);
    expect(finishedBy(...workers)).toEqual(['order']);
  });
});

describe('the Python recipe', () => {
  function python(port, script) {
    const cwd = tempDir();
    writeFileSync(join(cwd, 'jobs.py'), adapted(PYTHON, { 6389: String(port) }));
    return new Child('/usr/bin/python3', script ? ['-uc', `import jobs\n${script}`] : ['jobs.py'], { cwd });
  }

  async function outputOf(child) {
    expect(await child.exited, child.stderr).toBe(0);
    return child.stdout;
  }

  it('prints what its comments say, although a reply is lost', async () => {
    const relay = await new Relay((await launchServer()).port).start();
    relay.cutNext('WIN.CLAIM');
    const child = python(relay.port, null);
    const printed = [...PYTHON.matchAll(/print\(.* # (.*)/g)].map(([, line]) => `${line}\n`).join('');
    expect(await outputOf(child)).toBe(printed);
    expect(child.stderr).toContain('sending WIN.CLAIM again');
  });

  it('raises Busy for a held item, and releases one whose work raises', async () => {
    const script = `
try: jobs.process('a', lambda lost: jobs.process('a', print))
except jobs.Busy: print('busy')
print(jobs.process('a', lambda lost: None))`;
    expect(await outputOf(python((await launchServer()).port, script))).toBe('busy\nTrue\n');
  });

  it('renews its lease, and tells the work when it is lost', async () => {
    const { port, clock, redis } = await launchServer();
    const relay = await new Relay(port).start();
    const child = python(relay.port, `jobs.LEASE_SECONDS = 1\njobs.process('a', lambda lost: print(lost.wait()))`);
    const rival = () => redis.call('WIN.CLAIM', 'jobs', 'rival', 'ITEMS', 'a');
    for (let step = 0; step < 2; step++) {
      const sent = relay.commands.length;
      await until(() => relay.commands.length >= sent + 2);
      clock.advance(700);
    }
    expect(await rival()).toEqual(['busy']);
    await until(async () => {
      clock.advance(2000);
      return (await rival())[0] === 'claimed';
    });
    expect(await outputOf(child)).toBe('True\n');
    expect(child.stderr).toContain('lost the lease');
  });

  it.each([
    ['runs too long', 'jobs.WORK_SECONDS = 0', 'None'],
    ['has its claim deleted', '', "jobs.ebbd.execute_command('WIN.DEL', 'jobs', 'a')"],
  ])('tells work that %s that its lease is lost', async (_name, setup, step) => {
    const script = `jobs.LEASE_SECONDS = 1\n${setup}\njobs.process('a', lambda lost: (${step}, print(lost.wait())))`;
    expect(await outputOf(python((await launchServer()).port, script))).toBe('True\n');
  });

  it('raises the refusal of an item, and does not run its work', async () => {
    const { port } = await launchServer({ maxMemory: 1024 * 1024 });
    const script = `
refused = []
for start in range(0, 1000000, 1000):
    items = range(start, start + 1000)
    answers = jobs.ebbd.execute_command('WIN.CLAIM', 'jobs', 'flood', 'WINDOW', '1d', 'ITEMS', *items)
    refused = [item for item, answer in zip(items, answers) if answer != 'claimed']
    if refused: break
try: jobs.process(refused[-1], print)
except jobs.redis.ResponseError as error: print(error)`;
    expect(await outputOf(python(port, script))).toMatch(/^OOM .*\n$/);
  });
});

it('has other recipes that print what their comments say, and log why when the server refuses', async () => {
  const servers = [await spawnServer(), await spawnServer([], { env: { EBBD_PASSWORD: 'not-given' } })];
  const files = SCRIPTS.flatMap((code, index) =>
    servers.map(({ port }) => [`${index}-${port}.ts`, adapted(code, { ':6389': `:${port}` })]),
  );
  const cwd = await compiledProject(Object.fromEntries(files));
  for (const [index, code] of SCRIPTS.entries()) {
    const [served, refused] = await Promise.all(
      servers.map(({ port }) => run(process.execPath, [`${index}-${port}.js`], { cwd, env: { FORCE_COLOR: '0' } })),
    );
    expect(served).toMatchObject({ code: 0, stdout: printedBy(code), stderr: '' });
    expect(refused).toMatchObject({ code: 0, stderr: expect.stringContaining('NOAUTH') });
  }
});
