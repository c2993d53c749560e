import { setImmediate as nextTurn } from 'node:timers/promises';
import type { DiskFile } from './disk.js';

declare const WebAssembly: { Memory: new (pages: { initial: number }) => { buffer: ArrayBuffer } };

/** A write that bypasses the cache waits for the disk, so it must be large to keep a slow disk busy. */
export const BLOCK_BYTES = 2 * 1024 * 1024;
const WASM_PAGE_BYTES = 65_536;
/** Where the cache cannot be bypassed, one huge sync at the end would hold up the log's own. */
const SYNC_EVERY_BYTES = 16 * BLOCK_BYTES;

let spareBlock: Buffer | null = null;

/** Only WebAssembly gives memory that is sure to begin at a page boundary. Any other is written through the cache. */
function newBlock(): Buffer {
  try {
    return Buffer.from(new WebAssembly.Memory({ initial: BLOCK_BYTES / WASM_PAGE_BYTES }).buffer);
  } catch {
    return Buffer.allocUnsafeSlow(BLOCK_BYTES);
  }
}

/**
 * Writes the chunks to an empty file, and leaves the last sync to the caller. A snapshot is seldom read, so its whole blocks
 * bypass the system's cache. To fill that cache and empty it again costs more than to encode the snapshot, and pushes out
 * pages that are in use.
 */
export async function writeSnapshotFile(
  file: DiskFile,
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
): Promise<void> {
  const block = spareBlock ?? newBlock();
  spareBlock = null;
  try {
    let offset = 0;
    let held = 0;
    for await (const chunk of chunks) {
      for (let taken = 0; taken < chunk.length; ) {
        const copied = chunk.copy(block, held, taken);
        taken += copied;
        held += copied;
        if (held < BLOCK_BYTES) break;
        await file.writeUncached(block, offset);
        offset += BLOCK_BYTES;
        held = 0;
        if (offset % SYNC_EVERY_BYTES === 0) await file.sync();
      }
      // Requests are served between one chunk and the next.
      await nextTurn();
    }
    await file.write(block.subarray(0, held), offset);
  } finally {
    spareBlock = block;
  }
}
