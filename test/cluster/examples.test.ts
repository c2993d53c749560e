import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Nats } from '../../server/cluster/jetstream/connection.js';
import { spawnNode } from '../support/cluster.js';
import { type NatsServer, startNats, startNatsCluster } from '../support/nats.js';
import { blocksOf } from '../support/pages.js';
import { runEbbd, tempDir, until } from '../support/processes.js';
import { connect, spawnServer } from '../support/servers.js';

/** The arguments of the page's one `ebbd` command that contains `text`, with these servers in place of nats1 and so on. */
function exampleWith(text: string, servers: NatsServer[]) {
  const commands = blocksOf('docs/cluster.md', 'sh').filter((block) => block.includes(text));
  expect(commands).toHaveLength(1);
  const local = commands[0].replace(/nats(\d):4222/g, (_address, n) => `127.0.0.1:${servers[n - 1].port}`);
  return local.replace('0.0.0.0', '127.0.0.1').trim().split(' ').slice(1);
}

async function managerOf({ url }: NatsServer) {
  const nats = await Nats.connect({ urls: [url] });
  onTestFinished(() => nats.close());
  return nats.manager;
}

test('the production command of cluster.md starts a node that asks for its password', async () => {
  const file = join(tempDir(), 'password');
  writeFileSync(file, 'secret\n');
  const [, ...args] = exampleWith('--password-file', await startNatsCluster());
  const { port } = await spawnServer(args.map((arg) => arg.replace('/etc/ebbd/password', file)));
  await expect(connect(port, { enableReadyCheck: false }).call('win.add', 'k', 'x')).rejects.toThrow('NOAUTH');
  const redis = connect(port, { password: 'secret' });
  await until(async () => (await redis.call('win.add', 'k', 'x').catch(() => null)) === 1);
});

test('the limits of cluster.md reserve what the page says', async () => {
  const server = await startNats('', 'max_file_store: 64GB');
  await spawnServer(exampleWith('--nats-log-bytes', [server]).slice(1));
  const streams = await (await managerOf(server)).streams.list().next();
  expect(streams).toHaveLength(16 + 3);
  expect(streams.reduce((sum, { config }) => sum + config.max_bytes, 0)).toBe(32 * 2 ** 30 + 8 * 2 ** 20);
});

test('the reset of cluster.md changes nothing until --data-is-lost is added', async () => {
  const server = await startNats();
  await (await spawnNode(server.url)).child.stop();
  const { streams } = await managerOf(server);
  await streams.delete('ebbd_default_5');
  const args = exampleWith('reset-group', [server]);
  expect(await runEbbd(args)).toMatchObject({ code: 1, stdout: expect.stringContaining('ebbd_default_5 is missing') });
  await expect(streams.info('ebbd_default_5')).rejects.toThrow('not found');
  expect(await runEbbd([...args, '--data-is-lost'])).toMatchObject({ stderr: '', code: 0 });
  expect(await runEbbd(args)).toMatchObject({ code: 1, stderr: expect.stringContaining('is healthy') });
});
