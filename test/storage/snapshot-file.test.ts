import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { realDisk } from '../../server/storage/local/disk.js';
import { BLOCK_BYTES, writeSnapshotFile } from '../../server/storage/local/snapshot-file.js';
import { tempDir } from '../support/processes.js';
import { Random } from '../support/random.js';

/** The pattern's length is a prime, so a block that is misplaced or repeated shows. */
const chunkOf = (length, seed = 1) => Buffer.alloc(length, new Random(seed).bytes(1021));

async function written(chunks) {
  const dir = tempDir();
  const file = await realDisk(dir).create('snapshot');
  await writeSnapshotFile(file, chunks).finally(file.close);
  return readFileSync(join(dir, 'snapshot'));
}

async function spyOnWrites() {
  const handle = await open(import.meta.filename);
  await handle.close();
  const spy = vi.spyOn(Object.getPrototypeOf(handle), 'write');
  onTestFinished(() => spy.mockRestore());
  return spy;
}

const failure = (code) => Object.assign(new Error(code), { code });

it.each([
  [[]],
  [[1, 0, 100]],
  [[BLOCK_BYTES]],
  [[BLOCK_BYTES - 1, 1, 1]],
  [[BLOCK_BYTES - 5, 10, BLOCK_BYTES - 5]],
  [[7, 2 * BLOCK_BYTES + 4096, 300_000]],
])('holds exactly its chunks, of %j bytes', async (lengths) => {
  const chunks = lengths.map(chunkOf);
  expect((await written(chunks)).equals(Buffer.concat(chunks))).toBe(true);
});

it('keeps apart two snapshots that are written at once', async () => {
  await written([chunkOf(1)]);
  const both = [1, 2].map((seed) => Array(5).fill(chunkOf(900_000, seed)));
  const files = await Promise.all(both.map(written));
  expect(files.map((file, n) => file.equals(Buffer.concat(both[n])))).toEqual([true, true]);
});

it('lets other work run between chunks that fill no block', async () => {
  const order = [];
  function* chunks() {
    setImmediate(() => order.push('other work'));
    yield chunkOf(10);
    order.push('next chunk');
  }
  await written(chunks());
  expect(order).toEqual(['other work', 'next chunk']);
});

it('gives the file system blocks that are aligned for direct I/O', async () => {
  const writes = await spyOnWrites();
  await written([chunkOf(2 * BLOCK_BYTES + 1)]);
  expect(writes.mock.settledResults.map(({ value }) => value.bytesWritten)).toEqual([BLOCK_BYTES, BLOCK_BYTES, 1]);
});

it.each([
  ['refuses direct I/O', () => Promise.reject(failure('EINVAL'))],
  ['takes only part of a block', (handle, bytes) => handle.write(bytes, 0, 4096, 0)],
])('is whole where the file system %s', async (_how, firstWrite) => {
  (await spyOnWrites()).mockImplementationOnce(function (bytes) {
    return firstWrite(this, bytes);
  });
  const chunk = chunkOf(BLOCK_BYTES + 1);
  expect((await written([chunk])).equals(chunk)).toBe(true);
});

it('fails if the disk does', async () => {
  (await spyOnWrites()).mockRejectedValueOnce(failure('EIO'));
  await expect(written([chunkOf(BLOCK_BYTES)])).rejects.toThrow('EIO');
});

it('does not write to another file that has taken its name, and leaves nothing open', async () => {
  const dir = tempDir();
  const disk = realDisk(dir);
  const file = await disk.create('snapshot');
  await disk.rename('snapshot', 'moved');
  await (await disk.create('snapshot')).close();
  await writeSnapshotFile(file, [chunkOf(BLOCK_BYTES)]).finally(file.close);
  expect(['moved', 'snapshot'].map((name) => readFileSync(join(dir, name)).length)).toEqual([BLOCK_BYTES, 0]);
  const targetOf = (fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`);
    } catch {
      // The descriptor that listed the directory has been closed.
      return '';
    }
  };
  expect(readdirSync('/proc/self/fd').filter((fd) => targetOf(fd).startsWith(dir))).toEqual([]);
});
