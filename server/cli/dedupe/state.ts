/** The file of --state, which keeps the filter between runs. */
import { createHash } from 'node:crypto';
import { closeSync, fstatSync, fsyncSync, openSync, renameSync, writeFileSync } from 'node:fs';
import { mkdir, readFile, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf, printable } from '../../../protocol/errors.js';
import { Engine } from '../../library/engine.js';
import { SavedFilter } from '../../library/saved.js';
import { FILE_MODE } from '../../storage/local/disk.js';
import { DirectoryLock } from '../../storage/local/lock.js';
import { type FilterFlags, filterOptions } from './line-filter.js';
import { nameOf, reasonFor, STDOUT_FD } from './sources.js';

const SAVE_EVERY_MS = 5000;
/** A large filter is saved less often, so that saving takes at most a twentieth of the time. */
const PAUSE_FACTOR = 20;
const KEY_PREFIX = 'dedupe ';
const MAX_DESCRIPTION = 200;

export class StateFile {
  /** The filter holds lines that the output has not taken, so it must not be saved. */
  private isAhead = false;
  private isChanged = false;
  private isLost = false;
  private dueAt = performance.now() + SAVE_EVERY_MS;
  private readonly timer = setInterval(() => this.saveIfDue(), SAVE_EVERY_MS / 5).unref();

  private constructor(
    readonly engine: Engine,
    private readonly path: string,
    private readonly key: Buffer,
    private readonly lock: DirectoryLock,
    private readonly warn: (message: string) => void,
  ) {}

  /** `compared` says what the items are. It is kept as the filter's name, so that a run which compares otherwise is refused. */
  static async open(
    file: string,
    flags: FilterFlags,
    compared: string,
    warn: (message: string) => void,
  ): Promise<StateFile> {
    const name = nameOf(file);
    const path = await realpath(file).catch(() => file);
    const short = compared.length > MAX_DESCRIPTION ? createHash('sha256').update(compared).digest('hex') : compared;
    const key = Buffer.from(KEY_PREFIX + short);
    const refuse = (error: NodeJS.ErrnoException): never => {
      if (error.code) throw new Error(`cannot use the state ${name}: ${reasonFor(error)}`);
      throw new Error(`${name} is in use by another run; wait for it, or give another --state`);
    };
    const ignoring = (code: string) => (error: NodeJS.ErrnoException) => (error.code === code ? null : refuse(error));
    await mkdir(`${path}.lock`).catch(ignoring('EEXIST'));
    const lock = await DirectoryLock.take(`${path}.lock`).catch(refuse);
    const bytes = await readFile(path).catch(ignoring('ENOENT'));
    const state = new StateFile(engineFrom(bytes, name, flags, key), path, key, lock, warn);
    // A run with no input must keep a new window too.
    state.isChanged = bytes !== null && state.engine.filter.plan.former !== undefined;
    const onLost = (): void => {
      state.isLost = true;
    };
    await lock.announce(onLost).catch(refuse);
    return state;
  }

  beginBatch(): void {
    this.isAhead = true;
  }

  /** Call once the batch's new lines have been written. */
  endBatch(): void {
    this.isAhead = false;
    this.isChanged = true;
    this.saveIfDue();
  }

  /** Does not yield, so that no line is added meanwhile, and a signal can end the process straight after. */
  save(): void {
    if (this.isAhead || !this.isChanged) return;
    try {
      if (this.isLost) throw new Error('another run has taken it over');
      // After a power cut, the state must not know lines that the output has lost.
      if (fstatSync(STDOUT_FD).isFile()) fsyncSync(STDOUT_FD);
      const temporary = join(`${this.path}.lock`, 'next');
      const fd = openSync(temporary, 'w', FILE_MODE);
      try {
        writeFileSync(fd, this.engine.save(this.key));
        fsyncSync(fd);
      } finally {
        closeSync(fd);
      }
      renameSync(temporary, this.path);
      this.isChanged = false;
    } catch (error) {
      throw new Error(`cannot save ${nameOf(this.path)}: ${reasonFor(error)}; the next run may print lines again`);
    }
  }

  /** Reports a failure, for callers that go on or are about to end. */
  trySave(): void {
    try {
      this.save();
    } catch (error) {
      this.warn(messageOf(error));
    }
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    await this.lock.release();
  }

  private saveIfDue(): void {
    const started = performance.now();
    if (started < this.dueAt || this.isAhead || !this.isChanged) return;
    this.trySave();
    this.dueAt = performance.now() + Math.max(SAVE_EVERY_MS, PAUSE_FACTOR * (performance.now() - started));
  }
}

function engineFrom(bytes: Buffer | null, name: string, flags: FilterFlags, key: Buffer): Engine {
  const options = filterOptions(flags);
  if (bytes === null) return new Engine('win', options);
  const { window, ...others } = options;
  try {
    const saved = new SavedFilter(bytes);
    const madeWith = Buffer.from(saved.beginning.keyBytes).toString();
    if (madeWith.startsWith(KEY_PREFIX) && madeWith !== key.toString()) {
      throw new TypeError(`it compares ${printable(madeWith.slice(KEY_PREFIX.length))}`);
    }
    const engine = new Engine('win', others, saved);
    engine.alter({ window });
    return engine;
  } catch (cause) {
    const [fault, remedy] =
      cause instanceof TypeError
        ? ['was made with other options', 'give the same']
        : ['cannot be loaded', 'restore a copy'];
    throw new Error(`${name} ${fault} (${messageOf(cause)}); ${remedy}, or remove it to start afresh`);
  }
}
