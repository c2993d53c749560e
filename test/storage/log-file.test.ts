import { expect, test } from 'vitest';
import { realDisk } from '../../server/storage/local/disk.js';
import { FileJournal } from '../../server/storage/local/file-journal.js';
import { tempDir } from '../support/processes.js';

const turn = () => new Promise(setImmediate);

/** A journal on real files, whose syncs and off-thread writes can be held up or made to fail. */
async function openJournal() {
  const disk = realDisk(tempDir());
  const gates = { sync: null, write: null };
  const blockingWrites = [];
  const gated = (file) => ({
    ...file,
    sync: async () => (await gates.sync) ?? file.sync(),
    write: async (...args) => (await gates.write) ?? file.write(...args),
    writeNow(bytes, offset) {
      blockingWrites.push(bytes.toString('latin1').slice(26));
      file.writeNow(bytes, offset);
    },
  });
  const journal = new FileJournal({ ...disk, create: (name) => disk.create(name).then(gated) }, 'no');
  await journal.claim();
  return {
    journal,
    blockingWrites,
    append: (text) => journal.append(0, Buffer.from(text)),
    /** Gives a function that lets the calls through, or fails them with its argument. */
    hold(operation) {
      let settle = null;
      gates[operation] = new Promise((resolve, reject) => {
        settle = (error) => (error ? reject(error) : resolve(undefined));
      });
      return (error = undefined) => {
        gates[operation] = null;
        settle(error);
      };
    },
    async stored() {
      await journal.close();
      const batches = [];
      await new FileJournal(disk, 'no').read(0, (position, records) => void batches.push(`${position} ${records}`));
      return batches;
    },
  };
}

test('the event loop does not write to a log while that is being synced', async () => {
  const { journal, append, hold, blockingWrites, stored } = await openJournal();
  await append('one');
  const releaseSync = hold('sync');
  const synced = journal.active.sync();
  await append('two');
  releaseSync();
  await synced;
  expect(journal.active.unsynced.toString('latin1').slice(26)).toBe('two');
  await append('three');
  expect(blockingWrites).toEqual(['one', 'three']);
  expect(await stored()).toEqual(['0 one', '3 two', '6 three']);
});

test('an append that outlasts its sync is not answered early, and a checkpoint comes after it', async () => {
  const { journal, append, hold, stored } = await openJournal();
  await append('one');
  const [releaseSync, releaseWrite] = [hold('sync'), hold('write')];
  const synced = journal.active.sync();
  const order = [];
  const appended = append('two').then(() => order.push('appended'));
  releaseSync();
  await synced;
  const checkpoint = journal.checkpoint();
  const syncedAgain = journal.active.sync().then(() => order.push('synced'));
  await turn();
  expect(order).toEqual([]);
  releaseWrite();
  await Promise.all([appended, syncedAgain]);
  expect([order, await checkpoint]).toEqual([['appended', 'synced'], 6]);
  await append('three');
  expect(await stored()).toEqual(['0 one', '3 two', '6 three']);
});

test('an append that fails during a sync is refused, and leaves nothing in the log', async () => {
  const { journal, append, hold, stored } = await openJournal();
  await append('one');
  const [releaseSync, releaseWrite] = [hold('sync'), hold('write')];
  const synced = journal.active.sync();
  const appended = append('lost');
  releaseWrite(new Error('EIO'));
  await expect(appended).rejects.toThrow('EIO');
  await expect(append('later')).rejects.toThrow('EIO');
  releaseSync();
  await synced;
  await journal.claim();
  await append('two');
  expect(await stored()).toEqual(['0 one', '3 two']);
});

test('an append that is answered while its sync fails is written again by the repair', async () => {
  const { journal, append, hold, stored } = await openJournal();
  await append('one');
  const [releaseSync, releaseWrite] = [hold('sync'), hold('write')];
  const synced = journal.active.sync();
  const appended = append('two');
  releaseSync(new Error('EIO'));
  await expect(synced).rejects.toThrow('EIO');
  const repaired = journal.claim();
  releaseWrite();
  await Promise.all([appended, repaired]);
  expect(await stored()).toEqual(['0 one', '3 two']);
});
