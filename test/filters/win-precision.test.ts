import { expect, it } from 'vitest';
import { alteredPlan, planFilter } from '../../server/plans.js';
import { ByteReader, ByteWriter } from '../../server/storage/bytes.js';
import { readPlan, writePlan } from '../../server/storage/identity.js';
import { FilterHarness, planOf } from '../support/filter-harness.js';

const WINDOW = 600_000;
const STEPS = 50;

/** Adds `items` new ones over one window, and gives how many were taken for seen. */
function streamWindow(filter, window, items) {
  let lost = 0;
  for (let step = 0; step < STEPS; step++) {
    lost += items / STEPS - filter.addRange((items / STEPS) * (window * STEPS + step), items / STEPS).length;
    filter.wait(WINDOW / STEPS);
  }
  return lost;
}

it('holds a steady stream at an error under 2e-11, in 7.5 bytes an id or less', () => {
  const items = 300_000;
  const filter = new FilterHarness('win');
  for (let window = 0; window < 7; window++) {
    expect(streamWindow(filter, window, items)).toBe(0);
    const { estimated_error, memory_bytes } = filter.info();
    expect(estimated_error).toBeLessThan(window < 4 ? 1e-9 : 2e-11);
    if (window >= 5) expect(memory_bytes / items).toBeLessThanOrEqual(7.5);
    filter.load();
    const oldest = Array.from({ length: 10_000 }, (_, n) => items * window + n);
    expect(filter.countFound(oldest)).toBe(oldest.length);
  }
});

it.each([
  ['win', 1e-9],
  ['win CAPACITY 20000', 1e-9],
  ['win CAPACITY 20000 ERROR 0.001', 0.001],
])('%s keeps its rate and its items at twenty times the load that it had settled to', (description, error) => {
  const filter = new FilterHarness(description);
  for (let window = 0; window < 3; window++) streamWindow(filter, window, 20_000);
  const accepted = filter.addRange(1e6, 400_000);
  expect(accepted.length).toBeGreaterThanOrEqual(400_000 * (1 - error));
  expect(filter.countFound(accepted)).toBe(accepted.length);
  expect(filter.info().estimated_error).toBeLessThanOrEqual(error);
  expect(filter.falsePositiveRate(200_000)).toBeLessThanOrEqual(error);
});

it('keeps its items when ERROR is lowered, and has the new rate once they have gone', () => {
  const filter = new FilterHarness('win CAPACITY 50000 ERROR 0.01');
  const accepted = filter.addRange(1e6, 40_000);
  expect(filter.falsePositiveRate(100_000)).toBeGreaterThan(0);
  filter.filter.alter(alteredPlan(filter.filter.plan, { error: 1e-9 }), filter.now);
  streamWindow(filter, 0, 50_000);
  expect(filter.countFound(accepted)).toBe(accepted.length);
  streamWindow(filter, 1, 50_000);
  expect(filter.info().estimated_error).toBeLessThan(2e-11);
});

it('sizes BF filters, and those of older formats, with short digests even at the lowest ERROR', () => {
  const options = { window: WINDOW, error: 1e-9, capacity: 1e6 };
  const read = (write) => {
    const out = new ByteWriter();
    write(out);
    return readPlan(new ByteReader(out.written));
  };
  const old = read((out) => ['win', JSON.stringify(options)].map((text) => out.text(text)));
  const bloom = planFilter('win', options, { bloom: { capacity: 1e6, expansion: 2, probes: 1 } });
  const whole = planOf('win CAPACITY 1e6');
  expect(old.bytes).toBeLessThan(whole.bytes * 0.95);
  expect([bloom.bytes, alteredPlan(old, { window: 1000 }).bytes]).toEqual([old.bytes, old.bytes]);
  for (const plan of [old, bloom, whole]) expect(read((out) => writePlan(out, plan))).toBe(plan);
});
