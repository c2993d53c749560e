import { expect, it } from 'vitest';
import { Child, EBBD, runEbbd, tempDir } from '../support/processes.js';
import { frame, RawClient, refusal } from '../support/raw-client.js';
import { spawnServer } from '../support/servers.js';

it('says where it listens, and that is 127.0.0.1', async () => {
  const { child, port } = await spawnServer();
  expect(child.stdout).toContain(`listening on 127.0.0.1:${port}`);
  // Were it bound to every address, a second server could not have this port on another loopback address.
  const second = await spawnServer(['--bind', '127.0.0.2', '--port', String(port)]);
  expect(second.child.stdout).toContain(`listening on 127.0.0.2:${port}`);
});

it('explains a taken port in one line', async () => {
  const { port } = await spawnServer();
  const { code, stderr } = await runEbbd(['serve', '--port', String(port)]);
  expect(code).toBe(1);
  expect(stderr).toMatch(new RegExp(`^ebbd: cannot listen on 127.0.0.1:${port}: .*already in use.*--port\n$`));
});

it.each(['SIGINT', 'SIGTERM'])('stops cleanly on %s, with clients idle and in mid-request', async (signal) => {
  const { child, port } = await spawnServer();
  const [idle, busy] = await Promise.all([RawClient.open(port), RawClient.open(port)]);
  await idle.ask('PING');
  expect(await busy.write(`${frame('WIN.ADD', 'k', 'x')}*3\r\n`).read()).toBe(1);
  expect(await child.stop(signal)).toBe(0);
  expect([await idle.readToClose(), await busy.readToClose(), child.stderr]).toEqual(['', '', '']);
  expect(child.stdout).toContain('stopped');
});

it('takes its port from EBBD_PORT', async () => {
  const child = new Child(process.execPath, [EBBD, 'serve'], { cwd: tempDir(), env: { EBBD_PORT: '0' } });
  expect((await child.waitFor(/listening on \S+:(\d+)/))[1]).not.toBe('6389');
});

it('starts among the variables that Kubernetes sets for Services', async () => {
  const links = ['EBBD', 'EBBD_METRICS', 'EBBD_NATS', 'EBBD_CLUSTER'].flatMap((service) => [
    [`${service}_SERVICE_HOST`, '10.0.0.11'],
    [`${service}_SERVICE_PORT`, '80'],
    [`${service}_PORT`, 'tcp://10.0.0.11:80'],
    [`${service}_PORT_80_TCP`, 'tcp://10.0.0.11:80'],
    [`${service}_PORT_80_TCP_PORT`, '80'],
  ]);
  const env = Object.fromEntries(links);
  const { child } = await spawnServer([], { env });
  expect(child.stdout).not.toContain('serving metrics');
  // With no --port, the start gets past the settings, and as far as this missing file.
  const { stderr } = await runEbbd(['serve', '--password-file', 'missing'], { env });
  expect(stderr).toMatch(/^ebbd: .*--password-file/);
});

it.each([
  [[], { EBBD_NO_AUTO_CREATE: '1' }, refusal('--no-auto-create')],
  [[], { EBBD_NO_AUTO_CREATE: 'false', EBBD_PORT: '6389' }, 1],
  [['--no-auto-create'], { EBBD_NO_AUTO_CREATE: 'false' }, refusal('--no-auto-create')],
])('puts flags %j before variables %j', async (args, env, reply) => {
  const { port } = await spawnServer(args, { env });
  expect(port).not.toBe(6389);
  expect(await (await RawClient.open(port)).ask('WIN.ADD k x')).toEqual(reply);
});

it.each([
  [['--port', '65536'], {}, '--port'],
  [['--colour'], {}, '--colour'],
  [[], { EBBD_PORT: 'http' }, 'EBBD_PORT'],
  [['--port', '0'], { EBBD_NO_AUTO_CREATE: 'maybe' }, 'EBBD_NO_AUTO_CREATE'],
])('names the bad setting in %j %j, and does not start', async (args, env, name) => {
  const { code, stdout, stderr } = await runEbbd(['serve', ...args], { env });
  expect({ code, stdout, stderr }).toEqual({ code: 1, stdout: '', stderr: expect.stringContaining(name) });
});
