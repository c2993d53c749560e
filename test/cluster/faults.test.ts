import { cpSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { expect, onTestFailed, test } from 'vitest';
import { keyInGroup, ownerOf, spawnWatchedNode, untilBalanced, type WatchedNode } from '../support/cluster.js';
import {
  addFiller,
  fillStorage,
  Link,
  limitedAccount,
  type NatsServer,
  startNatsCluster,
  untilFormed,
  untilHealthy,
} from '../support/nats.js';
import { tempDir, until } from '../support/processes.js';
import { Random } from '../support/random.js';
import { checkHistory, finalChecks, NO_FAULTS, Racers } from './history.js';
import { MAX_HIDDEN_MS, OutageWatch } from './outage-watch.js';

/** Each round has every fault once, in an order that the seed decides. */
const ROUNDS = Number(process.env.EBBD_FAULT_ROUNDS ?? 1);
const SEED = Number(process.env.EBBD_FAULT_SEED ?? 1);
const GROUPS = 6;
const BALLAST_ITEMS = '8400000';
/** A pattern that leaves only some of the faults. */
const ONLY = new RegExp(process.env.EBBD_FAULTS ?? '');

class Scene {
  nodes: (WatchedNode & { links: Link[] })[] = [];
  /** Every node that was started, alive or not. */
  private readonly started: WatchedNode[] = [];
  racers: Racers | null = null;
  readonly random = new Random(SEED);

  constructor(readonly servers: NatsServer[]) {}

  async addNode() {
    const links = await Promise.all(this.servers.map((server) => Link.to(server)));
    const node = await spawnWatchedNode(links.map(({ url }) => url).join(), [
      '--groups',
      String(GROUPS),
      '--maxmemory',
      '256mb',
    ]);
    this.started.push(node);
    this.nodes.push({ ...node, links });
    this.racers?.aimAt(this.nodes);
  }

  /** All that the nodes have logged, in order of time with these lines. */
  logOf(lines: string[]) {
    const logged = this.started.flatMap(({ child }) => `${child.stdout}${child.stderr}`.match(/^\{.*\}$/gm) ?? []);
    const dated = logged.map((line) => `${new Date(JSON.parse(line).time).toISOString()} ${line}`);
    return [...lines, ...dated].sort().join('\n');
  }

  /** Does `harm` to a node, and waits until the others serve everything without it. */
  async lose(harm: (node: Scene['nodes'][0]) => unknown) {
    const [node] = this.nodes.splice(this.random.below(this.nodes.length), 1);
    await harm(node);
    await this.balanced();
    return node;
  }

  /** Freezes a node for as long as `harm` takes. Half of the time the others take its groups over first. */
  async whileFrozen(harm: () => Promise<unknown>) {
    const [node] = this.nodes.splice(this.random.below(this.nodes.length), 1);
    node.child.process.kill('SIGSTOP');
    if (this.random.below(2) === 0) await this.balanced();
    await harm();
    await sleep(this.random.below(3000));
    node.child.process.kill('SIGCONT');
    this.nodes.push(node);
  }

  async workersGetOn(what: string) {
    const { progress } = this.racers;
    await until(() => this.racers.progress > progress + 3000, `the workers to get on ${what}`);
  }

  /** Asks the owner of a key until it has an answer. */
  insist(command: string, key: string, ...args: string[]) {
    const ask = async () => (await ownerOf(key, this.nodes)).redis.call(command, key, ...args);
    return until(
      () =>
        ask().then(
          () => true,
          ({ message }) => sleep(100).then(() => /exists/.test(message)),
        ),
      command,
    );
  }

  balanced() {
    return untilBalanced(this.nodes, GROUPS);
  }

  /** Restarts the NATS servers together, with these settings of JetStream. */
  async restartNats(settings: string) {
    await Promise.all(this.servers.map(({ child }) => child.stop()));
    for (const server of this.servers) server.configure(settings);
    await untilFormed(await Promise.all(this.servers.map((server) => server.start())));
    await untilHealthy(this.servers);
  }

  /** Waits until every node answers /readyz with this status. */
  allSay(status: 200 | 503) {
    return until(async () => {
      await sleep(100);
      const answers = await Promise.all(this.nodes.map((node) => node.readiness()));
      return answers.every((answer) => answer.startsWith(String(status)));
    }, `every node to say ${status}`);
  }
}

type Around = (harm: () => Promise<unknown>) => Promise<unknown>;

/** Each of these is done by itself, and with a node frozen `around` its worst moment. */
const COMBINED: Record<string, (scene: Scene, around: Around) => Promise<unknown>> = {
  async 'cut the power to NATS, which loses its last writes'(scene, around) {
    const { servers } = scene;
    const kept = servers.map(() => tempDir());
    for (const { child } of servers) child.process.kill('SIGSTOP');
    await sleep(20);
    for (const [at, { storeDir }] of servers.entries()) cpSync(storeDir, kept[at], { recursive: true });
    for (const { child } of servers) child.process.kill('SIGCONT');
    await scene.balanced();
    await scene.workersGetOn('before the power is cut');
    await around(async () => {
      await Promise.all(servers.map(({ child }) => child.stop('SIGKILL')));
      for (const [at, { storeDir }] of servers.entries()) {
        rmSync(storeDir, { recursive: true });
        cpSync(kept[at], storeDir, { recursive: true });
        rmSync(kept[at], { recursive: true });
      }
      await untilFormed(await Promise.all(servers.map((server) => server.start())));
    });
    await untilHealthy(servers);
  },
  async 'empty a stream'(scene, around) {
    const connection = await connect({ servers: scene.servers.map(({ url }) => url) });
    const { streams } = await jetstreamManager(connection, { checkAPI: false });
    const group = scene.random.below(GROUPS);
    const name = `ebbd_default_${group}`;
    await around(() => until(() => streams.purge(name).catch(() => sleep(200)), 'a purge'));
    const pointer = { last_by_subj: `ebbd.default.${group}.snapshot` };
    await until(() => sleep(200).then(() => streams.getMessage(name, pointer).catch(() => null)), 'a new snapshot');
    await connection.close();
  },
  async "fill the account's storage, and free it"(scene, around) {
    let free = null;
    await around(async () => {
      free = await fillStorage(scene.servers);
    });
    const node = scene.random.pick(scene.nodes);
    await until(() => sleep(100).then(async () => (await node.metrics()).ebbd_nats_storage_full === 1), 'the metric');
    await scene.allSay(503);
    expect((await node.metrics()).ebbd_nats_storage_free_bytes).toBeLessThan(16 * 1024 * 1024);
    await free();
  },
  async 'fill all three servers to their own limit, and raise it'(scene, around) {
    const { servers } = scene;
    await scene.restartNats('max_file_store: 24MB');
    await scene.balanced();
    const filler = await addFiller(servers, 3);
    await around(() =>
      until(async () => {
        await filler.write(512 * 1024, { timeout: 500 }).catch(() => sleep(100));
        return servers.some(({ child }) => /resource limits exceeded for server/.test(child.stderr));
      }, 'the servers to be full'),
    );
    await scene.allSay(503);
    await scene.restartNats('');
    await filler.remove();
  },
  async 'drain a node near the memory limit'(scene, around) {
    while (scene.nodes.length > 3) await FAULTS['drain a node'](scene);
    // A node owns two groups and is the standby of two, which comes to about 88% of its limit.
    const keys = Array.from({ length: GROUPS }, (_key, group) => `{${keyInGroup(group, GROUPS)}}ballast`);
    for (const key of keys) await scene.insist('win.reserve', key, 'WINDOW', '1d', 'CAPACITY', BALLAST_ITEMS);
    let stopped = null;
    await around(async () => {
      const [{ child }] = scene.nodes.splice(scene.random.below(scene.nodes.length), 1);
      stopped = child.stop('SIGTERM');
    });
    expect(await stopped).toBe(0);
    await scene.balanced();
    for (const key of keys) await scene.insist('win.add', `${key}:new`, 'id');
    for (const key of keys) await scene.insist('del', key, `${key}:new`);
  },
};

const FAULTS: Record<string, (scene: Scene) => Promise<unknown>> = {
  async 'kill a node'(scene) {
    await scene.lose(({ child }) => child.stop('SIGKILL'));
  },
  async 'freeze a node'(scene) {
    const node = await scene.lose(({ child }) => child.process.kill('SIGSTOP'));
    node.child.process.kill('SIGCONT');
    scene.nodes.push(node);
  },
  async 'cut a node off from NATS'(scene) {
    // Half of the time its appends still arrive, and only the answers are lost.
    const up = scene.random.below(2) === 1;
    const node = await scene.lose(({ links }) => links.map((link) => Object.assign(link.passes, { up, down: false })));
    for (const link of node.links) link.mend();
    scene.nodes.push(node);
  },
  async 'kill a NATS server'(scene) {
    const server = scene.random.pick(scene.servers);
    await server.child.stop('SIGKILL');
    await scene.balanced();
    await server.start();
  },
  async 'kill two NATS servers'(scene) {
    const kept = scene.random.pick(scene.servers);
    const lost = scene.servers.filter((server) => server !== kept);
    await Promise.all(lost.map(({ child }) => child.stop('SIGKILL')));
    await scene.allSay(503);
    await Promise.all(lost.map((server) => server.start()));
  },
  async 'keep a node busy'(scene) {
    const node = scene.random.pick(scene.nodes);
    await node.beBusy(2500 + scene.random.below(1500));
    await node.redis.ping();
  },
  'add a node': (scene) => scene.addNode(),
  'drain a node': (scene) => scene.lose(async ({ child }) => expect(await child.stop('SIGTERM')).toBe(0)),
};

for (const [name, fault] of Object.entries(COMBINED)) {
  FAULTS[name] = (scene) => fault(scene, (harm) => harm());
  FAULTS[`${name}, with an owner frozen`] = (scene) => fault(scene, (harm) => scene.whileFrozen(harm));
}

test(`no id is new twice or lost through every fault (seed ${SEED})`, { timeout: 480_000 * ROUNDS }, async () => {
  const servers = await startNatsCluster('', limitedAccount('96MB'));
  const scene = new Scene(servers);
  const { random } = scene;
  const threeNodes = () => Promise.all(Array.from({ length: 3 - scene.nodes.length }, () => scene.addNode()));
  const done: string[] = [];
  onTestFailed(() => {
    for (const { child } of scene.servers) console.log((child.stdout + child.stderr).slice(-3000));
    console.log(scene.logOf(done));
  });
  await threeNodes();
  await scene.balanced();
  const keys = Array.from({ length: GROUPS }, (_key, group) => keyInGroup(group, GROUPS));
  const racers = new Racers(3, keys, 50);
  scene.racers = racers;
  racers.aimAt(scene.nodes);
  const outages = new OutageWatch(() => scene.nodes, keys);
  const startedAt = performance.now();

  for (let round = 0; round < ROUNDS; round++) {
    for (const left = Object.keys(FAULTS).filter((name) => ONLY.test(name)); left.length > 0; ) {
      const [fault] = left.splice(random.below(left.length), 1);
      await scene.workersGetOn(`before "${fault}"`);
      await random.pick(scene.nodes).redis.call('bgsave', 'schedule');
      await sleep(random.below(50));
      done.push(`${new Date().toISOString()} ${fault}`);
      await FAULTS[fault](scene);
      await threeNodes();
      await scene.balanced();
      await scene.allSay(200);
      expect(outages.longestHiddenMs, `every node was ready through an outage, at "${fault}"`).toBeLessThan(
        MAX_HIDDEN_MS,
      );
    }
  }
  await outages.stop();
  const seconds = Math.round((performance.now() - startedAt) / 1000);
  const history = await racers.finish();

  // What is checked last has come back from JetStream alone.
  await Promise.all(scene.nodes.splice(0).map(({ child }) => child.stop('SIGKILL')));
  scene.racers = null;
  await scene.addNode();
  await scene.balanced();
  const { faults, counts } = checkHistory([...history, ...(await finalChecks(history, scene.nodes))]);
  const [, version] = await servers[0].child.waitFor(/Version: +(\S+)/);
  const [longestOutageMs, longestHiddenMs] = [outages.longestMs, outages.longestHiddenMs].map(Math.round);
  const measured = JSON.stringify({ ...counts, longestOutageMs, longestHiddenMs });
  console.log(`${done.length} faults in ${seconds} s on NATS ${version}, seed ${SEED}: ${measured}`);
  const wrong = new Set(Object.values(faults).flat());
  for (const attempt of history.filter(({ ids }) => ids.some((id) => wrong.has(id))))
    done.push(`${new Date(attempt.doneAt).toISOString()} ${JSON.stringify(attempt)}`);
  expect(faults).toEqual(NO_FAULTS);
  expect(counts.won).toBeGreaterThan(Math.max(100, counts.unknown));
});
