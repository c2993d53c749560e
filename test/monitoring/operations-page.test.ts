import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { FRAME_LIMITS, MAX_ITEMS, MAX_KEY_BYTES, UNAUTHENTICATED_LIMITS } from '../../protocol/limits.js';
import { formatSize } from '../../protocol/units.js';
import { startNats } from '../support/nats.js';
import { blocksOf, readPage } from '../support/pages.js';
import { Child, EBBD, ROOT, run, tempDir } from '../support/processes.js';
import { launchRaw, RawClient, refusal } from '../support/raw-client.js';

const page = readPage('docs/operations.md');
const UNIT = join(ROOT, 'docs/ebbd.service');

it("gives the protocol's limits", () => {
  const count = (n) => n.toLocaleString('en-US');
  expect(page).toContain(`| A key | ${formatSize(MAX_KEY_BYTES)} |`);
  expect(page).toContain(`any other argument | ${formatSize(FRAME_LIMITS.argumentBytes)} |`);
  expect(page).toContain(
    `| A request | ${count(FRAME_LIMITS.arguments)} arguments and ${formatSize(FRAME_LIMITS.requestBytes)} |`,
  );
  expect(page).toContain(`| An inline command | ${formatSize(FRAME_LIMITS.inlineBytes)} |`);
  const early = UNAUTHENTICATED_LIMITS;
  expect(page).toContain(
    `| ${early.arguments} arguments of up to ${formatSize(early.argumentBytes)} each and ${formatSize(early.requestBytes)} in total, or ${formatSize(early.inlineBytes)} as`,
  );
  expect(page).toContain(`in one command | ${count(MAX_ITEMS)} |`);
});

it('names only metrics that exist, and can leave the rest to their help text', async () => {
  const cluster = { access: { urls: [(await startNats()).url] }, name: 'page', groups: 1 };
  const { server } = await launchRaw({ metricsPort: 0, cluster });
  const text = await (await fetch(`http://127.0.0.1:${server.metricsPort}/metrics`)).text();
  const explained = text.match(/(?<=^# HELP )\w+(?= \S)/gm);
  expect(explained).toEqual(text.match(/(?<=^# TYPE )\w+/gm));
  expect(explained).toEqual(expect.arrayContaining(page.match(/\bebbd_[a-z_]+/g)));
});

it('has a unit that systemd-analyze accepts, with no complaint', async () => {
  const { code, stdout, stderr } = await run('systemd-analyze', ['verify', UNIT]);
  // It also reports on the machine's own units, which are not ours to judge.
  expect([code, (stdout + stderr).split('\n').filter((line) => line.includes('ebbd'))]).toEqual([0, []]);
});

it('gives Node the same options in npm start, the Dockerfile, the unit and the page', () => {
  const options = JSON.parse(readPage('package.json')).scripts.start.match(/--\S+/g);
  expect(options.filter((option) => !process.allowedNodeEnvironmentFlags.has(option))).toEqual([]);
  expect(readPage('Dockerfile')).toContain(`\nENV NODE_OPTIONS="${options.join(' ')}"\n`);
  expect(readFileSync(UNIT, 'utf8')).toContain(`\nEnvironment="NODE_OPTIONS=${options.join(' ')}"\n`);
  expect(page).toContain(`\`${options.join(' ')}\``);
});

it('installs the unit with the group and the password file that the unit names', async () => {
  const script = blocksOf('docs/operations.md', 'sh').find((block) => block.includes('systemctl'));
  expect(await run('sh', ['-n'], { input: script })).toMatchObject({ code: 0, stderr: '' });
  expect(existsSync(join(ROOT, /^cp (\S+) /m.exec(script)[1]))).toBe(true);
  const unit = readFileSync(UNIT, 'utf8');
  expect(unit).toContain(`SupplementaryGroups=${/^groupadd .* (\S+)$/m.exec(script)[1]}\n`);
  expect(unit).toContain(`--password-file ${/> (\S+)\)/.exec(script)[1].replace('/etc', '%E')}\n`);
});

it("starts with the unit's command line", async () => {
  const dir = tempDir();
  writeFileSync(join(dir, 'password'), 'secret\n');
  const [, program, args] = /^ExecStart=\/usr\/bin\/env (\S+) (.*)$/m.exec(readFileSync(UNIT, 'utf8'));
  expect(program).toBe('ebbd');
  const words = args.split(' ').map((word) => word.replace(/%S|%E\/ebbd/, dir));
  const child = new Child(process.execPath, [EBBD, ...words], { env: { EBBD_PORT: '0' } });
  const client = await RawClient.open(Number((await child.waitFor(/listening on \S+:(\d+)/))[1]));
  expect(await client.pipeline('PING', 'AUTH secret', 'WIN.ADD k x')).toEqual([refusal('NOAUTH'), 'OK', 1]);
  expect(await child.stop()).toBe(0);
});
