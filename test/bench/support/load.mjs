import { randomBytes, randomUUID } from 'node:crypto';
import { encode, send } from './generator.mjs';
import { cpuSeconds, LOAD_CORE, start } from './servers.mjs';
import { BATCH } from './shapes.mjs';

/** Stands for a random id of 36 bytes. */
export const ID = Symbol('id');
export const IDS = Array(BATCH).fill(ID);

/** Sends `items` ids with redis-benchmark. Gives items a second, latencies in ms, and server CPU in ns an item. */
export async function load(server, words, items, { connections = 50, pipeline = 64 } = {}) {
  const perRequest = words.filter((word) => word === ID).length;
  const requests = Math.max(connections * pipeline, Math.round(items / perRequest));
  const flags = ['-c', connections, '-P', pipeline, '-n', requests, '-r', 2_000_000_000, '--csv'];
  // redis-benchmark puts 12 digits in the place of each marker. Two of its runs can have one seed, hence the prefix.
  const id = `${randomBytes(6).toString('hex')}__rand_int____rand_int__`;
  const command = words.map((word) => (word === ID ? id : word));
  const cpuBefore = await cpuSeconds(server);
  const run = start(
    ['redis-benchmark', '-h', server.host ?? '127.0.0.1', '-p', server.port, ...flags, ...command],
    LOAD_CORE,
  );
  // It stops at the first error reply.
  if ((await run.closed)[0] !== 0) throw new Error(`redis-benchmark failed: ${run.printed()}`);
  const [, rps, , , p50, , p99, worst] = JSON.parse(`[${run.printed().trim().split('\n').at(-1)}]`).map(Number);
  const cpu = (((await cpuSeconds(server)) - cpuBefore) * 1e9) / (requests * perRequest);
  return { rate: rps * perRequest, p50, p99, worst, cpu };
}

/**
 * Sends the MADDs that `load` would without a pipeline, for less processor time. Where a machine has a CPU quota, a costly
 * generator uses that up, and the host then stops the server too. So the longest loads of the stall rows come from here.
 */
export function flood(server, family, key, items) {
  const id = randomUUID();
  const words = [`${family}.MADD`, key, ...Array(BATCH).fill(id)];
  const [{ bytes, ...counts }] = encode(1, () => words, { idsEach: BATCH });
  const [first, step] = [bytes.indexOf(id), `$${id.length}\r\n${id}\r\n`.length];
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let serial = 0;
  const batch = {
    ...counts,
    get bytes() {
      for (let at = first; at < bytes.length; at += step) view.setUint32(at, serial++);
      return bytes;
    },
  };
  // The other families have a fixed size, and report many ids as seen once they are overfull.
  return send(server, Array(Math.ceil(items / BATCH)).fill(batch), family === 'WIN' ? {} : { leastNew: 0 });
}

/** Ids as a parser would give them: flat strings, where randomUUID's are ropes. */
export function makeIds(length) {
  return Array.from({ length }, () => Buffer.from(randomUUID()).toString());
}
