/** Reads keys from Redis, in steps whose size does not depend on the size of the values. */
import { MAX_KEY_BYTES, MAX_VALUE_BYTES } from '../../../protocol/limits.js';
import { type Deployment, keyCounts, WRONG_TYPE } from './deployment.js';
import type { Link, Words } from './link.js';

export const KEYS_A_STEP = 500;
const SHORT_VALUE_BYTES = 8192;
const LONG_VALUES_A_STEP = 16;
const SETS_A_STEP = 100;
const MEMBERS_A_STEP = 5000;
/** PTTL's reply for a missing key. For one with no deadline it is -1. */
const MISSING = -2;

/** One database of one primary. */
export interface Part {
  readonly link: Link;
  readonly database: number;
  readonly keys: number;
}

export interface StringKey {
  readonly key: string;
  readonly value: string;
  readonly ttl: number;
}

export interface SetPage {
  readonly key: string;
  readonly members: string[];
  readonly ttl: number;
  readonly isFirst: boolean;
}

export interface Found {
  readonly strings: StringKey[];
  readonly sets: string[];
  readonly missing: string[];
  /** The keys that ebbd cannot hold. */
  readonly unfit: { key: string; reason: string }[];
}

export function* slices<Item>(items: Item[], size: number): Generator<Item[]> {
  for (let at = 0; at < items.length; at += size) yield items.slice(at, at + size);
}

export async function partsOf(source: Deployment): Promise<Part[]> {
  const { primaries } = source;
  const infos = await source.info('keyspace');
  return infos.flatMap((info, at) =>
    keyCounts(info).map(([database, keys]) => ({ link: primaries[at], database, keys })),
  );
}

export async function* scanKeys(link: Link, database: number, pattern: string): AsyncGenerator<string[]> {
  let cursor = '0';
  do {
    await link.select(database);
    const page = await link.call<[string, string[]]>('scan', cursor, 'match', pattern, 'count', KEYS_A_STEP);
    cursor = page[0];
    yield page[1];
  } while (cursor !== '0');
}

function reasonForType(type: string): string {
  return type === 'MBbloom--'
    ? 'a Bloom filter cannot be copied, because it does not keep its items'
    : `ebbd has no type ${type}`;
}

/** Most keys are short strings, which take one round trip. The rest are read again, a few at a time. */
export async function* readKeys(source: Deployment, database: number, keys: string[]): AsyncGenerator<Found> {
  const [found, long] = await readUpTo(source, database, keys, SHORT_VALUE_BYTES);
  yield found;
  for (const some of slices(long, LONG_VALUES_A_STEP)) {
    const [more, tooLong] = await readUpTo(source, database, some, MAX_VALUE_BYTES);
    more.unfit.push(...tooLong.map((key) => ({ key, reason: 'the value is over 1 MiB' })));
    yield more;
  }
}

/** Also gives the keys whose values have more than `bytes` bytes. */
async function readUpTo(
  source: Deployment,
  database: number,
  keys: string[],
  bytes: number,
): Promise<[Found, string[]]> {
  const found: Found = { strings: [], sets: [], missing: [], unfit: [] };
  const long: string[] = [];
  const others: string[] = [];
  const empty: StringKey[] = [];
  const reads: Words[] = [];
  for (const key of keys) reads.push(['getrange', key, 0, bytes], ['pttl', key]);
  const replies = await source.send(database, reads);
  keys.forEach((key, at) => {
    const value = replies[2 * at] as string | typeof WRONG_TYPE;
    const ttl = replies[2 * at + 1] as number;
    if (ttl === MISSING) found.missing.push(key);
    else if (key.length > MAX_KEY_BYTES) found.unfit.push({ key, reason: 'the name is over 64 KiB' });
    else if (value === WRONG_TYPE) others.push(key);
    else if (value.length > bytes) long.push(key);
    else (value === '' ? empty : found.strings).push({ key, value, ttl });
  });

  // GETRANGE also gives nothing for a key that came into being just after it.
  const values = await source.send(
    database,
    empty.map(({ key }) => ['get', key]),
  );
  empty.forEach(({ key, ttl }, at) => {
    const value = values[at];
    if (typeof value !== 'string') found.missing.push(key);
    else if (value.length > bytes) long.push(key);
    else found.strings.push({ key, value, ttl });
  });

  const types = (await source.send(
    database,
    others.map((key) => ['type', key]),
  )) as string[];
  others.forEach((key, at) => {
    if (types[at] === 'set') found.sets.push(key);
    // It has changed since the first read, and a follower hears of that.
    else if (types[at] === 'none' || types[at] === 'string') found.missing.push(key);
    else found.unfit.push({ key, reason: reasonForType(types[at]) });
  });
  return [found, long];
}

/** Small sets share a step, and a large one takes many. */
export async function* readSets(source: Deployment, database: number, keys: string[]): AsyncGenerator<SetPage[]> {
  for (const some of slices(keys, SETS_A_STEP)) {
    for (let unread = some.map((key) => ({ key, cursor: '0' })); unread.length > 0; ) {
      const count = Math.ceil(MEMBERS_A_STEP / unread.length);
      const reads = unread.flatMap(({ key, cursor }): Words[] => [
        ['sscan', key, cursor, 'count', count],
        ['pttl', key],
      ]);
      const replies = await source.send(database, reads);
      const pages: SetPage[] = [];
      unread = unread.flatMap(({ key, cursor }, at) => {
        const ttl = replies[2 * at + 1] as number;
        if (replies[2 * at] === WRONG_TYPE || ttl === MISSING) return [];
        const [next, members] = replies[2 * at] as [string, string[]];
        pages.push({ key, members, ttl, isFirst: cursor === '0' });
        return next === '0' ? [] : [{ key, cursor: next }];
      });
      yield pages;
    }
  }
}
