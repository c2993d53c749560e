import assert from 'node:assert';
import { piecesOf } from '../../server/cli/backup/pieces.js';
import { DEFAULT_OPTIONS, planFor } from '../../server/commands/bloom/options.js';
import { OUT_OF_MEMORY } from '../../server/filters/core/answers.js';
import { Key } from '../../server/keyspace/key.js';
import { Keyspace } from '../../server/keyspace/keyspace.js';
import { MISSING, NEVER } from '../../server/keyspace/strings/entries.js';
import { Value } from '../../server/keyspace/strings/value.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { alteredPlan } from '../../server/plans.js';
import { deliver } from '../../server/storage/backup/arrivals.js';
import { Dump } from '../../server/storage/backup/dump.js';
import { BackupWriter } from '../../server/storage/backup/file.js';
import { partsIn } from '../../server/storage/backup/parts.js';
import { readStringPart } from '../../server/storage/backup/strings.js';
import { ByteWriter } from '../../server/storage/bytes.js';
import { DamageError, NewerFormatError, refuseFlaw } from '../../server/storage/errors.js';
import {
  FILE_HEADER_BYTES,
  FRAME_HEADER_BYTES,
  FrameReader,
  fileHeader,
  sealFrame,
} from '../../server/storage/frames.js';
import { FileJournal } from '../../server/storage/local/file-journal.js';
import { logName, SNAPSHOT } from '../../server/storage/local/names.js';
import { RecordWriter } from '../../server/storage/records.js';
import { restore } from '../../server/storage/restore.js';
import { snapshotChunks } from '../../server/storage/snapshot-writer.js';
import { planOf } from '../support/filter-harness.js';
import { Random } from '../support/random.js';
import { inPieces, mutate } from './mutate.js';

const FILTERS = [
  'win WINDOW 2s',
  'win WINDOW 20s CAPACITY 100 ERROR 0.01 SHARDS 2',
  'win WINDOW 9s',
  'replay TTL 9s',
  'dbf DURATION 2s M 10',
  'dbf DURATION 9s EXACT SHARDS 2',
  'dbf EXACT ENTRYBYTES 8',
  'sbf CAPACITY 100 INTERVAL 1s',
  'sbf MODE stream BYTES 256 ERROR 0.05 CELLBITS 2',
  'replay TTL 3s SHARDS 2',
  'replay MAXITEMS 20 ONFULL evict',
  'win WINDOW 3s ONREPEAT extend',
  'replay TTL 3s ONREPEAT extend',
  'hot WIDTH 8 INTERVAL 1s DEMOTEAT 0.2',
];
const BLOOM_PLAN = planFor({ ...DEFAULT_OPTIONS, error: 1e-15 }, null);
const PERIODS = { win: 'window', replay: 'ttl', dbf: 'duration', sbf: 'interval', hot: 'interval' };
const HISTORIES = 64;
const histories = new Map();

const digest = (random: Random) => [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0];

/** Makes every kind of change to the claims, and leaves some held. */
function useClaims(keyspace: Keyspace, entry, random: Random, now: number) {
  const lease = { tokenLo: 1, tokenHi: random.below(99), deadline: now + 1 + random.below(3000) };
  const items = Array.from({ length: 5 + random.below(10) }, () => digest(random));
  for (const item of [...items, items[0]]) keyspace.claim(entry, ...item, lease, now);
  keyspace.release(entry, ...items[0], lease, now);
  keyspace.finish(entry, ...items[1], now);
  // An item is parked when the segments cannot take it, which no small history would come to.
  entry.filter.remember = () => OUT_OF_MEMORY;
  for (const item of items.slice(2, 4)) keyspace.finish(entry, ...item, now);
  delete entry.filter.remember;
  keyspace.erase(entry, ...items[2], now);
}

/** The payloads of a log with every kind of record, and of a snapshot taken in the middle of it. */
function makeHistory(random: Random) {
  const keyspace = new Keyspace(new MemoryBudget(), () => random.bytes(16));
  const records = new RecordWriter(0, () => undefined);
  keyspace.log = records;
  const history = { log: [], snapshot: [], backup: [], now: 0 };
  let now = 1_900_000_000_000;
  for (let batch = 0; batch < 8; batch++) {
    now += random.below(700);
    if (batch === 7 && random.below(8) === 0) keyspace.dropAll(now);
    if (keyspace.size < 3)
      keyspace.create(`key-${batch}`, random.below(12) === 0 ? BLOOM_PLAN : planOf(random.pick(FILTERS)), now);
    for (const entry of keyspace.list()) {
      const { family, options } = entry.plan;
      const items = Array.from({ length: 1 + random.below(random.pick([4, 150])) }, () => digest(random));
      for (const [lo, hi] of [...items, items[0]]) keyspace.add(entry, lo, hi, now);
      if ((family === 'win' || family === 'replay') && entry.id % 2 === 0) {
        keyspace.erase(entry, ...items.at(-1), now);
        useClaims(keyspace, entry, random, now);
      }
      const rare = random.below(16);
      if (rare === 0) keyspace.clear(entry, now);
      else if (rare === 1) keyspace.drop(entry, now);
      else if (rare === 2) keyspace.setExpiry(entry, now + 5000, now);
      else if (rare === 3) records.skewed(100, now);
      else if (rare === 8) keyspace.rename(entry, Buffer.from(`renamed-${entry.id}`), now);
      else if (rare > 13 && options.mode !== 'stream')
        keyspace.alter(entry, alteredPlan(entry.plan, { [PERIODS[family]]: 1000 + random.below(9000) }), now);
      else if (rare < 7 && (family === 'dbf' || options.mode === 'time'))
        keyspace.control(entry, random.pick(['stop', 'start', 'step']), now);
    }
    for (let count = random.below(20); count > 0; count--) {
      const name = Key.of(`string-${random.below(40)}`);
      const deadline = random.pick([NEVER, now + 1 + random.below(3000)]);
      if (keyspace.strings.deadlineOf(name, now) === MISSING)
        keyspace.strings.add(name, Value.of(random.bytes(random.pick([0, 1, 6, 70]))), deadline, now);
      else keyspace.strings.change(name, random.pick([MISSING, deadline]), now);
    }
    history.log.push(Buffer.from(records.takeBatch()));
    if (batch === 4)
      history.snapshot = payloadsOf({ keyspaces: [keyspace], position: records.position, time: now, skew: 0 });
    if (batch !== 5) continue;
    history.now = now;
    for (
      const dump = new Dump({ keyspace, time: { now }, wall: () => now, wants: () => true, wantsStrings: true });
      !dump.done;
    )
      history.backup.push(...partsIn(Buffer.from(dump.nextChunk())));
  }
  return history;
}

function payloadsOf(subject) {
  const reader = new FrameReader('ebbd-snp', SNAPSHOT, refuseFlaw);
  return Array.from(snapshotChunks(subject), (chunk) => reader.push(Buffer.from(chunk)))
    .flat()
    .map((frame) => frame.payload);
}

function seal(kind, payloads: Buffer[]) {
  const out = new ByteWriter();
  out.raw(fileHeader(kind));
  payloads.forEach((payload, index) => {
    const start = out.take(FRAME_HEADER_BYTES);
    out.raw(payload);
    sealFrame(out, start, start - FILE_HEADER_BYTES - index * FRAME_HEADER_BYTES, 0);
  });
  return out.written;
}

/** Most damage gets checksums that match it, so that it reaches the decoders. */
function damage(kind, payloads: Buffer[], random: Random) {
  const how = random.below(8);
  if (how === 0) return mutate(seal(kind, payloads), random);
  const changed = [...payloads];
  const at = random.below(changed.length);
  if (how === 1) changed.splice(at, random.below(2), ...(random.below(2) ? [random.pick(payloads)] : []));
  else changed[at] = mutate(changed[at], random);
  return seal(kind, changed);
}

/** What has loaded must go on working, and must save. */
async function use({ keyspace, time, position }, random: Random) {
  let now = time;
  for (const pause of [0, 300, 60_000]) {
    now = Math.min(Number.MAX_SAFE_INTEGER, now + pause);
    for (const entry of keyspace.list()) {
      for (let item = 0; item < 30; item++) keyspace.add(entry, ...digest(random), now);
      entry.filter.check(...digest(random), now);
      const claimed = digest(random);
      if ('leaseOf' in entry.filter) {
        keyspace.claim(entry, ...claimed, { tokenLo: 1, tokenHi: 1, deadline: now + 1 }, now);
        keyspace.finish(entry, ...claimed, now);
      }
      keyspace.sweepFrom(entry, 0, now, { over: false });
      entry.filter.describe();
    }
  }
  payloadsOf({ keyspaces: [keyspace], position, time: now, skew: 0 });
}

/** A start refuses the files as damaged, or loads them; `ebbd check` reads them to the end either way. */
async function load(files: Record<string, Buffer>, random: Random) {
  const disk = {
    pathOf: (name) => name,
    list: async () => Object.keys(files),
    async *read(name, start, end) {
      yield* inPieces(files[name].subarray(start, end), random, 4096);
    },
  };
  const open = (onFlaw) => restore(new FileJournal(disk, 'no', onFlaw), new MemoryBudget(2 ** 26), onFlaw);
  try {
    await use(await open(refuseFlaw), random);
    return 'loaded';
  } catch (error) {
    if (error instanceof NewerFormatError) return 'refused';
    if (!(error instanceof DamageError)) throw error;
  }
  await use(await open(() => undefined), random);
  return 'refused';
}

function historyFor(random: Random) {
  const seed = random.below(HISTORIES);
  if (!histories.has(seed)) histories.set(seed, makeHistory(new Random(seed)));
  return histories.get(seed);
}

export function fuzzSnapshot(random: Random) {
  const { log, snapshot } = historyFor(random);
  return load({ [SNAPSHOT]: damage('ebbd-snp', snapshot, random), [logName(0)]: seal('ebbd-log', log) }, random);
}

export function fuzzLog(random: Random) {
  const { log, snapshot } = historyFor(random);
  const saved = random.below(3) === 0 ? { [SNAPSHOT]: seal('ebbd-snp', snapshot) } : {};
  return load({ ...saved, [logName(0)]: damage('ebbd-log', log, random) }, random);
}

/** The reader or the server refuses the file, and then holds only whole filters, within its memory; or it loads. */
export async function fuzzBackup(random: Random) {
  const { backup, now } = historyFor(random);
  const [parts, how, at] = [[...backup], random.below(8), random.below(backup.length)];
  if (how === 1) parts.splice(at, random.below(2), ...(random.below(2) ? [random.pick(backup)] : []));
  else if (how > 1 && parts.length > 0) parts[at] = mutate(parts[at], random);
  const [writer, chunk] = [new BackupWriter(), new ByteWriter()];
  const frames = parts.filter(Boolean).map((part) => {
    chunk.length = 0;
    chunk.blob(part);
    return Buffer.from(writer.frame(chunk.written));
  });
  const sound = Buffer.concat([writer.header(), ...frames, writer.end()]);
  const file = how === 0 ? mutate(sound, random) : sound;
  const keyspace = new Keyspace(new MemoryBudget(2 ** 20));
  let outcome = 'loaded';
  try {
    for (const { key, chunk, isFirst, strings } of piecesOf(
      (offset, length) => file.subarray(offset, offset + length),
      'f',
    )) {
      if (isFirst) keyspace.arrivals.abandonAll(now);
      const saved = strings === undefined ? null : readStringPart(chunk);
      if (saved) keyspace.strings.merge(saved, now - saved.time, now);
      else deliver(keyspace, { arrival: 1, id: keyspace.nextId, keyBytes: key, timeShift: 0, chunk }, now);
      assert(keyspace.budget.used <= keyspace.budget.limit);
    }
  } catch (error) {
    if (error instanceof TypeError || error instanceof RangeError || error instanceof assert.AssertionError)
      throw error;
    outcome = 'refused';
  }
  keyspace.arrivals.abandonAll(now);
  await use({ keyspace, time: now, position: 1 }, random);
  keyspace.close();
  while (keyspace.finishDropping());
  assert.equal(keyspace.budget.used, 0);
  return outcome;
}
