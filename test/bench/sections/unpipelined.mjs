// One request at a time on each of 50 connections. The load is redis-benchmark's, which has no collector to add pauses.
import { ID, load } from '../support/load.mjs';
import { nameOf } from '../support/peers.mjs';
import { alternate, atLeast, atMost, byRound, ms, note, rate, ratioOf, short, times } from '../support/rows.mjs';
import { empty, startEbbd, startRedis } from '../support/servers.mjs';

const details = ({ rate: value, p50, p99, worst, cpu }) =>
  `${rate(value)}, p50 ${ms(p50)}, p99 ${ms(p99)}, worst ${ms(worst)}, CPU ${short(cpu)} ns`;

export async function measure({ rounds, sized, baseline }) {
  const [ebbd, redis] = [await startEbbd(), await startRedis()];
  const old = baseline && (await startEbbd([], { checkout: baseline }));
  const contenders = (ids) => {
    const on = (server, words) => () => load(server, words, ids, { pipeline: 1 }).finally(() => empty(server));
    return {
      set: on(redis, ['SET', ID, '1', 'NX', 'EX', '600']),
      add: on(ebbd, ['WIN.ADD', 'ids', ID]),
      ...(old && { before: on(old, ['WIN.ADD', 'ids', ID]) }),
    };
  };
  await alternate(1, contenders(sized(50_000)));
  const { set, add, before } = await alternate(rounds, contenders(sized(200_000)));
  return {
    rows: [
      note(`${await nameOf(redis)} SET, no pipelining`, details(set)),
      ...(before ? [note("The baseline's WIN.ADD, no pipelining", details(before))] : []),
      atLeast('WIN.ADD, no pipelining', ratioOf(add, set), 0.95, times, `${details(add)}; ${byRound(add, set)}`),
      atMost("Its p99, against Redis's", ratioOf(add, set, 'p99'), 1.5, times),
      atMost("Its worst latency, against Redis's", ratioOf(add, set, 'worst'), 2, times, byRound(add, set, 'worst')),
    ],
  };
}
