// Figures: their medians and ratios, and how they are written.
export const short = (value) => String(Number(value.toPrecision(3)));
export const times = (value) => `${short(value)}×`;
export const ms = (value) => `${short(value)} ms`;
export const seconds = (value) => `${short(value)} s`;
export const mib = (value) => `${short(value / 2 ** 20)} MiB`;
export const percent = (value) => `${short(value * 100)}%`;
export const count = (value) => Number(value.toPrecision(3)).toLocaleString('en');

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Runs every contender once a round, in turn, and gives the median of each field that each returned. */
export async function alternate(rounds, contenders) {
  const results = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, run] of Object.entries(contenders)) results[name].push(await run());
  }
  return Object.fromEntries(Object.entries(results).map(([name, runs]) => [name, mediansOf(runs)]));
}

/** Gives the median of each field, and the runs themselves as `runs`. */
export function mediansOf(runs) {
  const medians = Object.keys(runs[0]).map((field) => [field, median(runs.map((run) => run[field]))]);
  return { ...Object.fromEntries(medians), runs };
}

export function ratiosOf(ours, theirs) {
  return ours.runs.map((run, round) => run.rate / theirs.runs[round].rate);
}

/** The median of the rounds' ratios. A ratio of two medians could compare rounds in which the machine's speed differed. */
export function ratioOf(ours, theirs) {
  return median(ratiosOf(ours, theirs));
}
