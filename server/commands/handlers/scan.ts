import { CommandError } from '../../../protocol/errors.js';
import { compileGlob } from '../../../protocol/glob.js';
import { StringArray } from '../../../protocol/string-array.js';
import { typeOf } from '../../filters/core/filter.js';
import type { Store } from '../../keyspace/backend.js';
import type { Entry } from '../../keyspace/entry.js';
import type { Session } from '../../session/session.js';
import { keyword, parseInteger, syntaxError } from '../arguments.js';
import type { Handlers } from '../context.js';

/** A cursor is a store's index and an entry's id. Ids never change, so a key that stays is listed exactly once. */
const IDS_PER_STORE = 2 ** 42;
/** Roughly the key bytes to match before giving other clients a turn. */
const WORK_PER_STEP = 16_384;
const WORK_PER_KEY = 64;
export const MAX_LISTED_BYTES = 64 * 1024 * 1024;

interface Listing {
  readonly keys: StringArray;
  readonly cursor: number;
}

function* list(
  stores: readonly Store[],
  cursor: number,
  count: number,
  accepts: (key: string, entry: Entry) => boolean,
): Generator<void, Listing> {
  const keys = new StringArray();
  let visited = 0;
  let listedBytes = 0;
  let work = 0;
  for (const store of stores) {
    const base = store.index * IDS_PER_STORE;
    for (let entry = store.keyspace.atOrAfter(cursor - base); entry; entry = store.keyspace.atOrAfter(entry.id + 1)) {
      if (visited++ === count || listedBytes > MAX_LISTED_BYTES) return { keys, cursor: base + entry.id };
      const { key } = entry;
      if (store.time.now < entry.expiresAt && accepts(key, entry)) {
        keys.push(key);
        listedBytes += key.length + 8;
      }
      work += key.length + WORK_PER_KEY;
      if (work < WORK_PER_STEP) continue;
      work = 0;
      yield;
    }
  }
  return { keys, cursor: 0 };
}

/** Accepts the keys that match the pattern and that the session's user may use. */
function visibleTo({ user }: Session, pattern: string): (key: string) => boolean {
  const matches = compileGlob(pattern);
  if (user === null || user.hasAllKeys) return matches;
  return (key) => matches(key) && user.mayUse(Buffer.from(key, 'latin1'));
}

/** A pattern cannot be tried on names that are not kept. An empty answer would make "delete by pattern" do nothing in silence. */
function requireNoStrings(stores: readonly Store[]): void {
  if (!stores.some(({ keyspace, time }) => keyspace.strings.hasLiveKey(time.now))) return;
  throw new CommandError(
    'this database holds string keys, whose names are not kept, so no pattern can find them; delete them by name or with FLUSHDB, or give SCAN the TYPE of the other keys',
    'UNSUPPORTED',
  );
}

export const SCAN_HANDLERS: Handlers = {
  *keys({ stores, args, session }) {
    if (args[0] !== '*') requireNoStrings(stores);
    const matches = visibleTo(session, args[0]);
    const { keys, cursor } = yield* list(stores, 0, Number.POSITIVE_INFINITY, matches);
    if (cursor !== 0) throw new CommandError(`the keys come to more than ${MAX_LISTED_BYTES} bytes; use SCAN`);
    return yield* keys.toReply();
  },

  *scan({ stores, args, session }) {
    if (!/^-?\d{1,20}$/.test(args[0]) || Number(args[0]) > 2 ** 64) throw new CommandError('invalid cursor');
    let pattern = '*';
    let type: string | null = null;
    let count = 10;
    for (let at = 1; at < args.length; at += 2) {
      const option = at + 1 < args.length ? keyword(args[at]) : '';
      if (option === 'match') pattern = args[at + 1];
      else if (option === 'type') type = keyword(args[at + 1]);
      else if (option === 'count') count = parseInteger(args[at + 1]);
      else throw syntaxError();
      if (count < 1) throw syntaxError();
    }
    if (type === 'string' || (type === null && pattern !== '*')) requireNoStrings(stores);
    const matches = visibleTo(session, pattern);
    const accepts = (key: string, entry: Entry): boolean =>
      (type === null || type === typeOf(entry.plan)) && matches(key);
    const { keys, cursor } = yield* list(stores, Number(args[0]), count, accepts);
    return [String(cursor), yield* keys.toReply()];
  },
};
