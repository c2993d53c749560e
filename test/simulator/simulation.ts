/** One history of a whole server, which follows from its seed. */
import type { FakeDisk } from '../storage/fake-disk.js';
import { Random } from '../support/random.js';
import { audit } from './audit.js';
import { Backup } from './backup.js';
import { ACL, ADMIN, Client, USERS, type User } from './client.js';
import { check, describe, isAllowed, modelled } from './commands.js';
import { Machine, SMALLEST_DISK } from './machine.js';
import { type Unit, Workload, weighted } from './workload.js';
import { isError, refused, same, UNKNOWN, type Words, World } from './world.js';

const STEPS = 120;
const KIB = 1024;
const ROOMY = 1024 * 1024 * KIB;
/** The manual allows this much over the limit, to finish an insert. */
const MEMORY_MARGIN = 128 * KIB;
/** The server must take writes again within this long of the cause's end. */
const RECOVERY_MS = 20_000;

/** The disk as a crash left it. */
interface Crash {
  readonly disk: FakeDisk;
  readonly isPowerCut: boolean;
  readonly synced: number;
  /** How much of the history the promise covers. */
  floor: number;
  /** The replies that the pipeline under way had got by then. */
  answered: number;
}

export class Simulation {
  readonly counts = { crashes: 0, faults: 0, restores: 0, commands: 0 };
  /** What was done, in order. */
  readonly trace: string[] = [];
  private readonly random: Random;
  private readonly settings: { fsync: 'always' | 'everysec' | 'no'; maxMemory: number };
  private readonly machine: Machine;
  private readonly world: World;
  private readonly workload: Workload;
  private readonly clients = new Map<User, Client>();
  private sending: Client | null = null;
  /** How much of the history a power cut must keep. */
  private synced = 0;
  /** From a fault until writes are seen to work again, the server may refuse for the disk's sake. */
  private isTroubled = false;
  /** The disk fails `left` operations, after `after` more. */
  private fault = { after: 0, left: 0, code: '' };
  /** The manual says that with fsync always, a write whose sync failed can come back if the process dies too soon. */
  private refusalMayReturn = false;
  private operationsToCrash = Number.POSITIVE_INFINITY;
  private crash: Crash | null = null;
  private backup: Backup | null = null;

  constructor(
    private readonly seed: number,
    dir: string,
    private readonly ignores: FakeDisk['ignores'] = null,
  ) {
    const random = new Random(seed);
    this.random = random;
    this.settings = {
      fsync: random.pick(['always', 'everysec', 'no']),
      maxMemory: random.pick([40 * KIB, 80 * KIB, 400 * KIB, ROOMY]),
    };
    this.machine = new Machine(new Random(~seed), dir, ACL, this.settings);
    this.world = new World(this.machine.clock.wall());
    this.world.isTight = this.settings.maxMemory < ROOMY;
    this.workload = new Workload(random, this.world);
  }

  /** The database that all its clients work in. */
  private get database() {
    return this.seed % 16;
  }

  async run() {
    const { random } = this;
    const weights = {
      talk: 11,
      program: 3,
      wait: 8,
      save: 3,
      crashSoon: 10,
      restart: 3,
      fail: 12,
      fill: 0.7,
      mend: 8,
      back: 1,
      restore: 3,
    };
    const steps = Object.entries(weights).map(([name, weight]): [string, number] => [
      name,
      weight * random.pick([0.3, 1, 2]),
    ]);
    try {
      await this.start();
      for (let step = 0; step < STEPS; step++) {
        this.trace.push(weighted(random, steps));
        await this[this.trace.at(-1)]();
        if (this.crash) await this.recover();
      }
      await this.mend();
      await this.restart();
      return this;
    } catch (error) {
      const story = `${JSON.stringify(this.settings)}, after:\n${this.trace.slice(-12).join('\n')}`;
      const repeat = `SIMULATOR_SEED=${this.seed} npx vitest run test/simulator`;
      throw new Error(`${error.message}\nRepeat it with ${repeat}\n${story}`, { cause: error });
    } finally {
      await this.machine.dispose();
    }
  }

  // The steps.

  async talk() {
    const { random, workload } = this;
    const user = random.below(2) === 0 ? ADMIN : random.pick(USERS);
    await this.send(user, random.below(8) === 0 ? workload.flood(user.prefix) : workload.mixture(user.prefix));
    const unknown = this.world.names().filter((name) => this.world.get(name) === UNKNOWN);
    if (unknown.length > 0) await this.send(ADMIN, [[['del', ...unknown]]]);
    await this.checkMemory();
  }

  async program() {
    for (const units of this.workload.program()) {
      this.passTime();
      await this.send(ADMIN, units);
      await this.checkMemory();
      if (this.crash) return;
    }
    if (this.random.below(2) === 0) await this.restart();
  }

  async wait() {
    this.passTime();
    const milliseconds = this.random.pick([0, 100, 250, 1250]);
    const reached = this.world.history.length;
    await this.machine.idle(milliseconds);
    if (milliseconds > 1000 && this.settings.fsync === 'everysec' && !this.isTroubled) this.synced = reached;
  }

  async save() {
    const reply = await this.ask([this.random.pick(['save', 'bgsave'])]);
    if (reply === 'OK') this.synced = this.world.history.length;
    else if (isError(reply) && !this.isTroubled && !reply.error.includes('in progress')) throw new Error(reply.error);
  }

  /** The crash comes before some operation of the disk. The process runs on to the end of its step, which shows what it was doing. */
  async crashSoon() {
    this.operationsToCrash = this.random.below(this.random.pick([2, 12]));
    for (let tries = 0; tries < 4 && !this.crash; tries++)
      await this[this.random.pick(['talk', 'talk', 'save', 'wait'])]();
  }

  async restart() {
    if (this.refusalMayReturn) await this.mend();
    if (this.random.below(3) > 0) {
      await this.machine.stop(this.random.below(4) > 0).catch((error) => {
        if (!this.isTroubled || !error.code) throw error;
      });
      if (!this.isTroubled) this.synced = this.world.history.length;
    }
    this.takeCrash();
    await this.recover();
  }

  async fail() {
    const { random } = this;
    this.isTroubled = true;
    this.fault = { after: random.below(8), left: random.pick([1, 1, 3, 50]), code: random.pick(['EIO', 'ENOSPC']) };
    await this[random.pick(['talk', 'save'])]();
  }

  /** Another program takes the rest of the disk, or nearly, and the clients go on. Then the keys are deleted, or not yet. */
  async fill() {
    const { random, machine } = this;
    this.counts.faults++;
    this.isTroubled = true;
    machine.disk.capacity = Math.max(SMALLEST_DISK, machine.disk.usedBytes + random.pick([0, 1000, 100_000]));
    for (let rounds = random.pick([2, 12]); rounds > 0 && !this.crash; rounds--) {
      // A program goes on for as long as the disk takes its writes, and then tries shorter pipelines.
      let flood = this.workload.writeFlood();
      for (let sent = 0; flood.length > 0 && sent < 8000 && !this.crash; sent += flood.length + 20) {
        const used = machine.disk.usedBytes;
        await this.send(ADMIN, flood);
        if (machine.disk.usedBytes > used) continue;
        await machine.idle(250);
        flood = flood.slice(0, sent === 0 ? 0 : flood.length >> 2);
      }
    }
    if (this.crash || random.below(3) === 0) return;
    this.fault.left = 0;
    await this.insist(['flushall'], 'FLUSHALL is refused on a full disk');
    await this.writesResume('deleting every key did not bring writes back');
  }

  async mend() {
    if (!this.isTroubled) return;
    this.fault.left = 0;
    this.machine.disk.capacity = Number.POSITIVE_INFINITY;
    await this.insist(['del', 'probe'], 'deletes are refused on a sound disk');
    // A server that has written measures the free space again.
    await this.machine.idle(500);
    await this.writesResume('writes are refused on a sound disk');
    await this.machine.idle(250);
    this.isTroubled = this.refusalMayReturn = false;
  }

  async back() {
    const client = await Client.open(this.machine, this.random, ADMIN, this.database);
    this.backup = await Backup.take(client, this.world, () => this.talk());
    if (!this.backup && !this.isTroubled) throw new Error('the backup was refused on a sound disk');
  }

  async restore() {
    if (!this.backup) await this.back();
    await this.mend();
    if (!this.backup || this.crash) return;
    const { world } = this;
    const replace = this.random.below(3) === 0;
    if (!replace) await this.send(ADMIN, [[['flushall']]]);
    this.counts.restores++;
    const client = await this.clientOf(ADMIN);
    await this.backup.restore(client, world, replace, (reply) => world.lacksMemory(reply));
    await this.checkMemory();
    await audit(client, world);
    if (this.random.below(2) === 0) this.backup = null;
  }

  // The machine.

  private passTime() {
    const milliseconds = this.random.below(this.random.pick([2, 50, 1500, 1500, 8000, 100_000]));
    this.machine.clock.advance(milliseconds);
    this.world.now += milliseconds;
    this.trace.push(`${milliseconds} ms pass`);
  }

  private beforeOperation(operation: string) {
    const { fault } = this;
    if (this.operationsToCrash-- <= 0 && !this.refusalMayReturn) this.takeCrash();
    if (this.crash) return;
    // A full disk still lets files shrink.
    if (fault.left === 0 || fault.after-- > 0 || (fault.code === 'ENOSPC' && /^(truncate|remove)/.test(operation)))
      return;
    if (fault.after === -1) this.counts.faults++;
    fault.left--;
    this.refusalMayReturn ||= this.settings.fsync === 'always' && operation.startsWith('sync log');
    this.trace.push(`${fault.code} at ${operation}`);
    throw Object.assign(new Error(`${fault.code}: ${operation}`), { code: fault.code });
  }

  private takeCrash() {
    const { random, machine, settings } = this;
    if (this.crash) return;
    const isPowerCut = random.below(2) === 0;
    const disk = isPowerCut ? machine.disk.afterPowerCut(random.pick([0, 30, 70])) : machine.disk.afterKill();
    const keepsAnswered = !isPowerCut || settings.fsync === 'always';
    const floor = keepsAnswered ? this.world.history.length : this.synced;
    this.crash = {
      disk,
      isPowerCut,
      synced: this.synced,
      floor,
      answered: (keepsAnswered && this.sending?.answered) || 0,
    };
    // A power cut can bring back files that were removed, and the disk had room for those.
    disk.capacity = Math.max(machine.disk.capacity, disk.usedBytes);
    // What is under way must succeed, for its replies to show what the crash may have kept.
    machine.disk.capacity = Number.POSITIVE_INFINITY;
    this.trace.push(isPowerCut ? 'the power is cut' : 'the process is killed');
  }

  private async recover() {
    const { disk, floor, synced } = this.crash;
    await this.machine.kill(disk);
    this.isTroubled = Number.isFinite(disk.capacity);
    if (this.random.below(2) === 0) this.passTime();
    const lostPower = await this.start();
    await this.checkMemory();
    await audit(await this.clientOf(ADMIN), this.world, lostPower ? Math.min(floor, synced) : floor);
    this.world.history = [];
    this.synced = 0;
  }

  /** The start itself may meet a fault or a crash, and the next one must then do as well. Says whether the power was cut. */
  private async start() {
    const { machine, random } = this;
    for (let isCalm = random.below(5) > 0, lostPower = false; ; isCalm = true) {
      this.counts.crashes += Number(this.crash !== null);
      this.crash = null;
      this.refusalMayReturn = false;
      this.clients.clear();
      this.fault = { after: random.below(6), left: isCalm ? 0 : random.below(2), code: 'EIO' };
      this.operationsToCrash = isCalm ? Number.POSITIVE_INFINITY : random.below(8);
      machine.disk.ignores = this.ignores;
      machine.disk.before = (operation) => this.beforeOperation(operation);
      await machine.start().catch((error) => {
        if (this.fault.after >= 0 || isCalm || !error.message.includes('EIO'))
          throw new Error(`the server cannot start: ${error.message}`);
      });
      if (isCalm) return lostPower;
      lostPower = this.crash?.isPowerCut === true;
      const disk = this.crash?.disk ?? Object.assign(machine.disk.afterKill(), { capacity: machine.disk.capacity });
      await machine.kill(disk);
    }
  }

  // The clients.

  private async clientOf(user: User) {
    if (!this.clients.has(user))
      this.clients.set(user, await Client.open(this.machine, this.random, user, this.database));
    return this.clients.get(user);
  }

  private async ask(words: Words) {
    return (await (await this.clientOf(ADMIN)).send([words]))[0];
  }

  /** Sends a pipeline, and checks each reply. Gives the last. */
  private async send(user: User, units: Unit[]) {
    const { world } = this;
    const client = await this.clientOf(user);
    const earlierCrash = this.crash;
    this.sending = client;
    const replies = await client.send(units.flat());
    this.sending = null;
    this.counts.commands += replies.length;
    let at = 0;
    for (const unit of units) {
      this.checkUnit(user, unit, replies.slice(at, at + unit.length));
      world.commit();
      at += unit.length;
      if (this.crash !== earlierCrash && at <= this.crash.answered) this.crash.floor = world.history.length;
    }
    return replies.at(-1);
  }

  private checkUnit(user: User, unit: Unit, replies) {
    const last = replies.at(-1);
    if (unit.length === 1) return this.checkCommand(user, unit[0], last);
    const queued = unit.slice(1, -1);
    this.trace.push(`${user.name}: multi with ${queued.length}, ${describe(unit.at(-1), last)}`);
    if (this.isTroubled && isError(last) && replies.some((reply) => isError(reply, 'MISCONF'))) return;
    if (unit.at(-1)[0] === 'discard') return same(last, 'OK');
    const isBarred = (words: Words) => !isAllowed(user, words) || modelled(words).spec.flags.includes('no_multi');
    if (queued.some(isBarred)) return refused(last, 'EXECABORT');
    same(last.length, queued.length);
    for (const [at, words] of queued.entries()) this.checkCommand(user, words, last[at]);
  }

  private checkCommand(user: User, words: Words, reply) {
    const { trace } = this;
    trace.push(`${user.name}: ${describe(words, reply)}`);
    if (this.isTroubled && (isError(reply, 'MISCONF') || isError(reply, 'TRYAGAIN'))) return;
    if (isError(reply, 'TRYAGAIN a snapshot or a backup is still reading')) return;
    if (!this.isTroubled && reply?.some?.((answer) => isError(answer, 'MISCONF')))
      throw new Error('MISCONF on a sound disk');
    check(this.world, user, words, reply);
  }

  private async insist(words: Words, complaint: string) {
    for (let waited = 0; isError(await this.send(ADMIN, [[words]]), 'MISCONF'); waited += 250) {
      if (waited > RECOVERY_MS) throw new Error(complaint);
      await this.machine.idle(250);
    }
  }

  private async writesResume(complaint: string) {
    await this.insist(['win.insert', 'probe', 'window', '1000ms', 'items', 1], complaint);
    if (this.world.names().length === 0 && !this.crash) throw new Error('an empty server has no memory for a filter');
  }

  private async checkMemory() {
    const used = Number(/used_memory:(\d+)/.exec(await this.ask(['info', 'memory']))?.[1]);
    if (used > this.settings.maxMemory + MEMORY_MARGIN)
      throw new Error(`the server uses ${used} bytes, which is over its limit`);
  }
}
