import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Nats } from '../../server/cluster/jetstream/connection.js';
import { BATCH, decodeMessage, PART, SNAPSHOT, TAKEOVER } from '../../server/cluster/jetstream/message.js';
import { FORMAT_VERSION } from '../../server/storage/errors.js';
import { startNats } from '../support/nats.js';
import { ROOT } from '../support/processes.js';
import { launchRaw } from '../support/raw-client.js';

const FORMATS = Array.from({ length: FORMAT_VERSION }, (_format, index) => index + 1);
const HOUR = 3_600_000;

function streamsOf(format: number) {
  return JSON.parse(readFileSync(join(ROOT, `test/fixtures/cluster-format-${format}.json`), 'utf8'));
}

/** A fresh NATS server that holds these streams, with each message at its old sequence. */
async function natsHolding(streams) {
  const access = { urls: [(await startNats()).url] };
  const nats = await Nats.connect(access);
  onTestFinished(() => nats.close());
  for (const { config, messages } of streams) {
    await nats.manager.streams.add(config);
    for (let seq = 1; seq < messages[0]?.seq; seq++) await nats.js.publish(messages[0].subject, 'trimmed');
    await nats.manager.streams.purge(config.name);
    for (const { seq, subject, base64 } of messages) {
      // The fixture leaves out the reserve of free space, which may lie between two snapshots.
      const publish = async () => (await nats.js.publish(subject, Buffer.from(base64, 'base64'))).seq;
      for (let stored = await publish(); stored < seq; stored = await publish())
        await nats.manager.streams.deleteMessage(config.name, stored, false);
    }
    expect((await nats.manager.streams.info(config.name)).state.messages).toBe(messages.length);
  }
  return access;
}

test.each(FORMATS)('a node serves what a cluster of format %i left in JetStream', async (format) => {
  const { client, clock } = await launchRaw({
    cluster: { access: await natsHolding(streamsOf(format)), name: 'default' },
  });
  // Items up to i59 are in the snapshot and two hours old. The rest came an hour later, in a batch of two parts.
  const check = 'REPLAY.MCHECK {b}replay i0 i1 i59 i60 i199 i200';
  expect(await client.pipeline(check, 'KEYS *', 'WIN.MADD {a}win saved logged fresh')).toEqual([
    [1, 0, 1, 1, 1, 0],
    ['{b}replay', '{a}win'],
    [0, 0, 1],
  ]);
  clock.advance(2.9 * HOUR);
  expect(await client.ask(check)).toEqual([1, 0, 1, 1, 1, 0]);
  clock.advance(0.2 * HOUR);
  expect(await client.ask(check)).toEqual([0, 0, 0, 1, 1, 0]);
  clock.advance(HOUR);
  expect(await client.ask(check)).toEqual([0, 0, 0, 0, 0, 0]);
});

test.each(FORMATS.slice(1))(
  'a node keeps the claims and the string keys that a cluster of format %i left',
  async (format) => {
    const { client, clock } = await launchRaw({
      cluster: { access: await natsHolding(streamsOf(format)), name: 'default' },
    });
    // The leases of the held items are in the snapshots, and have an hour left.
    expect(
      await client.pipeline(
        'WIN.CLAIM {a}win second LEASE 9h ITEMS held renewed late released finished',
        'REPLAY.CLAIM {b}replay second ITEMS held',
        'REPLAY.RELEASE {b}replay first held',
      ),
    ).toEqual([['busy', 'busy', 'claimed', 'claimed', 'done'], ['busy'], [1]]);
    clock.advance(0.9 * HOUR);
    expect(await client.ask('EXISTS {b}saved-key')).toBe(1);
    expect(await client.ask('WIN.MCHECK {a}win held renewed')).toEqual([1, 1]);
    clock.advance(0.2 * HOUR);
    expect(await client.ask('WIN.MCHECK {a}win held renewed')).toEqual([0, 1]);
    expect(await client.pipeline('TTL {b}saved-key', 'TTL {a}logged-key')).toEqual([-2, -1]);
  },
);

test.each(FORMATS.slice(2))('a node keeps the values that a cluster of format %i left', async (format) => {
  const { client } = await launchRaw({ cluster: { access: await natsHolding(streamsOf(format)), name: 'default' } });
  expect(await client.pipeline('GET {b}saved-key', 'GET {a}logged-key')).toEqual(['1', '1']);
  // Only MSET's keys have slots.
  expect(await client.pipeline('MSET {a}1 x {a}2 y', 'MSET {a}1 z {b}2 z', 'MGET {a}1 {a}2')).toEqual([
    'OK',
    { error: expect.stringMatching(/^CROSSSLOT/) },
    ['x', 'y'],
  ]);
});

test("the present format's fixture has every kind of message, in a trimmed stream", () => {
  const { messages } = streamsOf(FORMAT_VERSION).find(({ config }) => config.name === 'ebbd_default_0');
  const kinds = messages.map(({ base64 }) => decodeMessage(Buffer.from(base64, 'base64'), 'the fixture').kind);
  expect(new Set(kinds)).toEqual(new Set([TAKEOVER, PART, BATCH, SNAPSHOT]));
  expect(messages[0].seq).toBeGreaterThan(1);
});
