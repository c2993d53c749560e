// The typed client against ebbd, and ioredis with auto-pipelining against Redis, each with 1,000 calls in flight.
import { connect as connectEbbd } from '../../../dist/client/index.js';
import { makeIds } from '../support/fill.mjs';
import { alternate, count, ratioOf, times } from '../support/rows.mjs';
import { connect, LOAD_CORE, pinSelf, startEbbd, startRedis } from '../support/servers.mjs';

const IN_FLIGHT = 1000;

const add = (handle, id) => handle.add(id);
const set = (redis, id) => redis.set(id, 1, 'EX', 600, 'NX');
const processNothing = (handle, id) => handle.process(id, () => undefined);
const setTwice = async (redis, id) => {
  if ((await redis.set(id, 'claimed', 'PX', 30_000, 'NX')) === 'OK') await redis.set(id, 'done', 'EX', 600);
};

async function timed(server, ids, call) {
  let next = 0;
  const work = async () => {
    while (next < ids.length) await call(ids[next++]);
  };
  const started = performance.now();
  await Promise.all(Array.from({ length: IN_FLIGHT }, work));
  const rate = (ids.length * 1000) / (performance.now() - started);
  await server.redis.flushall();
  return { rate };
}

export function measure({ rounds, sized, table }) {
  pinSelf(LOAD_CORE);
  const ids = makeIds(sized(200_000));
  const row = (title, ourCall, theirCall) => async () => {
    const [ebbd, redis] = [await startEbbd(), await startRedis()];
    const client = connectEbbd(`redis://127.0.0.1:${ebbd.port}`);
    const [handle, plain] = [client.window('ids'), connect(redis.port, { enableAutoPipelining: true })];
    const contenders = {
      ours: () => timed(ebbd, ids, (id) => ourCall(handle, id)),
      theirs: () => timed(redis, ids, (id) => theirCall(plain, id)),
    };
    const { ours, theirs } = await alternate(1, contenders)
      .then(() => alternate(rounds, contenders))
      .finally(() => client.close());
    return [[title, count(ours.rate), times(ratioOf(ours, theirs))]];
  };
  return table(['Call', 'Calls a second', 'Against ioredis on Redis'], {
    add: row('`add`, against `SET NX`', add, set),
    process: row('`process` with empty work, against two `SET`s', processNothing, setTwice),
  });
}
