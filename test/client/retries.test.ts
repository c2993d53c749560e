/** Refusals in a chosen order, which a real cluster gives only by chance. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import Parser from 'redis-parser';
import { expect, it, onTestFinished } from 'vitest';
import { OutcomeUnknownError } from '../../client/index.js';
import { freePort } from '../support/ports.js';
import { launchServer } from '../support/servers.js';
import { failure, open, own, VERSIONS } from './support.js';

/** Answers filter commands with the errors in `script`, one each, and passes everything else to a real server. */
async function refusing(script) {
  const { redis } = await launchServer();
  const encode = (reply) => {
    if (Array.isArray(reply)) return `*${reply.length}\r\n${reply.map(encode).join('')}`;
    return typeof reply === 'number' ? `:${reply}\r\n` : `$${Buffer.byteLength(reply)}\r\n${reply}\r\n`;
  };
  const answer = async ([name, ...args]) => {
    if (name === 'hello') return '-NOPROTO RESP2 only\r\n';
    const refusal = name.includes('.') && script.shift();
    return refusal ? `-${refusal}\r\n` : redis.call(name, ...args).then(encode, ({ message }) => `-${message}\r\n`);
  };
  const server = createServer((socket) => {
    let last = Promise.resolve();
    const returnReply = (words) => {
      last = last.then(async () => void socket.write(await answer(words)));
    };
    const parser = new Parser({ returnReply, returnError: (error) => socket.destroy(error) });
    socket.on('data', (chunk) => parser.execute(chunk)).on('error', () => undefined);
  }).listen(await freePort(), '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return server.address().port;
}

it('retries a refused call ahead of later calls on its item', async () => {
  const script = [];
  const filter = open(await refusing(script)).replay('r');
  await filter.reserve();
  script.push('TRYAGAIN soon', 'CLUSTERDOWN for now', null, null, 'TRYAGAIN soon');
  const calls = [filter.add('a'), filter.check('a'), filter.delete('a'), filter.add('a')];
  expect(await Promise.all(calls)).toEqual([true, true, true, true]);
  expect(script).toEqual([]);
});

it.each(['MISCONF', 'OOM', 'UNKNOWN'])('does not retry an add after %s', async (code) => {
  const filter = open(await refusing([`${code} reason`])).replay('r');
  const error = await failure(filter.add('a'));
  expect([error.code, error instanceof OutcomeUnknownError]).toEqual([code, code === 'UNKNOWN']);
  expect(await filter.check('a')).toBe(false);
});

it('retries a check after UNKNOWN', async () => {
  const filter = open(await refusing([null, null, null, 'UNKNOWN reason'])).replay('r');
  await filter.reserve();
  await filter.add('a');
  expect(await filter.check('a')).toBe(true);
});

it('gives up on refusals that go on', async () => {
  const port = await refusing(Array(1000).fill('CLUSTERDOWN for good'));
  const redis = own(VERSIONS[0][1], port);
  await redis.ping();
  const error = await failure(open(redis, { timeout: '1s', onUnknown: 'new' }).replay('r').add('a'));
  expect(error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('CLUSTERDOWN for good') });
});

it('reports MOVED on a connection that cannot follow it', async () => {
  const redis = own(VERSIONS[1][1], await refusing(['MOVED 1 127.0.0.1:1']));
  expect((await failure(open(redis).replay('r').add('a'))).code).toBe('MOVED');
});
