/** The library's class for each family. Everything that this file exports is public. */
import type { Duration } from '../../protocol/api/arguments.js';
import type { Item } from '../../protocol/api/items.js';
import { NEW } from '../filters/core/answers.js';
import { filterClass } from './kinds.js';

/** WIN: has the item come in the last `window`? */
export class WindowFilter extends filterClass('win') {}

/** DBF: has the item come in this period or the one before? */
export class DbfFilter extends filterClass('dbf') {}

/** SBF: has the item come lately? It forgets at random. */
export class SbfFilter extends filterClass('sbf') {}

/** HOT: how often has the item come lately? */
export class HotFilter extends filterClass('hot') {}

/** REPLAY: has the item come within exactly `ttl`? */
export class ReplayFilter extends filterClass('replay') {
  /**
   * Tests and sets at `time`, in milliseconds. True if the item is new. A filter takes `add` or `addAt`, not both.
   * A time that is further from the latest than `bounds` allow throws a RangeError, and changes nothing.
   * By default that is one over a day past both the latest and the machine's clock, or a TTL or more behind the latest.
   */
  addAt(item: Item, time: number | Date, bounds: { maxAhead?: Duration; maxBehind?: Duration } = {}): boolean {
    return this.engine.addAt(item, time instanceof Date ? time.getTime() : time, bounds) === NEW;
  }
}
