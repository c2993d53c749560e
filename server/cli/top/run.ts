import { setTimeout as sleep } from 'node:timers/promises';
import { Servers } from '../backup/servers.js';
import { readNodes, type TopReading } from './reading.js';
import { screenOf } from './screen.js';

const REFRESH_MS = 1000;
const TIMEOUT_MS = 3000;
/** A minute of rates. */
const MAX_READINGS = 61;
/** These switch to the terminal's second screen and back, with the cursor hidden and long lines cut meanwhile. */
const ENTER = '\x1b[?1049h\x1b[?25l\x1b[?7l';
const LEAVE = '\x1b[?7h\x1b[?25h\x1b[?1049l';
const HOME = '\x1b[H';
const CLEAR_LINE = '\x1b[2K';
const CLEAR_BELOW = '\x1b[J';

async function printOnce(servers: Servers): Promise<void> {
  const first = await readNodes(servers);
  await sleep(REFRESH_MS);
  const second = await readNodes(servers);
  if (second.nodes.every(({ fields }) => !fields)) throw new Error(second.nodes[0].failure);
  console.log(screenOf([first, second]).join('\n'));
}

function quitOnKeyOrSignal(): void {
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit());
  if (!process.stdin.isTTY) return;
  process.stdin.setRawMode(true).on('data', (keys: Buffer) => {
    if (keys.includes('q') || keys.includes('\x03')) process.exit();
  });
}

async function watch(servers: Servers): Promise<void> {
  const { stdout } = process;
  let history: TopReading[] = [await readNodes(servers)];
  const leave = (): boolean => stdout.write(LEAVE);
  process.once('exit', leave);
  quitOnKeyOrSignal();
  stdout.write(ENTER);
  try {
    for (;;) {
      const lines = screenOf(history).slice(0, stdout.rows ? stdout.rows - 1 : undefined);
      stdout.write(`${HOME}${lines.map((line) => `${CLEAR_LINE}${line}\n`).join('')}${CLEAR_BELOW}`);
      await sleep(REFRESH_MS);
      history = [...history, await readNodes(servers)].slice(-MAX_READINGS);
    }
  } finally {
    // An error must be printed on the first screen, where it stays.
    process.off('exit', leave);
    leave();
  }
}

export async function runTop(url: string, isLive: boolean): Promise<void> {
  const servers = await Servers.open(url, TIMEOUT_MS);
  try {
    await (isLive ? watch : printOnce)(servers);
  } finally {
    servers.close();
  }
}
