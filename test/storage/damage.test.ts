import { readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { MemoryBudget } from '../../server/memory/budget.js';
import { ByteWriter } from '../../server/storage/bytes.js';
import { DamageError, FORMAT_VERSION } from '../../server/storage/errors.js';
import { endOf, sealFrame } from '../../server/storage/frames.js';
import { checkDirectory } from '../../server/storage/local/check.js';
import { FileJournal } from '../../server/storage/local/file-journal.js';
import { restore } from '../../server/storage/restore.js';
import { Random } from '../support/random.js';
import { copyOf, filesIn, fixture, framesOf, launchOn, newestLog } from './directories.js';

const DATA = join(fixture(FORMAT_VERSION), 'data');
const LOG = basename(newestLog(DATA));
const FILES = Object.fromEntries([LOG, 'snapshot'].map((name) => [name, readFileSync(join(DATA, name))]));
const FRAMES = Object.fromEntries([LOG, 'snapshot'].map((name) => [name, framesOf(join(DATA, name))]));

/** Loads the fixture with one file changed. Gives the end of the log, or the refusal. */
async function load(name: string, bytes: Buffer) {
  const files = { ...FILES, [name]: bytes };
  const disk = {
    list: async () => Object.keys(files),
    pathOf: (file) => file,
    read: (file, start, end) => [files[file].subarray(start, end)],
  };
  const journal = new FileJournal(disk, 'no');
  return restore(journal, new MemoryBudget()).then(
    () => journal.end,
    (error) => (error instanceof DamageError ? error.message : Promise.reject(error)),
  );
}

function flipped(name: string, at: number) {
  const bytes = Buffer.from(FILES[name]);
  bytes[at] ^= 1 << (at % 8);
  return bytes;
}

/** Changes a frame, and gives it the checksums of its new bytes. */
function forged(name: string, frame, change: (payload: Buffer) => unknown) {
  const out = new ByteWriter();
  out.raw(FILES[name].subarray(0, endOf(frame)));
  change(out.written.subarray(-frame.payload.length));
  sealFrame(out, frame.offset, frame.position, frame.unsynced);
  out.raw(FILES[name].subarray(endOf(frame)));
  return out.written;
}

function* offsets(length: number) {
  for (let at = 0; at < length; at += at < 100 || at > length - 100 ? 1 : 23) yield at;
}

test.each(['snapshot', LOG])('a flipped bit in %s is refused at its frame, unless in the last record', async (name) => {
  for (const at of offsets(FILES[name].length)) {
    const frame = FRAMES[name].findLast(({ offset }) => offset <= at);
    const outcome = await load(name, flipped(name, at));
    if (frame === FRAMES[LOG].at(-1)) expect(outcome).toMatchObject({ offset: frame.offset });
    else expect(outcome).toMatch(`${name} is damaged at offset ${frame?.offset ?? 0}: `);
  }
});

test('a snapshot cut short anywhere is refused', async () => {
  for (const length of offsets(FILES.snapshot.length)) {
    expect(await load('snapshot', FILES.snapshot.subarray(0, length))).toMatch(/^snapshot is damaged .* cut short/);
  }
});

test('a log cut short keeps its whole batches', async () => {
  for (const length of offsets(FILES[LOG].length)) {
    const offset = Math.max(16, ...FRAMES[LOG].map(endOf).filter((end) => end <= length));
    const outcome = await load(LOG, FILES[LOG].subarray(0, length));
    if (length < 16) expect(outcome).toMatch('its header is cut short');
    else expect(outcome).toMatchObject({ offset, tornBytes: length - offset });
  }
});

test.each([100, 2000])('noise over the last %i bytes of the log is damage, not a torn record', async (length) => {
  const bytes = Buffer.from(FILES[LOG]);
  const from = FRAMES[LOG].findLast((frame) => endOf(frame) < bytes.length - length).offset + 27;
  bytes.set(new Random(1).bytes(bytes.length - from), from);
  expect(await load(LOG, bytes)).toMatch(`${LOG} is damaged at offset ${from - 27}: `);
});

test.each([
  ['"window":60000', '"window":-1000', 'WINDOW must be'],
  ['"capacity":20000', '"capacity":1e+18', 'CAPACITY must be'],
  ['"m":11', '"m":99', 'M must be'],
  ['"ttl":', '"tll":', 'unknown option'],
  ['"ttl":', '"ttl" ', 'options cannot be read'],
])('a snapshot with %s changed to %s is refused, though its checksums hold', async (from, to, problem) => {
  const frame = FRAMES.snapshot.find(({ payload }) => payload.includes(from));
  const bytes = forged('snapshot', frame, (payload) => payload.write(to, payload.indexOf(from)));
  expect(await load('snapshot', bytes)).toMatch(
    new RegExp(`^snapshot is damaged at offset ${frame.offset}: .*${problem}`),
  );
});

test('nonsense with sound checksums loads or is refused by name, and never crashes or hangs', async () => {
  const random = new Random(4);
  const refusals = [];
  for (let tries = 0; tries < 600; tries++) {
    const name = random.pick(['snapshot', LOG]);
    const spoil = (payload) => payload.set(random.bytes(1), random.below(Math.min(payload.length, 40)));
    const outcome = await load(name, forged(name, random.pick(FRAMES[name]), spoil));
    if (typeof outcome === 'string') refusals.push(outcome);
  }
  expect(refusals.length).toBeGreaterThan(50);
  expect(refusals.filter((text) => !/^(snapshot|log-\d+) is damaged at offset \d+: /.test(text))).toEqual([]);
});

test.each(['snapshot', LOG])('whichever frame of %s is damaged, a repair keeps the others and starts', async (name) => {
  for (const frame of FRAMES[name].filter((candidate) => candidate !== FRAMES[LOG].at(-1))) {
    const dir = copyOf(DATA);
    writeFileSync(join(dir, name), flipped(name, endOf(frame) - 1));
    const damaged = filesIn(dir);
    const { filters, setAsideIn } = await checkDirectory(dir, true);
    expect(filesIn(setAsideIn)).toEqual(damaged);
    expect(filters).toBeGreaterThanOrEqual(12);
    expect(await checkDirectory(dir, false)).toMatchObject({ filters, flaws: [] });
    const { client, server } = await launchOn(dir);
    expect(await client.ask('REPLAY.MADD fresh a a')).toEqual([1, 0]);
    await server.stop(false);
  }
});

test.each([
  ['a byte-order mark', (bytes) => Buffer.concat([Buffer.from('\ufeff'), bytes])],
  ['CRLF line ends', (bytes) => Buffer.from(bytes.toString('latin1').replaceAll('\n', '\r\n'), 'latin1')],
  ['UTF-8 for its bytes', (bytes) => Buffer.from(bytes.toString())],
  ['nothing in it', () => Buffer.alloc(0)],
])('a file copied as text, with %s, is refused', async (_how, mangle) => {
  for (const name of ['snapshot', LOG]) {
    const bytes = mangle(FILES[name]);
    // A fixture may happen to have no line feed before its last record.
    if (bytes.indexOf(FILES[name].subarray(0, FRAMES[name].at(-1).offset)) === 0) continue;
    expect(await load(name, bytes)).toMatch(`${name} is damaged at offset`);
  }
});
