import { readdirSync, readFileSync } from 'node:fs';
import { getPriority } from 'node:os';
import { expect, it } from 'vitest';
import { HELPER_NICENESS, maySetPriorities } from '../../server/cli/helper-threads.js';
import { Child, EBBD, tempDir } from '../support/processes.js';

it.each([
  ['Pid:\t7\nPPid:\t1\nSeccomp:\t0\n', true],
  ['Pid:\t7\nSeccomp:\t2\nSeccomp_filters:\t0\n', false],
  ['Pid:\t70\nPPid:\t7\nSeccomp:\t0\n', false],
  ['', false],
])('reads the status %j of process 7 as %s', (status, isSafe) => {
  expect(maySetPriorities(status, 7)).toBe(isSafe);
});

it('lowers the priority of the helper threads on one core, and not that of the event loop', async () => {
  const status = readFileSync('/proc/self/status', 'latin1');
  const [, core] = /^Cpus_allowed_list:\s+(\d+)/m.exec(status);
  const args = ['-c', core, process.execPath, EBBD, 'serve', '--port', '0'];
  const server = new Child('taskset', args, { cwd: tempDir() });
  await server.waitFor(/listening on/);
  const { pid } = server.process;
  const helpers = readdirSync(`/proc/${pid}/task`)
    .map(Number)
    .filter((thread) => thread !== pid);
  const lowered = Math.min(19, getPriority() + (maySetPriorities(status, process.pid) ? HELPER_NICENESS : 0));
  expect(getPriority(pid)).toBe(getPriority());
  expect(new Set(helpers.map((thread) => getPriority(thread)))).toEqual(new Set([lowered]));
});
