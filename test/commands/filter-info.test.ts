import { expect, it } from 'vitest';
import { fieldsOf, launchRaw } from '../support/raw-client.js';

it.each([
  ['win', '', { window_ms: 600_000, error: 1e-9, items: 1 }],
  ['win', ' WINDOW 1h ERROR 0.1% CAPACITY 1e4 SHARDS 4', { window_ms: 36e5, error: 0.001, capacity: 1e4, shards: 4 }],
  ['dbf', '', { duration_ms: 600_000, m: 23, hashes: 11, exact: 0, decaying: 1 }],
  ['dbf', ' M 24', { hashes: 10 }],
  ['dbf', ' CAPACITY 1000', { capacity: 1000, error: 1e-6, partitions: 1 }],
  ['dbf', ' EXACT ENTRYBYTES 1', { exact: 1, entrybytes: 1, estimated_error: 0 }],
  ['sbf', '', { mode: 'time', capacity: 1e6, error: 0.01, decay: 0.01, interval_ms: 6e4, bits: 9_585_088, hashes: 7 }],
  [
    'sbf',
    ' MODE stream',
    { bytes: 2 ** 20, cells: 2 ** 23, hashes: 5, decrements: 15, stable_point: expect.closeTo(0.75, 3) },
  ],
  ['replay', '', { ttl_ms: 600_000, onfull: 'error', items: 1, evicted: 0 }],
  ['hot', '', { width: 20, depth: 3, demoteat: 0.01, demotions: 0 }],
  ['hot', ' WIDTH 4 DEMOTEAT 0.9 INTERVAL 1s', { width: 4, interval_ms: 1000 }],
])('describes %s%s, as a flat array in RESP2 and a map in RESP3', async (family, options, fields) => {
  const { client } = await launchRaw();
  const [, flat, , info] = await client.pipeline(
    `${family}.INSERT k${options} ITEMS a a`,
    `${family}.INFO k`,
    'HELLO 3',
    `${family}.INFO k`,
  );
  expect(info).toMatchObject({ type: family, inserted: 1, duplicates: 1, partitions: 1, ...fields });
  expect(info.shards).toBeGreaterThanOrEqual(1);
  expect(info.memory_bytes).toBeGreaterThan(0);
  expect(info.estimated_error).toBeLessThan(0.1);
  const asText = (object) => Object.entries(object).map(String);
  expect(asText(fieldsOf(flat))).toEqual(asText(info));
});

it('gives memory as a whole number for sizes that do not divide evenly', async () => {
  const { client } = await launchRaw();
  for (const [family, options] of [
    ['sbf', 'MODE stream BYTES 100003 CELLBITS 3 SHARDS 7'],
    ['sbf', 'BITS 1000003 SHARDS 7'],
    ['dbf', 'CAPACITY 33333 SHARDS 7'],
    ['win', 'CAPACITY 33333 SHARDS 7'],
    ['hot', 'WIDTH 21 SHARDS 7'],
  ]) {
    const replies = await client.pipeline(
      `${family}.RESERVE k ${options}`,
      `${family}.INFO k`,
      'MEMORY USAGE k',
      'DEL k',
    );
    expect(replies[2]).toBeGreaterThan(fieldsOf(replies[1]).memory_bytes);
  }
  expect(await client.ask('INFO memory')).toContain('used_memory:0\r\n');
});
