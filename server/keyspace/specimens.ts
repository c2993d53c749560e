/**
 * The collection that V8 makes in an idle process forgets the layout of each class that has no object left, and drops all the
 * compiled code that uses it. The next load would be slow while that is compiled again. So one object is kept of each class
 * that an add uses, and that an idle or an empty server would have none of.
 */
import { MemoryBudget } from '../filters/core/memory.js';
import { win } from '../filters/win/win.js';
import { Commit } from './commit.js';
import { Keyspace } from './keyspace.js';

const specimens: object[] = [];

/** They belong to no server, and are made once in a process. */
export function keepSpecimens(now: number): void {
  if (specimens.length > 0) return;
  const keyspace = new Keyspace(new MemoryBudget());
  const { filter } = keyspace.create('specimen', win.plan({}), now);
  const immediate = setImmediate(() => undefined);
  specimens.push(keyspace, filter, new Commit(), immediate);
}
