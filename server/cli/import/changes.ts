import { compileGlob } from '../../../protocol/glob.js';
import { type Deployment, infoField, keyCounts } from './deployment.js';
import type { Link } from './link.js';

const MAX_WAITING_BYTES = 128 * 1024 * 1024;
const BYTES_AN_ENTRY = 64;

/** Collects the names of the source's keys as they change. Whatever could hide a change is a failure. */
export class Changes {
  /** A notice does not say which database its key is in, so these are all that have been seen to hold keys. */
  readonly databases = new Set<number>();
  private names = new Set<string>();
  private bytes = 0;
  private listeners: Link[] = [];
  private failure: string | undefined;
  private slots = '';
  private swaps: string | undefined;
  private readonly matches: (key: string) => boolean;

  constructor(
    private readonly source: Deployment,
    private readonly pattern: string,
  ) {
    this.matches = compileGlob(pattern);
  }

  get waiting(): number {
    return this.names.size;
  }

  async start(): Promise<void> {
    this.slots = await this.source.learnSlots();
    await this.inspect();
    const [prefix] = this.pattern.split(/[*?[\\]/);
    for (const { redis } of this.source.primaries) {
      const link = await this.source.connect(redis.options);
      link.redis.on('messageBuffer', (_channel, keys) => this.note(keys as unknown as Buffer[] | null));
      const id = await link.call<number>('client', 'id');
      await link.call('client', 'tracking', 'on', 'redirect', id, 'bcast', 'prefix', prefix);
      await link.call('subscribe', '__redis__:invalidate');
      this.listeners.push(link);
    }
  }

  /** Gives every name that changed between the last call and this one. */
  async take(): Promise<string[]> {
    // Redis sends its notices at the end of a turn of its loop, so they may follow the first reply, but not the second.
    for (let turn = 0; turn < 2; turn++) await Promise.all(this.listeners.map((link) => link.call('ping')));
    const names = [...this.names];
    this.names = new Set();
    this.bytes = 0;
    await this.inspect();
    return names;
  }

  private note(keys: Buffer[] | null): void {
    if (!Array.isArray(keys)) this.failure ??= 'the source was flushed';
    if (this.failure) return;
    for (const key of keys as Buffer[]) {
      const name = key.toString('latin1');
      if (this.names.has(name) || !this.matches(name)) continue;
      this.names.add(name);
      this.bytes += name.length + BYTES_AN_ENTRY;
    }
    if (this.bytes > MAX_WAITING_BYTES) this.failure = 'the source changes faster than it can be copied';
  }

  /** Looks for the events of which Redis gives no notice. */
  private async inspect(): Promise<void> {
    const infos = await this.source.info('all');
    if (infos.some((info) => infoField(info, 'role') !== 'master'))
      throw new Error('the source is a replica, which may lag; --follow needs its primary');
    const swaps = infos.map((info) => /^cmdstat_swapdb:calls=(\d+)/m.exec(info)?.[1]).join();
    this.swaps ??= swaps;
    if (swaps !== this.swaps) this.failure ??= 'the source ran SWAPDB';
    if ((await this.source.learnSlots()) !== this.slots) this.failure ??= "the source's slots moved";
    if (this.failure) throw new Error(this.failure);
    for (const [database] of infos.flatMap(keyCounts)) this.databases.add(database);
  }
}
