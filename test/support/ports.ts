/**
 * Ports for the tests' servers. The kernel may give a stopped server's port to a test in another process, whose server
 * would then get the first test's commands. So each process keeps a block of ports below the range that the kernel uses.
 */
import { once } from 'node:events';
import { createServer } from 'node:net';

const FIRST_PORT = 12_000;
const LAST_PORT = 32_000;
export const BLOCK_SIZE = 250;

let block: Promise<number> | undefined;
let offered = 0;

async function listenOn(port: number) {
  const server = createServer((socket) => socket.destroy()).listen(port, '127.0.0.1');
  return once(server, 'listening').then(
    () => server,
    () => null,
  );
}

/** Listening on a block's first port keeps the block until the process ends, however it ends. */
async function claimBlock() {
  for (let first = FIRST_PORT; first < LAST_PORT; first += BLOCK_SIZE) {
    if ((await listenOn(first))?.unref()) return first;
  }
  throw new Error(`every block of ports from ${FIRST_PORT} to ${LAST_PORT} is taken`);
}

/** A port that no other test process is given, and that this one is given again only after the rest of its block. */
export async function freePort() {
  block ??= claimBlock();
  const first = await block;
  for (let tries = 1; tries < BLOCK_SIZE; tries++) {
    const port = first + 1 + (offered++ % (BLOCK_SIZE - 1));
    const probe = await listenOn(port);
    if (probe) return once(probe.close(), 'close').then(() => port);
  }
  throw new Error(`every port of the block at ${first} is in use`);
}
