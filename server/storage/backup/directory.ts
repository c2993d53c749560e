import { compileGlob } from '../../../protocol/glob.js';
import { BatchClock, FilterTime, SYSTEM_CLOCK } from '../../keyspace/clock.js';
import { MemoryBudget } from '../../memory/budget.js';
import { dataFilesIn } from '../local/check.js';
import { realDisk } from '../local/disk.js';
import { FileJournal } from '../local/file-journal.js';
import { DirectoryLock } from '../local/lock.js';
import { restore } from '../restore.js';
import { Dump } from './dump.js';

/** Loads a data directory that no server is using, and gives for each database a dump of the keys that match the pattern. */
export async function dumpDirectory(dir: string, pattern: string): Promise<Dump[]> {
  const disk = realDisk(dir);
  await dataFilesIn(disk, dir);
  const lock = await DirectoryLock.take(dir);
  const replica = await restore(new FileJournal(disk, 'no'), new MemoryBudget()).finally(() => lock.release());
  const time = new FilterTime(new BatchClock(SYSTEM_CLOCK));
  time.observe(replica.time);
  time.skew = replica.skew;
  time.start();
  // The wall clock is read once, as the filter time is.
  const wall = Date.now();
  const matches = compileGlob(pattern);
  return replica.keyspaces.map(
    (keyspace) =>
      new Dump({
        keyspace,
        time,
        wall: () => wall,
        wants: (key) => matches(key.toString('latin1')),
        wantsStrings: pattern === '*',
      }),
  );
}
