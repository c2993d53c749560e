// The process of one section. Its tables go to standard output as Markdown, and all else to standard error.
import { stopEverything } from './servers.mjs';

for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stopEverything().then(() => process.exit(1)));
const section = process.argv[2];
const { scale, rounds, baseline, only = '', peer = [] } = JSON.parse(process.argv[3]);
const sized = (count) => Math.max(1, Math.round(count * scale));
const printRow = (cells) => console.log(`| ${cells.join(' | ')} |`);

/** `cases` maps each name to a function that gives the rows of that case. What a case starts is stopped after it. */
async function table(columns, cases) {
  const names = Object.keys(cases);
  const picked = names.filter((name) => new RegExp(only, 'i').test(name));
  if (picked.length === 0) {
    console.error(`No case of ${section} matches ${only}. Its cases are ${names.join(', ')}.`);
    process.exitCode = 1;
    return;
  }
  printRow(columns);
  console.log(`${'|---'.repeat(columns.length)}|`);
  for (const name of picked) {
    try {
      for (const row of await cases[name]()) printRow(row);
    } catch (error) {
      console.error(`${name} failed:`, error);
      process.exitCode = 1;
    }
    await stopEverything();
  }
  console.log();
}

const { measure } = await import(`../sections/${section}.mjs`);
await measure({ rounds, baseline, peers: ['redis-server', ...peer], sized, table }).finally(stopEverything);
