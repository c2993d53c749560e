/** What ebbd expects of Node and V8 beyond their manuals. The code has fallbacks, so no other test would see these fail. */
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { expect, it } from 'vitest';
import { descriptorOf, startReading, writeTo } from '../../server/net/socket-io.js';
import { ROOT, run } from '../support/processes.js';
import { listening, socketPair } from '../support/socket-pair.js';

const MIB = 2 ** 20;

/** Runs a script in a new process, with `slabs` and `collections`, the count of full collections. Gives what it returns. */
async function withSlabs(body: string) {
  const script = `
    import { constants, PerformanceObserver } from 'node:perf_hooks';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { makeResident, Slabs } from '${pathToFileURL(join(ROOT, 'dist/server/memory/slabs.js'))}';
    let collections = 0;
    new PerformanceObserver((list) => {
      collections += list.getEntries().filter(({ detail }) => detail.kind === constants.NODE_PERFORMANCE_GC_MAJOR).length;
    }).observe({ entryTypes: ['gc'] });
    const slabs = new Slabs();
    const before = process.memoryUsage.rss();
    const grown = () => process.memoryUsage.rss() - before;
    console.log(JSON.stringify(await (async () => { ${body} })()));`;
  // The memory reducer collects by the clock, and would hide whether we caused a collection.
  const { stdout, stderr } = await run(process.execPath, ['--no-memory-reducer', '--input-type=module', '-e', script]);
  expect(stderr).toBe('');
  return JSON.parse(stdout);
}

it('reads an accepted socket into our own buffer', async () => {
  const bytes = Buffer.alloc(64);
  const { client, socket } = await socketPair(bytes);
  client.write('hello');
  const [chunk, length] = await new Promise((resolve) => startReading(socket, (...read) => resolve(read)));
  expect(chunk).toBe(bytes);
  expect(bytes.toString('latin1', 0, length)).toBe('hello');
});

it("writes to a socket's descriptor, past its stream", async () => {
  const { client, socket } = await socketPair(Buffer.alloc(64));
  writeTo(socket, descriptorOf(socket), Buffer.from('hello there'), 5);
  expect(String(await once(client, 'data'))).toBe('hello');
  expect(socket.bytesWritten).toBe(0);
});

it('accepts one connection in each turn of the event loop', async () => {
  const { server, port } = await listening();
  let turn = 0;
  const turns = [];
  server.on('connection', (socket: Socket) => {
    turns.push(turn);
    socket.destroy();
  });
  // This process is blocked meanwhile, so all five wait in the kernel's queue.
  const script = `for (let n = 0; n < 5; n++) require('net').connect(${port}, '127.0.0.1', function () { this.destroy(); })`;
  execFileSync(process.execPath, ['-e', script]);
  for (; turns.length < 5; turn++) await nextTurn();
  expect(new Set(turns).size).toBe(5);
});

it('takes no memory for an untouched slab, and starts no collection for it', async () => {
  const { collections, grown } = await withSlabs(`
    for (let n = 0; n < 32; n++) {
      slabs.allocate(30 * ${MIB});
      await sleep(10);
    }
    return { collections, grown: grown() };`);
  expect(collections).toBe(0);
  expect(grown).toBeLessThan(30 * MIB);
});

it('gives dropped slabs back to the system, though the process is idle', async () => {
  const [full, emptied] = await withSlabs(`
    const blocks = Array.from({ length: 4 }, () => slabs.allocate(30 * ${MIB}));
    blocks.forEach(makeResident);
    const full = grown();
    while (blocks.length > 0) slabs.free(blocks.pop());
    for (let second = 0; second < 600 && grown() > 30 * ${MIB}; second++) {
      slabs.compact(second * 1000, { over: false });
      await sleep(25);
    }
    return [full, grown()];`);
  expect(full).toBeGreaterThan(100 * MIB);
  expect(emptied).toBeLessThan(30 * MIB);
});
