/** Keyv, Powertools and ioredis. For each port given, it prints a line of what they answered. */
import { IdempotencyConfig, makeIdempotent } from '@aws-lambda-powertools/idempotency';
import { CachePersistenceLayer } from '@aws-lambda-powertools/idempotency/cache';
import KeyvRedis from '@keyv/redis';
import { Redis } from 'ioredis';
import Keyv from 'keyv';
import { createClient } from 'redis';

async function withKeyv(url) {
  const keyv = new Keyv(new KeyvRedis(url), { namespace: 'nonces' });
  // Keyv reports a server's error only here, and carries on.
  const errors = [];
  keyv.on('error', (error) => errors.push(error.message));
  const accept = async (nonce) => !(await keyv.has(nonce)) && keyv.set(nonce, { from: 'Zoë' }, 600_000);
  const answers = {
    accepted: [await accept('n1'), await accept('n1')],
    value: await keyv.get('n1'),
    setMany: await keyv.setMany([
      { key: 'a', value: 1 },
      { key: 'b', value: [2], ttl: 600_000 },
    ]),
    getMany: await keyv.getMany(['a', 'b', 'missing']),
    deleted: [await keyv.delete('a'), await keyv.delete('a')],
    errors,
  };
  await keyv.disconnect();
  return answers;
}

async function withPowertools(url) {
  const client = await createClient({ url }).connect();
  const config = new IdempotencyConfig({});
  config.registerLambdaContext({ getRemainingTimeInMillis: () => 60_000 });
  const ran = [];
  const pay = makeIdempotent(
    async ({ order }) => {
      ran.push(order);
      if (order === 'declined') throw new Error('no funds');
      return { receipt: `for ${order}` };
    },
    { persistenceStore: new CachePersistenceLayer({ client }), config, keyPrefix: 'pay' },
  );
  const responses = [];
  for (const order of ['paid', 'paid', 'declined', 'declined']) {
    responses.push(await pay({ order }).catch((error) => error.message));
  }
  await client.close();
  return { ran, responses };
}

/** Two programs that use the same id, each in a database of its own. */
async function withIoredis(url) {
  const answers = {};
  for (const database of [1, 2]) {
    const redis = new Redis(`${url}/${database}`);
    const add = () => redis.set('event', `from ${database}`, 'EX', 600, 'NX');
    answers[database] = [await add(), await add(), await redis.get('event'), await redis.sadd('urls', '/a', '/a')];
    await redis.quit();
  }
  return answers;
}

for (const port of process.argv.slice(2)) {
  const url = `redis://127.0.0.1:${port}`;
  const answers = { keyv: await withKeyv(url), powertools: await withPowertools(url), ioredis: await withIoredis(url) };
  console.log(JSON.stringify(answers));
}
