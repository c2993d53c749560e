import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { messageOf } from '../../protocol/errors.js';

const MAX_FILE_BYTES = 1024 * 1024;
const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EACCES: 'permission denied',
  EISDIR: 'it is a directory',
};

/** The text of a small file that `flag` names, however an editor saved it. No error quotes it, since it may be secret. */
export async function readSettingFile(flag: string, path: string): Promise<string> {
  const refusal = (reason: string): Error => new Error(`cannot use ${flag} ${path}: ${reason}`);
  const bytes = await buffer(createReadStream(path, { end: MAX_FILE_BYTES })).catch((error) => {
    throw refusal(REASONS[error.code] ?? messageOf(error));
  });
  if (bytes.length > MAX_FILE_BYTES) throw refusal('it is larger than 1 MiB');
  const text = decode(bytes);
  if (text === null || text.includes('\0')) throw refusal('it is not UTF-8 text; save it as UTF-8');
  return text;
}

/** The decoder drops a byte-order mark. */
function decode(bytes: Buffer): string | null {
  const mark = bytes.toString('hex', 0, 2);
  try {
    if (mark === 'feff') bytes.swap16();
    return new TextDecoder(mark === 'feff' || mark === 'fffe' ? 'utf-16le' : 'utf-8', { fatal: true }).decode(bytes);
  } catch {
    return null;
  }
}
