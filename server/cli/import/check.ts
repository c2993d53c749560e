/** What `ebbd import --check` prints. */
import { commandNamed } from '../../../protocol/commands.js';
import { printable } from '../../../protocol/errors.js';
import { compileGlob } from '../../../protocol/glob.js';
import { formatSize } from '../../../protocol/units.js';
import type { Deployment } from './deployment.js';
import { type Part, readKeys, scanKeys } from './source.js';
import { counted, Tally } from './tally.js';

const SAMPLE_KEYS = 5000;
const SHARED_VALUE_BYTES = 64;
/** Roughly what ebbd takes for each, apart from a value of the key's own. */
const BYTES = { sharedString: 28, ownString: 44, set: 200, member: 9 };
const OWN_COMMANDS = ['getrange', 'sscan', 'memory|usage', 'client|tracking', 'subscribe'];

/** Estimates from the first keys of a scan, whose order has nothing to do with their names or ages. */
export class Survey {
  readonly tally = new Tally();
  private bytesThere = 0;
  private bytesHere = 0;
  private isSample = false;

  constructor(
    private readonly source: Deployment,
    private readonly pattern: string,
  ) {}

  /** `reason` says why none of these keys can move, if none can. */
  async add({ link, database, keys }: Part, reason: string | undefined): Promise<void> {
    const sample = new Set<string>();
    let weight = 1;
    for await (const page of scanKeys(link, database, '*')) {
      if (sample.size >= SAMPLE_KEYS) {
        weight = keys / sample.size;
        this.isSample = true;
        break;
      }
      for (const key of page) sample.add(key);
    }
    const shortValues = new Set<string>();
    const matching = [...sample].filter(compileGlob(this.pattern));
    for await (const { strings, sets, unfit } of readKeys(this.source, database, matching)) {
      const names = [...strings.map(({ key }) => key), ...sets];
      for (const each of unfit) this.tally.leave(database, each.key, each.reason, weight);
      if (reason) {
        for (const key of names) this.tally.leave(database, key, reason, weight);
        continue;
      }
      const members = sum(
        await this.source.send(
          database,
          sets.map((key) => ['scard', key]),
        ),
      );
      this.tally.strings += weight * strings.length;
      this.tally.sets += weight * sets.length;
      this.tally.members += weight * members;
      this.bytesThere +=
        weight *
        sum(
          await this.source.send(
            database,
            names.map((key) => ['memory', 'usage', key]),
          ),
        );
      this.bytesHere += weight * (sets.length * BYTES.set + members * BYTES.member);
      for (const { value } of strings) {
        this.bytesHere += weight * (shortValues.has(value) ? BYTES.sharedString : BYTES.ownString + value.length);
        if (value.length <= SHARED_VALUE_BYTES) shortValues.add(value);
      }
    }
  }

  get lines(): string[] {
    const [there, here] = [this.bytesThere, this.bytesHere].map((bytes) => formatSize(Math.round(bytes)));
    return [
      `would copy ${this.tally.summary}${this.isSample ? ', judging by a sample' : ''}`,
      `memory: about ${there} there, and about ${here} in ebbd`,
      ...this.tally.leftBehind('would leave behind'),
    ];
  }
}

function sum(replies: unknown[]): number {
  return replies.reduce<number>((total, reply) => total + (typeof reply === 'number' ? reply : 0), 0);
}

function isServed(name: string): boolean {
  // An option that Redis counts as a subcommand is part of a command that ebbd serves whole.
  return commandNamed(name) !== undefined || commandNamed(name.split('|')[0])?.subcommands.length === 0;
}

/** From each primary's INFO commandstats. */
export function describeUnserved(infos: string[]): string[] {
  const calls = new Map<string, number>();
  for (const [, name, count] of infos.join('\n').matchAll(/^cmdstat_(.+?):calls=([1-9]\d*)/gm)) {
    if (!isServed(name)) calls.set(name, (calls.get(name) ?? 0) + Number(count));
  }
  if (calls.size === 0) return ['ebbd serves every command that the source has run'];
  const lines = [...calls]
    .sort(([, a], [, b]) => b - a)
    .map(([name, count]) => {
      const note = OWN_COMMANDS.includes(name) ? ' (ebbd import sends it too)' : '';
      return `  ${printable(name).toUpperCase().replace('|', ' ')}: ${counted(count, 'call')}${note}`;
    });
  return ['the source has run these commands, which ebbd does not serve:', ...lines];
}
