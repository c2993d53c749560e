import { chmod, mkdir, readdir, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Logger } from 'pino';
import { messageOf } from '../../../protocol/errors.js';
import type { Backend } from '../../keyspace/backend.js';
import type { FsyncPolicy } from '../../settings.js';
import { DamageError } from '../errors.js';
import { restore } from '../restore.js';
import { fenced, realDisk, syncDirectory } from './disk.js';
import { DiskSpace } from './disk-space.js';
import { FileJournal } from './file-journal.js';
import { LocalBackend, type LocalParts, MIN_LOG_BYTES } from './local-backend.js';
import { DirectoryLock } from './lock.js';
import { isOurs } from './names.js';

export const DIRECTORY_MODE = 0o700;

export interface OpenDirectory {
  readonly backend: Backend;
  /** Call once the backend is closed. */
  release(): Promise<void>;
}

/** Loads the data in `dir`, an absolute path. Nothing in it is changed unless all of it is sound. */
export async function openDirectory(
  dir: string,
  fsync: FsyncPolicy,
  parts: Pick<LocalParts, 'clock' | 'budget' | 'log'>,
  onLockLost: (error: Error) => void,
): Promise<OpenDirectory> {
  const { budget, log } = parts;
  const started = performance.now();
  await makePrivate(dir, log).catch((error) => {
    throw unusable(dir, error);
  });
  const lock = await DirectoryLock.take(dir);
  try {
    const lost = new AbortController();
    const disk = fenced(realDisk(dir), lost.signal);
    const journal = new FileJournal(disk, fsync);
    const replica = await restore(journal, budget);
    const space = new DiskSpace(disk);
    // On a full disk, even the lock and the first log file need its room.
    await space.spendReserve();
    await lock.announce(() => {
      lost.abort(new Error(`another ebbd has taken over ${dir}`));
      onLockLost(lost.signal.reason);
    });
    await journal.claim(true);
    if (journal.end?.tornBytes) {
      const { name, offset, tornBytes } = journal.end;
      log.warn({ file: disk.pathOf(name), offset, bytes: tornBytes }, 'dropped a torn record at the end of the log');
    }
    const ms = Math.round(performance.now() - started);
    log.info({ dir, filters: replica.total(({ size }) => size), bytes: budget.used, ms }, 'loaded the data directory');
    if (budget.used > budget.limit) {
      log.warn({ bytes: budget.used, maxmemory: budget.limit }, 'the data exceeds maxmemory; no filter can grow');
    }
    await space.check(budget.used, replica.position - replica.snapshotStart);
    const backend = new LocalBackend({ ...parts, journal, space, minLogBytes: MIN_LOG_BYTES }, replica);
    return { backend, release: () => lock.release() };
  } catch (error) {
    await lock.release();
    if (!(error instanceof DamageError)) throw (error as NodeJS.ErrnoException).syscall ? unusable(dir, error) : error;
    const advice = `Restore a backup, or keep what is sound with: ebbd check --dir ${shellWord(dir)} --repair`;
    throw new Error(`${error.message}. Nothing was changed. ${advice}`);
  }
}

function unusable(dir: string, error: unknown): Error {
  return new Error(`cannot use ${dir} for data (${messageOf(error)}); choose another with --dir, or use --no-persist`);
}

function shellWord(text: string): string {
  return /^[\w./-]+$/.test(text) || process.platform === 'win32' ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

async function makePrivate(dir: string, log: Logger): Promise<void> {
  const outermost = await mkdir(dir, { recursive: true, mode: DIRECTORY_MODE });
  for (let made = dir; outermost && made.length >= outermost.length; made = dirname(made)) {
    await syncDirectory(dirname(made));
  }
  if (((await stat(dir)).mode & 0o077) === 0 || process.platform === 'win32') return;
  // A directory with other things in it, such as /tmp, is not ours to close.
  const shared = (await readdir(dir)).some((name) => !isOurs(name) && name !== 'lost+found');
  const closed =
    !shared &&
    (await chmod(dir, DIRECTORY_MODE)
      .then(() => true)
      .catch(() => false));
  if (!closed) log.warn({ dir }, 'other users can list the data directory; give ebbd one of its own, with mode 700');
}
