/**
 * The only file of the simulator that knows the server's insides. It runs `launch` on a simulated disk, with sockets in
 * memory, and with timers and secrets that follow from a seed. Import it before anything else of the server.
 */
import { EventEmitter } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Duplex } from 'node:stream';
import { vi } from 'vitest';
import { piecesOf } from '../../server/cli/backup/pieces.js';
import { type Launched, launch } from '../../server/launch.js';
import { defaultSettings, type Settings } from '../../server/settings.js';
import { BackupWriter } from '../../server/storage/backup/file.js';
import { FakeDisk } from '../storage/fake-disk.js';
import { FakeClock } from '../support/fake-clock.js';
import type { Random } from '../support/random.js';

/** What the mocks share with the machine. The sizes are scaled down, so that a short history fills a disk. */
const host = vi.hoisted(() => ({
  reserveBytes: 16 * 1024,
  minLogBytes: 256 * 1024,
  random: null,
  disk: null,
  server: null,
  accept: null,
  area: null,
}));

vi.mock('node:crypto', async (original) => ({
  ...(await original()),
  randomBytes: (length) => Buffer.alloc(length, host.random.bytes(16)),
  // One secret at a time, so that none is left over for the next seed.
  randomFillSync: (bytes) => {
    bytes.set(host.random.bytes(16));
    return bytes.subarray(0, 16);
  },
}));
vi.mock('node:timers/promises', () => ({
  setImmediate: () => new Promise(setImmediate),
  setTimeout: (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds)),
}));
vi.mock('../../server/net/socket-io.js', async (original) => ({
  ...(await original()),
  createSocketServer(accept) {
    host.accept = accept;
    return host.server;
  },
  shareReadBuffer(_server, area) {
    host.area = area;
  },
  startReading(socket, receive) {
    socket.receive = receive;
  },
}));
vi.mock('../../server/storage/local/disk.js', async (original) => ({
  ...(await original()),
  realDisk: () => host.disk,
}));
vi.mock('../../server/storage/local/lock.js', () => ({
  DirectoryLock: { take: async () => ({ announce: async () => undefined, release: async () => undefined }) },
}));
vi.mock('../../server/storage/local/disk-space.js', async (original) => {
  const real = await original<typeof import('../../server/storage/local/disk-space.js')>();
  class DiskSpace extends real.DiskSpace {
    constructor(disk) {
      super(disk, host.reserveBytes);
    }
  }
  return { ...real, DiskSpace };
});
vi.mock('../../server/storage/local/local-backend.js', async (original) => ({
  ...(await original()),
  MIN_LOG_BYTES: host.minLogBytes,
}));

/** The least that an empty server needs to take writes. */
export const SMALLEST_DISK = 5 * host.reserveBytes;
const DISK_METHODS = 'pathOf list freeBytes read create open rename remove syncDirectory'.split(' ');
const MAX_WAIT_MS = 120_000;
const nextTurn = () => new Promise(setImmediate);

/** The server's end of a connection. Here, as in replies, a string has one character for each byte. */
export class MemorySocket extends Duplex {
  readonly remoteAddress = '127.0.0.1';
  receive: (bytes: Buffer, length: number, view: DataView) => void;
  output = '';

  /** Reads as a real socket does, into the buffer that all share. Gives the number of bytes that it took. */
  deliver(text: string) {
    if (this.isPaused()) return 0;
    const length = host.area.bytes.write(text, 'latin1');
    this.receive(host.area.bytes, length, host.area.view);
    return length;
  }

  override _read() {}

  override _write(chunk, _encoding, done) {
    this.output += chunk.toString('latin1');
    done();
  }
}

/** Filter time moves only with `clock`, so the model knows it exactly. The server's timers run apart from it. */
export class Machine {
  readonly clock = new FakeClock();
  disk: FakeDisk;
  private server: Launched;
  private sockets: MemorySocket[] = [];
  private uptime = 0;
  private readonly settings: Settings;

  constructor(random: Random, dir: string, acl: string, settings: Partial<Settings>) {
    const aclFile = join(dir, 'users.acl');
    writeFileSync(aclFile, acl, { mode: 0o600 });
    this.settings = { ...defaultSettings(), dir, aclFile, logLevel: 'silent', ...settings };
    this.disk = new FakeDisk(random);
    host.random = random;
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval'] });
    // Each look at the time takes some, so that work which is done in slices is cut short at many places.
    const lookMs = random.pick([0.002, 0.02, 0.2]);
    performance.now = () => (this.uptime += lookMs);
    performance.eventLoopUtilization = () => ({ idle: 1, active: 0, utilization: 0 });
  }

  async start() {
    host.disk = Object.fromEntries(DISK_METHODS.map((name) => [name, this.disk[name].bind(this.disk)]));
    host.server = Object.assign(new EventEmitter(), {
      listening: true,
      listen: (_address, done) => done(),
      address: () => ({ port: this.settings.port }),
      close: () => undefined,
    });
    this.server = await launch(this.settings, this.clock);
  }

  connect() {
    const socket = new MemorySocket();
    this.sockets.push(socket);
    host.accept(socket);
    return socket;
  }

  async stop(save: boolean) {
    for (const socket of this.sockets.splice(0)) socket.destroy();
    let ended = false;
    const stopped = this.server.stop(save).finally(() => {
      ended = true;
    });
    stopped.catch(() => undefined);
    await this.until(() => ended);
    await stopped;
  }

  /** The process does nothing more. The next one finds `disk`. */
  async kill(disk: FakeDisk) {
    this.disk.halted = true;
    this.disk = disk;
    for (const socket of this.sockets.splice(0)) socket.destroy();
    // Work that needs neither the disk nor a timer must run out, or it would go on beside the next process.
    do await nextTurn();
    while (process.getActiveResourcesInfo().includes('Immediate'));
    vi.clearAllTimers();
  }

  /** Runs the event loop, and the timers too once it seems to wait for them. */
  async until(isDone: () => boolean) {
    for (let turns = 0, waited = 0; !isDone(); turns++) {
      await nextTurn();
      if (turns < 20 || this.disk.busy > 0) continue;
      if (waited > MAX_WAIT_MS) throw new Error('the server hangs');
      const step = Math.min(50, 1 + (waited >> 3));
      this.runTimers(step);
      waited += step;
    }
  }

  /** Lets the server's background work run for this long. */
  async idle(milliseconds: number) {
    for (let left = milliseconds; left > 0; left -= 250) {
      this.runTimers(Math.min(left, 250));
      for (let quiet = 0; quiet < 3; await nextTurn()) quiet = this.disk.busy > 0 ? 0 : quiet + 1;
    }
  }

  async dispose() {
    await this.kill(this.disk);
    vi.useRealTimers();
    delete performance.now;
    delete performance.eventLoopUtilization;
  }

  private runTimers(milliseconds: number) {
    this.uptime += milliseconds;
    vi.advanceTimersByTime(milliseconds);
  }
}

/** What `ebbd restore` would send, of the file that `ebbd backup` would make of these chunks. String keys have no key. */
export function piecesOfBackup(chunks: string[]) {
  const writer = new BackupWriter();
  const frames = [Buffer.from(writer.header())];
  for (const chunk of chunks) if (chunk !== '') frames.push(Buffer.from(writer.frame(Buffer.from(chunk, 'latin1'))));
  const file = Buffer.concat([...frames, writer.end()]);
  const pieces = piecesOf((offset, length) => file.subarray(offset, offset + length), 'the backup');
  return Array.from(pieces, ({ key, chunk, isLast, strings }) => ({
    key: strings === undefined ? key.toString('latin1') : null,
    data: chunk.toString('latin1'),
    isLast,
  }));
}
