/** Takes a backup while the keys change, and restores it, with the commands that `ebbd backup` and `ebbd restore` send. */
import { itemsOf, probesOf } from './audit.js';
import type { Client } from './client.js';
import { piecesOfBackup } from './machine.js';
import { modelOf } from './models/filters.js';
import { isError, UNKNOWN, type Value, type World } from './world.js';

/** A filter that existed all through the backup, with each name and each state that it had. */
interface Survivor {
  readonly names: Set<string>;
  readonly versions: Set<Value>;
}

export class Backup {
  private constructor(
    private readonly pieces: ReturnType<typeof piecesOfBackup>,
    /** What each key in the backup holds. It is UNKNOWN if it changed meanwhile. */
    private readonly keys: Map<string, Value>,
    private readonly survivors: Survivor[],
  ) {}

  /** `meanwhile` runs between the chunks. Gives null if the server refused, as a failing disk can make it do. */
  static async take(client: Client, world: World, meanwhile: () => Promise<void>) {
    const keys = new Map(world.names().map((name) => [name, world.get(name)]));
    const start = world.history.length;
    const chunks = [];
    for (let cursor = '0'; ; await meanwhile()) {
      const [reply] = await client.send([['backup.read', client.database, cursor, '*']]);
      if (isError(reply, 'MISCONF') || isError(reply, 'TRYAGAIN')) return null;
      if (isError(reply)) throw new Error(`the backup failed: ${reply.error}`);
      chunks.push(reply[2]);
      cursor = reply[1];
      if (cursor === '0') break;
    }
    const lives = new Map<number, Survivor>();
    for (const [name, value] of keys) lives.set(value.id, { names: new Set([name]), versions: new Set([value]) });
    for (const { name, after } of world.history.slice(start).flat()) {
      keys.set(name, UNKNOWN);
      lives.get(after?.id)?.names.add(name);
      lives.get(after?.id)?.versions.add(after);
    }
    const filters = world.names().filter((name) => !['string', 'unknown'].includes(world.get(name).type));
    const survivors = filters.map((name) => lives.get(world.get(name).id)).filter(Boolean);
    const pieces = piecesOfBackup(chunks);
    const saved = pieces.filter(({ key, isLast }) => key !== null && isLast).map(({ key }) => key);
    const twice = saved.find((key, at) => saved.indexOf(key) !== at);
    if (twice) throw new Error(`the backup has two filters named ${twice}`);
    const missing = survivors.find(({ names }) => !saved.some((key) => names.has(key)));
    if (missing) throw new Error(`the backup lacks the filter ${[...missing.names].join(' or ')}`);
    return new Backup(pieces, keys, survivors);
  }

  /** Without `replace`, the server must be empty. `mayRefuse` says which refusals are allowed. */
  async restore(client: Client, world: World, replace: boolean, mayRefuse: (reply) => boolean) {
    const strings = [...this.keys].filter(([, { type }]) => ['string', 'unknown'].includes(type));
    for (const [name] of strings) world.set(name, UNKNOWN);
    world.commit();
    const commands = this.pieces.map(({ key, data }) =>
      key === null ? ['backup.mark', 0, data] : ['backup.load', key, replace ? 'replace' : 'new', data],
    );
    const replies = await client.send(commands);
    const failed = new Set<string | null>();
    for (const [at, { key, isLast }] of this.pieces.entries()) {
      const reply = replies[at];
      // A name may have been a string key's and a filter's at different moments of the backup.
      const wasBoth = isError(reply, 'BUSYKEY') && this.keys.get(key) === UNKNOWN;
      if (isError(reply) && !failed.has(key) && !wasBoth && !mayRefuse(reply))
        throw new Error(`the restore of ${key} failed: ${reply.error}`);
      if (isError(reply)) failed.add(key);
      else if (key !== null && isLast) world.set(key, this.keys.get(key));
      world.commit();
    }
    if (!replace && !failed.has(null)) for (const [name, value] of strings) world.set(name, value);
    // No record of the server's stands for this change, so it goes with the last that does.
    world.commit();
    if (failed.size === 0) await this.findSurvivors(client, world, mayRefuse);
  }

  /** One that changed may be in a mix of its states, but it must have the items that all of them have. */
  private async findSurvivors(client: Client, world: World, mayRefuse: (reply) => boolean) {
    for (const { names, versions } of this.survivors) {
      const [first] = versions;
      if (this.keys.get([...names][0]) !== UNKNOWN) continue;
      if ([...versions].some(({ expiresAt }) => expiresAt <= world.now)) continue;
      const holds = (value: Value, item) => value.items?.has(item) ?? modelOf(value, world).bounds(item)[0] > 0;
      const items = [...itemsOf(first)].filter((item) => [...versions].every((value) => holds(value, item)));
      if (items.length === 0) continue;
      const replies = await client.send([...names].map((name) => probesOf(first.type, name, items)[0]));
      if (!replies.some((reply) => mayRefuse(reply) || reply.every?.((answer) => answer > 0)))
        throw new Error(`the backup lacks items of the filter ${[...names].join(' or ')}`);
    }
  }
}
