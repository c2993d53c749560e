import { once } from 'node:events';
import { copyFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { WindowFilter } from '../../server/library/families.js';
import { SavedFilter } from '../../server/library/saved.js';
import { Child, EBBD, ROOT, runEbbd, tempDir, until } from '../support/processes.js';

function withState() {
  const file = join(tempDir(), 'seen');
  const args = ['dedupe', '--state', file, '--error', '1e-9'];
  return {
    file,
    run: (input: string, ...more: string[]) => runEbbd([...args, ...more], { input }),
    async follow() {
      const child = new Child(process.execPath, [EBBD, ...args]);
      child.process.stdin.write('a\n');
      await child.waitFor(/^a\n/);
      return child;
    },
  };
}

it('remembers between runs in the format of save(), and learns nothing under --repeats', async () => {
  const { file, run } = withState();
  expect((await run('a\n')).stdout).toBe('a\n');
  expect((await run('a\nb\n', '--repeats')).stdout).toBe('a\n');
  expect(await run('a\nb\n')).toMatchObject({ code: 0, stdout: 'b\n', stderr: '' });
  expect(WindowFilter.load(readFileSync(file)).checkMany(['a', 'b', 'c'])).toEqual([true, true, false]);
});

const HOUR = 3_600_000;
const runAt = (time: number, file: string, input: string, ...more: string[]) =>
  runEbbd(['dedupe', '--state', file, ...more], {
    input,
    env: { NODE_OPTIONS: `--import=data:text/javascript,Date.now=()=>${time}` },
  });

it('remembers for years with no --window, at the default error', async () => {
  const { file } = withState();
  await runAt(Date.now(), file, 'a\n');
  expect(WindowFilter.load(readFileSync(file)).info().error).toBe(1e-9);
  expect((await runAt(Date.now() + 9 * 365 * 24 * HOUR, file, 'a\nb\n')).stdout).toBe('b\n');
});

it("takes the run's window, longer or shorter, even from a run with no input", async () => {
  const { file } = withState();
  const start = Date.now();
  await runAt(start, file, 'a\n', '--window', '1h');
  await runAt(start, file, '', '--window', '1d');
  expect(await runAt(start + 5 * HOUR, file, 'a\nb\n', '--window', '1d')).toMatchObject({ code: 0, stdout: 'b\n' });
  await runAt(start + 5 * HOUR, file, '', '--window', '1h');
  expect((await runAt(start + 9 * HOUR, file, 'a\nb\n', '--window', '1h')).stdout).toBe('a\nb\n');
});

// 54bb1df made each file from the records 0 to 999, with these flags and its window of ten minutes. Never remake them.
it.each([
  ['lines', [], '', (id) => `line ${id}\n`],
  ['json-field', ['--json-field', 'id'], '', (id) => `{"id":${id}}\n`],
  ['csv', ['--csv'], 'id,name\n', (id) => `${id},"a, b"\n`],
  ['csv-field', ['--csv-field', 'id'], 'id,name\n', (id) => `${id},"a, b"\n`],
])('opens the released state of %s whole, and forgets it no more', async (name, flags, header, record) => {
  const { file } = withState();
  copyFileSync(join(ROOT, 'test/fixtures/dedupe-format-2', `${name}.ebbd`), file);
  const { wall } = new SavedFilter(readFileSync(file)).beginning;
  const input = header + Array.from({ length: 1001 }, (_, id) => record(id)).join('');
  expect(await runAt(wall, file, input, ...flags)).toMatchObject({ code: 0, stdout: header + record(1000) });
  expect(await runAt(wall + 1000 * HOUR, file, input, ...flags)).toMatchObject({ code: 0, stdout: header });
});

it('refuses other options and a damaged file, and leaves the file as it is', async () => {
  const { file, run } = withState();
  await run('a\n');
  const refusal = (cause) => ({ code: 1, stdout: '', stderr: expect.stringMatching(`${cause}.*remove it`) });
  expect(await run('b\n', '--csv')).toMatchObject(refusal('compares whole lines'));
  const cut = readFileSync(file).subarray(0, -3);
  writeFileSync(file, cut);
  expect(await run('b\n')).toMatchObject(refusal('cannot be loaded'));
  expect(readFileSync(file)).toEqual(cut);
});

it.each(['SIGINT', 'SIGTERM'])('locks out a second run, and saves on %s', async (signal) => {
  const { run, follow } = withState();
  const child = await follow();
  expect(await run('b\n')).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('in use') });
  await child.stop(signal);
  expect((await run('a\nb\n')).stdout).toBe('b\n');
});

it('does not remember a line that it could not write', async () => {
  const { run, follow } = withState();
  const child = await follow();
  await once(child.process.stdout.destroy(), 'close');
  child.process.stdin.write('b\n');
  await child.exited;
  expect((await run('b\n')).stdout).toBe('b\n');
});

it.each(['SIGKILL', 'SIGTERM'])('loses no line to a %s at a random moment', async (signal) => {
  const lines = Array.from({ length: 200_000 }, (_, at) => `line ${at}.`);
  const input = `${lines.join('\n')}\n`;
  const { file, run, follow } = withState();
  const child = await follow();
  // SIGKILL allows no save, so this waits for the one that comes while the input is open.
  if (signal === 'SIGKILL') await until(() => existsSync(file));
  const [moment] = fc.sample(fc.integer({ min: 1000, max: input.length / 2 }), {
    seed: signal.charCodeAt(3),
    numRuns: 1,
  });
  child.process.stdout.on(
    'data',
    () => child.stdout.length > moment && !child.process.killed && child.process.kill(signal),
  );
  child.process.stdin.write(input);
  await child.exited;
  const { stdout } = await run(`a\n${input}`);
  const printed = new Set(`${child.stdout}\n${stdout}`.split('\n'));
  expect(lines.filter((line) => !printed.has(line))).toEqual([]);
  expect(stdout.startsWith('a\n')).toBe(false);
  if (signal === 'SIGTERM') expect(child.stdout.length + stdout.length).toBe(input.length + 2);
});
