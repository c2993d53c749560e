import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { fenced, realDisk } from '../../server/storage/local/disk.js';
import { tempDir } from '../support/processes.js';

it('changes nothing once the directory is lost, even through a file that was already open', async () => {
  const dir = tempDir();
  const lost = new AbortController();
  const disk = fenced(realDisk(dir), lost.signal);
  const file = await disk.create('log');
  file.writeNow(Buffer.from('kept'), 0);
  lost.abort(new Error('taken over'));

  expect(() => file.writeNow(Buffer.from('x'), 0)).toThrow('taken over');
  const changes = [
    () => file.write(Buffer.from('x'), 0),
    () => file.writeUncached(Buffer.from('x'), 0),
    () => file.truncate(0),
    () => disk.create('log'),
    () => disk.open('log'),
    () => disk.rename('log', 'other'),
    () => disk.remove('log'),
  ];
  for (const change of changes) await expect(change()).rejects.toThrow('taken over');
  await file.close();
  expect([readdirSync(dir), readFileSync(join(dir, 'log'), 'utf8')]).toEqual([['log'], 'kept']);
});
