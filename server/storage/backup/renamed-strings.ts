import type { Key } from '../../keyspace/key.js';
import { ENTRY_BYTES, lowWordOf, tagOf } from '../../keyspace/strings/entries.js';
import { held, type RenameWatcher } from '../../keyspace/strings/strings.js';
import type { StringTable } from '../../keyspace/strings/table.js';

export interface StringRun {
  readonly secret: Buffer;
  readonly entries: Buffer;
}

/** A rename can move a string key to a place that a dump has passed. This keeps such string keys under their first names. */
export class RenamedStrings implements RenameWatcher {
  readonly underFirstNames: StringRun[] = [];
  private readonly newDigests = new Set<string>();

  renamed(tables: readonly StringTable[], from: Key, to: Key, now: number): void {
    for (const table of tables) {
      const deadline = held(table, from);
      if (deadline > now && !this.newDigests.has(`${from.lo | 0} ${from.hi | 0}`)) {
        const entries = Buffer.alloc(ENTRY_BYTES);
        const words = [from.lo, from.hi, lowWordOf(deadline), tagOf(deadline, from.slot)];
        for (const [index, word] of words.entries()) entries.writeInt32LE(word | 0, index * 4);
        this.underFirstNames.push({ secret: table.secret, entries });
      }
      if (held(table, to) > now) this.newDigests.add(`${to.lo | 0} ${to.hi | 0}`);
    }
  }

  withoutNewNames(run: StringRun): StringRun {
    if (this.newDigests.size === 0) return run;
    const { secret, entries } = run;
    const kept: Buffer[] = [];
    for (let at = 0; at < entries.length; at += ENTRY_BYTES) {
      if (!this.newDigests.has(`${entries.readInt32LE(at)} ${entries.readInt32LE(at + 4)}`))
        kept.push(entries.subarray(at, at + ENTRY_BYTES));
    }
    return { secret, entries: Buffer.concat(kept) };
  }
}
