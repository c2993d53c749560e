import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { EXAMPLES } from '../docs/examples.js';
import { expectSession } from '../docs/session.js';
import { readPage } from '../support/pages.js';
import { Child, run, tempDir, until } from '../support/processes.js';
import { copyOfSources } from '../support/sources.js';

const INSTALL_TIMEOUT_MS = 300_000;
const NPM_SETTINGS = {
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  npm_config_update_notifier: 'false',
  npm_config_dry_run: 'false',
};

/** The commands that start and install ebbd both begin with this, which takes long, so it is run once for the two. */
const SET_UP = 'npm ci && ';

function type(cwd, command, env = {}) {
  const shell = new Child('bash', ['-ec', command], {
    cwd,
    env: { ...NPM_SETTINGS, NO_COLOR: '1', ...env },
    detached: true,
  });
  // Killing the shell alone would leave what it started, so its whole process group goes.
  onTestFinished(() => void (shell.running && process.kill(-shell.process.pid, 'SIGKILL')));
  return shell;
}

async function outputOf(shell) {
  expect(await shell.exited, shell.stdout + shell.stderr).toBe(0);
  return shell.stdout;
}

describe("the README's commands, in a fresh clone", { timeout: INSTALL_TIMEOUT_MS }, () => {
  it('install the ebbd command, and start a server that gives the replies shown', async () => {
    const [[start], [install]] = [EXAMPLES.startCommand.blocks, EXAMPLES.installCommand.blocks];
    expect([start, install].filter((command) => !command.startsWith(SET_UP))).toEqual([]);
    const clone = copyOfSources();
    const shell = type(clone, start, { EBBD_PORT: '0' });
    await until(() => !shell.running || /listening/.test(shell.stdout + shell.stderr), 'a server', INSTALL_TIMEOUT_MS);
    const [, port] = await shell.waitFor(/listening on 127\.0\.0\.1:(\d+)/);
    await expectSession(EXAMPLES.readmeSession.blocks, port);

    const prefix = tempDir();
    await outputOf(type(clone, install.slice(SET_UP.length), { npm_config_prefix: prefix }));
    const { version } = JSON.parse(readPage('package.json'));
    expect(await run(join(prefix, 'bin/ebbd'), ['--version'])).toMatchObject({ code: 0, stdout: `${version}\n` });
  });

  it('run the tests', async () => {
    // A test must not install system packages. If one is missing, the script fails and names it.
    const refusing = tempDir();
    for (const name of ['apt-get', 'sudo']) symlinkSync('/usr/bin/false', join(refusing, name));
    // The whole suite would include this test, so the command is given one small file.
    const command = `${EXAMPLES.testCommand.blocks[0].trim()} test/docs/filters.test.ts`;
    const shell = type(copyOfSources(), command, { PATH: `${refusing}:${process.env.PATH}` });
    expect(await outputOf(shell)).toMatch(/Test Files +1 passed/);
  });
});
