// Once any ArrayBuffer has been detached, V8 checks for that at each use of a typed array, for the rest of the process.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { makeCertificates } from '../support/certificates.js';
import { spawnNode, untilBalanced } from '../support/cluster.js';
import { startNats } from '../support/nats.js';
import { type Child, run, runEbbd, tempDir } from '../support/processes.js';
import { connect, spawnServer } from '../support/servers.js';

const TRACE = "import { setFlagsFromString } from 'node:v8'; setFlagsFromString('--trace-protector-invalidation');";
const env = { NODE_OPTIONS: `--import data:text/javascript,${encodeURIComponent(TRACE)}` };
const DETACHED = 'Invalidating protector cell ArrayBufferDetaching';
const IDS = Array.from({ length: 2000 }, (_, n) => `id-${n}`);

/** V8 buffers its trace until the process exits. */
async function expectNoneDetached(child: Child) {
  expect(await child.stop()).toBe(0);
  expect(child.stdout).not.toContain(DETACHED);
}

async function backUpAndRestore(port: number) {
  const place = ['--url', `redis://127.0.0.1:${port}`, join(tempDir(), 'filters.ebbd')];
  expect(await runEbbd(['backup', ...place])).toMatchObject({ code: 0 });
  expect(await runEbbd(['restore', '--replace', ...place])).toMatchObject({ code: 0 });
}

it('can tell that a buffer was detached', async () => {
  const script = 'const buffer = new ArrayBuffer(8); structuredClone(buffer, { transfer: [buffer] });';
  expect((await run(process.execPath, ['-e', script], { env })).stdout).toContain(DETACHED);
});

it('detaches none in a server with users and TLS, or when it reads their files again', async () => {
  const { ca, server } = makeCertificates();
  const users = join(tempDir(), 'users.acl');
  writeFileSync(users, 'user default on >secret allkeys allcommands');
  const flags = ['--acl-file', users, '--tls-cert', server.cert, '--tls-key', server.key];
  const { child, port } = await spawnServer(flags, { env });
  await connect(port, { password: 'secret', tls: { ca: readFileSync(ca) } }).call('WIN.MADD', 'ids', ...IDS);
  child.process.kill('SIGHUP');
  await child.waitFor(/reloaded the TLS files/);
  await expectNoneDetached(child);
});

it('detaches none for metrics, a snapshot, a backup, a restore or a restart', async () => {
  const { child, port, cwd } = await spawnServer(['--metrics-port', '0'], { env });
  const redis = connect(port);
  await redis.call('WIN.MADD', 'ids', ...IDS);
  await redis.save();
  await backUpAndRestore(port);
  const [, url] = await child.waitFor(/serving metrics at (\S+\/metrics)/);
  expect(await (await fetch(url)).text()).toContain('ebbd_');
  await expectNoneDetached(child);
  await expectNoneDetached((await spawnServer([], { cwd, env })).child);
});

it('detaches none in a cluster that stores snapshots and hands its groups over', async () => {
  const { url } = await startNats();
  const first = await spawnNode(url, ['--groups', '2'], env);
  await untilBalanced([first], 2);
  for (const key of ['a', 'b']) await first.redis.call('WIN.MADD', key, ...IDS);
  await first.redis.save();
  const second = await spawnNode(url, ['--groups', '2'], env);
  await untilBalanced([first, second], 2);
  await expectNoneDetached(first.child);
  await untilBalanced([second], 2);
  expect(await second.redis.call('WIN.CHECK', 'a', IDS[0])).toBe(1);
  await expectNoneDetached(second.child);
});
