import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { freePort } from '../support/ports.js';
import { Child, EBBD, runEbbd, tempDir, until } from '../support/processes.js';

const URL = 'redis://:hunter2@127.0.0.1:1';

it.each([
  ['serve --password=hunter2', "'--password=***'"],
  ["backup file --pass=it's\nhunter2", "'--pass=***'"],
  ['--password hunter2 serve', "'--password'"],
  ['dedupe -ahunter2', "'-a***'"],
  [`cluster status --nast=${URL}`, '--nast'],
  [`cluster reset-group ${URL}`, 'redis://***@127.0.0.1:1'],
  [`plan --window ${URL}`, '--window'],
  [URL, 'unknown command'],
  [`serve --bind redis://:${'hunter2'.repeat(40)}@127.0.0.1`, '--bind'],
  ['serve --port me:hunter2@127.0.0.1', '--port'],
  ['serve --port redis://127.0.0.1?password=hunter2', '--port'],
  [`check --dir ${URL}`, '***@127.0.0.1:1'],
])('keeps the password out of the error for case %#', async (line, shown) => {
  const { code, stdout, stderr } = await runEbbd(line.split(' '));
  expect([code, stderr]).toEqual([1, expect.stringContaining(shown)]);
  expect(stdout + stderr).not.toContain('hunter2');
});

it.each([
  ['backup', 'file --url redis'],
  ['dedupe', '--key k --url redis'],
  ['serve', '--port 0 --nats nats'],
])('keeps the password out of the process list during %s', async (name, rest) => {
  const args = `${rest}://me:hunter2@127.0.0.1:${await freePort()}`.split(' ');
  const child = new Child(process.execPath, [EBBD, name, ...args], { cwd: tempDir() });
  const listed = () => readFileSync(`/proc/${child.process.pid}/cmdline`, 'utf8').replaceAll('\0', '');
  await until(() => listed().startsWith('ebbd'));
  expect(listed()).toBe(`ebbd ${name}`);
});
