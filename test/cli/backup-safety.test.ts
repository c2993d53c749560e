import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { backup } from '../../server/cli/backup/backup.js';
import { restore } from '../../server/cli/backup/restore.js';
import { Servers } from '../../server/cli/backup/servers.js';
import { BackupWriter, chunksOf } from '../../server/storage/backup/file.js';
import { EBBD, run, tempDir } from '../support/processes.js';
import { launchRaw } from '../support/raw-client.js';

const urlOf = ({ port }, user = '') => `redis://${user}127.0.0.1:${port}`;
const save = (file, server, flags = {}) => backup(file, { url: urlOf(server), match: '*', timeout: 10_000, ...flags });
const newFile = () => join(tempDir(), 'backup');
const LARGE = ['DBF.RESERVE large M 25', `DBF.MADD large ${Array.from({ length: 3000 }, (_, n) => n).join(' ')}`];

beforeEach(() => {
  const log = vi.spyOn(console, 'error').mockImplementation(() => undefined);
  return () => log.mockRestore();
});

async function restored(file) {
  const target = await launchRaw();
  await restore(file, { url: urlOf(target), timeout: 10_000 });
  return target.client;
}

/** Runs `change` once, when the backup has been given its first large chunk. */
function midway(change) {
  const { call } = Servers.prototype;
  const spy = vi.spyOn(Servers.prototype, 'call').mockImplementation(async function (...words) {
    const reply = await call.apply(this, words);
    if (reply[2].length < 2000) return reply;
    spy.mockRestore();
    await change();
    return reply;
  });
  onTestFinished(() => spy.mockRestore());
}

describe('renames during a backup', () => {
  const KEYS = ['WIN.ADD today a', ...LARGE, 'WIN.ADD next b'];
  const ROTATE = ['RENAME today yesterday', 'RENAME next today'];

  it.each([
    ['a rotation', '*', ROTATE],
    ['a rename out of --match', '[tln]*', ['RENAME next other']],
    ['a key that is deleted and made again', '*', ['DEL today', 'WIN.ADD today c', 'RENAME next today']],
  ])('keep the first names through %s', async (_what, match, lines) => {
    const [source, file] = [await launchRaw(), newFile()];
    await source.client.pipeline(...KEYS);
    midway(() => source.client.pipeline(...lines));
    await save(file, source, { match });
    const client = await restored(file);
    expect(await client.pipeline('DBSIZE', 'WIN.CHECK today a', 'WIN.CHECK next b')).toEqual([3, 1, 1]);
  });

  it('leave each filter once when the server restarts too', async () => {
    const settings = { persist: true, dir: tempDir() };
    const [source, file] = [await launchRaw(settings), newFile()];
    await source.client.pipeline(...KEYS);
    midway(async () => {
      await source.client.pipeline(...ROTATE);
      await source.server.stop(false);
      await launchRaw({ ...settings, port: source.port });
    });
    await save(file, source);
    expect(console.error).toHaveBeenCalledWith(expect.stringMatching(/^Saved 3 filters/));
    const client = await restored(file);
    expect(await client.pipeline('DBSIZE', 'WIN.CHECK yesterday a', 'WIN.CHECK today b')).toEqual([3, 1, 1]);
  });

  it('leave each string key once', async () => {
    const [source, file] = [await launchRaw(), newFile()];
    const names = Array.from({ length: 80_000 }, (_, n) => `id${n}`);
    for (let at = 0; at < names.length; at += 10_000)
      await source.client.pipeline(...names.slice(at, at + 10_000).map((name) => `SETNX ${name} 1`));
    const moved = names.slice(0, 500);
    midway(() => source.client.pipeline(...moved.flatMap((name) => [`RENAME ${name} via`, `RENAME via new-${name}`])));
    await save(file, source);
    const client = await restored(file);
    expect(await client.pipeline('DBSIZE', `EXISTS ${moved.join(' ')}`)).toEqual([80_000, 500]);
  });

  it('lose neither filter of an older file that has one name twice', async () => {
    const [source, file, writer] = [await launchRaw(), newFile(), new BackupWriter()];
    const frames = [writer.header()];
    for (const item of ['a', 'b']) {
      await source.client.pipeline('DEL today', `WIN.ADD today ${item}`);
      await save(file, source);
      const bytes = readFileSync(file);
      for (const [chunk] of chunksOf((at, length) => bytes.subarray(at, at + length), file))
        frames.push(Buffer.from(writer.frame(chunk)));
    }
    writeFileSync(file, Buffer.concat([...frames, writer.end()]));
    const client = await restored(file);
    expect(await client.pipeline('WIN.CHECK today.earlier-1 a', 'WIN.CHECK today b')).toEqual([1, 1]);
    expect(console.error).toHaveBeenLastCalledWith(expect.stringContaining("now 'today.earlier-1'"));
  });
});

it('replaces a whole backup with an empty or partial one only when asked to', async () => {
  const aclFile = join(tempDir(), 'acl');
  writeFileSync(aclFile, 'user default on >p ~* +@all\nuser a on >p ~a* +@all');
  const [source, empty, file] = [await launchRaw({ aclFile }), await launchRaw(), newFile()];
  await source.client.pipeline('AUTH p', 'WIN.ADD a-mine x', 'WIN.ADD theirs x');
  const url = urlOf(source, 'default:p@');
  for (const [flags, cause] of [
    [{ url, match: 'typo*' }, 'no key matches'],
    [{ url: urlOf(empty) }, 'there are no keys'],
    [{ url: urlOf(source, 'a:p@') }, 'may not read every key'],
  ]) {
    await save(file, source, { url });
    const whole = readFileSync(file);
    await expect(save(file, source, flags)).rejects.toThrow(cause);
    expect([readFileSync(file), readdirSync(join(file, '..'))]).toEqual([whole, ['backup']]);
    await save(file, source, { ...flags, allowPartial: true });
    expect(statSync(file).size).toBeLessThan(whole.length);
  }
});

it('overwrites no other kind of file, and makes a redirected output private', async () => {
  const [source, file] = [await launchRaw(), newFile()];
  await source.client.ask('WIN.ADD k a');
  writeFileSync(file, 'notes', { mode: 0o644 });
  await expect(save(file, source)).rejects.toThrow('is not an ebbd backup');
  const redirect = (how) =>
    run('sh', ['-c', `"$0" "$1" backup --url "$2" - ${how} "$3"`, process.execPath, EBBD, urlOf(source), file]);
  expect([(await redirect('>>')).code, readFileSync(file, 'utf8')]).toEqual([1, 'notes']);
  expect([(await redirect('>')).code, statSync(file).mode & 0o777]).toEqual([0, 0o600]);
});
