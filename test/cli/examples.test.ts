import { expect, it } from 'vitest';
import { dedupeCommand } from '../../server/cli/dedupe.js';
import { readPage, stepsOf } from '../support/pages.js';
import { EBBD, run, tempDir } from '../support/processes.js';
import { launchServer } from '../support/servers.js';

const PAGE = 'docs/dedupe.md';

it('prints what the dedupe page shows', async () => {
  const steps = stepsOf(PAGE);
  expect(steps.length).toBeGreaterThan(4);
  const { port } = await launchServer();
  const cwd = tempDir();
  for (const { line, shown } of steps) {
    const script = `exec 2>&1; ebbd() { "${process.execPath}" "${EBBD}" "$@"; }; ${line.replace(':6389', `:${port}`)}`;
    expect((await run('bash', ['-c', script], { cwd })).stdout, line).toBe(shown);
  }
});

it('documents every flag', () => {
  const page = readPage(PAGE);
  for (const { long } of dedupeCommand().options) expect(page).toContain(`\`${long}\``);
});
