import { once } from 'node:events';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as http from '../../client/http/index.js';
import { WindowFilter } from '../../server/library/families.js';
import { freePort } from '../support/ports.js';
import { Child, ROOT, until } from '../support/processes.js';
import { launchServer } from '../support/servers.js';
import { APPS } from './http-apps.mjs';
import { open, urlOf } from './support.js';

const OWN = { status: 201, body: 'own' };
const DUPLICATE = { status: 200, body: 'already handled\n' };
const hooks = async () => open((await launchServer()).port).window('hooks');

function post(port, headers = { 'webhook-id': 'evt' }) {
  return request({ host: '127.0.0.1', port, method: 'POST', headers, agent: false }).end();
}

async function answerTo(sent) {
  const [response] = await once(sent, 'response');
  return { status: response.statusCode, retryAfter: response.headers['retry-after'], body: await text(response) };
}

async function receiver(name, filter, options = {}) {
  const work = vi.fn(async () => 201);
  const server = await APPS[name](http, filter, options, work);
  onTestFinished(() => void server.close().closeAllConnections());
  const { port } = server.address();
  /** Sends a request, and waits until its handler is running. */
  async function begin() {
    let sent = null;
    const finish = await new Promise((began) => {
      work.mockImplementationOnce(() => new Promise(began));
      sent = post(port);
    });
    return { sent, finish };
  }
  return { server, port, work, begin, deliver: (headers = undefined) => answerTo(post(port, headers)) };
}

describe.each(Object.keys(APPS))('%s', (name) => {
  it('gives a 2xx as it is, and then 200 without running the handler', async () => {
    const { deliver, work } = await receiver(name, await hooks());
    expect([await deliver(), await deliver()]).toEqual([OWN, DUPLICATE]);
    expect(work).toHaveBeenCalledTimes(1);
  });

  it.each([
    [201, DUPLICATE],
    [500, OWN],
  ])('lets a %i decide after the sender has hung up', async (status, retried) => {
    const { server, begin, deliver } = await receiver(name, await hooks());
    const connected = once(server, 'connection');
    const { sent, finish } = await begin();
    const closed = once((await connected)[0], 'close');
    sent.on('error', () => undefined).destroy();
    await closed;
    await new Promise(setImmediate);
    finish(status);
    expect(await deliver()).toEqual(retried);
  });

  it('frees the id before any other response leaves, however slow the release', async () => {
    const filter = await hooks();
    const events = [];
    const slow = {
      process: (id, work, options) =>
        filter
          .process(id, () => work().catch((error) => sleep(20).then(() => Promise.reject(error))), options)
          .finally(() => events.push('ended')),
    };
    const { port, work, deliver } = await receiver(name, slow, { wait: '0s' });
    work.mockResolvedValueOnce(302).mockResolvedValueOnce(422).mockRejectedValueOnce(new Error('down'));
    for (const status of [302, 422, 500]) {
      const answer = await answerTo(post(port).on('response', () => events.push('response')));
      expect([answer.status, answer.body === 'own']).toEqual([status, status !== 500]);
      expect(events.splice(0)).toEqual(['ended', 'response']);
    }
    expect(await deliver()).toEqual(OWN);
  });

  it('gives 409 while another request holds the id', async () => {
    const { begin, deliver } = await receiver(name, await hooks(), { wait: '10ms' });
    const { sent, finish } = await begin();
    expect(await deliver()).toMatchObject({ status: 409, retryAfter: '5' });
    finish(201);
    expect(await answerTo(sent)).toEqual(OWN);
  });

  it('gives 400 for no id or an empty one', async () => {
    const { deliver, work } = await receiver(name, new WindowFilter(), { id: 'X-Id' });
    const refused = { status: 400, body: 'the request needs a X-Id header\n' };
    expect([await deliver(), await deliver({ 'x-id': '' })]).toEqual([refused, refused]);
    expect(work).not.toHaveBeenCalled();
    expect(await deliver({ 'x-id': 'a' })).toEqual(OWN);
  });

  it('takes the id from a function', async () => {
    const id = vi.fn(async () => 0);
    id.mockResolvedValueOnce(null).mockResolvedValueOnce({}).mockRejectedValueOnce(new Error('a bug'));
    const { deliver } = await receiver(name, new WindowFilter(), { id });
    for (const status of [400, 400, 500, 201, 200]) expect((await deliver()).status).toBe(status);
  });

  it('gives 503 when ebbd cannot be reached', async () => {
    const { deliver, work } = await receiver(name, open(await freePort(), { timeout: '30ms' }).window('hooks'));
    expect(await deliver()).toMatchObject({ status: 503, retryAfter: '5' });
    expect(work).not.toHaveBeenCalled();
  });

  it('succeeds once in twenty deliveries at once, of which the first fails', async () => {
    const { deliver, work } = await receiver(name, await hooks(), { wait: '1m' });
    work.mockResolvedValueOnce(500);
    const answers = await Promise.all(Array.from({ length: 20 }, () => deliver()));
    expect(answers.map(({ status }) => status).sort()).toEqual([...Array(18).fill(200), 201, 500]);
    expect(work).toHaveBeenCalledTimes(2);
  });
});

it('runs one redelivery on each framework after a worker is killed in the handler', async () => {
  const { port, clock } = await launchServer();
  const names = Object.keys(APPS);
  const doomed = new Child(process.execPath, ['test/client/http-worker.mjs', urlOf(port)], { cwd: ROOT });
  const ports = JSON.parse((await doomed.waitFor(/\[.*\]/))[0]);
  const lost = names.map((name, at) => answerTo(post(ports[at], { 'webhook-id': name })).catch(() => 'lost'));
  await until(() => doomed.stdout.match(/began/g)?.length === names.length);
  await doomed.stop('SIGKILL');
  expect(await Promise.all(lost)).toEqual(names.map(() => 'lost'));
  const filter = open(port).window('hooks');
  const heirs = await Promise.all(names.map((name) => receiver(name, filter, { wait: '0s' })));
  const expectAll = async (status) => {
    for (const [at, { deliver }] of heirs.entries()) {
      expect((await deliver({ 'webhook-id': names[at] })).status, names[at]).toBe(status);
    }
  };
  await expectAll(409);
  clock.advance(31_000);
  await expectAll(201);
  await expectAll(200);
});

it('frees the id when an Express handler throws in the middle of a 2xx', async () => {
  const handler = vi.fn((_request, response) => response.status(201).send('own'));
  handler.mockImplementationOnce((_request, response) => {
    response.write('half');
    throw new Error('down');
  });
  const server = express().post('/', http.expressMiddleware(new WindowFilter()), handler).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  await expect(answerTo(post(server.address().port))).rejects.toThrow();
  expect(await answerTo(post(server.address().port))).toEqual(OWN);
});

it('refuses bad arguments before the first request', () => {
  const filter = new WindowFilter();
  expect(() => http.expressMiddleware({})).toThrow('needs a WIN or REPLAY filter');
  expect(() => http.expressMiddleware(filter, { header: 'a' })).toThrow('expressMiddleware takes id, lease');
  expect(() => http.fastifyHook(filter, { id: 'an id' })).toThrow("id must be a header's name");
  expect(() => http.fastifyHook(filter, { wait: 'soon' })).toThrow(/wait/i);
  expect(() => http.wrapFetch(filter, {})).toThrow('wrapFetch needs a function');
});
