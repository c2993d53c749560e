import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, expect, it, onTestFinished } from 'vitest';
import { EXAMPLES } from '../docs/examples.js';
import { makeCertificates } from '../support/certificates.js';
import { startCluster } from '../support/cluster.js';
import { freePort } from '../support/ports.js';
import { Child, EBBD, run, runEbbd, tempDir, until } from '../support/processes.js';
import { connect, launchServer } from '../support/servers.js';

const urlOf = ({ port }, login = '') => `redis://${login}127.0.0.1:${port}`;
const range = (count) => Array.from({ length: count }, (_, n) => `id:${n}`);
const MIB = 1024 * 1024;

async function startRedis(...args) {
  const port = await freePort();
  const words = ['--port', String(port), '--bind', '127.0.0.1', '--save', '', ...args];
  const child = new Child('redis-server', words, { cwd: tempDir() });
  await child.waitFor(/ready to accept connections/i);
  return { port, child, redis: connect(port) };
}

async function pair() {
  const [source, target] = await Promise.all([startRedis(), launchServer()]);
  return { source, target, from: source.redis, into: target.redis };
}

const argsFor = (source, target) => ['import', '--from', urlOf(source), '--url', urlOf(target)];
const importing = (source, target, ...args) => runEbbd([...argsFor(source, target), ...args]);

async function following(args) {
  const child = new Child(process.execPath, [EBBD, ...args]);
  await child.waitFor(/following changes/);
  return child;
}

const follow = (source, target, ...args) => following([...argsFor(source, target), '--follow', ...args]);

describe('a copy', () => {
  it('reads a source over TLS, and only if it can trust the certificate', async () => {
    const [{ ca, server }, port] = [makeCertificates(), await freePort()];
    const tls = ['--tls-cert-file', server.cert, '--tls-key-file', server.key, '--tls-auth-clients', 'no'];
    const [source, target] = await Promise.all([startRedis('--tls-port', String(port), ...tls), launchServer()]);
    await source.redis.set('id', 'over TLS');
    const args = ['import', '--from', `rediss://localhost:${port}`, '--url', urlOf(target)];
    expect(await runEbbd(args)).toMatchObject({ code: 1, stderr: expect.stringMatching(/source.*certificate/) });
    expect(await runEbbd(args, { env: { NODE_EXTRA_CA_CERTS: ca } })).toMatchObject({ code: 0 });
    expect(await target.redis.get('id')).toBe('over TLS');
  });

  it('carries values, deadlines, sets and databases, byte for byte, and may be run again', async () => {
    const { source, target, from, into } = await pair();
    const binary = Buffer.from([0, 255, 13, 10, 200]);
    await from.mset(range(1200).flatMap((id) => [id, `of ${id}`]));
    await from.mset(binary, binary, 'empty', '', 'largest', 'x'.repeat(MIB));
    await from.set('timed', 1, 'EX', 1000);
    await from.sadd('large', range(12_000));
    await from.multi().sadd('small', binary, 'a').expire('small', 1000).exec();
    await connect(source.port, { db: 3 }).set('timed', 'three');
    const changes = async () => /rdb_changes_since_last_save:\d+/.exec(await from.info())[0];
    const before = await changes();
    for (let round = 0; round < 2; round++) {
      const stderr = 'copied 1,205 strings and 2 sets with 12,002 members\n';
      expect(await importing(source, target)).toMatchObject({ code: 0, stdout: '', stderr });
    }
    expect(await changes()).toBe(before);
    const names = [...range(1200), 'empty', 'largest', 'timed'];
    expect(await into.mget(names)).toEqual(await from.mget(names));
    expect(await into.getBuffer(binary)).toEqual(binary);
    expect([await into.scard('large'), await into.sismember('small', binary)]).toEqual([12_000, 1]);
    expect([await into.ttl('id:0'), await into.ttl('large')]).toEqual([-1, -1]);
    for (const key of ['timed', 'small']) {
      expect(await into.pttl(key)).toBeGreaterThanOrEqual(await from.pttl(key));
      expect(await into.ttl(key)).toBeLessThanOrEqual(1000);
    }
    expect(await connect(target.port, { db: 3 }).get('timed')).toBe('three');
  });

  it('takes only the pattern and the database that it is given', async () => {
    const { source, target, from, into } = await pair();
    await from.set('é:0', 1);
    await connect(source.port, { db: 2 }).mset('é:2', 1, 'other', 1);
    const args = ['import', '--from', `${urlOf(source)}/2`, '--url', `${urlOf(target)}/0`, '--match', 'é:*'];
    expect((await runEbbd(args)).code).toBe(0);
    expect(await into.mget('é:0', 'é:2', 'other')).toEqual([null, '1', null]);
  });

  it('names what it leaves behind, as text and without values, and keeps a filter of the same name', async () => {
    const { source, target, from, into } = await pair();
    await from.hset('hash\x1b[2J', 'field', 'secret');
    await from.mset('huge', 'secret'.repeat(MIB / 4), 'filter', 'secret', 'fine', 'secret');
    await into.call('WIN.ADD', 'filter', 'a');
    const { code, stderr } = await importing(source, target);
    expect(code).toBe(2);
    expect(stderr).toContain("1 key: ebbd has no type hash ('hash\\x1b[2J')");
    expect(stderr).toContain("1 key: the value is over 1 MiB ('huge')");
    expect(stderr).toContain("1 key: the target holds the wrong type, win, under that name ('filter')");
    expect(stderr).not.toContain('secret');
    expect([await into.call('WIN.CHECK', 'filter', 'a'), await into.get('fine')]).toEqual([1, 'secret']);
  });

  it('shows progress on a terminal', async () => {
    const { source, target, from } = await pair();
    await from.set('a', 1);
    const line = [process.execPath, EBBD, ...argsFor(source, target)].map((word) => `'${word}'`).join(' ');
    expect((await run('script', ['-qec', line, '/dev/null'])).stdout).toMatch(/copying: .*%.*\[Kcopied 1 string/s);
  });

  it('follows a Redis cluster into an ebbd cluster, which has only database 0', async () => {
    const clustered = async () => {
      const bus = await freePort();
      return { bus, ...(await startRedis('--cluster-enabled', 'yes', '--cluster-port', String(bus))) };
    };
    const [a, b, plain] = [await clustered(), await clustered(), await startRedis()];
    await a.redis.call('CLUSTER', 'ADDSLOTSRANGE', 0, 8000);
    await b.redis.call('CLUSTER', 'ADDSLOTSRANGE', 8001, 16_383);
    await a.redis.call('CLUSTER', 'MEET', '127.0.0.1', b.port, b.bus);
    const { nodes } = await startCluster(2);
    for (const { redis } of [a, b]) await until(async () => /cluster_state:ok/.test(await redis.cluster('INFO')));
    const onOwner = (servers, ...words) => Promise.any(servers.map(({ redis }) => redis.call(...words)));
    await Promise.all(range(200).map((id) => onOwner([a, b], 'SET', id, id)));
    const child = await follow(a, nodes[0]);
    await Promise.all(range(50).map((id) => onOwner([a, b], 'DEL', id)));
    await onOwner([a, b], 'SADD', 'set', 'x');
    expect(await child.stop(), child.stderr).toBe(0);
    const values = await Promise.all(range(200).map((id) => onOwner(nodes, 'GET', id)));
    expect(values).toEqual(range(200).map((id, n) => (n < 50 ? null : id)));
    expect(await onOwner(nodes, 'SISMEMBER', 'set', 'x')).toBe(1);

    await connect(plain.port, { db: 1 }).set('one', 1);
    const stderr = expect.stringContaining("a cluster has only database 0 ('one' in database 1)");
    expect(await importing(plain, nodes[0])).toMatchObject({ code: 2, stderr });
  });
});

describe('a failure', () => {
  const failure = (text) => ({ code: 1, stderr: expect.stringMatching(text) });

  it('names a source that is unreachable, silent, ebbd or the target', async () => {
    const { source, target } = await pair();
    const port = await freePort();
    expect(await importing({ port }, target)).toMatchObject(failure(/cannot reach the source .*ECONNREFUSED/));
    const silent = createServer((socket) => socket.resume()).listen(port, '127.0.0.1');
    onTestFinished(() => void silent.close());
    await once(silent, 'listening');
    expect(await importing({ port }, target, '--timeout', '200ms')).toMatchObject(failure(/source .* did not answer/));
    expect(await importing(target, source)).toMatchObject(failure(/the source is ebbd/));
    expect(await importing(source, source, '--follow')).toMatchObject(failure(/the same server/));
  });

  it('names a refused command or password, and never shows the password', async () => {
    const { source, target, from } = await pair();
    await from.set('a', 1);
    await from.call('ACL', 'SETUSER', 'reader', 'on', '>hunter2', '~*', '+@all', '-getrange');
    for (const [password, cause] of [
      ['hunter2', /refused GETRANGE: NOPERM/],
      ['hunter3', /refused AUTH: WRONGPASS/],
    ]) {
      const result = await runEbbd(['import', '--url', urlOf(target)], {
        env: { EBBD_FROM: urlOf(source, `reader:${password}@`) },
      });
      expect(result).toMatchObject(failure(cause));
      expect(result.stderr).not.toContain('hunter');
    }
  });

  it.each([
    ['goes away', ({ child }) => child.stop('SIGKILL'), /lost the source/],
    ['drops the notices', ({ redis }) => redis.call('CLIENT', 'KILL', 'TYPE', 'pubsub'), /lost the source/],
    ['is flushed', ({ redis }) => redis.flushdb(), /the source was flushed/],
    ['swaps databases', ({ redis }) => redis.swapdb(0, 1), /SWAPDB/],
  ])('never says that it caught up with a source that %s', async (_what, act, cause) => {
    const { source, target, from, into } = await pair();
    await from.set('a', 1);
    const child = await follow(source, target);
    await act(source);
    expect({ code: await child.exited, stderr: child.stderr }).toMatchObject(failure(cause));
    expect(child.stderr).not.toContain('caught up');
    expect(await into.get('a')).toBe('1');
  });
});

it('--check writes nothing, and reports the keys, the memory and the commands that are not served', async () => {
  const { source, target, from, into } = await pair();
  await from.mset(range(8000).flatMap((id) => [id, 1]));
  await connect(source.port, { db: 1 }).pipeline().sadd('set', 'a', 'b').rpush('list', 'a').eval('return 1', 0).exec();
  const { code, stdout } = await importing(source, target, '--check');
  expect(stdout).toMatch(/^would copy 8,000 strings and 1 set with 2 members, judging by a sample\nmemory: about \d/);
  expect(stdout).toContain("would leave behind 1 key: ebbd has no type list ('list' in database 1)");
  expect(stdout.match(/(?<=^ {2})[A-Z ]+/gm).sort()).toEqual(['EVAL', 'RPUSH']);
  expect([code, await into.dbsize()]).toEqual([2, 0]);
});

it('--follow carries over writes, deletes, SREM, deadlines, changes of type and new databases', async () => {
  const { source, target, from, into } = await pair();
  await from.mset('k:gone', 1, 'k:value', 1, 'k:timed', 1, 'k:type', 1, 'k:old', 1, 'k:filter', 1);
  await from.pipeline().sadd('k:set', 'a', 'b').sadd('k:emptied', 'a').exec();
  await into.call('WIN.ADD', 'k:filter', 'a');
  const child = await follow(source, target, '--match', 'k:*');
  await from
    .pipeline()
    .del('k:gone', 'k:type', 'k:filter')
    .set('k:value', 2)
    .expire('k:timed', 1000)
    .set('other', 1)
    .exec();
  await from.pipeline().sadd('k:type', 'a').rename('k:old', 'k:new').srem('k:set', 'a').srem('k:emptied', 'a').exec();
  await connect(source.port, { db: 5 }).set('k:value', 5);
  // The status is for the name that the filter holds.
  expect(await child.stop('SIGINT')).toBe(2);
  expect(await into.exists('k:gone', 'k:old', 'k:emptied', 'other')).toBe(0);
  expect(await into.mget('k:value', 'k:new')).toEqual(['2', '1']);
  expect(await into.ttl('k:timed')).toBeGreaterThan(0);
  expect([await into.type('k:type'), await into.type('k:filter')]).toEqual(['set', 'win']);
  expect(await into.smismember('k:set', 'a', 'b')).toEqual([0, 1]);
  expect(await connect(target.port, { db: 5 }).get('k:value')).toBe('5');
});

it('moves a live Redis by the documented steps, and no id is lost or done twice', async () => {
  const { source, target } = await pair();
  const [check, copy] = EXAMPLES.importSteps.blocks.map((code) =>
    code
      .replace('redis://old:6379', urlOf(source))
      .replace('redis://new:6389', urlOf(target))
      .trim()
      .split(' ')
      .slice(1),
  );
  const done = [];
  const givenUp = new Set();
  let delivered = 0;

  /** Every worker gets every id. The first to take a seventh id gives it up, for a later delivery. */
  function startWorkers({ port }, last = Number.POSITIVE_INFINITY) {
    let running = true;
    const work = async (redis) => {
      for (let first = 0; running && first < last; first += 20) {
        delivered = Math.max(delivered, first + 20);
        await Promise.all(Array.from({ length: 20 }, (_, n) => handle(redis, first + n)));
      }
    };
    const workers = Promise.all([1, 2, 3].map(() => work(connect(port))));
    const stop = () => {
      running = false;
      return workers;
    };
    return { workers, stop };
  }

  async function handle(redis, id) {
    if (!(await (id % 2 ? redis.sadd('ids', id) : redis.set(`id:${id}`, 1, 'EX', 3600, 'NX')))) return;
    if (id % 7 > 0 || givenUp.has(id)) return done.push(id);
    givenUp.add(id);
    await (id % 2 ? redis.srem('ids', id) : redis.del(`id:${id}`));
  }

  const old = startWorkers(source);
  await until(() => delivered > 1000);
  expect((await runEbbd(check)).code).toBe(0);
  const child = await following(copy);
  const copiedAt = delivered;
  await until(() => delivered > copiedAt + 2000);
  await old.stop();
  expect(await child.stop('SIGINT')).toBe(0);
  expect(child.stderr).toMatch(/caught up\n$/);
  const total = delivered + 500;
  // The second delivery is for the ids that are given up in the first.
  for (let round = 0; round < 2; round++) await startWorkers(target, total).workers;
  expect(done.sort((a, b) => a - b)).toEqual(Array.from({ length: delivered }, (_, id) => id));
});
