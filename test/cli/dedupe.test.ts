import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { Child, EBBD, ROOT, run, runEbbd, tempDir, until } from '../support/processes.js';

function inDirectory(files: Record<string, string | Buffer>) {
  const cwd = tempDir();
  for (const [name, contents] of Object.entries(files)) writeFileSync(join(cwd, name), contents);
  return cwd;
}

const DEDUPE = `"${process.execPath}" "${EBBD}" dedupe`;
const numbered = (count: number) => Array.from({ length: count }, (_, index) => `line ${index}\n`).join('');

it("equals awk on this project's own text, as it is and as Windows saves it", async () => {
  const names = ['docs', 'protocol'].flatMap((dir) => readdirSync(join(ROOT, dir)).map((name) => join(dir, name)));
  const text = [...names.filter((name) => /\.(md|ts)$/.test(name)), 'package-lock.json']
    .map((name) => readFileSync(join(ROOT, name), 'utf8').replaceAll('\r\n', '\n'))
    .join('');
  const { stdout } = await run('awk', ['!s[$0]++'], { input: text });
  expect(stdout.length).toBeGreaterThan(50_000);
  expect(stdout.length).toBeLessThan(text.length * 0.95);
  const windows = `\ufeff${text.replaceAll('\n', '\r\n').slice(0, -2)}`;
  for (const input of [text, windows, Buffer.from(windows, 'utf16le')]) {
    expect(await runEbbd(['dedupe', '--error', '1e-9'], { input })).toMatchObject({ code: 0, stdout, stderr: '' });
  }
});

it('loads no package but commander for plain lines, since loading is much of a short run', async () => {
  const report = `process.on('exit', () => console.error(Object.keys(require.cache).join('\\n')))`;
  const cwd = inDirectory({ 'report.cjs': report });
  const { stderr } = await run(process.execPath, ['-r', './report.cjs', EBBD, 'dedupe'], { cwd, input: 'a\n' });
  expect(new Set(stderr.match(/(?<=node_modules\/)[^/]+/g))).toEqual(new Set(['commander']));
});

it('reads files of different encodings and standard input as one stream, and keeps other bytes', async () => {
  const cwd = inDirectory({
    plain: 'é\nb',
    le: Buffer.from('\ufeffc\r\né\r\n', 'utf16le'),
    be: Buffer.from('\ufeffb\nd', 'utf16le').swap16(),
    empty: '',
  });
  const input = Buffer.from('d\n\xe9\0\n\xe8\0\n\xe9\0', 'latin1');
  const { code, output } = await runEbbd(['dedupe', 'plain', 'empty', 'le', 'be', '-', '-'], { cwd, input });
  expect([code, output.toString('latin1')]).toEqual([0, '\xc3\xa9\nb\nc\nd\n\xe9\0\n\xe8\0\n']);
});

it.each([['has CRs and no LF', 'a\ra\r', 'a\ra\n']])('says so when the input %s', async (note, input, stdout) => {
  expect(await runEbbd(['dedupe'], { input })).toMatchObject({
    code: 0,
    stdout,
    stderr: expect.stringContaining(note),
  });
});

it.each(['f >> f', '< f >> f', 'g ./f >> f'])('refuses %s, where an input is the output', async (words) => {
  const cwd = inDirectory({ f: 'a\n', g: 'b\n' });
  const { code, stderr } = await run('sh', ['-c', `${DEDUPE} ${words}`], { cwd });
  expect([code, stderr]).toEqual([1, expect.stringContaining('it is also the output')]);
  expect(readFileSync(join(cwd, 'f'), 'utf8')).toBe('a\n');
});

it('forgets nothing in a pipe that runs for a year', async () => {
  // Each reading of the clock is a month after the last.
  const clock = 'let s = 0; process.hrtime = Object.assign(() => [(s += 2.6e6), 0], process.hrtime);';
  const child = new Child(process.execPath, [`--import=data:text/javascript,${clock}`, EBBD, 'dedupe']);
  const lines = numbered(12);
  for (const line of lines.split(/(?<=\n)/)) {
    child.process.stdin.write(line);
    await until(() => child.stdout.endsWith(line));
  }
  child.process.stdin.end(lines);
  expect([await child.exited, child.stdout]).toEqual([0, lines]);
});

it('prints a line while the input stays open, and again once the window has passed', async () => {
  const child = new Child(process.execPath, [EBBD, 'dedupe', '--window', '100ms']);
  child.process.stdin.write('a\na\n');
  await child.waitFor(/^a\n$/);
  await until(() => child.stdout.length > 2 || !child.process.stdin.write('a\n'));
  expect(await child.stop('SIGINT')).toBe(null);
  expect(child.stdout).toMatch(/^(a\n){2,}$/);
});

it('stops reading while its output is not read, and then loses nothing', async () => {
  const input = numbered(250_000);
  const child = new Child(process.execPath, [EBBD, 'dedupe', '--error', '1e-9']);
  child.process.stdin.write('first\n');
  await child.waitFor(/first/);
  child.process.stdout.pause();
  child.process.stdin.end(input);
  await sleep(1000);
  expect(child.process.stdin.writableFinished).toBe(false);
  child.process.stdout.resume();
  expect(await child.exited).toBe(0);
  expect(child.stdout === `first\n${input}`).toBe(true);
});

it('ends quietly when its reader goes, and loudly when its output cannot be written', async () => {
  const cwd = inDirectory({ big: numbered(100_000), small: numbered(500) });
  const closed = await run('bash', ['-c', `${DEDUPE} < big | head -1; echo \${PIPESTATUS[0]}`], { cwd });
  expect(closed).toMatchObject({ stdout: 'line 0\n0\n', stderr: '' });
  const full = await run('bash', ['-c', `trap '' XFSZ; ulimit -f 1; ${DEDUPE} small > out`], { cwd });
  expect(full).toMatchObject({ code: 1, stderr: 'ebbd: cannot write the output: file too large\n' });
});

it.each([
  [
    'print',
    2,
    [0, 1, 3, 5, 6],
    ['2: not JSON.*; printed unchecked', '6: the field a.id is missing; printed unchecked'],
  ],
  ['drop', 2, [0, 3, 6], ['2: not JSON.*; dropped', '6: the field a.id is missing; dropped']],
  ['stop', 1, [0], ['2: not JSON.*; stopped before this line']],
])('reports bad JSON lines by file and number under --bad-lines %s', async (action, code, printed, reports) => {
  const event = (id: string, rest = '') => `{"a": {"id": ${id}}${rest}}`;
  const big = '9007199254740992';
  const lines = [event(big), '{oops', '', event('9007199254740993'), event(big, ', "retry": 1'), '{}', event('"z"')];
  const cwd = inDirectory({ before: `${event('0')}\n`.repeat(5000), events: lines.join('\r\n') });
  expect(
    await runEbbd(['dedupe', '--json-field', 'a.id', '--bad-lines', action, 'before', 'events'], { cwd }),
  ).toMatchObject({
    code,
    stdout: `${[event('0'), ...printed.map((at) => lines[at])].join('\n')}\n`,
    stderr: expect.stringMatching(`^${reports.map((report) => `ebbd: events, line ${report}\n`).join('')}$`),
  });
});

it('keeps apart ids that differ only in half a surrogate pair', async () => {
  const input = '["\\ud800"]\n["\\ud801"]\n';
  expect((await runEbbd(['dedupe', '--json-field', '0'], { input: input + input })).stdout).toBe(input);
});

it('names a line that is too long, having printed those before it', async () => {
  expect(await runEbbd(['dedupe'], { input: `${'a\n'.repeat(50_000)}${'x'.repeat(9 << 20)}\nb\n` })).toMatchObject({
    code: 1,
    stdout: 'a\n',
    stderr: 'ebbd: (standard input), line 50001: the line is longer than 8 MiB; stopped before this line\n',
  });
});

it.each([
  [['good', 'nope'], 'cannot read nope: no such file or directory'],
  [['good', 'folder'], 'cannot read folder: it is a directory'],
  [['--window', '600'], 'write 600s or 600ms'],
  [['--json-field', 'a..b'], 'names joined by dots'],
  [['--key', 'k'], 'need --url'],
  [['--url', 'redis://:secret@127.0.0.1:1'], '--url needs --key'],
  [['--url', 'http://:secret@127.0.0.1:1', '--key', 'k'], 'must be redis://'],
  [['--ulr=redis://:secret@127.0.0.1:1'], 'unknown option'],
  [['redis://:secret@127.0.0.1:1'], 'cannot read redis://***@127.0.0.1:1'],
])('refuses %j before it prints anything', async (args, message) => {
  const cwd = inDirectory({ good: 'a\n' });
  mkdirSync(join(cwd, 'folder'));
  const result = await runEbbd(['dedupe', ...args], { cwd, input: 'a\n' });
  expect(result).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining(message) });
  expect(result.stderr).not.toContain('secret');
});

it('shows progress and a summary on a terminal', async () => {
  const cwd = tempDir();
  const command = `(printf 'a\\nb\\na\\n'; until [ -e seen ]; do sleep 0.05; done) | ${DEDUPE} > out`;
  const env = { TERM: 'xterm', SHELL: '/bin/sh' };
  const terminal = new Child('script', ['-qec', command, '/dev/null'], { cwd, env });
  await terminal.waitFor(/6 B, lines: 3 read/);
  writeFileSync(join(cwd, 'seen'), '');
  expect(await terminal.exited).toBe(0);
  expect(terminal.stdout.split('\x1b[K').at(-1)).toBe('lines: 3 read, 2 printed, 1 repeated\r\n');
  expect(readFileSync(join(cwd, 'out'), 'utf8')).toBe('a\nb\n');
});

it('states the chance of dropping a new line in its help', async () => {
  expect((await runEbbd(['dedupe', '--help'])).stdout).toMatch(/dropped, with a chance.*\n.*1 in 1,000,000/);
});
