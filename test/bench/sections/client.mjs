// The typed client against ebbd, and ioredis with auto-pipelining against Redis, each with 1,000 calls in flight.
import { connect as connectEbbd } from '../../../dist/client/index.js';
import { makeIds } from '../support/load.mjs';
import { alternate, atLeast, atMost, bytes, note, rate, ratioOf, times } from '../support/rows.mjs';
import { connect, LOAD_CORE, pinSelf, startEbbd, startRedis } from '../support/servers.mjs';

const IN_FLIGHT = 1000;

export async function measure({ rounds, sized }) {
  const [ebbd, redis] = [await startEbbd(), await startRedis()];
  pinSelf(LOAD_CORE);
  const ids = makeIds(sized(300_000));
  const timed = (server, call, inspect) => async () => {
    let next = 0;
    const work = async () => {
      while (next < ids.length) await call(ids[next++]);
    };
    const started = performance.now();
    await Promise.all(Array.from({ length: IN_FLIGHT }, work));
    const elapsed = performance.now() - started;
    const found = await inspect?.();
    await server.redis.flushall();
    return { rate: (ids.length * 1000) / elapsed, ...found };
  };
  const client = connectEbbd(`redis://127.0.0.1:${ebbd.port}`);
  const handle = client.window('ids');
  const size = async () => ({ size: (await handle.info()).memoryBytes / ids.length });
  const plain = connect(redis.port, { enableAutoPipelining: true });
  const nothing = () => undefined;
  const claimThenMark = async (id) => {
    if ((await plain.set(id, 'claimed', 'PX', 30_000, 'NX')) === 'OK') await plain.set(id, 'done', 'EX', 600);
  };
  const { add, set, finish, withSignal, twoSets } = await alternate(rounds, {
    add: timed(ebbd, (id) => handle.add(id), size),
    set: timed(redis, (id) => plain.set(id, 1, 'EX', 600, 'NX')),
    finish: timed(ebbd, (id) => handle.process(id, nothing), size),
    withSignal: timed(ebbd, (id) => handle.process(id, (signal) => signal.aborted)),
    twoSets: timed(redis, claimThenMark),
  }).finally(() => client.close());
  const rates = (ours, theirs) => `${rate(ours.rate)} and ${rate(theirs.rate)}`;
  const sizes = `${bytes(finish.size)} and ${bytes(add.size)}`;
  return {
    rows: [
      atLeast('Typed client `add`, against ioredis `set`', ratioOf(add, set), 3, times, rates(add, set)),
      atLeast(
        'Typed client `process`, against two ioredis `set`',
        ratioOf(finish, twoSets),
        2,
        times,
        rates(finish, twoSets),
      ),
      note(
        'The same, with work that takes its signal',
        `${times(ratioOf(withSignal, twoSets))}; ${rates(withSignal, twoSets)}`,
      ),
      atMost('Bytes an item, finished against added', finish.size / add.size, 1.02, times, sizes),
    ],
  };
}
