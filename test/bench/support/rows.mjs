/** A row of the table, with no target. */
export function note(work, measured) {
  return { work, measured, target: '', met: '' };
}

export function failed(work, error) {
  return { work, measured: `failed: ${error.message.split('\n')[0]}`, target: '', met: 'NO' };
}

/** `show` writes a value with its unit. */
export function atLeast(work, value, target, show, detail) {
  return judged(work, show(value), `${show(target)} or more`, value >= target, detail);
}

export function atMost(work, value, target, show, detail) {
  return judged(work, show(value), `${show(target)} or less`, value <= target, detail);
}

function judged(work, measured, target, met, detail) {
  return { work, measured: detail ? `**${measured}**; ${detail}` : `**${measured}**`, target, met: met ? 'yes' : 'NO' };
}

export const short = (value) => String(Number(value.toPrecision(3)));
export const times = (value) => `${short(value)}×`;
export const ms = (value) => `${short(value)} ms`;
export const seconds = (value) => `${short(value)} s`;
export const bytes = (value) => `${short(value)} B`;
export const mib = (value) => `${short(value / 2 ** 20)} MiB`;
export const percent = (value) => `${short(value * 100)}%`;
export const count = (value) => (value >= 999_500 ? `${short(value / 1e6)} M` : `${short(value / 1e3)} k`);
export const rate = (value) => `${count(value)}/s`;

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

function ratiosOf(ours, theirs, field) {
  return ours.runs.map((run, round) => run[field] / theirs.runs[round][field]);
}

/** The median of the rounds' ratios. A ratio of two medians could compare rounds in which the machine's speed differed. */
export function ratioOf(ours, theirs, field = 'rate') {
  return median(ratiosOf(ours, theirs, field));
}

/** The ratio in each round, in order. It shows the noise, and a warm-up that has not ended. */
export function byRound(ours, theirs, field = 'rate') {
  return `by round ${ratiosOf(ours, theirs, field).map(short).join(', ')}`;
}

/** As a Markdown table. */
export function formatRows(rows) {
  const cells = [
    ['Work', 'Measured', 'Target', 'Met'],
    ...rows.map((row) => [row.work, row.measured, row.target, row.met]),
  ];
  const widths = cells[0].map((_title, column) => Math.max(...cells.map((row) => row[column].length)));
  const line = (row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  return [cells[0], widths.map((width) => '-'.repeat(width)), ...cells.slice(1)].map(line).join('\n');
}
