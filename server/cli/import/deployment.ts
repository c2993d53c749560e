import { setTimeout as sleep } from 'node:timers/promises';
import type { Address } from '../../../client/wire/endpoint.js';
import { slotOfKey } from '../../../protocol/slots.js';
import { Link, type Side, type Words } from './link.js';

const PASSING = /^(MOVED|TRYAGAIN|CLUSTERDOWN) /;
const PAUSE_MS = 100;

/** The reply to a command for a key of another type. */
export const WRONG_TYPE = Symbol('wrong type');

export function infoField(info: string, name: string): string | undefined {
  return new RegExp(`^${name}:(.*)`, 'm').exec(info)?.[1];
}

/** The number of keys in each database that has any. */
export function keyCounts(info: string): [database: number, keys: number][] {
  return [...info.matchAll(/^db(\d+):keys=(\d+)/gm)].map(([, database, keys]) => [Number(database), Number(keys)]);
}

/** One server, or the primaries of a cluster. */
export class Deployment {
  isCluster = false;
  private ranges: { first: number; last: number; link: Link }[] = [];
  private readonly links = new Map<string, Link>();
  private readonly opened: Link[] = [];

  constructor(private readonly side: Side) {}

  async open(): Promise<void> {
    const seed = await this.linkTo(this.side.endpoint);
    this.isCluster = infoField(await seed.call('info'), 'cluster_enabled') === '1';
    await this.learnSlots();
  }

  get primaries(): Link[] {
    return this.isCluster ? [...new Set(this.ranges.map(({ link }) => link))] : [...this.links.values()];
  }

  /** The INFO of each primary. */
  info(...section: string[]): Promise<string[]> {
    return Promise.all(this.primaries.map((link) => link.call('info', ...section)));
  }

  /** Asks a cluster which node has which slots, and gives the answer as text that can be compared. */
  async learnSlots(): Promise<string> {
    if (!this.isCluster) return '';
    const { endpoint } = this.side;
    const seed = await this.linkTo(endpoint);
    const slots = await seed.call<[number, number, [string, number]][]>('cluster', 'slots');
    if (slots.length === 0) throw new Error(`${seed.name} is in a cluster that serves no slots`);
    this.ranges = [];
    for (const [first, last, [host, port]] of slots.sort(([a], [b]) => a - b)) {
      this.ranges.push({ first, last, link: await this.linkTo({ host: host || endpoint.host, port }) });
    }
    return this.ranges.map(({ first, last, link }) => `${first}-${last} ${link.name}`).join();
  }

  /** A further connection, which is closed with the rest. */
  connect({ host, port }: Partial<Address>): Promise<Link> {
    const link = new Link(this.side, { host, port } as Address);
    this.opened.push(link);
    return link.open();
  }

  /**
   * Sends each command to the owner of its key, and gives the replies in order. Any refusal but WRONG_TYPE throws.
   * While the target's slots move, the whole list is sent again, so it must be safe to repeat.
   */
  async send(database: number, commands: Words[]): Promise<unknown[]> {
    for (const deadline = performance.now() + this.side.timeoutMs; ; await this.learnSlots()) {
      const replies = await this.sendOnce(database, commands);
      const at = replies.findIndex((reply) => reply instanceof Error);
      if (at < 0) return replies;
      const error = replies[at] as Error;
      // A key that moves within the source may slip past the scans of both its nodes.
      const mayPass = this.side.role === 'target' && PASSING.test(error.message) && performance.now() < deadline;
      if (!mayPass) throw this.ownerOf(commands[at]).refusal(commands[at][0], error);
      await sleep(PAUSE_MS);
    }
  }

  close(): void {
    for (const link of this.opened) link.close();
  }

  private async sendOnce(database: number, commands: Words[]): Promise<unknown[]> {
    const shares = new Map<Link, number[]>();
    commands.forEach((words, at) => {
      const link = this.ownerOf(words);
      if (!shares.get(link)?.push(at)) shares.set(link, [at]);
    });
    const replies = new Array<unknown>(commands.length);
    const sendShare = async ([link, places]: [Link, number[]]): Promise<void> => {
      await link.select(database);
      (await link.send(places.map((at) => commands[at]))).forEach((reply, n) => {
        replies[places[n]] = reply instanceof Error && reply.message.startsWith('WRONGTYPE') ? WRONG_TYPE : reply;
      });
    };
    await Promise.all([...shares].map(sendShare));
    return replies;
  }

  private ownerOf(words: Words): Link {
    if (!this.isCluster) return this.opened[0];
    const slot = slotOfKey(Buffer.from(String(words[words[0] === 'memory' ? 2 : 1]), 'latin1'));
    return this.ranges.find(({ first, last }) => slot >= first && slot <= last)?.link ?? this.opened[0];
  }

  private async linkTo(address: Address): Promise<Link> {
    const name = `${address.host}:${address.port}`;
    const link = this.links.get(name) ?? (await this.connect(address));
    this.links.set(name, link);
    return link;
  }
}
