import { setTimeout as sleep } from 'node:timers/promises';
import * as slots from '../../protocol/slots.js';
import { startNats } from './nats.js';
import { freePort } from './ports.js';
import { Child, EBBD, tempDir, until } from './processes.js';
import { connect } from './servers.js';

export type TestNode = Awaited<ReturnType<typeof spawnNode>>;

/** A real node of the cluster, with a plain connection to it. */
export async function spawnNode(natsUrl: string, args: string[] = [], env: Record<string, string> = {}) {
  const cwd = tempDir();
  const words = [EBBD, 'serve', '--port', String(await freePort()), '--nats', natsUrl, ...args];
  const child = new Child(process.execPath, words, { cwd, env });
  const listening = await child.waitFor(/listening on \S+:(\d+)/).catch((error) => {
    // A node waits for NATS for as long as it takes, and only its log says for what.
    throw child.running ? new Error(`a node did not start in time:\n${child.stdout}${child.stderr}`) : error;
  });
  const port = Number(listening[1]);
  return { child, port, cwd, redis: connect(port, { password: env.EBBD_PASSWORD }) };
}

/** A node with a metrics port, whose event loop can be held up as by a slow command. */
export async function spawnWatchedNode(natsUrl: string, args: string[] = []) {
  const env = { NODE_OPTIONS: `--import ${new URL('./busy.mjs', import.meta.url)}` };
  const node = await spawnNode(natsUrl, ['--metrics-port', '0', ...args], env);
  const [, url] = await node.child.waitFor(/serving metrics at (\S+)\/metrics/);
  const count = (word: string) => node.child.stdout.split(word).length - 1;
  return {
    ...node,
    takeovers: () => count('took over a slot group'),
    /** Resolves once the event loop is held. */
    async beBusy(milliseconds: number) {
      const before = count('BUSY');
      node.child.process.stdin.write(`${milliseconds}\n`);
      await until(() => count('BUSY') > before);
    },
    async readiness(path = 'readyz') {
      const response = await fetch(`${url}/${path}`, { signal: AbortSignal.timeout(5000) });
      return `${response.status} ${(await response.text()).trim()}`;
    },
    async metrics() {
      const lines = (await (await fetch(`${url}/metrics`)).text()).matchAll(/^(\w+) (\S+)$/gm);
      return Object.fromEntries([...lines].map(([, name, value]) => [name, Number(value)]));
    },
  };
}

export type WatchedNode = Awaited<ReturnType<typeof spawnWatchedNode>>;

/** Real nodes on one real NATS server, started together, once each has its share. */
export async function startCluster(size = 3, args: string[] = [], env = {}) {
  const nats = await startNats();
  const nodes = await Promise.all(Array.from({ length: size }, () => spawnNode(nats.url, args, env)));
  await untilBalanced(nodes, args.includes('--groups') ? Number(args[args.indexOf('--groups') + 1]) : 16);
  return { nats, nodes };
}

/** The port of each range of slots, as one node has it. */
export async function slotMap({ redis }: Pick<TestNode, 'redis'>) {
  const ranges = (await redis.call('cluster', 'slots')) as [number, number, [string, number]][];
  return ranges.map(([first, last, [, port]]) => ({ first, last, port }));
}

/** Waits until these nodes agree that they have all the slots, in shares a group apart at most, and serve them. */
export function untilBalanced(nodes: TestNode[], groups = 16) {
  let polls = 0;
  return until(async () => {
    // A long wait is not worth a processor.
    await sleep(Math.min(10 * polls++, 100));
    const maps = await Promise.all(nodes.map(slotMap));
    const shares = nodes.map(({ port }) =>
      maps[0].reduce((sum, range) => sum + (range.port === port ? range.last - range.first + 1 : 0), 0),
    );
    const even = Math.max(...shares) - Math.min(...shares) < (1.5 * 16_384) / groups;
    const agreed = maps.every((map) => JSON.stringify(map) === JSON.stringify(maps[0]));
    if (!even || !agreed || shares.reduce((sum, share) => sum + share) !== 16_384) return false;
    const served = await Promise.allSettled(
      Array.from({ length: groups }, async (_key, group) => {
        const key = keyInGroup(group, groups);
        return (await ownerOf(key, nodes)).redis.exists(key);
      }),
    );
    return served.every(({ status }) => status === 'fulfilled');
  }, 'the cluster to balance');
}

export function slotOfKey(key: string) {
  return slots.slotOfKey(Buffer.from(key));
}

export function keyInGroup(group: number, groups = 16) {
  for (let n = 0; ; n++) if (Math.floor((slotOfKey(`key${n}`) * groups) / 16_384) === group) return `key${n}`;
}

export async function ownerOf(key: string, nodes: TestNode[]) {
  const slot = slotOfKey(key);
  const { port } = (await slotMap(nodes[0])).find(({ first, last }) => first <= slot && slot <= last);
  return nodes.find((node) => node.port === port);
}
