import { existsSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { parse } from 'yaml';
import { open } from '../client/support.js';
import { untilBalanced } from '../support/cluster.js';
import { NATS_PATH, NATS_SERVER } from '../support/nats.js';
import { blocksOf, readPage } from '../support/pages.js';
import { freePort } from '../support/ports.js';
import { Child, EBBD, run, tempDir, until } from '../support/processes.js';
import { connect } from '../support/servers.js';
import { buildImage, IMAGE } from './dockerfile.js';

const BUILD_TIMEOUT_MS = 300_000;
/** Unquoted, NATS would take the second for a number. */
const PASSWORDS = { EBBD_PASSWORD: 'for-clients', NATS_PASSWORD: '12e45678' };

async function healthOf(options) {
  const [command, ...args] = IMAGE.healthCheck;
  return (await run(command, args, options)).code;
}

/** The Compose file's services, with `${NAME}`, `${NAME:?message}` and `${NAME:-default}` filled in. */
function servicesWith(variables: Record<string, string>) {
  const text = readPage('docs/examples/compose.yaml').replace(
    /\$\{(\w+)(?::([?-])(.*?))?\}/g,
    (_all, name, kind, rest) => {
      if (!variables[name] && kind === '?') throw new Error(`${name}: ${rest}`);
      return variables[name] ?? rest ?? '';
    },
  );
  return Object.entries(parse(text, { merge: true }).services).map(([name, service]) => ({ name, ...service }));
}

it("the Dockerfile's steps give a server that needs a password, reports its health, and stops cleanly", {
  timeout: BUILD_TIMEOUT_MS,
}, async () => {
  const image = await buildImage();
  expect(IMAGE.user).toMatch(/^[1-9]\d*:[1-9]\d*$/);
  expect(IMAGE.env.EBBD_PORT).toBe(IMAGE.port);
  expect(existsSync(image.path('/opt/ebbd/node_modules/vitest'))).toBe(false);
  const [command, ...args] = [...IMAGE.entrypoint, ...IMAGE.command];
  const refused = await run(command, args, image.container({ EBBD_PORT: '0', EBBD_METRICS_PORT: '0' }));
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('set a password') });

  const [port, metricsPort] = [await freePort(), await freePort()];
  const container = image.container({
    ...PASSWORDS,
    EBBD_BIND: '127.0.0.1',
    EBBD_PORT: port,
    EBBD_METRICS_PORT: metricsPort,
  });
  for (const expected of [[1], [0]]) {
    expect(await healthOf(container)).toBe(1);
    const server = new Child(command, args, container);
    await server.waitFor(/listening on/);
    expect(await healthOf(container)).toBe(0);
    const redis = connect(port, { password: PASSWORDS.EBBD_PASSWORD });
    expect(await redis.call('WIN.INSERT', 'k', 'ITEMS', 'a')).toEqual(expected);
    const [, backup] = /docker exec ebbd (.*) > /.exec(blocksOf('docs/operations.md', 'sh').join(''));
    const [program, ...words] = backup.replace(IMAGE.port, port).split(' ');
    const saved = await run(program, words, container);
    expect([saved.code, saved.output.length > 0]).toEqual([0, true]);
    expect(await server.stop('SIGTERM')).toBe(0);
    expect(server.stdout).toContain('"stopped"');
    expect(readdirSync(image.path(IMAGE.volume))).toContainEqual(expect.stringMatching(/^snapshot/));
  }
  expect(statSync(image.path(IMAGE.volume)).uid).not.toBe(0);
});

it('the Compose file needs both passwords, and publishes only the nodes, on loopback', () => {
  for (const name of Object.keys(PASSWORDS)) expect(() => servicesWith({ ...PASSWORDS, [name]: '' })).toThrow(name);
  expect(servicesWith(PASSWORDS).flatMap(({ ports = [] }) => ports)).toEqual(
    [6391, 6392, 6393].map((port) => `127.0.0.1:${port}:${IMAGE.port}`),
  );
});

it("the Compose file's commands make a cluster that outlives a node and a NATS server", async () => {
  const services = servicesWith(PASSWORDS);
  // Each port of each service, and each published port, becomes a free port on loopback.
  const ports = new Map<string, number>();
  const own = [4222, 6222, IMAGE.port, 'metrics'];
  for (const { name, ports: published = [] } of services) {
    for (const port of own) ports.set(`${name}:${port}`, await freePort());
    for (const [host, outer, inner] of published.map((text) => text.split(':')))
      ports.set(`${host}:${outer}`, ports.get(`${name}:${inner}`));
  }
  const mapped = (text: string, name: string) =>
    text.replaceAll('0.0.0.0', name).replace(/[\w.]+:\d+(?![\w@])/g, (address) => `127.0.0.1:${ports.get(address)}`);
  const envOf = ({ name, environment }) =>
    Object.fromEntries(Object.entries(environment).map(([key, value]) => [key, mapped(String(value), name)]));

  const env = { PATH: NATS_PATH };
  const servers = services
    .filter(({ image }) => image?.startsWith('nats:'))
    .map((service) => {
      const [[source, mounted], [, data]] = service.volumes.map((volume) => volume.split(':'));
      const text = mapped(readPage(join('docs/examples', source)), service.name).replace(`"${data}"`, `"${tempDir()}"`);
      expect(text).not.toMatch(/store_dir: "\/\w+"/);
      const file = join(tempDir(), 'nats.conf');
      writeFileSync(file, text);
      const args = service.command.map((word) => word.replace(mounted, file));
      return new Child(NATS_SERVER, args, { env: { ...env, ...envOf(service) } });
    });
  const nodes = services
    .filter(({ build }) => build)
    .map((service) => {
      const [port, metricsPort] = [IMAGE.port, 'metrics'].map((each) => ports.get(`${service.name}:${each}`));
      const local = { EBBD_BIND: '127.0.0.1', EBBD_PORT: port, EBBD_METRICS_PORT: metricsPort, EBBD_DIR: tempDir() };
      const options = { env: { ...IMAGE.env, ...envOf(service), ...local } };
      const args = service.command.map((word) => mapped(word, service.name));
      return { port, options, child: new Child(process.execPath, [EBBD, ...args], options) };
    });
  expect([servers.length, nodes.length]).toEqual([3, 3]);
  for (const server of servers) await server.waitFor(/Server is ready/);
  for (const { child } of nodes) await child.waitFor(/listening on/);
  expect(nodes[0].child.stdout).toContain('"replicas":3');
  const password = PASSWORDS.EBBD_PASSWORD;
  await untilBalanced(nodes.map((node) => ({ ...node, redis: connect(node.port, { password }) })));
  for (const { options } of nodes) await until(async () => (await healthOf(options)) === 0, 'a healthy node');

  await expect(connect(nodes[0].port, { enableReadyCheck: false }).dbsize()).rejects.toThrow('NOAUTH');
  const stranger = await run(process.execPath, [EBBD, 'cluster', 'status', '--nats', mapped('nats1:4222', '')]);
  expect(stranger.stderr).toMatch(/authorization violation/i);

  const ebb = open(nodes[0].port, { password, timeout: '60s' });
  const filters = Array.from({ length: 12 }, (_none, at) => ebb.window(`key${at}`, { window: '1h' }));
  expect(await Promise.all(filters.map((filter) => filter.add('a')))).not.toContain(false);
  expect(await nodes[2].child.stop('SIGTERM')).toBe(0);
  await servers[0].stop('SIGTERM');
  expect(await Promise.all(filters.map((filter) => filter.check('a')))).not.toContain(false);
});
