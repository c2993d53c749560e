import { DATABASES, FRAME_LIMITS } from '../../../protocol/limits.js';
import type { Deployment } from './deployment.js';
import type { Words } from './link.js';
import { type Found, readKeys, readSets, type SetPage, type StringKey, slices } from './source.js';
import { Tally } from './tally.js';

/** Why the target has no such database, if it has none. */
export function reasonAgainstDatabase(database: number, isCluster: boolean): string | undefined {
  if (isCluster && database > 0) return 'a cluster has only database 0';
  return database < DATABASES ? undefined : `ebbd has only databases 0 to ${DATABASES - 1}`;
}

/** The time that is left is sent, and not the deadline, so the two servers' clocks need not agree. */
function setCommand({ key, value, ttl }: StringKey, ...options: string[]): Words {
  return ttl < 0 ? ['set', key, value, ...options] : ['set', key, value, 'px', Math.max(1, ttl), ...options];
}

/** Writes the source's keys to the target. It never replaces or deletes a filter. */
export class Copier {
  readonly tally = new Tally();

  constructor(
    private readonly source: Deployment,
    private readonly target: Deployment,
    /** A mirror also removes what the source no longer has. */
    private readonly isMirror: boolean,
    private readonly intoDatabase?: number,
  ) {}

  /** Gives the number of keys that it found to copy. */
  async copy(database: number, keys: string[]): Promise<number> {
    const into = this.intoDatabase ?? database;
    const reason = reasonAgainstDatabase(into, this.target.isCluster);
    let present = 0;
    for await (const found of readKeys(this.source, database, keys)) {
      const names = [...found.strings.map(({ key }) => key), ...found.sets];
      present += names.length;
      for (const unfit of found.unfit) this.tally.leave(database, unfit.key, unfit.reason);
      if (reason) for (const key of names) this.tally.leave(database, key, reason);
      else await this.write(database, into, found);
    }
    return present;
  }

  private async write(database: number, into: number, { strings, sets, missing }: Found): Promise<void> {
    // NX comes first, so that only a name that is taken costs a look at its type.
    const added = await this.target.send(
      into,
      strings.map((each) => setCommand(each, 'nx')),
    );
    const taken = strings.filter((_each, at) => added[at] !== 'OK');
    const gone = this.isMirror ? missing : [];
    const names = [...taken.map(({ key }) => key), ...sets, ...gone];
    const replies = await this.target.send(
      into,
      names.map((key) => ['type', key]),
    );
    const types = new Map(names.map((key, at) => [key, replies[at] as string]));
    const isRemovable = (key: string): boolean => this.isMirror && ['string', 'set'].includes(types.get(key) as string);
    const mayWrite = (key: string, type: string): boolean => {
      const held = types.get(key);
      if (held === 'none' || held === type || isRemovable(key)) return true;
      this.tally.leave(database, key, `the target holds the wrong type, ${held}, under that name`);
      return false;
    };

    const replaced = taken.filter(({ key }) => mayWrite(key, 'string'));
    const deletes = gone.filter(isRemovable).map((key): Words => ['del', key]);
    await this.target.send(into, [...replaced.map((each) => setCommand(each)), ...deletes]);
    this.tally.strings += strings.length - taken.length + replaced.length;

    const writableSets = sets.filter((key) => mayWrite(key, 'set'));
    for await (const pages of readSets(this.source, database, writableSets)) {
      await this.target.send(
        into,
        pages.flatMap((page) => this.commandsFor(database, page)),
      );
    }
  }

  private commandsFor(database: number, { key, members, ttl, isFirst }: SetPage): Words[] {
    const fitting = members.filter(({ length }) => length <= FRAME_LIMITS.argumentBytes);
    if (fitting.length < members.length) this.tally.leave(database, key, 'a member is over 8 MiB');
    this.tally.sets += Number(isFirst);
    this.tally.members += fitting.length;
    const longest = fitting.reduce((most, { length }) => Math.max(most, length), 0);
    const perCommand = Math.ceil(FRAME_LIMITS.argumentBytes / (longest + 1024));
    const commands = [...slices(fitting, perCommand)].map((some): Words => ['sadd', key, ...some]);
    // Redis does not say which member was removed, and ebbd cannot list its own, so a mirror starts the set afresh.
    if (isFirst && this.isMirror) commands.unshift(['del', key]);
    return [...commands, ttl < 0 ? ['persist', key] : ['pexpire', key, Math.max(1, ttl)]];
  }
}
