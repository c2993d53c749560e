import { close, constants, fstatSync, open, read } from 'node:fs';
import { access, stat } from 'node:fs/promises';
import { getSystemErrorMap, promisify } from 'node:util';
import { messageOf } from '../../../protocol/errors.js';
import { withoutPasswords } from '../../../protocol/without-passwords.js';
import { InputError } from './lines.js';

const CHUNK_BYTES = 256 * 1024;
const STDIN = '-';
const STDIN_FD = 0;
export const STDOUT_FD = 1;

export function nameOf(file: string): string {
  if (file === STDIN) return '(standard input)';
  // Letters of any language stay; what would drive a terminal does not. Nor does the password of a misplaced URL.
  return withoutPasswords(file).replace(/\p{Cc}/gu, '?');
}

export function reasonFor(error: unknown): string {
  return getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0)?.[1] ?? messageOf(error);
}

/** Fails on a file that cannot be read, before any line is claimed. Gives the total size, or 0 if it is not known. */
export async function checkFiles(files: readonly string[]): Promise<number> {
  const output = fstatSync(STDOUT_FD, { bigint: true });
  let total = 0;
  for (const file of files) {
    try {
      if (file !== STDIN) await access(file, constants.R_OK);
      const stats = file === STDIN ? fstatSync(STDIN_FD, { bigint: true }) : await stat(file, { bigint: true });
      if (stats.isDirectory()) throw new Error('it is a directory');
      if (stats.isFile() && stats.dev === output.dev && stats.ino === output.ino)
        throw new Error('it is also the output');
      total += stats.isFile() ? Number(stats.size) : Number.NaN;
    } catch (error) {
      throw new Error(`cannot read ${nameOf(file)}: ${reasonFor(error)}`);
    }
  }
  return total || 0;
}

/** Each chunk is valid until the next is added for. One buffer serves, which keeps the peak memory down. */
export async function* chunksOf(file: string, onRead: (bytes: number) => void): AsyncGenerator<Buffer> {
  try {
    for await (const chunk of file === STDIN && !fstatSync(STDIN_FD).isFile() ? process.stdin : readChunks(file)) {
      onRead(chunk.length);
      yield chunk;
    }
  } catch (error) {
    throw new InputError(reasonFor(error));
  }
}

async function* readChunks(file: string): AsyncGenerator<Buffer> {
  const fd = file === STDIN ? STDIN_FD : await promisify(open)(file, 'r');
  const buffer = Buffer.alloc(CHUNK_BYTES);
  try {
    for (;;) {
      const { bytesRead } = await promisify(read)(fd, buffer, 0, CHUNK_BYTES, null);
      if (bytesRead === 0) return;
      yield buffer.subarray(0, bytesRead);
    }
  } finally {
    if (fd !== STDIN_FD) await promisify(close)(fd);
  }
}
