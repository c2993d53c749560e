import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { ownerOf, spawnNode, type TestNode, untilBalanced } from '../support/cluster.js';
import { until } from '../support/processes.js';
import { connect, spawnServer } from '../support/servers.js';
import { now } from './clock.mjs';
import { checkHistory, type Exchange, type History, NO_VIOLATIONS, storyOf, type WorkerEvent } from './history.js';
import { LEASE_MS, Scene } from './scene.js';

/** Each round has every fault once, in an order that the seed decides. */
const ROUNDS = Number(process.env.EBBD_FAULT_ROUNDS ?? 1);
const SEED = Number(process.env.EBBD_FAULT_SEED ?? 1);
const LIMIT = { timeout: 240_000 * ROUNDS };
const GROUPS = 6;
const PARTITIONS = 12;

/** As in the README. */
const WINDOW = { family: 'window', options: { window: '10m' } } as const;

/** Each does its harm under the name that it is given, and ends once that is mended. */
type Faults = Record<string, (name: string) => Promise<unknown>>;

function workerFaults(scene: Scene): Faults {
  return {
    async 'kill a worker'(name) {
      const { worker } = await scene.longWork();
      scene.faults.push({ name, worker, from: now(), to: Number.POSITIVE_INFINITY });
      await scene.workers.get(worker).stop('SIGKILL');
      scene.workers.delete(worker);
      await scene.addWorker();
    },
    async 'freeze a worker'(name) {
      const { worker, item, at } = await scene.longWork();
      const isTakenOver = () => scene.events.some((event) => event.kind && event.item === item && event.at > at);
      await scene.during({ name, worker }, async () => {
        scene.workers.get(worker).process.kill('SIGSTOP');
        await until(isTakenOver, `another worker to take over ${item}`);
        scene.workers.get(worker).process.kill('SIGCONT');
      });
    },
    async 'cut connections'() {
      const isRenewal = ({ item, token }: Exchange) =>
        scene.traffic.filter((other) => other.item === item && other.token === token && other.answer === 'claimed')
          .length > 1;
      for (const suits of [
        (exchange) => exchange.answer === 'claimed' && !isRenewal(exchange),
        (exchange) => exchange.answer === 'claimed' && isRenewal(exchange),
        ({ command, answer }) => command === 'done' && answer === '1',
        ({ command, answer }) => command === 'release' && answer === '1',
      ]) {
        let victim: Exchange;
        const cuts = (exchange: Exchange) => {
          if (!victim && suits(exchange)) victim = exchange;
          return victim === exchange;
        };
        for (const tap of scene.taps) tap.cuts = cuts;
        await until(() => victim?.cut, `a reply to cut: ${suits}`);
      }
    },
  };
}

/** Nothing but the defaults of `process` deals with these. */
function workFaults(scene: Scene): Faults {
  const endOf = ({ call }: WorkerEvent) =>
    until(
      () => scene.events.find((event) => event.call === call && ['returned', 'rejected'].includes(event.type)),
      `call ${call} to end`,
    );
  return {
    async 'hang the work'(name) {
      const started = await scene.oddWork('hangs');
      const { worker, item } = started;
      const grants = () => scene.traffic.filter((sent) => sent.item === item && sent.answer === 'claimed');
      await until(() => grants().length > 1, `the lease of ${item} to be renewed`);
      await scene.during({ name, worker }, async () => {
        // This takes the worker to the end of the time that work is allowed.
        scene.workers.get(worker).process.kill('SIGUSR2');
        expect(await endOf(started)).toMatchObject({ type: 'rejected', code: 'LEASE_LOST' });
        await until(() => scene.events.some((event) => event.type === 'returned' && event.item === item));
      });
    },
    async 'block the event loop'() {
      expect(await endOf(await scene.oddWork('blocks'))).toMatchObject({ ran: true, leaseLost: true });
    },
  };
}

async function serverFaults(scene: Scene): Promise<Faults> {
  const tap = await scene.addTap();
  let server = await spawnServer([], { env: scene.env });
  tap.target = server.port;
  const restartAfter = (downMs: number) => async (name: string) => {
    await scene.longWork();
    await scene.during({ name, keys: ['orders'] }, async () => {
      await server.child.stop('SIGKILL');
      await sleep(downMs);
      server = await spawnServer([], { cwd: server.cwd, env: scene.env });
      tap.target = server.port;
      await connect(server.port).exists('orders');
    });
  };
  return { 'restart the server': restartAfter(0), 'restart the server after a lease': restartAfter(LEASE_MS) };
}

async function clusterFaults(scene: Scene): Promise<Faults> {
  const keys = Array.from({ length: PARTITIONS }, (_key, index) => (index === 0 ? 'orders' : `orders:${index}`));
  const nodes: TestNode[] = [];
  const addNode = async () => {
    const tap = await scene.addTap();
    const node = await spawnNode(scene.natsUrl, ['--groups', String(GROUPS), '--announce', `127.0.0.1:${tap.port}`]);
    tap.target = node.port;
    node.child.exited.then(() => Object.assign(tap, { target: 0 }));
    nodes.push({ ...node, port: tap.port });
  };
  /** Does `harm` to a node that holds the claim of running work, and waits until the others serve its keys. */
  const lose = async (name: string, harm: (node: TestNode) => unknown) => {
    const owners = await Promise.all(keys.map((key) => ownerOf(key, nodes)));
    const node = scene.random.pick(owners);
    const owned = keys.filter((_key, index) => owners[index] === node);
    await scene.longWork(({ item }) => owned.includes(scene.traffic.findLast((sent) => sent.item === item).key));
    nodes.splice(nodes.indexOf(node), 1);
    await scene.during({ name, keys: owned }, async () => {
      await harm(node);
      await untilBalanced(nodes, GROUPS);
    });
    return node;
  };
  const replaceAfter = (signal: NodeJS.Signals) => async (name: string) => {
    await lose(name, ({ child }) => child.stop(signal));
    await addNode();
    await untilBalanced(nodes, GROUPS);
  };
  await Promise.all([addNode(), addNode(), addNode()]);
  await untilBalanced(nodes, GROUPS);
  return {
    'kill a node': replaceAfter('SIGKILL'),
    'drain a node': replaceAfter('SIGTERM'),
    async 'freeze a node'(name) {
      const node = await lose(name, ({ child }) => child.process.kill('SIGSTOP'));
      node.child.process.kill('SIGCONT');
      nodes.push(node);
      await untilBalanced(nodes, GROUPS);
    },
  };
}

function runThrough(scene: Scene, faults: Faults) {
  const returns = () => scene.events.filter(({ type }) => type === 'returned').length;
  return scene.run(async () => {
    for (let round = 0; round < ROUNDS; round++) {
      for (const left = Object.keys(faults); left.length > 0; ) {
        const [name] = left.splice(scene.random.below(left.length), 1);
        const before = returns();
        await until(() => returns() > before + 50, `the workers to get on before "${name}"`);
        await faults[name](name);
      }
    }
    // Long work must also get through with nothing but its renewals to keep it.
    await scene.longWork();
  });
}

/** The items whose work was running, on the fault's worker or under one of its keys, when it struck. */
function itemsHitBy({ from, worker, keys }: History['faults'][0], { events, traffic }: History) {
  const ended = new Set(events.filter(({ type, at }) => type !== 'started' && at < from).map(({ call }) => call));
  const running = events.filter(({ type, at, call }) => type === 'started' && at < from && !ended.has(call));
  const keyOf = (item: string) => traffic.find((exchange) => exchange.item === item)?.key;
  return running.filter((work) => work.worker === worker || keys?.includes(keyOf(work.item))).map(({ item }) => item);
}

async function expectNothingLost(scene: Scene, faults: Faults) {
  const history = await runThrough(scene, faults);
  const { violations, causes } = checkHistory(history);
  if (ROUNDS > 1) console.log({ messages: history.items.length, causes });
  const [first] = Object.values(violations).flat();
  expect(violations, first && `the history of ${first}:\n${storyOf(history, first)}\n`).toEqual(NO_VIOLATIONS);

  const codesOf = (type: string) => [
    ...new Set(history.events.flatMap((event) => (event.type === type ? event.code : []))),
  ];
  const setAside = history.events.flatMap(({ type, item }) => (type === 'set aside' ? item : []));
  expect(scene.poison).not.toEqual([]);
  expect(new Set(setAside)).toEqual(new Set(scene.poison));
  expect(codesOf('aborted').filter((code) => code !== 'TIMEOUT')).toEqual(['LEASE_LOST']);
  expect(['WORK', 'TIMEOUT', 'LEASE_LOST', 'BUSY', 'UNAVAILABLE', 'CLUSTERDOWN', 'TRYAGAIN']).toEqual(
    expect.arrayContaining(codesOf('rejected')),
  );

  // The run proves something only if the faults met running work, and some leases were kept by renewal.
  expect(history.faults.filter((fault) => itemsHitBy(fault, history).length === 0)).toEqual([]);
  expect(Object.keys(causes)).toEqual(expect.arrayContaining(['kill a worker', 'freeze a worker', 'the work threw']));
  const long = new Set(history.events.filter(({ kind }) => kind === 'long').map(({ call }) => call));
  expect(history.events.some(({ type, call }) => type === 'finished' && long.has(call))).toBe(true);
}

test(
  `process on its defaults loses no message through faults of work, workers and a server (seed ${SEED})`,
  LIMIT,
  async () => {
    const scene = await new Scene(SEED, { method: 'process', ...WINDOW }).start();
    await expectNothingLost(scene, { ...workFaults(scene), ...workerFaults(scene), ...(await serverFaults(scene)) });
  },
);

test(`process loses no message through faults of workers and failovers (seed ${SEED})`, LIMIT, async () => {
  const options = { ttl: '1d', partitions: PARTITIONS };
  // A fast clock would upset the nodes' heartbeats.
  const processOptions = { lease: `${LEASE_MS}ms` };
  const scene = await new Scene(SEED, { method: 'process', family: 'replay', options, processOptions }).start();
  await expectNothingLost(scene, { ...workerFaults(scene), ...(await clusterFaults(scene)) });
});

test(`the checker finds the messages that once loses with a killed worker (seed ${SEED})`, LIMIT, async () => {
  const scene = await new Scene(SEED, { method: 'once', ...WINDOW }).start();
  await serverFaults(scene);
  const history = await runThrough(scene, { 'kill a worker': workerFaults(scene)['kill a worker'] });
  const hit = itemsHitBy(history.faults[0], history);
  expect(checkHistory(history).violations.lost.filter((item) => hit.includes(item))).not.toEqual([]);
});
