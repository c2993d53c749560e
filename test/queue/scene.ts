import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { AckPolicy, type JetStreamClient, jetstreamManager, RetentionPolicy } from '@nats-io/jetstream';
import { connect, nanos } from '@nats-io/transport-node';
import { onTestFinished } from 'vitest';
import { DEFAULT_LEASE_MS } from '../../protocol/families.js';
import { startNats } from '../support/nats.js';
import { Child, ROOT, tempDir, until } from '../support/processes.js';
import { Random } from '../support/random.js';
import { now, watchPauses } from './clock.mjs';
import type { Exchange, Fault, History, WorkerEvent } from './history.js';
import { Tap } from './tap.js';

export const LEASE_MS = 2000;
const WORKERS = 3;
const FEED_PAUSE_MS = 20;
const KINDS = ['poison', ...Array(4).fill(['long', 'throws']).flat(), ...Array(23).fill('quick')];
const WORK_TIMEOUT_MS = 30 * 60_000;

/** How the workers use their filter. */
interface Usage {
  method: 'process' | 'once';
  family: 'window' | 'replay';
  options: object;
  /** Without these, workers and servers run on a fast clock, on which the default lease takes LEASE_MS. */
  processOptions?: object;
}

/** A JetStream work queue, its workers, and the record of all that happens to them. */
export class Scene {
  readonly random: Random;
  readonly taps: Tap[] = [];
  readonly workers = new Map<number, Child>();
  readonly traffic: Exchange[] = [];
  readonly faults: Fault[] = [];
  /** The environment of workers and servers. */
  readonly env: NodeJS.ProcessEnv = {};
  readonly poison: string[] = [];
  natsUrl = '';
  private queue: JetStreamClient;
  private readonly items: string[] = [];
  private readonly file = join(tempDir(), 'history');
  private readonly parsed: WorkerEvent[] = [];
  private parsedBytes = 0;
  private hired = 0;

  constructor(
    private readonly seed: number,
    private readonly usage: Usage,
  ) {
    this.random = new Random(seed);
    writeFileSync(this.file, '');
    const clock = `fast-clock.mjs?speed=${DEFAULT_LEASE_MS / LEASE_MS}&origin=${Date.now()}&jump=${WORK_TIMEOUT_MS}`;
    if (!usage.processOptions) this.env.NODE_OPTIONS = `--import=${new URL(clock, import.meta.url)}`;
  }

  async start() {
    this.natsUrl = (await startNats()).url;
    return this;
  }

  /** What the workers have written so far. */
  get events() {
    const bytes = readFileSync(this.file);
    const end = bytes.lastIndexOf('\n') + 1;
    const lines = bytes.toString('utf8', this.parsedBytes, end).split('\n').slice(0, -1);
    for (const line of lines) this.parsed.push(JSON.parse(line));
    this.parsedBytes = end;
    return this.parsed;
  }

  async addTap() {
    const tap = await new Tap(this.traffic).start();
    this.taps.push(tap);
    return tap;
  }

  async addWorker() {
    const worker = this.hired++;
    const url = `redis://127.0.0.1:${this.taps.at(-1).port}`;
    const plan = { ...this.usage, worker, url, file: this.file, natsUrl: this.natsUrl, leaseMs: LEASE_MS };
    const child = new Child(process.execPath, [join(ROOT, 'test/queue/worker.mjs'), JSON.stringify(plan)], {
      env: this.env,
    });
    this.workers.set(worker, child);
    await child.waitFor(/consuming/);
  }

  /** Waits for long work to start, so that a fault which follows at once is sure to hit it. */
  longWork(suits: (started: WorkerEvent) => boolean = () => true): Promise<WorkerEvent> {
    const isFresh = ({ kind, at, worker }: WorkerEvent) =>
      kind === 'long' && now() - at < LEASE_MS / 10 && this.workers.has(worker);
    const since = this.events.length;
    return until(() => this.events.slice(since).find((event) => isFresh(event) && suits(event)), 'long work to start');
  }

  /** Has a worker start on work of this kind, and then sends a copy that is quick. */
  async oddWork(kind: WorkerEvent['kind']): Promise<WorkerEvent> {
    const item = this.newItem();
    await this.send(item, kind);
    const started = await until(
      () => this.events.find((event) => event.kind && event.item === item),
      `${item} to start`,
    );
    await this.send(item, 'quick');
    // A message that had to be delivered again is quick.
    return started.kind === kind ? started : this.oddWork(kind);
  }

  private newItem() {
    this.items.push(`order-${this.items.length}`);
    return this.items.at(-1);
  }

  private send(item: string, kind: string) {
    return this.queue.publish('orders', JSON.stringify({ item, kind }));
  }

  /** Records that its victim is out of action for as long as `harm` takes. */
  async during(fault: Omit<Fault, 'from' | 'to'>, harm: () => Promise<unknown>) {
    const entry = { ...fault, from: now(), to: Number.POSITIVE_INFINITY };
    this.faults.push(entry);
    await harm();
    entry.to = now();
  }

  /** Sends every message twice for as long as `schedule` runs, and then waits until the queue is empty. */
  async run(schedule: () => Promise<void>): Promise<History> {
    const nats = await connect({ servers: this.natsUrl });
    onTestFinished(() => nats.close());
    const manager = await jetstreamManager(nats, { timeout: 30_000 });
    await manager.streams.add({ name: 'orders', subjects: ['orders'], retention: RetentionPolicy.Workqueue });
    const ackWait = nanos(2 * LEASE_MS);
    await manager.consumers.add('orders', {
      durable_name: 'workers',
      ack_policy: AckPolicy.Explicit,
      ack_wait: ackWait,
    });
    this.queue = manager.jetstream();
    let feeding = true;
    const feed = async () => {
      // It has its own generator, so that the schedule does not depend on how many messages were sent.
      for (const random = new Random(this.seed + 1); feeding; await sleep(FEED_PAUSE_MS)) {
        const [item, kind] = [this.newItem(), random.pick(KINDS)];
        if (kind === 'poison') this.poison.push(item);
        await Promise.all([this.send(item, kind), this.send(item, kind)]);
      }
    };
    const pauses: Fault[] = [];
    const watch = watchPauses((pause) => pauses.push({ name: 'the taps paused', ...pause }));
    try {
      await Promise.all(Array.from({ length: WORKERS }, () => this.addWorker()));
      await Promise.all([feed(), schedule().finally(() => (feeding = false))]);
      await until(async () => (await manager.streams.info('orders')).state.messages === 0, 'the queue to empty');
      for (const child of this.workers.values()) if (!child.running) throw new Error(`a worker died: ${child.stderr}`);
    } finally {
      clearInterval(watch);
      await Promise.all([...this.workers.values()].map((child) => child.stop('SIGKILL')));
    }
    const { items, events, traffic, faults } = this;
    for (const { type, worker, from, at } of events) {
      if (type === 'paused') pauses.push({ name: 'the worker paused', worker, from, to: at });
    }
    return { leaseMs: LEASE_MS, items, events, traffic, faults, pauses };
  }
}
