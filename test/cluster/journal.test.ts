import { randomBytes } from 'node:crypto';
import { text } from 'node:stream/consumers';
import { JetStreamApiError } from '@nats-io/jetstream';
import { Objm } from '@nats-io/obj';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Nats } from '../../server/cluster/jetstream/connection.js';
import { FencedError } from '../../server/cluster/jetstream/fenced-stream.js';
import { changeShape, Names, provision, readShape } from '../../server/cluster/jetstream/layout.js';
import { SnapshotStore } from '../../server/cluster/jetstream/snapshot-store.js';
import { LostPlaceError, StreamJournal } from '../../server/cluster/jetstream/stream-journal.js';
import { journalContract } from '../storage/journal-contract.js';
import { fillStorage, Link, limitedAccount, startNats, startNatsCluster } from '../support/nats.js';
import { until } from '../support/processes.js';

const names = new Names('test');
const STREAM = names.stream(0);

async function placeAt(url: string, appendDeadlineMs?: number) {
  const nats = await Nats.connect({ urls: [url] });
  onTestFinished(() => nats.close());
  await provision(nats, names, { groups: 1 });
  return { nats, names, snapshots: await SnapshotStore.open(nats, names), appendDeadlineMs };
}

async function batchesOf(journal: StreamJournal, from = 0) {
  const batches = [];
  await journal.read(from, (_position, records) => batches.push(records.toString('latin1')));
  return batches;
}

async function claimed(place, from = 0) {
  const journal = new StreamJournal(place, 0);
  await batchesOf(journal, from);
  await journal.claim();
  return journal;
}

async function* chunksOf(text: string) {
  yield Buffer.from(text);
}

async function save(journal: StreamJournal, text: string) {
  const checkpoint = await journal.checkpoint();
  await journal.storeSnapshot(checkpoint, chunksOf(text));
  await journal.trim(checkpoint);
}

async function objectSubjects({ nats }) {
  const { state } = await nats.manager.streams.info(`OBJ_${names.snapshotsBucket}`, { subjects_filter: '>' });
  return Object.keys(state.subjects ?? {}).sort();
}

journalContract('JetStream', async () => {
  const place = await placeAt((await startNats()).url);
  return { open: async () => new StreamJournal(place, 0) };
});

describe('the fence', () => {
  test('a takeover stops the old owner, whose batch is certainly not stored', async () => {
    const place = await placeAt((await startNats()).url);
    const old = await claimed(place);
    await old.append(0, Buffer.from('one'));
    const next = await claimed(place);
    // The same bytes at the same position, which must not pass for the old owner's own.
    await next.append(3, Buffer.from('two'));
    const refusal = await old.append(3, Buffer.from('two')).catch((error) => error);
    expect(refusal).toBeInstanceOf(FencedError);
    expect(refusal.uncertain).toBe(false);
    await expect(old.append(3, Buffer.from('more'))).rejects.toThrow('not claimed');
    expect(await batchesOf(new StreamJournal(place, 0))).toEqual(['one', 'two']);
  });

  test('a node that has not read to the end cannot take over', async () => {
    const place = await placeAt((await startNats()).url);
    const owner = await claimed(place);
    const standby = new StreamJournal(place, 0);
    await batchesOf(standby);
    await owner.append(0, Buffer.from('one'));
    await expect(standby.claim()).rejects.toThrow(FencedError);
    await owner.append(3, Buffer.from('two'));
  });

  test('of rivals for an empty stream, at most one can append', async () => {
    const place = await placeAt((await startNats()).url);
    const rivals = [0, 1, 2].map(() => new StreamJournal(place, 0));
    await Promise.allSettled(rivals.map((journal) => journal.claim()));
    const appends = await Promise.allSettled(rivals.map((journal) => journal.append(0, Buffer.from('mine'))));
    const stored = appends.filter(({ status }) => status === 'fulfilled').length;
    expect(stored).toBeLessThanOrEqual(1);
    expect(await batchesOf(new StreamJournal(place, 0))).toHaveLength(stored);
  });

  test('a deposed owner cannot replace the snapshot, even once it owns the group again', async () => {
    const place = await placeAt((await startNats()).url);
    const old = await claimed(place);
    const checkpoint = await old.checkpoint();
    await save(await claimed(place), 'current');
    await expect(old.storeSnapshot(checkpoint, chunksOf('stale'))).rejects.toThrow(FencedError);
    await batchesOf(old);
    await old.claim();
    await expect(old.storeSnapshot(checkpoint, chunksOf('stale'))).rejects.toThrow('changed hands');
    expect(String((await (await old.loadSnapshot()).chunks[Symbol.asyncIterator]().next()).value)).toBe('current');
  });

  test('a batch that a takeover cuts in two is not there at all', async () => {
    const place = await placeAt((await startNats('max_payload: 4096')).url);
    const old = await claimed(place);
    const publish = place.nats.js.publish.bind(place.nats.js);
    let next: StreamJournal;
    vi.spyOn(place.nats.js, 'publish').mockImplementationOnce(async (...args) => {
      const ack = await publish(...args);
      next = await claimed(place);
      return ack;
    });
    await expect(old.append(0, randomBytes(10_000))).rejects.toMatchObject({ uncertain: false });
    await next.append(0, Buffer.alloc(10_000, 'x'));
    expect(await batchesOf(new StreamJournal(place, 0))).toEqual(['x'.repeat(10_000)]);
  });
});

describe.each([10_071, 10_164])('a compare-and-set that NATS refuses with error %i', (code) => {
  const lost = new JetStreamApiError({ code: 400, err_code: code, description: 'wrong last sequence' });

  test('is a lost race for the settings, and a certain refusal for an append', async () => {
    const place = await placeAt((await startNats()).url);
    const [old, shape] = [await claimed(place), await readShape(place.nats, names)];
    await claimed(place);
    const publish = vi.spyOn(Object.getPrototypeOf(place.nats.js), 'publish').mockRejectedValue(lost);
    onTestFinished(() => publish.mockRestore());
    expect(await changeShape(place.nats, names, shape, { complete: true })).toBe(false);
    const refusal = await old.append(0, Buffer.from('one')).catch((error) => error);
    expect(refusal).toBeInstanceOf(FencedError);
    expect(refusal.uncertain).toBe(false);
  });
});

describe('an append whose answer is lost', () => {
  async function loseAnswer(deadlineMs?: number) {
    const server = await startNats();
    const [direct, link] = [await placeAt(server.url), await Link.to(server)];
    const journal = await claimed(await placeAt(link.url, deadlineMs));
    link.passes.down = false;
    const outcome = journal.append(0, Buffer.from('one')).catch((error) => error);
    await until(async () => (await batchesOf(new StreamJournal(direct, 0))).length === 1);
    return { direct, link, journal, outcome };
  }

  test('is found in the stream, and is there once', async () => {
    const { direct, link, journal, outcome } = await loseAnswer();
    link.mend();
    expect(await outcome).toBeUndefined();
    await journal.append(3, Buffer.from('two'));
    expect(await batchesOf(new StreamJournal(direct, 0))).toEqual(['one', 'two']);
  });

  test('counts as stored even if a takeover has followed it', async () => {
    const { direct, link, outcome } = await loseAnswer();
    await claimed(direct);
    link.mend();
    expect(await outcome).toBeUndefined();
  });

  test('is uncertain if NATS stays out of reach', async () => {
    expect(await (await loseAnswer(1200)).outcome).toMatchObject({ uncertain: true });
  });
});

// NATS 2.10 lets the fence's counter run ahead of the stream, and later releases do not.
describe("a write that meets the account's limit, on a stream of one copy", () => {
  const TO_THE_BRIM = [64 * 1024, 2048, 64, 0];

  async function start(config = '', deadlineMs = 300) {
    const server = await startNats(config + limitedAccount('1MB'));
    const [hasty, place] = [await placeAt(server.url, deadlineMs), await placeAt(server.url)];
    const fill = () => fillStorage([server], TO_THE_BRIM);
    const restart = async () => {
      await server.child.stop('SIGKILL');
      await server.start();
      await until(() => Promise.all([hasty, place].map(({ nats }) => nats.manager.getAccountInfo())).catch(() => null));
    };
    const readAll = (from = 0) => batchesOf(new StreamJournal(place, 0), from);
    return { hasty, place, fill, restart, readAll };
  }

  test('is stored once when there is room, even in parts, and stays so when NATS is killed', async () => {
    const { place, fill, restart, readAll } = await start('max_payload: 131072');
    const owner = await claimed(place);
    const standby = new StreamJournal(place, 0);
    await owner.append(0, Buffer.from('one'));
    await batchesOf(standby);
    const refusals = vi.spyOn(place.snapshots.space, 'onFull');
    const free = await fill();
    const long = 'x'.repeat(200_000);
    const appended = owner.append(3, Buffer.from(long));
    await until(() => refusals.mock.calls.length >= 2);
    await free();
    await appended;
    await owner.append(200_003, Buffer.from('two'));
    expect(await batchesOf(standby, 3)).toEqual([long, 'two']);
    await restart();
    await owner.append(200_006, Buffer.from('three'));
    expect(await readAll()).toEqual(['one', long, 'two', 'three']);
  });

  test('does not keep the next owner out, and the fence still holds', async () => {
    const { hasty, place, fill, restart, readAll } = await start();
    const free = await fill();
    await expect(claimed(hasty)).rejects.toThrow('storage is full');
    await free();
    const first = await claimed(place);
    await first.append(0, Buffer.from('one'));
    const freeAgain = await fill();
    await expect(claimed(hasty)).rejects.toThrow('storage is full');
    await freeAgain();
    const second = await claimed(place);
    await expect(first.append(3, Buffer.from('stale'))).rejects.toThrow(FencedError);
    await second.append(3, Buffer.from('two'));
    // A restart sets back the counter of NATS 2.10, and the third owner brings it to what the second expects.
    const expected = await place.nats.js
      .publish(names.subject(0, 'log'), '', { expect: { lastSequence: 1e9 } })
      .catch(({ message }) => Number(/\d+$/.exec(message)[0]));
    await restart();
    const third = await claimed(place);
    const batches = ['one', 'two'];
    for (; third.seq < expected; batches.push('new')) await third.append(3 * batches.length, Buffer.from('new'));
    await expect(second.append(6, Buffer.from('stale'))).rejects.toThrow(FencedError);
    expect(await readAll()).toEqual(batches);
  });

  test('leaves the snapshot before it in use, if it was to name a new one', async () => {
    const { hasty, place, fill, readAll } = await start('', 2000);
    const owner = await claimed(hasty);
    await owner.append(0, Buffer.from('one'));
    await save(owner, 'current');
    await owner.append(3, Buffer.from('two'));
    let free: () => Promise<void>;
    vi.spyOn(hasty.snapshots, 'write').mockImplementationOnce(async () => {
      free = await fill();
    });
    await expect(save(owner, 'refused')).rejects.toThrow('storage is full');
    await free();
    expect(await text((await new StreamJournal(place, 0).loadSnapshot()).chunks)).toBe('current');
    const next = await claimed(place, 3);
    await save(next, 'newer');
    await next.append(6, Buffer.from('three'));
    expect(await text((await new StreamJournal(place, 0).loadSnapshot()).chunks)).toBe('newer');
    expect(await readAll(6)).toEqual(['three']);
  });

  test.each(['before', 'after'])('does not hide the loss of the acknowledged message %s it', async (side) => {
    const { place, fill } = await start();
    const owner = await claimed(place);
    await owner.append(0, Buffer.from('one'));
    const before = owner.seq;
    const refusals = vi.spyOn(place.snapshots.space, 'onFull');
    const free = await fill();
    const appended = owner.append(3, Buffer.from('two'));
    await until(() => refusals.mock.calls.length > 0);
    await free();
    await appended;
    const lost = side === 'before' ? before : owner.seq;
    await place.nats.manager.streams.deleteMessage(STREAM, lost);
    const reader = new StreamJournal(place, 0);
    const from = 3 * (await batchesOf(reader)).length;
    await expect(batchesOf(reader, from)).rejects.toThrow(`message ${lost} of stream ${STREAM} is missing`);
  });
});

describe('the stream', () => {
  test('is trimmed behind a snapshot, old snapshots go, and a reader left behind is told', async () => {
    const place = await placeAt((await startNats()).url);
    const owner = await claimed(place);
    const standby = new StreamJournal(place, 0);
    await batchesOf(standby);
    for (const position of [0, 3]) {
      await owner.append(position, Buffer.from('abc'));
      await save(owner, 'state');
    }
    await until(async () => (await place.nats.manager.streams.info(STREAM)).state.messages === 1);
    await until(async () => (await objectSubjects(place)).length === 2);
    await expect(batchesOf(standby)).rejects.toThrow(LostPlaceError);
  });

  test('and the snapshot stay whole when replicated NATS servers restart after trims and a failed save', async () => {
    const servers = await startNatsCluster();
    const place = await placeAt(servers[0].url);
    const retried = (work) => until(() => work().catch(() => false));
    const owner = await retried(() => claimed(place));
    await save(owner, 'old');
    await owner.append(0, Buffer.from('one'));
    await save(owner, 'current');
    await owner.append(3, Buffer.from('two'));
    await until(async () => (await place.nats.manager.streams.info(STREAM)).state.messages === 2);
    async function* failing() {
      yield randomBytes(300_000);
      throw new Error('no more');
    }
    await expect(owner.storeSnapshot(await owner.checkpoint(), failing())).rejects.toThrow('no more');
    await until(async () => (await objectSubjects(place)).length === 2);

    await Promise.all(servers.map(({ child }) => child.stop('SIGKILL')));
    await Promise.all(servers.map((server) => server.start()));
    const found = await retried(async () => {
      const reader = new StreamJournal(place, 0);
      // A takeover shows that the stream's leader has replayed its log.
      const [snapshot, batches] = [await reader.loadSnapshot(), await batchesOf(reader, 3)];
      await reader.claim();
      return [await text(snapshot.chunks), batches];
    });
    expect(found).toEqual(['current', ['two']]);
  });

  test('loses to a sweep the snapshots that others left, but only once the sweeper has passed the fence', async () => {
    const place = await placeAt((await startNats()).url);
    const old = await claimed(place);
    await save(old, 'old');
    const owner = await claimed(place);
    await save(owner, 'state');
    await until(async () => (await objectSubjects(place)).length === 2);
    const inUse = await objectSubjects(place);
    await place.snapshots.write(SnapshotStore.newName(0), chunksOf('never pointed to'), () => 0);
    await place.nats.js.publish(`$O.${names.snapshotsBucket}.C.${SnapshotStore.newName(0)}`, 'a chunk');
    const sweep = async (journal: StreamJournal) =>
      journal.removeOrphans((await place.snapshots.list()).get(0), () => journal.append(0, Buffer.from('x')));
    await expect(sweep(old)).rejects.toThrow(FencedError);
    expect(await objectSubjects(place)).toHaveLength(5);
    await sweep(await claimed(place));
    expect(await objectSubjects(place)).toEqual(inUse);
  });

  test('keeps an object that the NATS client wrote, and loses nameless chunks at the second look', async () => {
    const place = await placeAt((await startNats('max_payload: 4096')).url);
    const ours = 'ours, in chunks'.repeat(200);
    const objects = await new Objm(place.nats.js).open(names.snapshotsBucket);
    await objects.putBlob({ name: 'group-0-theirs' }, Buffer.from('theirs'));
    await place.snapshots.write('group-0-ours', chunksOf(ours), () => 0);
    const inUse = await objectSubjects(place);
    await place.nats.js.publish(`$O.${names.snapshotsBucket}.C.unfinished`, 'a chunk');
    await place.snapshots.removeNameless();
    expect(await objectSubjects(place)).toHaveLength(5);
    await place.snapshots.removeNameless();
    expect(await objectSubjects(place)).toEqual(inUse);
    expect(await text(place.snapshots.read('group-0-theirs'))).toBe('theirs');
    expect(Buffer.from(await objects.getBlob('group-0-ours')).toString()).toBe(ours);
  });

  test('gets each chunk of a snapshot once, though answers are lost', async () => {
    const place = await placeAt((await startNats('max_payload: 4096')).url);
    const state = 'a'.repeat(2048) + 'b'.repeat(1500);
    const publish = place.nats.js.publish.bind(place.nats.js);
    let calls = 0;
    vi.spyOn(place.nats.js, 'publish').mockImplementation(async (...args) => {
      const ack = await publish(...args);
      if (calls++ % 3 === 0) throw new Error('timeout');
      return ack;
    });
    await place.snapshots.write('group-0-a', chunksOf(state), () => 0);
    expect(await text(place.snapshots.read('group-0-a'))).toBe(state);
  });

  test('opens with the gaps that NATS 2.9 left, if its description lists them', async () => {
    const place = await placeAt((await startNats()).url);
    const { streams } = place.nats.manager;
    const first = await claimed(place);
    await save(first, 'state');
    await first.append(0, Buffer.from('one'));
    // A skipped message may be missing, or may have come back.
    const gone = await place.nats.js.publish(names.subject(0, 'log'), 'refused');
    const back = await place.nats.js.publish(names.subject(0, 'snapshot'), 'refused');
    await streams.deleteMessage(STREAM, gone.seq);
    await streams.update(STREAM, { description: `skipped ${gone.seq}-${back.seq}` });
    await (await claimed(place)).append(3, Buffer.from('two'));
    const reader = new StreamJournal(place, 0);
    await reader.requireWhole();
    expect(await text((await reader.loadSnapshot()).chunks)).toBe('state');
    expect(await batchesOf(reader)).toEqual(['one', 'two']);
  });

  test('and a snapshot can be read by many at once, without NATS dropping the connection as too slow', async () => {
    const server = await startNats('max_pending: 8MB');
    const place = await placeAt(server.url);
    const owner = await claimed(place);
    const state = randomBytes(1024 * 1024).toString('hex');
    await save(owner, state);
    await owner.append(0, Buffer.from(state));
    const load = async () => {
      const journal = new StreamJournal(place, 0);
      const snapshot = await text((await journal.loadSnapshot()).chunks);
      return snapshot === state && (await batchesOf(journal)).join() === state;
    };
    expect(await Promise.all(Array.from({ length: 24 }, load))).toEqual(Array(24).fill(true));
    expect(server.child.stderr).not.toContain('Slow Consumer');
  });

  test('names a snapshot that has lost a chunk', async () => {
    const place = await placeAt((await startNats('max_payload: 4096')).url);
    const owner = await claimed(place);
    await save(owner, 'x'.repeat(3000));
    await place.nats.manager.streams.deleteMessage(`OBJ_${names.snapshotsBucket}`, 2);
    await expect(text((await owner.loadSnapshot()).chunks)).rejects.toThrow(/^1024 bytes of snapshot group-0-/);
  });

  test('is refused, by name, if a message is missing or is not ours', async () => {
    const place = await placeAt((await startNats()).url);
    const owner = await claimed(place);
    await owner.append(0, Buffer.from('one'));
    await place.nats.js.publish(names.subject(0, 'log'), 'something that another program published');
    await expect(batchesOf(new StreamJournal(place, 0))).rejects.toThrow(
      `message 3 of stream ${STREAM} does not match`,
    );
    await place.nats.manager.streams.deleteMessage(STREAM, 2);
    const reader = new StreamJournal(place, 0);
    await batchesOf(reader);
    await expect(batchesOf(reader)).rejects.toThrow(`message 2 of stream ${STREAM} is missing`);
  });
});
