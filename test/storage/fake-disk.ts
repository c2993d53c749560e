import type { Disk, DiskFile } from '../../server/storage/local/disk.js';
import type { Random } from '../support/random.js';

const SECTOR = 512;

/** A sector as it was after a write, or a new length. */
type FileChange = { offset: number; bytes: Uint8Array } | { length: number };
/** A creation has only `to`, and a removal only `from`. */
type NameChange = { from?: string; to?: string; inode?: Inode };

interface Inode {
  /** What a read sees. */
  cached: Uint8Array;
  /** What is certain to be on the disk. */
  stored: Uint8Array;
  pending: FileChange[];
}

interface Contents {
  cached: Map<string, Inode>;
  stored: Map<string, Inode>;
  pending: NameChange[];
}

function resized(bytes: Uint8Array, length: number) {
  const copy = new Uint8Array(length);
  copy.set(bytes.subarray(0, length));
  return copy;
}

function changed(original: Uint8Array, changes: FileChange[]) {
  let bytes = original.slice();
  for (const change of changes) {
    if ('length' in change) {
      bytes = resized(bytes, change.length);
      continue;
    }
    const end = change.offset + change.bytes.length;
    if (end > bytes.length) bytes = resized(bytes, end);
    bytes.set(change.bytes, change.offset);
  }
  return bytes;
}

function renamed(original: Map<string, Inode>, changes: NameChange[]) {
  const names = new Map(original);
  for (const { from, to, inode } of changes) {
    if (from) names.delete(from);
    if (to) names.set(to, inode);
  }
  return names;
}

/**
 * A directory that promises no more than POSIX does. Until a sync, any of a file's sectors and any of the directory's
 * changes may be lost to a power cut. A failed sync drops the unsynced sectors, as Linux does, though reads still see them.
 */
export class FakeDisk implements Disk {
  /** Called before each change. If it throws, the change fails. */
  before: (operation: string) => void = () => undefined;
  /** The syncs that report success and do nothing. */
  ignores: 'file syncs' | 'directory syncs' | null = null;
  /** The bytes that all files together may have. */
  capacity = Number.POSITIVE_INFINITY;
  /** How many operations are under way. */
  busy = 0;
  /** Once its process is dead, no operation ends. */
  halted = false;

  constructor(
    private readonly random: Random,
    private readonly contents: Contents = { cached: new Map(), stored: new Map(), pending: [] },
  ) {}

  /** What the next process finds if this one is killed now. */
  afterKill() {
    // The bytes are never changed in place, so the two disks can share them.
    const copies = new Map<Inode, Inode>();
    const copyOf = (inode?: Inode) => {
      if (inode && !copies.has(inode)) copies.set(inode, { ...inode, pending: [...inode.pending] });
      return copies.get(inode);
    };
    const copyAll = (names: Map<string, Inode>) => new Map([...names].map(([name, inode]) => [name, copyOf(inode)]));
    const { cached, stored, pending } = this.contents;
    const changes = pending.map((change) => ({ ...change, inode: copyOf(change.inode) }));
    return new FakeDisk(this.random, { cached: copyAll(cached), stored: copyAll(stored), pending: changes });
  }

  /** What is found if the power is cut now, and `percent` of the unsynced changes have reached the disk. */
  afterPowerCut(percent: number, random = this.random) {
    const some = <T>(changes: T[]) => changes.filter(() => random.below(100) < percent);
    const names = new Map<string, Inode>();
    for (const [name, { stored, pending }] of renamed(this.contents.stored, some(this.contents.pending))) {
      let bytes = changed(stored, some(pending));
      const growth = bytes.length - stored.length;
      if (growth > 0 && random.below(4) === 0) bytes = bytes.slice(0, stored.length + random.below(growth));
      names.set(name, { cached: bytes, stored: bytes, pending: [] });
    }
    return new FakeDisk(random, { cached: names, stored: new Map(names), pending: [] });
  }

  pathOf(name: string) {
    return `/fake/${name}`;
  }

  async list() {
    return [...this.contents.cached.keys()];
  }

  async freeBytes() {
    return Math.max(0, this.capacity - this.usedBytes);
  }

  get usedBytes() {
    return [...this.contents.cached.values()].reduce((sum, { cached }) => sum + cached.length, 0);
  }

  async *read(name: string, start = 0, end = Number.POSITIVE_INFINITY) {
    const bytes = this.inodeOf(name).cached.subarray(start, end);
    for (let at = 0; at < bytes.length; ) {
      const chunk = Buffer.from(bytes.subarray(at, at + 1 + this.random.below(4000)));
      at += chunk.length;
      yield chunk;
    }
  }

  async create(name: string) {
    const inode = { cached: new Uint8Array(), stored: new Uint8Array(), pending: [] };
    await this.changeName(`create ${name}`, () => ({ to: name, inode }));
    return this.open(name);
  }

  async open(name: string): Promise<DiskFile> {
    const inode = this.inodeOf(name);
    let open = true;
    const usable =
      (method) =>
      (...args) => {
        if (!open) throw new Error(`${name} is used after it was closed`);
        return method(...args);
      };
    const write = usable((bytes, offset) => this.later(() => this.write(name, inode, bytes, offset)));
    return {
      writeNow: usable((bytes, offset) => this.write(name, inode, bytes, offset)),
      write,
      writeUncached: write,
      truncate: usable((length) => this.later(() => this.truncate(name, inode, length))),
      sync: usable(() => this.sync(name, inode)),
      close: async () => {
        open = false;
      },
    };
  }

  rename(from: string, to: string) {
    return this.changeName(`rename ${from}`, () => ({ from, to, inode: this.inodeOf(from) }));
  }

  remove(name: string) {
    return this.changeName(`remove ${name}`, () => ({ from: name }));
  }

  syncDirectory() {
    const { contents } = this;
    return this.later(() => {
      this.before('sync directory');
      if (this.ignores !== 'directory syncs') contents.stored = renamed(contents.stored, contents.pending.splice(0));
    });
  }

  private inodeOf(name: string) {
    const inode = this.contents.cached.get(name);
    if (!inode) throw new Error(`${name} does not exist`);
    return inode;
  }

  /** Takes a few turns of the event loop, so that operations overlap in many ways. */
  private async later(work: () => void) {
    this.busy++;
    for (let turns = this.random.below(3); turns >= 0; turns--) await new Promise(setImmediate);
    if (this.halted) await new Promise(() => undefined);
    this.busy--;
    work();
  }

  private changeName(operation: string, describe: () => NameChange) {
    return this.later(() => {
      this.before(operation);
      const change = describe();
      this.contents.pending.push(change);
      this.contents.cached = renamed(this.contents.cached, [change]);
    });
  }

  /** A write that fails gets part of the way. */
  private write(name: string, inode: Inode, bytes: Buffer, offset: number) {
    if (this.halted) return;
    let length = this.random.below(bytes.length);
    try {
      this.before(`write ${name}`);
      const room = Math.max(0, this.capacity - this.usedBytes) + inode.cached.length - offset;
      length = Math.max(0, Math.min(bytes.length, room));
      if (length < bytes.length) throw Object.assign(new Error(`ENOSPC: write ${name}`), { code: 'ENOSPC' });
    } finally {
      inode.cached = changed(inode.cached, [{ offset, bytes: bytes.subarray(0, length) }]);
      for (let at = offset - (offset % SECTOR); length > 0 && at < offset + length; at += SECTOR) {
        inode.pending.push({ offset: at, bytes: inode.cached.slice(at, at + SECTOR) });
      }
    }
  }

  private truncate(name: string, inode: Inode, length: number) {
    this.before(`truncate ${name}`);
    inode.cached = resized(inode.cached, length);
    inode.pending.push({ length });
  }

  /** It covers only what was written before it began. */
  private sync(name: string, inode: Inode) {
    const covered = new Set(inode.pending);
    return this.later(() => {
      const due = inode.pending.filter((change) => covered.has(change));
      const rest = inode.pending.filter((change) => !covered.has(change));
      try {
        this.before(`sync ${name}`);
      } catch (error) {
        const mayLand = this.random.below(2) === 0;
        inode.stored = changed(inode.stored, mayLand ? due : []);
        inode.pending = [...due.filter((change) => !mayLand && 'length' in change), ...rest];
        throw error;
      }
      if (this.ignores === 'file syncs') return;
      inode.stored = changed(inode.stored, due);
      inode.pending = rest;
    });
  }
}
