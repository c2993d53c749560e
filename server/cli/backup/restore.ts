import { createReadStream, fstatSync, readSync } from 'node:fs';
import { type FileHandle, mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { messageOf, quoted } from '../../../protocol/errors.js';
import { slotOfKey } from '../../../protocol/slots.js';
import { MAX_CHUNK_BYTES, type ReadAt } from '../../storage/backup/file.js';
import { FILE_MODE } from '../../storage/local/disk.js';
import { Contents } from './contents.js';
import { type Piece, type PiecePlace, piecesOf } from './pieces.js';
import { Progress } from './progress.js';
import { Servers } from './servers.js';
import { StringSender } from './strings.js';

interface RestoreFlags {
  readonly url?: string;
  readonly replace?: boolean;
  readonly timeout: number;
}

/** Small filters are sent this many at a time, or as many as come to so many bytes. */
const MAX_IN_FLIGHT = 512;
const MAX_BYTES_IN_FLIGHT = 4 * 1024 * 1024;
/** So many pieces of a large filter may be unanswered while the next is read. */
const MAX_PIECES_AHEAD = 2;
const MAX_KEYS_NAMED = 5;

const nameOf = (key: Buffer): string => quoted(key.toString('latin1'));

export async function restore(file: string, { url, replace = false, timeout }: RestoreFlags): Promise<void> {
  if (url === undefined) throw new Error('give --url, the server or the cluster to restore into');
  const servers = await Servers.open(url, timeout);
  let handle: FileHandle | undefined;
  try {
    handle = await openSeekable(file);
    const { fd } = handle;
    const source = file === '-' ? 'standard input' : file;
    const readInto =
      (bufferFor: (length: number) => Buffer): ReadAt =>
      (offset, length) => {
        const bytes = bufferFor(length);
        return bytes.subarray(0, readSync(fd, bytes, 0, length, offset));
      };
    // The check keeps no piece, so one buffer serves it.
    const scratch = Buffer.allocUnsafe(MAX_CHUNK_BYTES);
    const firstReading = (from?: PiecePlace): Generator<Piece> =>
      piecesOf(
        readInto(() => scratch),
        source,
        from,
      );
    const databases = await checkFirst(servers, firstReading, replace).catch((error) => {
      throw new Error(`${messageOf(error)}. Nothing was changed.`);
    });
    const progress = new Progress('Restoring', fstatSync(fd).size);
    for (const contents of databases) {
      const pieces = (from = contents.place): Generator<Piece> =>
        contents.toRestore(piecesOf(readInto(Buffer.allocUnsafe), source, from));
      await new Restorer(servers.inDatabase(contents.database), pieces, replace, progress)
        .run()
        .finally(() => progress.clear());
    }
    console.error(`Restored ${progress.summary}.`);
    for (const { saved, name } of databases.flatMap(({ renamed }) => [...renamed.values()]))
      console.error(
        `Two filters were saved as ${quoted(saved)}, because of a RENAME during the backup. The earlier is now ${quoted(name)}; RENAME or DEL it.`,
      );
  } finally {
    servers.close();
    await handle?.close();
  }
}

/** The file is read twice, so a pipe is first copied to a private file that has no name. */
async function openSeekable(file: string): Promise<FileHandle> {
  if (file === '-' && process.stdin.isTTY) throw new Error('a backup is binary; give a file name, or pipe it');
  try {
    const given = file === '-' ? null : await open(file);
    if (given && (await given.stat()).isFile()) return given;
    const dir = await mkdtemp(join(tmpdir(), 'ebbd-'));
    const copy = await open(join(dir, 'backup'), 'wx+', FILE_MODE);
    await rm(dir, { recursive: true }).catch(() => undefined);
    await copy.writeFile((given ? createReadStream('', { fd: given }) : process.stdin) as never);
    return copy;
  } catch (error) {
    throw new Error(`cannot read ${file === '-' ? `standard input into ${tmpdir()}` : file}: ${messageOf(error)}`);
  }
}

/** Reads the whole file, which proves it sound, and looks for keys that are in the way. */
async function checkFirst(
  servers: Servers,
  pieces: (from?: PiecePlace) => Iterable<Piece>,
  replace: boolean,
): Promise<Contents[]> {
  const databases = Contents.ofEachDatabase(pieces);
  if (servers.isCluster && databases.length > 1)
    throw new Error(`the backup has keys in database ${databases[1].database}, and a cluster has only database 0`);
  for (const contents of databases) await requireWayClear(servers.inDatabase(contents.database), contents, replace);
  return databases;
}

async function requireWayClear(servers: Servers, contents: Contents, replace: boolean): Promise<void> {
  const where = contents.database === 0 ? 'the server' : `database ${contents.database}`;
  const named: string[] = [];
  let found = 0;
  const look = async (name: string): Promise<void> => {
    const key = Buffer.from(name, 'latin1');
    if ((await servers.retrying(() => servers.call(slotOfKey(key), 'exists', key))) === 0) return;
    if (found++ < MAX_KEYS_NAMED) named.push(nameOf(key));
  };
  for (let at = 0; !replace && at < contents.names.length; at += MAX_IN_FLIGHT)
    await Promise.all(contents.names.slice(at, at + MAX_IN_FLIGHT).map(look));
  // This also finds out, before anything is changed, whether the user may restore them.
  const held = contents.hasStrings ? await new StringSender(servers).countHeld() : 0;
  if (held > 0 && !replace && found === 0)
    throw new Error(
      `${where} already has string keys, and their names cannot be compared with the backup's; give --replace to keep both`,
    );
  if (found === 0) return;
  const more = found > named.length ? ` and ${found - named.length} more` : '';
  throw new Error(`${where} already has ${named.join(', ')}${more}; give --replace to replace what it has`);
}

class Restorer {
  private readonly small: Piece[] = [];
  private smallBytes = 0;

  constructor(
    private readonly servers: Servers,
    private readonly pieces: (from?: PiecePlace) => Generator<Piece>,
    private readonly replace: boolean,
    private readonly progress: Progress,
  ) {}

  async run(): Promise<void> {
    const sender = new StringSender(this.servers);
    try {
      for (let rest = this.pieces(), piece = rest.next().value; piece; piece = rest.next().value) {
        if (piece.strings !== undefined) await this.sendStrings(sender, piece.chunk, piece.strings);
        else if (piece.isFirst && piece.isLast) await this.addSmall(piece);
        else rest = await this.sendLarge(piece, rest);
      }
      await this.sendSmall();
    } catch (error) {
      const done = `${this.progress.filters} of the filters ${this.progress.filters === 1 ? 'was' : 'were'} restored`;
      throw new Error(`${messageOf(error)}. ${done}, each whole; to finish, run this again with --replace.`);
    }
  }

  private async sendStrings(sender: StringSender, part: Buffer, strings: number): Promise<void> {
    await this.sendSmall();
    await sender.send(part).catch((error) => {
      throw new Error(`some string keys were not restored: ${messageOf(error)}`);
    });
    this.progress.strings += strings;
    this.progress.add(0, part.length);
  }

  private async addSmall(piece: Piece): Promise<void> {
    this.smallBytes += piece.chunk.length;
    if (this.small.push(piece) === MAX_IN_FLIGHT || this.smallBytes > MAX_BYTES_IN_FLIGHT) await this.sendSmall();
  }

  private async sendSmall(): Promise<void> {
    const send = async (piece: Piece): Promise<void> => {
      await this.forKey(piece.key, (isRepeat) => this.send(piece, isRepeat));
      this.progress.add(1, piece.chunk.length);
    };
    this.smallBytes = 0;
    const failure = (await Promise.allSettled(this.small.splice(0).map(send))).find(
      ({ status }) => status === 'rejected',
    );
    if (failure) throw (failure as PromiseRejectedResult).reason;
  }

  /** Sends a filter of several pieces, from its first again after a failure. Gives the pieces that follow it. */
  private async sendLarge(first: Piece, following: Generator<Piece>): Promise<Generator<Piece>> {
    // A connection has one transfer at a time.
    await this.sendSmall();
    const { progress } = this;
    const bytesBefore = progress.bytes;
    return this.forKey(first.key, async (isRepeat) => {
      const rest = isRepeat ? this.pieces(first.place) : following;
      progress.bytes = bytesBefore;
      let isComplete = false;
      const unanswered: Promise<boolean>[] = [];
      const waitUntilLeft = async (pieces: number): Promise<void> => {
        while (!isComplete && unanswered.length > pieces) isComplete = (await unanswered.shift()) === true;
      };
      for (let piece: Piece | undefined = isRepeat ? rest.next().value : first; piece; ) {
        // A piece goes while the server loads those before it. The last waits, so that no filter is completed with a gap.
        if (piece.isLast) await waitUntilLeft(0);
        if (!isComplete) unanswered.push(this.send(piece, isRepeat));
        unanswered.at(-1)?.catch(() => undefined);
        await waitUntilLeft(piece.isLast ? 0 : MAX_PIECES_AHEAD);
        progress.add(Number(piece.isLast), piece.chunk.length);
        if (piece.isLast) break;
        piece = rest.next().value;
        if (piece?.isFirst) return this.pieces(piece.place);
      }
      return rest;
    });
  }

  private forKey<Result>(key: Buffer, attempt: (isRepeat: boolean) => Promise<Result>): Promise<Result> {
    return this.servers.retrying(attempt).catch((error) => {
      throw new Error(`${nameOf(key)} was not restored: ${messageOf(error).replace(/\.$/, '')}`);
    });
  }

  /** Says whether the filter is now there. */
  private async send({ key, chunk }: Piece, isRepeat: boolean): Promise<boolean> {
    const mode = this.replace ? 'replace' : isRepeat ? 'again' : 'new';
    return (await this.servers.call(slotOfKey(key), 'backup.load', key, mode, chunk)) === 1;
  }
}
