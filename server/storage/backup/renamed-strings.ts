import type { Key } from '../../keyspace/key.js';
import { forEachEntry, RunBuilder, type StringRun } from '../../keyspace/strings/runs.js';
import { held, type RenameWatcher } from '../../keyspace/strings/strings.js';
import type { StringTable } from '../../keyspace/strings/table.js';

/** A rename can move a string key to a place that a dump has passed. This keeps such keys under their first names. */
export class RenamedStrings implements RenameWatcher {
  readonly underFirstNames: StringRun[] = [];
  private readonly newDigests = new Set<string>();

  renamed(tables: readonly StringTable[], from: Key, to: Key, now: number): void {
    for (const table of tables) {
      const deadline = held(table, from);
      if (deadline > now && !this.newDigests.has(`${from.lo | 0} ${from.hi | 0}`)) {
        const run = new RunBuilder(table.secret);
        run.add(from.lo, from.hi, from.slot, deadline, table.foundValue);
        this.underFirstNames.push(run.take());
      }
      if (held(table, to) > now) this.newDigests.add(`${to.lo | 0} ${to.hi | 0}`);
    }
  }

  withoutNewNames(run: StringRun): StringRun {
    if (this.newDigests.size === 0) return run;
    const kept = new RunBuilder(run.secret);
    forEachEntry(run, (lo, hi, slot, deadline, value) => {
      if (!this.newDigests.has(`${lo} ${hi}`)) kept.add(lo, hi, slot, deadline, value);
    });
    return kept.take();
  }
}
