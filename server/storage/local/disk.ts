import { constants, createReadStream, writeSync } from 'node:fs';
import { type FileHandle, open, readdir, rename, rm, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../../../protocol/errors.js';

export interface DiskFile {
  /** Hands every byte to the kernel before it returns, which is all that surviving the process takes. */
  writeNow(bytes: Buffer, offset: number): void;
  write(bytes: Buffer, offset: number): Promise<void>;
  /**
   * As `write`, but it bypasses the system's cache where it can. For that the offset, the length and the address of the bytes
   * must be multiples of the page size.
   */
  writeUncached(bytes: Buffer, offset: number): Promise<void>;
  truncate(length: number): Promise<void>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** The file operations on one directory. They are passed in, so that a test can simulate a power cut. */
export interface Disk {
  pathOf(name: string): string;
  list(): Promise<string[]>;
  /** Infinite if the file system does not say. */
  freeBytes(): Promise<number>;
  /** The bytes from `start` up to `end`. */
  read(name: string, start?: number, end?: number): AsyncIterable<Buffer>;
  /** Creates an empty file, replacing any of that name. */
  create(name: string): Promise<DiskFile>;
  open(name: string): Promise<DiskFile>;
  rename(from: string, to: string): Promise<void>;
  remove(name: string): Promise<void>;
  /** Makes creations, renames and removals survive a power cut. */
  syncDirectory(): Promise<void>;
}

/** The files hold the filters' secret keys. */
export const FILE_MODE = 0o600;
const READ_BYTES = 1024 * 1024;

export function realDisk(dir: string): Disk {
  const pathOf = (name: string): string => join(dir, name);
  return {
    pathOf,
    list: () => readdir(dir),
    freeBytes: () => freeBytesIn(dir),
    read: (name, start = 0, end = Number.POSITIVE_INFINITY) => readFile(pathOf(name), start, end),
    create: (name) => openFile(pathOf(name), 'w'),
    open: (name) => openFile(pathOf(name), 'r+'),
    rename: (from, to) => rename(pathOf(from), pathOf(to)),
    remove: (name) => rm(pathOf(name), { force: true }),
    syncDirectory: () => syncDirectory(dir),
  };
}

async function freeBytesIn(dir: string): Promise<number> {
  const found = await statfs(dir).catch(() => null);
  return found?.blocks ? found.bavail * found.bsize : Number.POSITIVE_INFINITY;
}

export async function syncDirectory(dir: string): Promise<void> {
  // Windows cannot open a directory, and journals its changes by itself.
  if (process.platform === 'win32') return;
  const handle = await open(dir, 'r');
  await handle.sync().finally(() => handle.close());
}

async function* readFile(path: string, start: number, end: number): AsyncGenerator<Buffer> {
  const stream = createReadStream(path, { start, end: end - 1, highWaterMark: READ_BYTES });
  try {
    yield* stream;
  } catch (error) {
    throw new Error(`cannot read ${path} at offset ${start + stream.bytesRead} (${messageOf(error)})`);
  }
}

/** Opens the same file again for direct I/O, where the system has that. Its name may have been given to another file since. */
async function reopenDirect({ fd }: FileHandle): Promise<FileHandle | null> {
  if (process.platform !== 'linux') return null;
  return open(`/proc/self/fd/${fd}`, constants.O_WRONLY | constants.O_DIRECT).catch(() => null);
}

/** Gives the number of bytes written, which is 0 if the file system cannot take them directly. */
async function writeDirect(handle: FileHandle, bytes: Buffer, offset: number): Promise<number> {
  try {
    return (await handle.write(bytes, 0, bytes.length, offset)).bytesWritten;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EINVAL') return 0;
    throw error;
  }
}

async function openFile(path: string, flags: string): Promise<DiskFile> {
  const handle = await open(path, flags, FILE_MODE);
  let direct: FileHandle | null | undefined;
  const write = async (bytes: Buffer, offset: number): Promise<void> => {
    for (let at = 0; at < bytes.length; ) {
      at += (await handle.write(bytes, at, bytes.length - at, offset + at)).bytesWritten;
    }
  };
  return {
    writeNow(bytes, offset) {
      for (let at = 0; at < bytes.length; ) at += writeSync(handle.fd, bytes, at, bytes.length - at, offset + at);
    },
    write,
    async writeUncached(bytes, offset) {
      if (direct === undefined) direct = await reopenDirect(handle);
      const written = direct === null ? 0 : await writeDirect(direct, bytes, offset);
      await write(bytes.subarray(written), offset + written);
    },
    truncate: (length) => handle.truncate(length),
    sync: () => handle.datasync(),
    async close() {
      await Promise.all([handle.close(), direct?.close()]);
    },
  };
}

/** A disk that refuses every change once `lost` is aborted, so that even a clean stop leaves another's files alone. */
export function fenced(disk: Disk, lost: AbortSignal): Disk {
  const guarded =
    <A extends unknown[], R>(change: (...args: A) => Promise<R>) =>
    (...args: A): Promise<R> =>
      lost.aborted ? Promise.reject(lost.reason) : change(...args);
  const fencedFile = (file: DiskFile): DiskFile => ({
    ...file,
    writeNow(bytes, offset) {
      lost.throwIfAborted();
      file.writeNow(bytes, offset);
    },
    write: guarded(file.write),
    writeUncached: guarded(file.writeUncached),
    truncate: guarded(file.truncate),
  });
  return {
    ...disk,
    create: guarded((name) => disk.create(name).then(fencedFile)),
    open: guarded((name) => disk.open(name).then(fencedFile)),
    rename: guarded(disk.rename),
    remove: guarded(disk.remove),
  };
}
