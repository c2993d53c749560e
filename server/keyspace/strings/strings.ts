import { CommandError } from '../../../protocol/errors.js';
import { NEW, OUT_OF_MEMORY, SEEN } from '../../filters/core/answers.js';
import { SECRET_BYTES } from '../../kernel/layout.js';
import type { MemoryBudget } from '../../memory/budget.js';
import type { Key } from '../key.js';
import { MISSING } from './entries.js';
import { forEachEntry, type StringRun } from './runs.js';
import { StringTable } from './table.js';
import type { Value } from './value.js';

/** A restore adds a table for each secret key in the backup, and a search may have to look in every one. */
export const MAX_STRING_TABLES = 1024;

/** Hears of every change to the string keys, in order. */
export interface StringLog {
  stringSet(
    table: StringTable,
    lo: number,
    hi: number,
    slot: number,
    deadline: number,
    value: Value | null,
    now: number,
  ): void;
  /** A deadline of MISSING deletes the key. */
  stringRetimed(table: StringTable, lo: number, hi: number, slot: number, deadline: number, now: number): void;
}

export interface RenameWatcher {
  renamed(tables: readonly StringTable[], from: Key, to: Key, now: number): void;
}

/**
 * The string keys of one keyspace. New ones go to the first table. There are others only after a restore, since a digest cannot
 * be moved to another secret key without its name. If several hold a name, the entry with the last deadline is the key.
 */
export class Strings {
  /** Each backup in progress puts one here. */
  readonly renameWatchers = new Set<RenameWatcher>();
  private tables: StringTable[] = [];
  private readonly closing: StringTable[] = [];
  private expiredInClosed = 0;
  /** The table in which `deadlineOf` last found its key. */
  private holder: StringTable | null = null;

  constructor(
    private readonly budget: MemoryBudget,
    private readonly newSecret: () => Uint8Array,
    private readonly owner: { readonly changes: StringLog | null },
  ) {}

  /** A string key that has expired counts until it is swept. */
  get count(): number {
    return this.sum(({ entries }) => entries.count);
  }

  get expiring(): number {
    return this.sum(({ entries, permanent }) => entries.count - permanent);
  }

  get expired(): number {
    return this.expiredInClosed + this.sum((table) => table.entries.expired);
  }

  get bytes(): number {
    return this.sum(({ memory }) => memory.bytes);
  }

  /** If this is true, no name needs to be looked for. */
  get isUnused(): boolean {
    return this.tables.length === 0;
  }

  /** The table that takes new string keys. */
  get firstTable(): StringTable | null {
    return this.isUnused ? null : this.tables[0];
  }

  /** Gives the filter time at which the string key expires, or MISSING. */
  deadlineOf(name: Key, now: number): number {
    const { tables } = this;
    let deadline = MISSING;
    for (let index = tables.length - 1; index >= 0; index--) {
      const table = tables[index];
      const own = held(table, name);
      if (own <= now || own < deadline) continue;
      // The order of the tables may differ after a restart, so it must not settle a tie.
      if (own === deadline && table.secret.compare((this.holder as StringTable).secret) < 0) continue;
      deadline = own;
      this.holder = table;
    }
    return deadline;
  }

  /** The value of the key that `deadlineOf` has just found, or null if it has none. It is good until the keys are next used. */
  get foundValue(): Value | null {
    return (this.holder as StringTable).foundValue;
  }

  get foundBytes(): number {
    return (this.holder as StringTable).foundBytes;
  }

  hasLiveKey(now: number): boolean {
    return this.tables.some((table) => table.hasLiveKey(now));
  }

  /** About the memory that `set` needs for a name, besides that of the value. */
  bytesForEntryOf(name: Key, now: number): number {
    return this.deadlineOf(name, now) === MISSING ? StringTable.INITIAL_BYTES : 0;
  }

  /** Adds a key unless it exists. Gives NEW, SEEN or OUT_OF_MEMORY. */
  add(name: Key, value: Value | null, deadline: number, now: number): number {
    if (this.tables.length > 1 && this.deadlineOf(name, now) !== MISSING) return SEEN;
    return this.write(name, value, deadline, now, true);
  }

  /** Adds or replaces a key. Gives NEW, or OUT_OF_MEMORY with nothing changed. */
  set(name: Key, value: Value | null, deadline: number, now: number): number {
    const answer = this.write(name, value, deadline, now, false);
    if (answer === NEW && this.tables.length > 1) this.retime(name, this.holder, deadline, now);
    return answer;
  }

  /** Changes the deadline of a key if it exists, or with MISSING deletes it. It needs no memory. */
  change(name: Key, deadline: number, now: number): void {
    if (this.deadlineOf(name, now) !== MISSING) this.retime(name, this.holder, deadline, now);
  }

  /** Takes a step towards giving back the memory between the values, and says whether there is more to do. */
  compact(): boolean {
    return this.tables.some(({ values }) => values.compact());
  }

  /** Ends a rename, once the new name has been added. */
  dropRenamed(from: Key, to: Key, now: number): void {
    for (const watcher of this.renameWatchers) watcher.renamed(this.tables, from, to, now);
    this.change(from, MISSING, now);
  }

  /** Takes in saved entries from a backup. `timeShift` turns their deadlines into this keyspace's filter time. */
  merge(run: StringRun, timeShift: number, now: number): void {
    const { secret } = run;
    let table = this.find(secret) ?? null;
    if (table === null && this.tables.length >= MAX_STRING_TABLES)
      throw new CommandError(
        `string keys from at most ${MAX_STRING_TABLES} servers or slot groups can be held at once`,
      );
    forEachEntry(run, (lo, hi, slot, saved, value) => {
      const deadline = saved + timeShift;
      if (saved === MISSING || deadline <= now) return;
      do {
        if (table === null || table.isClosed) table = this.open(secret);
        if (table === null) continue;
        if (table.get(lo, hi, slot) >= deadline || this.put(table, lo, hi, slot, deadline, value, now) === NEW) return;
      } while (this.budget.reclaim());
      throw new CommandError('the string keys do not fit within maxmemory', 'OOM');
    });
  }

  /** Gives the table that a record or a snapshot names. The budget must be waived. */
  tableFor(secret: Uint8Array): StringTable {
    if (secret.length !== SECRET_BYTES) throw new Error('a secret key has the wrong length');
    return this.find(secret) ?? (this.open(secret) as StringTable);
  }

  /** Gives every live entry, in runs that are each good until the next. The string keys may change between one and the next. */
  *save(time: { readonly now: number }): Generator<StringRun> {
    for (const table of this.tables) yield* table.save(time);
  }

  /** Drops what has expired, and yields after each segment the number of string keys that it had to visit. */
  *sweep(time: { readonly now: number }): Generator<number> {
    for (const table of this.tables) {
      for (let index = 0; !table.isClosed && index < table.segmentCount; index++) {
        const moved = table.sweepSegment(index, time.now);
        if (table.entries.count === 0) this.close(table);
        yield moved;
      }
      while (this.finishDropping()) yield 0;
    }
  }

  /** Drops every string key, and records nothing. `finishDropping` gives the blocks back. */
  dropAll(): void {
    for (const table of this.tables) this.close(table);
  }

  /** Frees one segment of a closed table, and says whether there was one. */
  finishDropping(): boolean {
    while (this.closing.length > 0) {
      if (this.closing[0].freeNextSegment()) return true;
      this.closing.shift();
    }
    return false;
  }

  private write(name: Key, value: Value | null, deadline: number, now: number, keepsLive: boolean): number {
    do {
      // Reclaiming may close a table that is empty, so the table is chosen anew for each attempt.
      let table = this.isUnused ? this.open(this.newSecret()) : this.tables[0];
      // A key is replaced where it is, so that it needs no second entry.
      if (!keepsLive && this.tables.length > 1 && this.deadlineOf(name, now) !== MISSING) table = this.holder;
      if (table === null) continue;
      table.hash(name);
      this.holder = table;
      const answer = this.put(table, name.lo, name.hi, name.slot, deadline, value, now, keepsLive);
      if (answer !== OUT_OF_MEMORY) return answer;
    } while (this.budget.reclaim());
    return OUT_OF_MEMORY;
  }

  /** Gives the name this deadline in `holder`, and deletes it from the other tables, lest an older value come back. */
  private retime(name: Key, holder: StringTable | null, deadline: number, now: number): void {
    for (const table of this.tables) {
      const before = held(table, name);
      const after = table === holder ? deadline : MISSING;
      if (before <= now || before === after) continue;
      table.retime(name.lo, name.hi, name.slot, after);
      this.owner.changes?.stringRetimed(table, name.lo, name.hi, name.slot, after, now);
    }
  }

  private put(
    table: StringTable,
    lo: number,
    hi: number,
    slot: number,
    deadline: number,
    value: Value | null,
    now: number,
    keepsLive = false,
  ): number {
    const answer = table.put(lo, hi, slot, deadline, value, now, keepsLive);
    if (answer === NEW) this.owner.changes?.stringSet(table, lo, hi, slot, deadline, value, now);
    return answer;
  }

  private find(secret: Uint8Array): StringTable | undefined {
    return this.tables.find((table) => table.secret.equals(secret));
  }

  /** The list is replaced and not changed, here and in `close`, because a save or a sweep may be walking it. */
  private open(secret: Uint8Array): StringTable | null {
    if (!this.budget.allows(StringTable.INITIAL_BYTES)) return null;
    const table = new StringTable(Buffer.from(new Uint8Array(secret).buffer), this.budget);
    this.tables = [...this.tables, table];
    return table;
  }

  private close(table: StringTable): void {
    this.tables = this.tables.filter((other) => other !== table);
    this.expiredInClosed += table.entries.expired;
    this.closing.push(table);
    if (this.holder === table) this.holder = null;
    table.close();
  }

  private sum(measure: (table: StringTable) => number): number {
    return this.tables.reduce((total, table) => total + measure(table), 0);
  }
}

/** The deadline that one table has for a name, which may have passed. */
export function held(table: StringTable, name: Key): number {
  if (!table.mayHold(name.slot)) return MISSING;
  table.hash(name);
  return table.get(name.lo, name.hi, name.slot);
}
