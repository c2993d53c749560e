import { constants } from 'node:fs';
import { copyFile, link, mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../../../protocol/errors.js';
import { MemoryBudget } from '../../memory/budget.js';
import type { Flaw } from '../errors.js';
import type { Replica } from '../replica.js';
import { restore } from '../restore.js';
import { snapshotChunks } from '../snapshot-writer.js';
import { type Disk, realDisk, syncDirectory } from './disk.js';
import { FileJournal } from './file-journal.js';
import { DirectoryLock } from './lock.js';
import { DISCARDED, logsAmong, SET_ASIDE_PREFIX, SNAPSHOT } from './names.js';
import { DIRECTORY_MODE } from './open.js';

export interface CheckReport {
  /** The filters that are sound, or were kept. */
  readonly filters: number;
  readonly strings: number;
  readonly flaws: readonly Flaw[];
  readonly tornBytes: number;
  /** Where the originals are, if it repaired. */
  readonly setAsideIn: string | null;
}

export async function dataFilesIn(disk: Disk, dir: string): Promise<string[]> {
  const names = await disk.list().catch((error) => {
    if (error.code === 'ENOENT') return [];
    throw new Error(`cannot read ${dir}: ${messageOf(error)}`);
  });
  const files = [
    ...names.filter((name) => name === SNAPSHOT || name === DISCARDED),
    ...logsAmong(names).map((log) => log.name),
  ];
  if (files.length === 0) throw new Error(`${dir} holds no ebbd data; name the data directory with --dir`);
  return files;
}

/** Reads all of a data directory as a server would, but past any damage. */
export async function checkDirectory(dir: string, repair: boolean): Promise<CheckReport> {
  const disk = realDisk(dir);
  const files = await dataFilesIn(disk, dir);
  const lock = await DirectoryLock.take(dir);
  try {
    const flaws: Flaw[] = [];
    const onFlaw = (flaw: Flaw): void => {
      if (flaw.problem !== flaws.at(-1)?.problem || flaw.problem.includes(' bytes ')) flaws.push(flaw);
    };
    const journal = new FileJournal(disk, 'no', onFlaw);
    const replica = await restore(journal, new MemoryBudget(), onFlaw);
    const report = {
      filters: replica.total(({ size }) => size),
      strings: replica.total(({ strings }) => strings.count),
      flaws,
      tornBytes: journal.end?.tornBytes ?? 0,
      setAsideIn: null,
    };
    if (!repair || flaws.length === 0) return report;
    await lock.announce(() => undefined);
    const setAsideIn = await setAside(dir, files);
    await rewrite(disk, journal, replica);
    return { ...report, setAsideIn };
  } finally {
    await lock.release();
  }
}

async function setAside(dir: string, files: readonly string[]): Promise<string> {
  const aside = join(dir, SET_ASIDE_PREFIX + new Date().toISOString().replaceAll(':', ''));
  await mkdir(aside, { mode: DIRECTORY_MODE });
  for (const name of files) {
    const [from, to] = [join(dir, name), join(aside, name)];
    await link(from, to).catch(() => copyFile(from, to, constants.COPYFILE_EXCL));
  }
  await syncDirectory(aside);
  return aside;
}

/** The new history starts beyond all of the old, so a crash on the way leaves a directory that can be repaired again. */
async function rewrite(disk: Disk, journal: FileJournal, replica: Replica): Promise<void> {
  const { keyspaces, time, skew } = replica;
  const position =
    Math.max(replica.position, replica.consistentAt, ...logsAmong(await disk.list()).map((log) => log.start)) + 1;
  await journal.startLog(() => Promise.resolve(position));
  await journal.storeSnapshot(position, snapshotChunks({ keyspaces, position, time, skew }));
  await journal.trim(position);
  await journal.close();
}
