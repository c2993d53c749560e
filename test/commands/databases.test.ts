import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, it, onTestFinished, vi } from 'vitest';
import { connect } from '../../client/index.js';
import { backup } from '../../server/cli/backup/backup.js';
import { restore } from '../../server/cli/backup/restore.js';
import { SYSTEM_CLOCK } from '../../server/keyspace/clock.js';
import { tempDir } from '../support/processes.js';
import { launchRaw } from '../support/raw-client.js';

const urlOf = ({ port }, path = '') => `redis://127.0.0.1:${port}${path}`;
const USED = [0, 3, 15];

beforeEach(() => {
  const log = vi.spyOn(console, 'error').mockImplementation(() => undefined);
  return () => log.mockRestore();
});

/** The same names in each database, which hold different things. */
const fill = (client, tag = '') =>
  client.pipeline(
    ...USED.flatMap((n) => [
      `SELECT ${n}`,
      `WIN.ADD f${tag} i${n}`,
      `DBF.ADD d${tag} i${n}`,
      `SET s${tag} ${n}`,
      `SADD m${tag} i${n}`,
    ]),
  );

async function expectFilled(client, tag = '') {
  for (const n of USED) {
    const items = USED.map((other) => `i${other}`).join(' ');
    const own = USED.map((other) => Number(other === n));
    expect(
      await client.pipeline(
        `SELECT ${n}`,
        `WIN.MCHECK f${tag} ${items}`,
        `DBF.MCHECK d${tag} ${items}`,
        `GET s${tag}`,
        `SMISMEMBER m${tag} ${items}`,
      ),
    ).toEqual(['OK', own, own, `${n}`, own]);
  }
  expect(await client.pipeline('SELECT 1', 'DBSIZE')).toEqual(['OK', 0]);
}

it('keeps the databases of one pipeline apart', async () => {
  const { client } = await launchRaw();
  await fill(client);
  await expectFilled(client);
  expect((await client.ask('INFO keyspace')).match(/db\d+:keys=\d+/g)).toEqual(USED.map((n) => `db${n}:keys=4`));
  expect(await client.ask('CLIENT INFO')).toContain(' db=1 ');
  expect(await client.pipeline('SELECT 3', 'FLUSHDB', 'DBSIZE', 'RESET', 'DBSIZE')).toEqual([
    'OK',
    'OK',
    0,
    'RESET',
    4,
  ]);
  expect(await client.pipeline('FLUSHALL', 'SELECT 15', 'DBSIZE')).toEqual(['OK', 'OK', 0]);
});

it('follows a SELECT within a transaction, and stays where that leaves it', async () => {
  const { client } = await launchRaw();
  const lines = ['WIN.ADD f a', 'SELECT 2', 'WIN.ADD f a', 'WIN.ADD f a', 'SELECT 16', 'SET s 1', 'DBSIZE'];
  const replies = await client.pipeline('MULTI', ...lines, 'EXEC', 'EXISTS s');
  expect(replies.slice(-2)).toEqual([[1, 'OK', 1, 0, { error: 'ERR DB index is out of range' }, 'OK', 2], 1]);
});

it('reads every database back from a snapshot and the log after it, and backs up the directory', async () => {
  const [dir, file] = [tempDir(), join(tempDir(), 'backup')];
  const first = await launchRaw({ dir, persist: true }, SYSTEM_CLOCK);
  await fill(first.client);
  await first.client.pipeline('SELECT 3', 'WIN.ADD gone a', 'DEL gone', 'SAVE');
  await fill(first.client, '2');
  await first.server.stop(false);
  await backup(file, { dir, match: '*', timeout: 10_000 });
  const [second, target] = [await launchRaw({ dir, persist: true }, SYSTEM_CLOCK), await launchRaw({}, SYSTEM_CLOCK)];
  await restore(file, { url: urlOf(target), timeout: 10_000 });
  for (const { client } of [second, target]) for (const tag of ['', '2']) await expectFilled(client, tag);
});

it('backs up and restores every database, whichever the URL names', async () => {
  const [source, target, file] = [await launchRaw(), await launchRaw(), join(tempDir(), 'backup')];
  await fill(source.client);
  await backup(file, { url: urlOf(source, '/3'), match: '*', timeout: 10_000 });
  const flags = { url: urlOf(target, '/1'), timeout: 10_000 };
  await target.client.pipeline('SELECT 15', 'WIN.ADD f other');
  await expect(restore(file, flags)).rejects.toThrow(/^database 15 already has 'f'.*Nothing was changed/);
  expect(await target.client.pipeline('SELECT 0', 'DBSIZE')).toEqual(['OK', 0]);
  await restore(file, { ...flags, replace: true });
  await expectFilled(target.client);
});

it("puts the typed client in its URL's database, or fails", async () => {
  const aclFile = join(tempDir(), 'users.acl');
  writeFileSync(aclFile, 'user default on >pw allkeys +@all\nuser narrow on >pw allkeys +@all -select\n', {
    mode: 0o600,
  });
  const source = await launchRaw({ aclFile });
  const open = (url) => {
    const client = connect(url, { timeout: '500ms' });
    onTestFinished(() => client.close());
    return client;
  };
  expect(await open(`redis://:pw@127.0.0.1:${source.port}/2`).window('f').add('a')).toBe(true);
  await expect(open(`redis://narrow:pw@127.0.0.1:${source.port}/2`).window('g').add('a')).rejects.toThrow(/select/);
  expect(await source.client.pipeline('AUTH pw', 'DBSIZE', 'SELECT 2', 'KEYS *')).toEqual(['OK', 0, 'OK', ['f']]);
});
