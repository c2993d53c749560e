// ebbd dedupe on files of lines, JSON Lines and CSV, in which every fifth record is a repeat.
import { spawnSync } from 'node:child_process';
import { appendFileSync, closeSync, openSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { alternate, count, mib } from '../support/rows.mjs';
import { ROOT, tempDir } from '../support/servers.mjs';

const dedupeIn = (checkout) => [process.execPath, join(checkout, 'dist/server/cli/main.js'), 'dedupe'];
const EBBD = dedupeIn(ROOT);
const idAt = (at) => `order-${String(at % 5 === 4 ? at - 3 : at).padStart(10, '0')}`;
const LINES = { record: (at) => `https://shop.example/orders/${idAt(at)}` };
const JSON_LINES = {
  record: (at) =>
    `{"time":${1.7e12 + at},"id":"${idAt(at)}","type":"order.paid","user":{"name":"Ada Byron","plan":"team"},"total":129.95,"tags":["web","europe"]}`,
};
const CSV = {
  header: 'time,id,type,name,total\n',
  record: (at) => `${1.7e12 + at},${idAt(at)},order.paid,"Byron, Ada",129.95`,
};

function writeInput(file, { header = '', record }, records) {
  appendFileSync(file, header);
  for (let from = 0; from < records; from += 10_000) {
    const batch = Array.from({ length: Math.min(10_000, records - from) }, (_, at) => `${record(from + at)}\n`);
    appendFileSync(file, batch.join(''));
  }
}

/** Runs a command, which must print `lines` lines, and gives its time and its peak memory. */
function timed(command, dir, lines) {
  const [output, usage] = [join(dir, 'output'), join(dir, 'usage')];
  const fd = openSync(output, 'w');
  const started = performance.now();
  const { status, stderr, error } = spawnSync('time', ['-f', '%M', '-o', usage, ...command], {
    stdio: ['ignore', fd, 'pipe'],
  });
  const took = (performance.now() - started) / 1000;
  closeSync(fd);
  if (status !== 0) throw new Error(`${command[0]} failed: ${error?.message ?? stderr}`);
  const printed = Number.parseInt(spawnSync('wc', ['-l', output]).stdout, 10);
  // A false positive drops a new line.
  if (printed > lines || printed < lines * 0.9999)
    throw new Error(`${command[0]} printed ${printed} of ${lines} lines`);
  rmSync(output);
  return { took, resident: Number(readFileSync(usage, 'utf8')) * 1024 };
}

export function measure({ sized, rounds, baseline, table }) {
  /** The commands take turns on one file, so that a change in the machine's speed falls on all of them. */
  const rows = (format, records, commands) => async () => {
    const dir = tempDir();
    const input = join(dir, 'input');
    writeInput(input, format, records);
    const lines = records - Math.floor(records / 5) + (format.header ? 1 : 0);
    const runs = Object.entries(commands).map(([title, command]) => [
      title,
      () => timed([...command, input], dir, lines),
    ]);
    const results = Object.entries(await alternate(rounds, Object.fromEntries(runs)));
    return results.map(([title, { took, resident }]) => [title, count(records / took), mib(resident)]);
  };
  return table(['Input', 'Records a second', 'Resident memory'], {
    lines: rows(LINES, sized(1_000_000), {
      'Plain lines': EBBD,
      ...(baseline && { 'Plain lines, by the baseline': dedupeIn(baseline) }),
      "Plain lines, by gawk's `!s[$0]++`": ['gawk', '!s[$0]++'],
    }),
    json: rows(JSON_LINES, sized(500_000), { 'JSON Lines of 150 bytes': [...EBBD, '--json-field', 'id'] }),
    csv: rows(CSV, sized(250_000), {
      CSV: [...EBBD, '--csv-field', 'id'],
      "CSV, by Miller's `head -n 1 -g id`": ['mlr', '--csv', 'head', '-n', '1', '-g', 'id'],
    }),
  });
}
