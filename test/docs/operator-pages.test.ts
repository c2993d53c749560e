/** Runs the examples on the operator's pages, as they are written there, against real servers on free ports. */
import { copyFileSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { makeCertificates } from '../support/certificates.js';
import { fencedBlocks, readPage, stepsIn } from '../support/pages.js';
import { Child, EBBD, run, runEbbd, tempDir } from '../support/processes.js';
import { launchRaw, RawClient } from '../support/raw-client.js';
import { launchServer, spawnServer } from '../support/servers.js';

const PAGES = ['operations', 'durability', 'internals/storage-format', 'commands'];

/** A server replaces its shell, so that it ends with the test. redis-cli prints as it does on a terminal. */
const PRELUDE = `
ebbd() { if [ "$1" = serve ]; then exec "${process.execPath}" "${EBBD}" "$@"; fi; "${process.execPath}" "${EBBD}" "$@"; }
redis-cli() { command redis-cli --no-raw "$@"; }
`;

/** Every code block, by "page: heading". */
const BLOCKS = new Map<string, ReturnType<typeof fencedBlocks>>();
for (const page of PAGES) {
  for (const section of readPage(`docs/${page}.md`).split(/^##+ /m)) {
    const name = `${page}: ${section.split('\n')[0]}`;
    const blocks = [...(BLOCKS.get(name) ?? []), ...fencedBlocks(section)];
    if (blocks.length > 0) BLOCKS.set(name, blocks);
  }
}

/** The languages of the blocks that each section is known to have. */
const accountedFor: Record<string, string[]> = {};

/** Tests a section. `test` gets the code of its blocks, which must be in these languages. */
function example(section: string, languages: string[], test: (...blocks: string[]) => Promise<void>) {
  accountedFor[section] = languages;
  it(`runs ${section}`, () => test(...BLOCKS.get(section).map(({ code }) => code)));
}

/** For a section that another test reads. `evidence` is the text by which that test finds it. */
function runBy(file: string, evidence: string, section: string, languages: string[]) {
  accountedFor[section] = languages;
  it(`leaves ${section} to ${file}`, () => expect(readPage(file)).toContain(evidence));
}

/** For a section that no test can run. The page must give the reason, in these words. */
function notRun(section: string, languages: string[], reason: string) {
  accountedFor[section] = languages;
  it(`says why ${section} is not run`, () => {
    expect(readPage(`docs/${section.split(':')[0]}.md`).replaceAll('\n', ' ')).toContain(reason);
  });
}

function shell(script: string, cwd: string, port?: number | string) {
  return run('bash', ['-ec', PRELUDE + script.replace(/\b[69]389\b/g, String(port))], { cwd });
}

/** Runs a block that ends by starting a server, and gives the port that its log names. */
async function serve(script: string, cwd: string) {
  const child = new Child('bash', ['-ec', PRELUDE + script.replace('9389', '0')], { cwd, env: { EBBD_PORT: '0' } });
  const port = Number((await child.waitFor(/listening on \S+:(\d+)/))[1]);
  return { child, port };
}

async function expectSession(blocks: string[], cwd: string, port: number | string) {
  for (const { line, shown } of stepsIn(blocks)) {
    expect((await shell(`exec 2>&1; set +e; ${line}`, cwd, port)).stdout, line).toBe(shown);
  }
}

const modeOf = (...path: string[]) => statSync(join(...path)).mode & 0o777;

example('operations: Passwords', ['sh', 'console'], async (start, session) => {
  const cwd = tempDir();
  const { port } = await serve(start, cwd);
  await expectSession([session], cwd, port);
  expect((await shell('redis-cli -p 6389 PING || true', cwd, port)).stdout).toContain('NOAUTH');
  expect(modeOf(cwd, 'password')).toBe(0o600);
});

example('operations: TLS', ['sh', 'console'], async (start, session) => {
  const cwd = tempDir();
  const { ca, server, client } = makeCertificates();
  const files = {
    'ca.crt': ca,
    'server.crt': server.cert,
    'server.key': server.key,
    'client.crt': client.cert,
    'client.key': client.key,
  };
  for (const [name, path] of Object.entries(files)) copyFileSync(path, join(cwd, name));
  await expectSession([session], cwd, (await serve(start, cwd)).port);
});

example('operations: Users', ['sh', 'console'], async (start, session) => {
  const cwd = tempDir();
  const { port } = await serve(start, cwd);
  await expectSession([session], cwd, port);
  expect(modeOf(cwd, 'users.acl')).toBe(0o600);
  const worker = await RawClient.open(port);
  expect(await worker.call('AUTH', 'workers', readFileSync(join(cwd, 'workers.password'), 'utf8').trim())).toBe('OK');
  for (const line of ['WIN.ADD other x', 'KEYS *', 'SCAN 0', 'DEL orders:eu', 'SHUTDOWN']) {
    expect(await worker.ask(line), line).toEqual({ error: expect.stringMatching(/^NOPERM/) });
  }
});

// test/monitoring/operations-page.test.ts checks this block against the unit.
notRun('operations: systemd', ['sh'], 'do not run the installation commands above, which need root');

runBy('test/e2e/docker.test.ts', "blocksOf('docs/operations.md'", 'operations: Docker', ['sh', 'sh']);
notRun('operations: Compose', ['sh'], 'Docker itself has not run either');

example('operations: ebbd plan', ['console'], (session) => expectSession([session], tempDir(), 0));

example('operations: Health checks', ['sh', 'console'], async (start, session) => {
  const cwd = tempDir();
  const { child } = await serve(start, cwd);
  await expectSession([session], cwd, (await child.waitFor(/serving metrics at \S+:(\d+)/))[1]);
});

example('durability: Damage, check and repair', ['sh', 'sh'], async (check, repair) => {
  const { child, port, cwd } = await spawnServer();
  await (await RawClient.open(port)).pipeline('DBF.RESERVE kept M 10', 'DBF.RESERVE spoiled M 10');
  await child.stop();
  expect(await shell(check, cwd)).toMatchObject({ code: 0, stdout: expect.stringContaining('is sound: 2 filters') });
  const path = join(cwd, 'ebbd-data/snapshot');
  const snapshot = readFileSync(path);
  snapshot[snapshot.indexOf('spoiled')] ^= 1;
  writeFileSync(path, snapshot);
  expect(await shell(check, cwd)).toMatchObject({ code: 1, stdout: expect.stringContaining('is damaged') });
  expect(await shell(repair, cwd)).toMatchObject({ code: 0, stdout: expect.stringContaining('kept 1 filter') });
  expect(await shell(check, cwd)).toMatchObject({ code: 0, stdout: expect.stringContaining('is sound: 1 filter') });
});

runBy('test/e2e/restart.test.ts', "follow('Copying the directory')", 'durability: Copying the directory', ['sh']);
runBy('test/e2e/restart.test.ts', "follow('Restoring a copy')", 'durability: Restoring a copy', ['sh']);

example('durability: Backup', ['sh'], async (backup) => {
  const [cwd, { client, port }] = [tempDir(), await launchRaw()];
  await client.ask('WIN.ADD orders 1001');
  expect(await shell(backup, cwd, port)).toMatchObject({ code: 0, stderr: expect.stringContaining('Saved 1 filter') });
  expect(modeOf(cwd, 'filters.ebbd')).toBe(0o600);
});

example('durability: Restore', ['sh'], async (restore) => {
  const [cwd, source, target] = [tempDir(), await launchRaw(), await launchRaw()];
  await source.client.ask('WIN.ADD orders 1001');
  await runEbbd(['backup', '--url', `redis://127.0.0.1:${source.port}`, 'filters.ebbd'], { cwd });
  expect(await shell(restore, cwd, target.port)).toMatchObject({ code: 0 });
  expect(await target.client.pipeline('WIN.ADD orders 1001', 'WIN.ADD orders 1002')).toEqual([0, 1]);
  // Run by mistake against a live filter, the example must not take it back in time.
  expect(await shell(restore, cwd, target.port)).toMatchObject({ code: 1 });
  expect(await target.client.ask('WIN.CHECK orders 1002')).toBe(1);
});

runBy('test/cluster/move.test.ts', '## From one server to a cluster', 'durability: From one server to a cluster', [
  'sh',
]);

example('durability: Changing a window in a rolling deployment', ['console'], async (...sessions) => {
  await expectSession(sessions, tempDir(), (await launchServer()).port);
});

it('accounts for every code block, so a new one needs a test or a reason', () => {
  const found = [...BLOCKS].map(([section, blocks]) => [section, blocks.map(({ language }) => language)]);
  expect(Object.fromEntries(found)).toEqual(accountedFor);
});
