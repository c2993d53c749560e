import { randomUUID } from 'node:crypto';
import { fchmodSync, fstatSync, rmSync } from 'node:fs';
import { open, realpath, rename, stat } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { messageOf } from '../../../protocol/errors.js';
import { FILE_HEADER_BYTES, FRAME_HEADER_BYTES } from '../../storage/frames.js';
import { FILE_MODE, syncDirectory } from '../../storage/local/disk.js';

const SYNC_EVERY_BYTES = 32 * 1024 * 1024;
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];

type Write = (bytes: Buffer) => Promise<unknown>;
/** `mayReplaceKeys` is true if the output takes the place of a backup that has keys, or if that cannot be known. */
type Produce = (write: Write, mayReplaceKeys: boolean) => Promise<void>;

function toStandardOutput(produce: Produce): Promise<void> {
  const { stdout } = process;
  try {
    const stats = fstatSync(stdout.fd);
    if (stats.isBlockDevice() || (stats.isFile() && stats.size > 0)) throw new Error('it already holds something');
    // The shell made the file, and usually lets everyone read it.
    if (stats.isFile() && (stats.mode & 0o077) !== 0) fchmodSync(stdout.fd, FILE_MODE);
  } catch (error) {
    throw cannotWrite('-', error);
  }
  stdout.on('error', () => undefined);
  const write: Write = (bytes) =>
    new Promise((done, fail) => stdout.write(bytes, (error) => (error ? fail(cannotWrite('-', error)) : done(null))));
  return produce(write, true);
}

/** Throws unless the file is missing, empty or a backup. Gives its size. */
async function requireReplaceable(file: string): Promise<number> {
  const stats = await stat(file).catch(() => null);
  if (stats === null || (stats.isFile() && stats.size === 0)) return 0;
  const handle = await open(file);
  const { buffer } = await handle.read(Buffer.alloc(8), 0, 8, 0).finally(() => handle.close());
  if (stats.isFile() && buffer.toString('latin1') === 'ebbd-bak') return stats.size;
  throw new Error('it exists and is not an ebbd backup; give another name, or remove it');
}

/** A file appears under its name only when it is whole and on the disk, so a failure leaves the last backup as it was. */
export async function withOutput(file: string, produce: Produce): Promise<void> {
  if (file === '-') return toStandardOutput(produce);
  const stats = await stat(file).catch(() => null);
  const isSpecial = stats !== null && (stats.isFIFO() || stats.isCharacterDevice());
  const target = isSpecial ? file : await realpath(file).catch(() => resolve(file));
  const path = isSpecial ? file : `${target}.${randomUUID()}.tmp`;
  const fail = (error: unknown): never => {
    throw cannotWrite(file, error);
  };
  const mayReplaceKeys =
    isSpecial || (await requireReplaceable(target).catch(fail)) > FILE_HEADER_BYTES + FRAME_HEADER_BYTES;
  const handle = await open(path, isSpecial ? 'w' : 'wx', FILE_MODE).catch(fail);
  const discard = (): void => {
    if (!isSpecial) rmSync(path, { force: true });
  };
  const exit = (): never => process.exit(1);
  process.once('exit', discard);
  for (const signal of SIGNALS) process.once(signal, exit);
  try {
    let unsynced = 0;
    let syncing: Promise<void> = Promise.resolve();
    await produce(async (bytes) => {
      await handle.writeFile(bytes).catch(fail);
      unsynced += bytes.length;
      if (isSpecial || unsynced < SYNC_EVERY_BYTES) return;
      unsynced = 0;
      // The disk works while more is read. A failed sync is reported only once, so each one's outcome must be seen.
      await syncing;
      syncing = handle.datasync().catch(fail);
      syncing.catch(() => undefined);
    }, mayReplaceKeys);
    if (isSpecial) return;
    await syncing;
    await handle.sync().catch(fail);
    // Another file may have taken the name meanwhile.
    await requireReplaceable(target).catch(fail);
    await rename(path, target).catch(fail);
    await syncDirectory(dirname(target));
  } finally {
    await handle.close();
    discard();
    process.off('exit', discard);
    for (const signal of SIGNALS) process.off(signal, exit);
  }
}

function cannotWrite(file: string, error: unknown): Error {
  return new Error(
    `cannot write ${file === '-' ? 'to standard output' : file}: ${messageOf(error).replace(/, \w+ '.*$/, '')}`,
  );
}
