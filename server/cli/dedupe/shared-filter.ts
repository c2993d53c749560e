/** The filter of --url. A line is claimed, written, and only then marked done, so a run that is killed loses none. */
import { ClaimingHandle } from '../../../client/handles/claiming.js';
import { connect, EbbdError } from '../../../client/index.js';
import { DEFAULT_SETTINGS, type ProcessSettings } from '../../../protocol/api/claim-options.js';
import type { Awaitable, ClaimReply } from '../../../protocol/api/claim-store.js';
import type { Bytes } from '../../../protocol/api/items.js';
import type { HeldLease } from '../../../protocol/api/leases.js';
import type { Processor } from '../../../protocol/api/process.js';
import { messageOf } from '../../../protocol/errors.js';
import { formatDuration } from '../../../protocol/units.js';
import { credentialsFor } from '../flags.js';
import { type AddResult, type FilterFlags, filterOptions, type LineFilter } from './line-filter.js';

const MIN_LEASE_MS = 1000;
const MAX_WAIT_MS = 30 * 60_000;

/** Fails before any input is read if the server, the password or the filter's options are wrong. */
export async function openSharedFilter(
  url: string,
  key: string,
  flags: FilterFlags,
  stop: AbortSignal,
): Promise<LineFilter> {
  const ebb = connect(url, { ...credentialsFor(url), timeout: formatDuration(flags.timeout) });
  const filter = ebb.window(key, { ...filterOptions(flags), partitions: flags.partitions });
  await filter.reserve().catch((error) => {
    if (!(error instanceof EbbdError && error.code === 'NOAUTH')) throw error;
    throw new Error('the server needs a password: set EBBD_PASSWORD, or put it in the URL');
  });
  const leaseMs = Math.max(MIN_LEASE_MS, Math.min(flags.timeout, DEFAULT_SETTINGS.leaseMs));
  // Leases are renewed for as long as the output's reader takes.
  const settings = { leaseMs, waitMs: MAX_WAIT_MS, timeoutMs: Number.MAX_SAFE_INTEGER, signal: stop };
  return new SharedLineFilter(ClaimingHandle.processorOf(filter), settings, () => ebb.close());
}

class SharedLineFilter implements LineFilter {
  private readonly added: Bytes[] = [];
  private readonly held = new Map<Bytes, HeldLease<Bytes>>();

  constructor(
    private readonly processor: Processor<Bytes>,
    private readonly settings: ProcessSettings,
    private readonly disconnect: () => Promise<void>,
  ) {}

  add(bytes: Buffer, start: number, end: number): void {
    this.added.push(bytes.toString('latin1', start, end));
  }

  async results(): Promise<AddResult[]> {
    const items = this.added.splice(0);
    const failures = await this.claim([...new Set(items)]);
    const end = items.findIndex((item) => failures.has(item));
    const reached = new Set<Bytes>();
    const results = items.map((item, at) => {
      if (end >= 0 && at >= end) return failures.get(items[end]) as Error;
      const isNew = this.held.has(item) && !reached.has(item);
      reached.add(item);
      return isNew;
    });
    await this.giveBack((item) => !reached.has(item));
    return results;
  }

  async finish(): Promise<void> {
    const leases = [...this.held.values()];
    this.held.clear();
    await Promise.all(leases.map((lease) => this.processor.finish(lease))).catch((error) => {
      throw new Error(`cannot mark the last lines done: ${messageOf(error)}; another run may print them again`);
    });
  }

  async close(): Promise<void> {
    await this.giveBack(() => true);
    await this.disconnect();
  }

  /** Goes on until each item is ours, is done, or has failed. Gives the failures. */
  private async claim(items: Bytes[]): Promise<Map<Bytes, Error>> {
    const { processor, settings } = this;
    const failures = new Map<Bytes, Error>();
    let busy: Bytes[] = [];
    const take = async (item: Bytes, asked: Awaitable<ClaimReply>): Promise<void> => {
      try {
        const reply = await asked;
        if (reply.state === 'claimed') this.held.set(item, processor.leases.keep(item, reply, settings));
        if (reply.state === 'busy') busy.push(item);
      } catch (error) {
        failures.set(item, error as Error);
      }
    };
    for (let left = items; ; busy = []) {
      await Promise.all(left.map((item) => take(item, processor.store.claim(item, settings.leaseMs))));
      if (busy.length === 0) return failures;
      // A run that waits holds only items that sort before the one it waits for, so two never wait for each other.
      const [first, ...others] = busy.sort();
      left = others.concat(await this.giveBack((item) => item > first));
      await take(first, processor.acquire(first, settings));
      const failure = failures.get(first);
      if (failure) for (const item of left.splice(0)) failures.set(item, failure);
    }
  }

  private async giveBack(isChosen: (item: Bytes) => boolean): Promise<Bytes[]> {
    const leases = [...this.held.values()].filter(({ key }) => isChosen(key));
    for (const { key } of leases) this.held.delete(key);
    await Promise.all(leases.map((lease) => this.processor.giveUp(lease)));
    return leases.map(({ key }) => key);
  }
}
