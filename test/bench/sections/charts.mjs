// Draws the charts in docs/charts again.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DbfFilter, HotFilter, ReplayFilter, SbfFilter, WindowFilter } from '../../../dist/server/library/index.js';
import { barChart, lineChart } from '../support/charts.mjs';
import { count } from '../support/rows.mjs';
import { ROOT } from '../support/servers.mjs';
import { steady } from './memory.mjs';

const EXPONENTS = [2, 3, 4, 5, 6, 7, 8, 9];
const STEP_MS = 10_000;
const OLDEST_MINUTES = 30;
const OLDEST_STEPS = (OLDEST_MINUTES * 60_000) / STEP_MS;
/** The items of one whole period are followed, so that it does not matter where in a period they come. */
const FOLLOWED_STEPS = 60;
const FOLLOWED_A_STEP = 50;
/** The name of each bar, and the first two cells of its row in the throughput table. */
const BARS = {
  'Adds, one key': '`WIN.ADD`, one key | 64',
  'Adds, 1,000 keys': '`WIN.ADD`, 1,000 keys | 64',
  'SET NX': '`SET NX` | 64',
  'EXISTS then SET NX': '`EXISTS` then `SET NX` | 32',
  'Claims, one key': '`WIN.CLAIM` then `WIN.DONE`, one key | 32',
  'Claims, 1,000 keys': '`WIN.CLAIM` then `WIN.DONE`, 1,000 keys | 32',
  'Adds, not pipelined': '`WIN.ADD`, one key | 1',
};

function curve(create, itemsAStep) {
  let now = 0;
  const filter = create(() => now);
  const [add, check] = filter.touch ? ['touch', 'get'] : ['add', 'check'];
  const followed = Math.min(FOLLOWED_A_STEP, itemsAStep);
  const remembered = Array(OLDEST_STEPS + 1).fill(0);
  // The steps before zero bring the filter to its steady state.
  for (let step = -2 * OLDEST_STEPS; step < FOLLOWED_STEPS + OLDEST_STEPS; step++, now += STEP_MS) {
    for (let n = 0; n < itemsAStep; n++) filter[add](`${step} ${n}`);
    for (let born = Math.max(0, step - OLDEST_STEPS); born <= Math.min(step, FOLLOWED_STEPS - 1); born++) {
      for (let n = 0; n < followed; n++) if (filter[check](`${born} ${n}`)) remembered[step - born]++;
    }
  }
  return remembered.map((found, age) => [(age * STEP_MS) / 60_000, found / (followed * FOLLOWED_STEPS)]);
}

/** Each family's chance of remembering an item against its age, with its default options, under steady traffic. */
function forgettingChart(itemsAStep) {
  const families = {
    'WIN, WINDOW 10m': (clock) => new WindowFilter({ clock }),
    'REPLAY, TTL 10m': (clock) => new ReplayFilter({ clock }),
    'DBF, DURATION 10m': (clock) => new DbfFilter({ clock }),
    'SBF, MODE time': (clock) => new SbfFilter({ clock }),
    'SBF, MODE stream': (clock) => new SbfFilter({ mode: 'stream', clock }),
    'HOT, touched once': (clock) => new HotFilter({ clock }),
  };
  return lineChart(
    'How each family forgets',
    [
      `Default options, in a steady state of ${itemsAStep / 10} new items a second; checked every ten seconds of filter time.`,
    ],
    { title: 'Minutes since it was added', ticks: [0, 5, 10, 15, 20, 25, OLDEST_MINUTES].map((age) => [age, age]) },
    { title: 'Remembered', ticks: [0, 0.25, 0.5, 0.75, 1].map((share) => [share, `${share * 100}%`]) },
    Object.fromEntries(Object.entries(families).map(([name, create]) => [name, curve(create, itemsAStep)])),
  );
}

/** It is drawn from the page's table and measures nothing, so that the two agree. */
function throughputChart() {
  const lines = readFileSync(join(ROOT, 'docs/performance.md'), 'utf8').split('\n');
  const bars = Object.entries(BARS).map(([name, load]) => {
    const row = lines.find((line) => line.startsWith(`| ${load} |`)) ?? '';
    const figures = / \| ([\d,]+) \| ([\d.]+)× \| ([\d.]+)× \|$/.exec(row);
    if (!figures) throw new Error(`docs/performance.md has no rate and two ratios for ${load}`);
    const [value, redis, valkey] = figures.slice(1).map((figure) => Number(figure.replaceAll(',', '')));
    const rate = Number(value.toPrecision(2)).toLocaleString('en');
    return { name, value, label: `${rate} (${redis.toFixed(1)}× Redis, ${valkey.toFixed(1)}× Valkey)` };
  });
  return barChart(
    'Messages a second, on one core',
    ['A new UUID in each message, over 50 connections, with the log on. A claim is WIN.CLAIM then WIN.DONE.'],
    bars,
  );
}

function memoryChart(capacity) {
  // The scale is logarithmic, so that REPLAY does not crowd the others together.
  const byError = (bytesAt) => EXPONENTS.map((exponent) => [exponent, Math.log2(bytesAt(Number(`1e-${exponent}`)))]);
  const replayBytes = steady(ReplayFilter, capacity);
  return lineChart(
    'Memory for each item in the window',
    [`One filter with ${count(capacity)} items a window, in a steady stream: the highest memory_bytes seen.`],
    { title: 'False-positive rate (ERROR)', ticks: EXPONENTS.map((exponent) => [exponent, `1e-${exponent}`]) },
    { title: 'Bytes (log scale)', ticks: [0.5, 1, 2, 4, 8, 16, 32].map((bytes) => [Math.log2(bytes), bytes]) },
    {
      'WIN, right CAPACITY': byError((error) => steady(WindowFilter, capacity, { capacity, error })),
      'DBF, right CAPACITY': byError((error) => new DbfFilter({ capacity, error }).info().memoryBytes / capacity),
      'REPLAY, which has no ERROR to set': byError(() => replayBytes),
      'The least that any filter needs': byError((error) => -Math.log2(error) / 8),
    },
  );
}

export function measure({ sized, table }) {
  const draw = (name, chart) => {
    const file = `docs/charts/${name}.svg`;
    writeFileSync(join(ROOT, file), chart);
    return [[file]];
  };
  return table(['Drawn'], {
    throughput: () => draw('throughput', throughputChart()),
    forgetting: () => draw('forgetting', forgettingChart(sized(1000))),
    memory: () => draw('memory', memoryChart(sized(1_000_000))),
  });
}
