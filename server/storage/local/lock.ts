/**
 * One process to a directory. The kernel holds the lock, so it ends with its process however that ends. Processes in
 * other containers or on other machines cannot see that lock, so its holder also keeps touching a file.
 */
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { constants, readFileSync, readlinkSync } from 'node:fs';
import { open, readFile, rm, stat, utimes, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { FILE_MODE } from './disk.js';
import { isDiskFull } from './disk-space.js';
import { LOCK } from './names.js';

const TOUCH_MS = 500;
const WATCH_MS = 4 * TOUCH_MS;
const BSD_EXCLUSIVE_LOCK = 0x20;

/** Names the processes that share the kernel's lock with this one. */
function lockScope(): string {
  try {
    return `${readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()} ${readlinkSync('/proc/self/ns/net')}`;
  } catch {
    return hostname();
  }
}

/** Gives a function that releases the lock. */
async function takeKernelLock(dir: string): Promise<() => unknown> {
  if (process.platform !== 'linux' && process.platform !== 'win32') {
    const handle = await open(dir, constants.O_RDONLY | constants.O_NONBLOCK | BSD_EXCLUSIVE_LOCK);
    return () => handle.close();
  }
  const { dev, ino } = await stat(dir, { bigint: true });
  const server = createServer((socket) => socket.destroy()).unref();
  // Later versions of Node pass an abstract name as it is, and earlier ones pad it; a full-length one suits both.
  const name = `ebbd-${dev}-${ino}`.padEnd(107, '-');
  await once(server.listen(process.platform === 'linux' ? `\0${name}` : `\\\\.\\pipe\\${name}`), 'listening');
  return () => new Promise((resolve) => server.close(resolve));
}

export class DirectoryLock {
  private readonly path: string;
  private readonly mark = `${lockScope()}\n${process.pid} ${randomUUID()}\n`;
  private found: string | null = null;
  private timer: NodeJS.Timeout | undefined;

  private constructor(
    private readonly dir: string,
    private readonly releaseKernelLock: () => unknown,
  ) {
    this.path = join(dir, LOCK);
  }

  /** Writes nothing, so that a start which is then refused leaves the directory as it was. */
  static async take(dir: string): Promise<DirectoryLock> {
    const release = await takeKernelLock(dir).catch((error: NodeJS.ErrnoException) => {
      throw error.code === 'EADDRINUSE' || error.code === 'EAGAIN' ? inUse(dir) : error;
    });
    const lock = new DirectoryLock(dir, release);
    lock.found = await lock.readMark();
    if (lock.found === null || lock.found.startsWith(`${lockScope()}\n`) || !(await lock.isTouched())) return lock;
    await release();
    throw inUse(dir);
  }

  /** Call before writing. `onLost` is told if another process takes over, which it does only if this one froze. */
  async announce(onLost: () => void): Promise<void> {
    if ((await this.readMark()) !== this.found) throw inUse(this.dir);
    let isWritten = await this.writeMark();
    const touch = async (): Promise<void> => {
      const mark = await this.readMark();
      if (mark === this.mark) await utimes(this.path, new Date(), new Date());
      else if (!mark && !isWritten && this.timer) isWritten = await this.writeMark();
      else if (mark && this.timer) onLost();
    };
    // A failing disk is reported by the journal.
    this.timer = setInterval(() => touch().catch(() => undefined), TOUCH_MS).unref();
  }

  async release(): Promise<void> {
    clearInterval(this.timer);
    this.timer = undefined;
    if ((await this.readMark()) === this.mark) await rm(this.path, { force: true });
    await this.releaseKernelLock();
  }

  /** On a full disk the file stays empty, but each attempt touches it. The server must start, so that data can be deleted. */
  private async writeMark(): Promise<boolean> {
    try {
      await writeFile(this.path, this.mark, { mode: FILE_MODE });
      return true;
    } catch (error) {
      if (isDiskFull(error)) return false;
      throw error;
    }
  }

  private readMark(): Promise<string | null> {
    return readFile(this.path, 'latin1').catch(() => null);
  }

  private async isTouched(): Promise<boolean> {
    const touchedAt = async (): Promise<number | undefined> => (await stat(this.path).catch(() => null))?.mtimeMs;
    const first = await touchedAt();
    for (let waited = 0; waited < WATCH_MS; waited += TOUCH_MS / 5) {
      await sleep(TOUCH_MS / 5);
      if ((await touchedAt()) !== first) return true;
    }
    return false;
  }
}

function inUse(dir: string): Error {
  return new Error(`${dir} is in use by another ebbd; stop that one, or choose another directory with --dir`);
}
