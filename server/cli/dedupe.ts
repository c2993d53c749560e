import { Command, InvalidArgumentError, Option } from 'commander';
import { WIN } from '../../protocol/families/win.js';
import { nonEmpty, parserFor, ranged } from './flags.js';

const { window, error, partitions } = WIN.options;
const DAY_MS = 86_400_000;
const NOTES = `
A new line is taken for a repeat, and dropped, with a chance of at most --error:
in a new filter, by default 1 in ${Math.round(1 / error.default).toLocaleString('en-US')}.
No repeat is missed, unless --window has passed.

Lines end in LF or CRLF and hold up to 8 MiB. The output has LF endings and no
byte-order mark, and UTF-16 becomes UTF-8; other bytes pass untouched. gzip is unpacked.
The user name and the password for --url are in the URL, or in EBBD_USER and EBBD_PASSWORD.

Exit status: 0 if all went well, 1 if it stopped early, 2 if it finished but
reported lines that it could not check.`;

const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];

function encodingNamed(name: string): string {
  try {
    return name === 'auto' || name === 'bytes' ? name : new TextDecoder(name).encoding;
  } catch {
    throw new InvalidArgumentError('Give auto, bytes, or an encoding such as utf-16le, windows-1252 or shift_jis.');
  }
}

export function dedupeCommand(): Command {
  const options = [
    new Option('--window <duration>', 'forget a line after this long; without it, never').argParser(parserFor(window)),
    new Option('--error <rate>', 'the highest chance of dropping a new line').argParser(parserFor(error)),
    new Option(
      '--json-field <path>',
      'read JSON Lines, and compare this field, such as order.id; may be repeated',
    ).argParser(collect),
    new Option('--json', 'read JSON Lines, and compare whole objects, whatever the order of their fields'),
    new Option('--csv', 'read CSV or TSV with a header, and compare whole records'),
    new Option('--csv-field <name>', 'read CSV or TSV, and compare this column; may be repeated').argParser(collect),
    new Option('--separator <character>', 'the separator of CSV, where it is not found by itself'),
    new Option('--quote <character>', 'the quote of CSV, or none if quotes are text'),
    new Option('--no-header', 'read CSV or TSV whose first row is a record; columns are named from 1'),
    new Option('--ignore-field <name>', 'with --json or --csv, do not compare this field; may be repeated').argParser(
      collect,
    ),
    new Option('--ignore-case', 'compare upper and lower case as equal'),
    new Option('--lines', 'read a .csv or .tsv file as plain lines'),
    new Option('--state <file>', 'keep the filter in this file between runs').argParser(nonEmpty),
    new Option('--repeats', 'print the repeats instead'),
    new Option('--stats', 'give the summary even if standard error is not a terminal'),
    new Option('--bad-lines <action>', 'what to do with a line that has no such field, besides reporting it')
      .choices(['print', 'drop', 'stop'])
      .default('print'),
    new Option('--encoding <name>', 'such as utf-16le or windows-1252, or bytes; auto follows the byte-order mark')
      .argParser(encodingNamed)
      .default('auto'),
    new Option('--url <url>', 'share a filter on this server or cluster: redis://HOST:PORT'),
    new Option('--key <name>', 'the name of the shared filter').argParser(nonEmpty),
    new Option('--partitions <count>', 'spread the shared filter over this many keys').argParser(parserFor(partitions)),
    new Option('--timeout <duration>', 'how long to wait for a server that is down or silent')
      .argParser(ranged('duration', 1, DAY_MS))
      .default(30_000, '30s'),
  ];
  const command = new Command('dedupe')
    .description('print each line the first time that it is seen')
    .argument('[files...]', 'read in order; - or none is standard input')
    .addHelpText('after', NOTES);
  for (const option of options) command.addOption(option);
  return command.action(async (files: string[], flags) => {
    const { dedupe } = await import('./dedupe/run.js');
    await dedupe(files.length > 0 ? files : ['-'], flags);
  });
}
