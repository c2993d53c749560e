import { resolve } from 'node:path';
import { slotsOfGroup } from '../../../protocol/slots.js';
import { dumpDirectory } from '../../storage/backup/directory.js';
import { BackupWriter } from '../../storage/backup/file.js';
import { END, partsIn, STRINGS } from '../../storage/backup/parts.js';
import { countOf, readStringPart } from '../../storage/backup/strings.js';
import { withOutput } from './output.js';
import { Progress } from './progress.js';
import { Servers } from './servers.js';

interface BackupFlags {
  readonly url?: string;
  readonly dir?: string;
  readonly match: string;
  readonly timeout: number;
  readonly allowPartial?: boolean;
}

const MAX_READINGS_OF_GROUP = 10;

interface Portion {
  /** A slot group of a cluster, or a database of one server. */
  readonly group: number;
  readonly database: number;
  /** A group's first portion comes again if its reading was interrupted, and then cancels the earlier ones. */
  readonly isFirst: boolean;
  readonly chunk: Buffer;
  readonly stringsLeftOut: number;
  /** The filters that the user may not read. */
  readonly hidden: number;
}

type ReadReply = [groups: number, cursor: Buffer, chunk: Buffer, stringsLeftOut: number, hidden?: number];

export async function backup(file: string, { url, dir, match, timeout, allowPartial }: BackupFlags): Promise<void> {
  if ((url === undefined) === (dir === undefined)) throw new Error('give either --url or --dir');
  if (file === '-' && process.stdout.isTTY) throw new Error('a backup is binary; give a file name, or pipe it');
  const pattern = Buffer.from(match);
  const portions =
    url === undefined ? dumpStopped(resolve(dir as string), pattern) : dumpServers(url, pattern, timeout);
  const progress = new Progress('Saving');
  let stringsLeftOut = 0;
  await withOutput(file, async (write, mayReplaceKeys) => {
    const writer = new BackupWriter();
    await write(writer.header());
    let start = { group: -1, position: 0, filters: 0, strings: 0 };
    let database = 0;
    for await (const portion of portions) {
      const { group, chunk } = portion;
      if (group !== start.group) {
        start = { group, position: writer.position, filters: progress.filters, strings: progress.strings };
      } else if (portion.isFirst) {
        await write(writer.cancelFrom(start.position));
        [progress.filters, progress.strings] = [start.filters, start.strings];
      }
      if (match === '*' && !allowPartial && portion.hidden + portion.stringsLeftOut > 0)
        throw notSaved('this user may not read every key; use one with allkeys, or choose keys with --match');
      stringsLeftOut += portion.stringsLeftOut;
      if (chunk.length === 0) continue;
      if (portion.database !== database) {
        database = portion.database;
        await write(writer.beginDatabase(database));
        start.position = writer.position;
      }
      const parts = [...partsIn(chunk)];
      for (const part of parts) if (part[0] === STRINGS) progress.strings += countOf(readStringPart(part));
      progress.add(parts.filter((part) => part[0] === END).length, chunk.length);
      await write(writer.frame(chunk));
    }
    if (progress.filters + progress.strings === 0 && !allowPartial) {
      if (match !== '*') throw notSaved('no key matches --match');
      if (mayReplaceKeys) throw notSaved('there are no keys; check that this is the right server and data directory');
    }
    await write(writer.end());
  }).finally(() => progress.clear());
  console.error(`Saved ${progress.summary}.`);
  if (stringsLeftOut === 0) return;
  console.error(
    `Left out ${stringsLeftOut} of the keys, which are strings. Their names are not kept, so only a backup without --match, by a user with all keys, holds them.`,
  );
}

function notSaved(reason: string): Error {
  return new Error(`${reason}. No backup was made; give --allow-partial to make one all the same.`);
}

async function* dumpStopped(dir: string, pattern: Buffer): AsyncGenerator<Portion> {
  for (const [database, dump] of (await dumpDirectory(dir, pattern.toString('latin1'))).entries()) {
    for (let isFirst = true; !dump.done || isFirst; isFirst = false)
      yield {
        group: database,
        database,
        isFirst,
        chunk: dump.nextChunk(),
        stringsLeftOut: dump.stringsLeftOut,
        hidden: 0,
      };
  }
}

async function* dumpServers(url: string, pattern: Buffer, timeoutMs: number): AsyncGenerator<Portion> {
  const servers = await Servers.open(url, timeoutMs);
  const read = (group: number, groups: number, cursor: string): Promise<[isFirst: boolean, ReadReply]> => {
    const [slot] = slotsOfGroup(group, groups);
    const reply = servers.retrying(async (isRepeat): Promise<[boolean, ReadReply]> => {
      // Keys may have been renamed while no reading was open, so the group starts again.
      const from = isRepeat ? '0' : cursor;
      return [from === '0', (await servers.call(slot, 'backup.read', group, from, pattern)) as ReadReply];
    });
    // It is awaited only after the chunk before it has been written.
    reply.catch(() => undefined);
    return reply;
  };
  try {
    for (let group = 0, readings = 0, next: ReturnType<typeof read> | null = read(0, 1, '0'); next !== null; ) {
      const [isFirst, [groups, cursor, chunk, stringsLeftOut, hidden = 0]]: [boolean, ReadReply] = await next;
      if (isFirst && ++readings > MAX_READINGS_OF_GROUP)
        throw new Error(
          `the backup was interrupted ${MAX_READINGS_OF_GROUP} times, by lost connections or by an output that stalled`,
        );
      const portion = { group, database: servers.isCluster ? 0 : group, isFirst, chunk, stringsLeftOut, hidden };
      if (String(cursor) === '0') [group, readings] = [group + 1, 0];
      next = group < groups ? read(group, groups, String(cursor)) : null;
      yield portion;
    }
  } finally {
    servers.close();
  }
}
