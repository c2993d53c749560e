// Uses each export of an installed ebbd. package.test.ts loads it as ESM, as CommonJS, in Jest and in bundles.
const assert = require('node:assert');
const { mkdtempSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { Redis } = require('ioredis');
const { Redis: Redis5 } = require('ioredis5');

// Jest runs this in a realm of its own, whose arrays a strict comparison tells from Node's.
const same = (actual, expected) => assert.strictEqual(JSON.stringify(actual), JSON.stringify(expected));

async function failure(work) {
  try {
    await work();
  } catch (error) {
    return error;
  }
  assert.fail(`${work} did not throw`);
}

function useErrors({ client, filters }, other) {
  for (const name of ['EbbdError', 'BatchError', 'OutcomeUnknownError'])
    assert.strictEqual(client[name], other.client[name]);
  for (const name of ['EbbdError', 'BatchError']) assert.strictEqual(filters[name], other.client[name]);
  const unknown = new client.OutcomeUnknownError('a test');
  const batch = new other.filters.BatchError(['a'], [unknown]);
  same([unknown.name, batch.name, batch.code], ['OutcomeUnknownError', 'BatchError', 'UNKNOWN']);
  assert.ok(unknown instanceof other.filters.EbbdError && !(batch instanceof client.OutcomeUnknownError));
}

async function useFilters({ filters }, other, dir) {
  for (const name of ['WindowFilter', 'DbfFilter', 'SbfFilter', 'ReplayFilter']) {
    const filter = new filters[name]();
    same([filter.add('a'), filter.add(Buffer.from('a'))], [true, false]);
    writeFileSync(join(dir, name), filter.save());
    const loaded = other.filters[name].load(readFileSync(join(dir, name)));
    same([loaded.add('a'), loaded.add('b')], [false, true]);
  }
  const hot = new filters.HotFilter();
  same([hot.touch('a'), hot.touch('a')], [1, 2]);
  const guard = filters.ttlAntiReplay();
  same([guard.seenBefore(Uint8Array.of(1)), guard.seenBefore(Uint8Array.of(1))], [false, true]);
  const small = new filters.ReplayFilter({ maxItems: 1 });
  small.add('a');
  const full = await failure(() => small.add('b'));
  same([full instanceof other.client.EbbdError, full.name, full.code], [true, 'EbbdError', 'FULL']);
}

async function useHttp({ http }, other) {
  const handler = http.wrapFetch(new other.filters.WindowFilter(), () => new Response('', { status: 201 }));
  const deliver = async () =>
    (await handler(new Request('http://127.0.0.1', { headers: { 'webhook-id': 'a' } }))).status;
  same([await deliver(), await deliver()], [201, 200]);
}

/** A refusal must be told from a lost reply, though a minifier has renamed the class of ioredis's errors. */
async function useClient({ client }, other, target, key) {
  const ebb = client.connect(target);
  const seen = ebb.replay(key, { ttl: '1h', maxItems: 2 });
  same([await seen.add('a'), await seen.add('a')], [true, false]);
  const batch = await failure(() => seen.addMany(['b', 'c']));
  same([batch instanceof other.filters.BatchError, batch.name, batch.code], [true, 'BatchError', 'FULL']);
  const refusal = await failure(() => ebb.window(key).add('a'));
  same([refusal instanceof other.client.EbbdError, refusal.name, refusal.code], [true, 'EbbdError', 'WRONGTYPE']);
  await ebb.close();
}

async function useServer(ebbd, other, dir) {
  const server = await ebbd.server.startServer({ dir, password: 'secret' });
  const connections = [new Redis(server.url), new Redis5(server.url)].map(ebbd.client.addCommands);
  try {
    await useClient(ebbd, other, server.url, 'url');
    for (const [index, redis] of connections.entries()) {
      await useClient(ebbd, other, redis, `borrowed${index}`);
      same([await redis.winAdd('w', index), await redis.winAdd('w', index), await redis.save()], [1, 0, 'OK']);
      assert.match(await redis.info('server'), /^ebbd_version:\d+\.\d+\.\d+/m);
    }
  } finally {
    for (const redis of connections) redis.disconnect();
    await server.stop();
  }
  const restarted = await other.server.startServer({ dir });
  const ebb = other.client.connect(restarted.url);
  const isNew = await ebb.window('w').add(0);
  await ebb.close();
  await restarted.stop();
  same(isNew, false);
}

/** `other` is the same package, loaded in another way. */
module.exports = async (ebbd, other = ebbd) => {
  const dir = mkdtempSync(join(tmpdir(), 'ebbd-test-'));
  try {
    useErrors(ebbd, other);
    await useFilters(ebbd, other, dir);
    await useHttp(ebbd, other);
    await useServer(ebbd, other, join(dir, 'data'));
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
};
