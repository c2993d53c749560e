import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Nats } from '../../server/cluster/jetstream/connection.js';
import { Names, provision, readShape } from '../../server/cluster/jetstream/layout.js';
import { makeCertificates } from '../support/certificates.js';
import { spawnNode, untilBalanced } from '../support/cluster.js';
import { Link, NatsServer, planNatsCluster, startNats, untilFormed } from '../support/nats.js';
import { freePort } from '../support/ports.js';
import { Child, EBBD, runEbbd, tempDir, until } from '../support/processes.js';
import { Random } from '../support/random.js';
import { connect, spawnServer } from '../support/servers.js';

const ONE_GROUP = ['--groups', '1'];
const serve = (url: string, ...args: string[]) => ['serve', '--port', '0', '--nats', url, ...ONE_GROUP, ...args];

async function expectToServe(url: string, ...args: string[]) {
  const node = await spawnNode(url, [...ONE_GROUP, ...args]);
  expect(await node.redis.call('win.add', 'k', 'x')).toBe(1);
  expect(await node.redis.call('save')).toBe('OK');
  return node;
}

async function expectRefusal(args: string[], reason: RegExp) {
  expect(await runEbbd(args)).toMatchObject({ code: 1, stderr: expect.stringMatching(reason) });
}

test('a node waits for NATS, alive and not ready, and then joins', async () => {
  const nats = new NatsServer(await freePort(), '');
  const child = new Child(process.execPath, [EBBD, ...serve(nats.url, '--metrics-port', '0')]);
  const [, url] = await child.waitFor(/serving metrics at (\S+)\/metrics/);
  await child.waitFor(/connection refused.*waiting for NATS/);
  const statuses = () => Promise.all(['livez', 'readyz'].map(async (path) => (await fetch(`${url}/${path}`)).status));
  expect(await statuses()).toEqual([200, 503]);
  expect(await (await fetch(`${url}/readyz`)).text()).toBe('waiting for NATS\n');
  await nats.start();
  await until(async () => (await statuses())[1] === 200);
});

test.each(['NATS', 'JetStream'])('SIGTERM ends the wait for %s cleanly', async (what) => {
  const [nats] = await planNatsCluster();
  if (what === 'JetStream') await nats.start();
  const child = new Child(process.execPath, [EBBD, ...serve(nats.url)]);
  await child.waitFor(new RegExp(`waiting for ${what}`));
  expect(await child.stop('SIGTERM')).toBe(0);
  expect(child.stderr).toBe('');
});

test('a node leaves a server that is cut off from its peers, at its start or later', async () => {
  const [alone] = await planNatsCluster();
  const working = await startNats();
  const [early, late] = [await Link.to(working), await Link.to(working)];
  const running = await spawnNode(`${late.url},${alone.url}`, ONE_GROUP);
  await alone.start();
  early.cut();
  late.cut();
  const starting = new Child(process.execPath, [EBBD, ...serve(`${early.url},${alone.url}`, '--cluster', 'other')]);
  await starting.waitFor(/waiting for JetStream/);
  await running.child.waitFor(/reconnected to NATS.*waiting for this node's heartbeats/s);
  early.mend();
  late.mend();
  await starting.waitFor(/does not answer through this server.*listening on/s);
  await running.child.waitFor(/does not answer through this server.*heartbeats return again/s);
  await untilBalanced([running], 1);
});

test('a cluster is created although NATS never answers for all of its streams in one attempt', async () => {
  const nats = await Nats.connect({ urls: [(await startNats()).url] });
  onTestFinished(() => nats.close());
  const { streams } = nats.manager;
  const add = streams.add.bind(streams);
  let calls = 0;
  vi.spyOn(streams, 'add').mockImplementation((config) =>
    calls++ % 2 ? Promise.reject(new Error('timeout')) : add(config),
  );
  const names = new Names('default');
  await provision(nats, names, { groups: 8 }, { signal: AbortSignal.timeout(60_000) });
  expect(await readShape(nats, names)).toMatchObject({ complete: true });
  expect((await streams.names().next()).filter((name) => /^ebbd_default_\d$/.test(name))).toHaveLength(8);
});

test('a connection remembers the servers that were down when it was made', async () => {
  const [first, late] = [await startNats(), new NatsServer(await freePort(), '')];
  const all = await Promise.all(Array.from({ length: 12 }, () => Nats.connect({ urls: [first.url, late.url] })));
  onTestFinished(async () => void (await Promise.all(all.map((nats) => nats.close()))));
  await late.start();
  await first.child.stop('SIGKILL');
  await until(() => all.every(({ connection }) => connection.info?.port === late.port));
});

test("a wiped store is logged as a creation, or refused; so is a single server's data", async () => {
  const nats = await startNats();
  const first = await expectToServe(nats.url);
  expect(first.child.stdout).toContain('created the cluster');
  const dir = tempDir();
  const single = await spawnServer(['--dir', dir]);
  await connect(single.port).call('win.add', 'k', 'x');
  await single.child.stop();
  await expectRefusal(serve(nats.url, '--dir', dir), /holds a single server's data.*ebbd backup/);
  const second = await spawnNode(nats.url, ['--no-create-cluster', '--nats-replicas', '3']);
  expect(second.child.stdout).toMatch(/--nats-replicas has no effect/s);
  expect(second.child.stdout).not.toContain('created the cluster');
  await Promise.all([first, second, nats].map(({ child }) => child.stop('SIGKILL')));
  rmSync(nats.storeDir, { recursive: true });
  await nats.start();
  await expectRefusal(serve(nats.url, '--no-create-cluster'), /no cluster named default .* --no-create-cluster/);
  await expectRefusal(serve(nats.url, '--nats-replicas', '3'), /needs --nats-replicas 1/);
});

test('the documented permissions are enough, and a missing one stops the start', async () => {
  const page = readFileSync(new URL('../../docs/cluster.md', import.meta.url), 'utf8');
  const [permissions] = /^permissions \{.*?^\}/ms.exec(page);
  const needed = ['$JS.API.>', '$KV.ebbd_default_nodes.>', 'ebbd.default.>', '_INBOX.>', '$O.ebbd_default_snapshots.>'];
  const users = [...needed, 'nothing'].map(
    (subject, n) => `{ user: u${n}, password: p\n${permissions.replace(`"${subject}"`, '"other"')} }`,
  );
  // This is all that a node of format 1 subscribes to.
  users.push(
    `{ user: old, password: p\n${permissions.replace(/subscribe: .*/, 'subscribe: ["_INBOX.>", "ebbd.default.heard.>"]')} }`,
  );
  const { port } = await startNats(`authorization { users: [${users.join(',')}] }`);
  for (const n of needed.keys()) await expectRefusal(serve(`u${n}:p@127.0.0.1:${port}`), /Permissions Violation/);
  await expectToServe(`u${needed.length}:p@127.0.0.1:${port}`);
  // A node that joins a running cluster writes no log and no snapshot until after its start.
  for (const n of [2, 4]) await expectRefusal(serve(`u${n}:p@127.0.0.1:${port}`), /Permissions Violation for Publish/);
  const other = await startNats(`authorization { users: [${users.at(-1)}] }`);
  await expectToServe(`old:p@127.0.0.1:${other.port}`);
});

test('an account that requires max_bytes works by flags, and one without JetStream is refused', async () => {
  const { port } = await startNats(`accounts {
    A { jetstream { max_bytes_required: true }, users: [{ user: a, password: p }] }
    B { users: [{ user: b, password: p }] } }`);
  await expectRefusal(serve(`b:p@127.0.0.1:${port}`), /enable JetStream for the account/);
  await expectRefusal(serve(`a:p@127.0.0.1:${port}`), /give --nats-log-bytes and --nats-snapshot-bytes/);
  await expectToServe(`a:p@127.0.0.1:${port}`, '--nats-log-bytes', '16mb', '--nats-snapshot-bytes', '64mb');
});

test('a certificate is verified against the address that was dialled, on reconnection too', async () => {
  const { ca, byAddress, client } = makeCertificates();
  const showing = ({ cert, key }) => startNats(`tls { cert_file: "${cert}", key_file: "${key}" }`);
  const [right, wrong, plain] = await Promise.all([showing(byAddress), showing(client), startNats()]);
  const { child } = await expectToServe(`tls://127.0.0.1:${right.port}`, '--nats-ca', ca);
  await right.child.stop();
  await right.start();
  await child.waitFor(/reconnected to NATS/);
  await expectRefusal(serve(`tls://127.0.0.1:${wrong.port}`, '--nats-ca', ca), /IP: 127.0.0.1 is not in the cert/);
  await expectRefusal(serve(`tls://127.0.0.1:${plain.port}`), /does not support 'tls'/);
  await expectRefusal(serve(plain.url, '--nats-tls-handshake', 'first'), /leave out --nats-tls-handshake/);
});

test('TLS can come before the greeting, and without the flag the log names it', async () => {
  const { ca, byAddress } = makeCertificates();
  const { port } = await startNats(
    `tls { cert_file: "${byAddress.cert}", key_file: "${byAddress.key}", handshake_first: true }`,
  );
  const url = `tls://127.0.0.1:${port}`;
  const without = new Child(process.execPath, [EBBD, ...serve(url, '--nats-ca', ca)]);
  await expectToServe(url, '--nats-ca', ca, '--nats-tls-handshake', 'first');
  await without.waitFor(/needs --nats-tls-handshake first/);
});

test("a leaf node serves with its hub's JetStream, or with its own", async () => {
  const leafPort = await freePort();
  const hub = new NatsServer(await freePort(), `leafnodes { listen: 127.0.0.1:${leafPort} }`, 'domain: hub');
  const remote = `leafnodes { remotes: [{ url: "nats://127.0.0.1:${leafPort}" }] }`;
  const bare = new NatsServer(await freePort(), '');
  writeFileSync(bare.file, `listen: 127.0.0.1:${bare.port}\n${remote}`);
  const [named] = await Promise.all([startNats(`server_name: edge\n${remote}`), bare.start(), hub.start()]);
  await Promise.all([expectToServe(bare.url, '--nats-domain', 'hub'), expectToServe(named.url, '--cluster', 'edge')]);
});

/** EBBD_START_SEEDS takes other seeds, with commas between. */
const SEEDS = (process.env.EBBD_START_SEEDS ?? '1,2').split(',').map(Number);

test.each(SEEDS)(
  'three nodes and three NATS servers come to serve every group in order %i',
  async (seed) => {
    const random = new Random(seed);
    const servers = await planNatsCluster();
    const urls = servers.map(({ url }) => url).join();
    const later = (start) => sleep(random.below(4000)).then(start);
    const started = servers.map((server) => later(() => server.start()));
    const joining = Promise.all(servers.map(() => later(() => spawnNode(urls))));
    const [nodes] = await Promise.all([joining, Promise.all(started).then(untilFormed)]);
    await untilBalanced(nodes);
  },
  120_000,
);
