import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { BLOCK_SIZE, freePort } from './ports.js';

const wholeBlock = (take) => Promise.all(Array.from({ length: BLOCK_SIZE }, () => take()));

it('never gives one port to two holders of a block, although nothing listens on it', async () => {
  const other = await import('./ports.js?second-copy');
  const ours = new Set(await wholeBlock(freePort));
  expect(ours.size).toBeGreaterThan(BLOCK_SIZE / 2);
  expect((await wholeBlock(other.freePort)).filter((port) => ours.has(port))).toEqual([]);
});

it('passes over a port that is in use', async () => {
  const port = await freePort();
  const server = createServer().listen(port, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  expect(await wholeBlock(freePort)).not.toContain(port);
});
