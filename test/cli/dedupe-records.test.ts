import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { decode } from '../../server/cli/dedupe/decode.js';
import { formatFor } from '../../server/cli/dedupe/formats.js';
import { openEmbeddedFilter } from '../../server/cli/dedupe/line-filter.js';
import { LineSelector } from '../../server/cli/dedupe/select.js';
import { unpack } from '../../server/cli/dedupe/unpack.js';
import { urlOf } from '../client/support.js';
import { runEbbd, tempDir } from '../support/processes.js';
import { launchServer } from '../support/servers.js';

/** Passes one file through the readers and a filter, in chunks of the given sizes. */
async function pass(input: string | Buffer, flags, sizes = [65_536]) {
  async function* chunks() {
    const [bytes, reused] = [Buffer.from(input), Buffer.alloc(65_536)];
    for (let at = 0, turn = 0; at < bytes.length; turn++) {
      const length = bytes.copy(reused, 0, at, at + sizes[turn % sizes.length]);
      at += length;
      yield reused.subarray(0, length);
    }
  }
  const result = { output: '', warnings: [] };
  const warn = (message) => result.warnings.push(message);
  const print = async (bytes) => {
    result.output += bytes;
  };
  const filter = openEmbeddedFilter({ window: 600_000, error: 1e-9, timeout: 1 });
  const selector = new LineSelector(filter, false, 'print', { warn });
  const text = decode(unpack(chunks()), flags.encoding ?? 'auto', warn);
  for await (const [lines, keys] of formatFor(flags).read(text, flags.name ?? 'file', {
    warn,
    print,
    skip: () => undefined,
  })) {
    await print((await selector.select(lines, keys, () => 'here')).output);
  }
  return result;
}

const raw = (text: string) => Buffer.from(text, 'latin1');
const SAVED_FORMS = {
  plain: (text) => text,
  Windows: (text) => `\ufeff${text.replaceAll('\n', '\r\n').slice(0, -2)}`,
  'UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'gzip in two members': (text) => Buffer.concat([gzipSync(text.slice(0, 9)), gzipSync(text.slice(9))]),
  'empty lines': (text) => `\n${text}\n\n`,
};
const awkward = fc.string({
  unit: fc.constantFrom('a', 'é', '"', ',', ';', '\n', '\\', '\0', '1', '\t'),
  minLength: 1,
  maxLength: 2,
});
const rows = fc.array(fc.tuple(awkward, awkward, awkward), { maxLength: 150, size: 'max' });
const cuts = fc.array(fc.integer({ min: 1, max: 90 }), { minLength: 1 });
function firsts(records, width) {
  const seen = new Set();
  return records.filter((record) => seen.size < seen.add(JSON.stringify(record.slice(0, width))).size);
}

describe('JSON Lines', () => {
  const events = '{"src":"a","port":1}\n{"src":"b","port":1}\n{"src":"a1","port":1}\n{"src":"a","port":11}\n';

  it.each(Object.entries(SAVED_FORMS))('are compared by every field, saved as %s', async (_name, save) => {
    const input = save(`${events}{"port":1.0,"src":"\\u0061"}\n`);
    expect(await pass(input, { jsonField: ['src', 'port'] }, [3])).toEqual({ output: events, warnings: [] });
  });

  it('have no id in an empty string', async () => {
    const input = '{"id":"","n":1}\n{"id":"","n":2}\n';
    const warnings = Array(2).fill('here: the field id is empty; printed unchecked');
    expect(await pass(input, { jsonField: ['id'] })).toEqual({ output: input, warnings });
  });

  it.each(['NaN', '[Infinity,-Infinity]', '"\x95\\"', '"\x83\\\x83t"'])('are checked beside %j', async (other) => {
    const { output, warnings } = await pass(raw(`{"id":"NaN"}\n{"x":${other},"id":"NaN"}\n`), { jsonField: ['id'] });
    expect([output, warnings]).toEqual(['{"id":"NaN"}\n', []]);
  });

  it.each(['[{"id":1},{"id":2}]', '[\n  {"id":1}\n]', '{\n  "id": 1\n}'])('are not %j', async (input) => {
    await expect(pass(input, { jsonField: ['id'] })).rejects.toThrow(/not JSON Lines.*jq -c/);
  });

  it('are compared whole with --json, whatever the order of fields, and without the ignored ones', async () => {
    const kept =
      '{"a":1,"b":{"c":2,"d":[1,2]}}\n{"a":"1","b":{"c":2,"d":[1,2]}}\n{"a":9007199254740992}\n{"a":9007199254740993}\n{"__proto__":1}\n{"__proto__":2}\n';
    const input = `${kept}{"t":5, "b":{"d":[1,2],"t":6,"c":2.0},"\\u0061":1}\n`;
    expect(await pass(input, { json: true, ignoreField: ['t', 'b.t'] })).toEqual({ output: kept, warnings: [] });
  });

  it('agree with an exact set, however they are cut', async () => {
    const textOf = (records) => records.map(([a, b, c]) => `${JSON.stringify({ c, b, a })}\n`).join('');
    const agrees = async (records, sizes) => {
      const result = await pass(textOf(records), { jsonField: ['a', 'b'] }, sizes);
      expect(result).toEqual({ output: textOf(firsts(records, 2)), warnings: [] });
    };
    await fc.assert(fc.asyncProperty(rows, cuts, agrees), { seed: 1, numRuns: 50 });
  });
});

describe('CSV', () => {
  const table = 'id,note\n1,"a\nend"\n2,"b\nend"\n"1","a\nend"\n';
  const forms = {
    ...SAVED_FORMS,
    semicolons: (text) => text.replaceAll(',', ';'),
    tabs: (text) => text.replaceAll(',', '\t'),
    'a sep= line': (text) => `sep=:\n${text.replaceAll(',', ':')}`,
    'another header': (text) => text.replace('id', ' ID '),
    'empty rows': (text) => `,\n${text},\n`,
    'two files joined': (text) => text + text,
  };

  it.each(Object.entries(forms))('gives the same records with %s', async (_name, save) => {
    for (const flags of [{ csv: true }, { csvField: ['id'] }]) {
      const { output, warnings } = await pass(save(table), flags, [5]);
      const same = output
        .toLowerCase()
        .replace(/[;:\t]/g, ',')
        .replace(/[ \r]/g, '');
      expect([same, warnings.length]).toEqual(['id,note\n1,"a\nend"\n2,"b\nend"\n', 0]);
    }
  });

  const id = { csvField: ['id'] };
  const addresses = 'id,to\n1,"1 High St\nLondon"\n2,"2 Low St\nLondon"\n';
  // Each case is the flags, the text that is printed, and the repeats that follow it in the input.
  it.each([
    [{ name: 'a.csv' }, addresses, '1,"1 High St\nLondon"\n'],
    [{ name: 'a.TSV.gz' }, addresses.replaceAll(',', '\t'), '2\t"2 Low St\nLondon"\n'],
    [{ name: 'a.csv' }, '\n', '\n'],
    [{ name: 'a.csv', lines: true }, 'id,to\n1,"a\nLondon"\n2,"b\n', 'London"\n'],
    [id, 'id\tn\n1\t"Lamp, best\n2\tDesk\n4\tMonitor 27"\n', '2\tx\n'],
    [{ csvField: ['n'] }, 'id\tn\n1\t"Weird Al" Live\n', '2\t"Weird Al" Live\n'],
    [{ csvField: ['n'] }, 'id,n\n1, "Smith, Bob"\n', '2,"Smith, Bob"\n'],
    [id, 'id,n\n"Bob" ,1\n', 'Bob,2\n'],
    [id, 'id,n\n"a \\"b\\", c",1\n', '"a ""b"", c",2\n'],
    [{ csv: true }, 'id,n,m\n1,a\n2,b,c,\n', '1,a,\n2,b,c\n'],
    [{ csv: true }, 'email,\na@x.org,\nb@x.org,bounced\nc@x.org,\nd@x.org,\n', ''],
    [id, 'Orders, 2024\nid;n\n1;a\n', '1;b\n'],
    [{ csv: true }, 'Orders\nid;n\n1;"a\nz"\n2;"b\nz"\n', '1;"a\nz"\n'],
    [{ csvField: ['2'], header: false }, 'a,1\nb,2\n', 'c,1\n'],
    [{ csv: true, ignoreField: ['at'] }, 'id,at\n1,9\n2,9\n', '1,10\n'],
    [{ ...id, ignoreCase: true }, 'id,n\nÉa,1\n', 'éA,2\n'],
    [{ ignoreCase: true }, 'Éa\nb\n', 'éA\n'],
    [{ ...id, quote: 'none' }, 'id,n\n"1,a\n"1",b\n1,c\n', '"1,d\n'],
    [{ ...id, quote: "'" }, "id,n\n'1,2',a\n3,b\n", "'3',c\n"],
    [{ ...id, quote: '"' }, 'id\tn\n1\t"a\n2\tb"\n2\tc\n', '1\td\n'],
  ])('with %j prints %j', async (flags, output, repeats) => {
    for (const size of [1, 999]) expect(await pass(output + repeats, flags, [size])).toEqual({ output, warnings: [] });
  });

  it('loses no row of TSV to a stray quote', async () => {
    const { output } = await pass('id\tn\n1\tLamp\n1\t"Lamp, best\n2\tDesk\n4\tMonitor 27"\n', id);
    expect(output).toBe('id\tn\n1\tLamp\n2\tDesk\n4\tMonitor 27"\n');
  });

  it('reads rows that end in CR', async () => {
    expect((await pass('id,n\r1,"a\rb"\r1,c\r2,d\r', id, [1])).output).toBe('id,n\n1,"a\rb"\n2,d\n');
  });

  it('agrees with an exact set on TSV with stray quotes', async () => {
    const cell = fc.constantFrom('a', 'b', '"a', 'b"', '"a" b', 'a "b" c', '"', '"a, b', '5\\"');
    const textOf = (records) => `x\ty\tz\n${records.map((record) => `${record.join('\t')}\n`).join('')}`;
    const agrees = async (records, sizes, width) => {
      const result = await pass(textOf(records), { csvField: ['x', 'y', 'z'].slice(0, width) }, sizes);
      expect(result).toEqual({ output: textOf(firsts(records, width)), warnings: [] });
    };
    const table = fc.array(fc.tuple(cell, cell, cell), { maxLength: 100, size: 'max' });
    await fc.assert(fc.asyncProperty(table, cuts, fc.integer({ min: 1, max: 3 }), agrees), { seed: 1, numRuns: 80 });
  });

  it.each([
    [{ name: 'a.csv' }, 'whole lines'],
    [{ separator: ';' }, '--csv'],
    [{ csvField: [' ID', 'n'] }, '--csv-field id --csv-field n'],
    [{ jsonField: ['.a.B'] }, '--json-field a.B'],
    [{ json: true, ignoreField: ['t'], ignoreCase: true }, '--json --ignore-field t --ignore-case'],
  ])('describes %j to a state file as %s', (flags, description) => {
    expect(formatFor(flags).description).toBe(description);
  });

  it('agrees with an exact set and with csv-parse, however it is cut', async () => {
    const cell = (text) => (/^"|[,\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
    const agrees = async (records, sizes, width) => {
      const text = `a,b,c\n${records.map((record) => `${record.map(cell)}\n`).join('')}`;
      const flags = width === 3 ? { separator: ',' } : { csvField: ['a', 'b'].slice(0, width), separator: ',' };
      const { output, warnings } = await pass(text, { ...flags, encoding: 'bytes' }, sizes);
      expect([output, warnings]).toEqual([
        `a,b,c\n${firsts(records, width)
          .map((record) => `${record.map(cell)}\n`)
          .join('')}`,
        [],
      ]);
      if (!/(^|[,\n])"""/.test(text))
        expect(parse(output, { relax_quotes: true, from: 2 })).toEqual(firsts(records, width));
    };
    await fc.assert(fc.asyncProperty(rows, cuts, fc.integer({ min: 1, max: 3 }), agrees), { seed: 1, numRuns: 80 });
  });

  it.each([
    ['a,b\n1,2\n', { csvField: ['id'] }, "no column 'id'; the columns are 'a', 'b'"],
    ['Id,ID\n1,2\n', { csvField: ['id'] }, 'more than one column'],
    ['a,b;c\n1,2;3\n', { csv: true }, 'give --separator'],
    ['a\tb\n1\t"x\n2\n3\ty"\n', { csv: true }, 'give --quote none or --quote'],
    ['a,b\n1,2\n', { ignoreField: ['a'] }, '--ignore-field needs --json or --csv'],
    ['a,b\n1,2\n', { csv: true, ignoreField: ['a', 'b'] }, 'no column to compare'],
    ['a,b\n1,2\n', { csv: true, lines: true }, '--lines does not go with'],
    ['a,b\n1,2\n', { quote: ',' }, '--quote must be'],
    ['a,b\n1,"x\n2,"y"\n', { csv: true }, 'a quote is not closed'],
    ['"a,b\n1,2\n', { csv: true }, 'never closes'],
  ])('refuses %j', async (input, flags, message) => {
    await expect(pass(input, flags)).rejects.toThrow(message);
  });

  it.each([
    'NA',
    'N/A',
    'None',
    'NULL',
    'null',
    'NaN',
    '\\N',
    '#N/A',
    '#REF!',
    '1.23457E+15',
    '"1,23457E+11"',
    '1E+20',
  ])('takes %s for no id, and keeps every record that has it', async (id) => {
    const input = `id,n\n${id},a\n${id},b\n`;
    const warnings = Array(2).fill(expect.stringMatching(/the field id is .*(no value|rounded).*printed unchecked/));
    expect(await pass(input, { csvField: ['id'] })).toEqual({ output: input, warnings });
  });

  it.each(['Nan Li', 'Nullah', '#12', '1.5E+03', 'a+12', '1.234567890123E+12'])('takes %s for an id', async (id) => {
    const result = await pass(`id,n\n${id},a\n${id},b\n`, { csvField: ['id'] });
    expect(result).toEqual({ output: `id,n\n${id},a\n`, warnings: [] });
  });

  it.each(['ID,Größe', '"id","größe"', 'id , größe'])('skips the header %s of a joined file', async (header) => {
    const result = await pass(`id,größe\n1,a\n${header}\n1,b\nid,id\n`, { csvField: ['id'] });
    expect(result).toEqual({ output: 'id,größe\n1,a\nid,id\n', warnings: [] });
  });

  it('stops at a joined file whose columns are in another order, and its state knows only what it printed', async () => {
    const cwd = tempDir();
    const dedupe = (input) => runEbbd(['dedupe', '--csv-field', 'id', '--state', 'state'], { input, cwd });
    expect(await dedupe('id,n\n1,a\nN,id\nx,2\nx,3\n')).toMatchObject({
      code: 1,
      stdout: 'id,n\n1,a\n',
      stderr: expect.stringContaining(
        "line 3: this is a header with the columns 'N', 'id', and the first has 'id', 'n'",
      ),
    });
    expect((await dedupe('id,n\n1,a\nx,b\n')).stdout).toBe('id,n\nx,b\n');
  });

  it('takes a record that resembles the first row for a record, when no column is named', async () => {
    const input = 'a,b\nb,a\nA,B\n';
    expect(await pass(input, { csv: true })).toEqual({ output: input, warnings: [] });
  });

  it('reports rows that have no key, and a quote that never closes, by their lines', async () => {
    const printed = 'id,n\n1,"a\nb"\n,2\n,3\n4,5,6\n';
    const { code, stdout, stderr } = await runEbbd(['dedupe', '--csv-field', 'id'], {
      input: `sep=,\n${printed}5,"${'x\n'.repeat(5 << 20)}`,
    });
    expect([code, stdout]).toEqual([1, printed]);
    expect(stderr).toMatch(
      /line 5: .*empty.*\n.*line 6: .*\n.*line 7: .*2 cells.*\n.*line 8: .*8 MiB, or its quote never/,
    );
  });

  it('has one header in each run, and refuses a file of other columns', async () => {
    const cwd = tempDir();
    const files = { 'a.csv': 'id,n\n1,a\n', 'b.csv': 'ID,n\n1,a\n2,b\n', 'c.csv': 'n,id\nc,3\n' };
    for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
    const dedupe = (...args) => runEbbd(['dedupe', ...args], { cwd });
    expect(await dedupe('--csv', 'a.csv', 'b.csv', 'c.csv')).toMatchObject({
      code: 1,
      stdout: 'id,n\n1,a\n2,b\n',
      stderr: expect.stringContaining("the columns are 'n', 'id', and the first file has 'id', 'n'"),
    });
    const shared = ['--csv', '--url', urlOf((await launchServer()).port), '--key', 'k'];
    expect((await dedupe(...shared, 'a.csv')).stdout).toBe(readFileSync(join(cwd, 'a.csv'), 'utf8'));
    expect((await dedupe(...shared, 'b.csv')).stdout).toBe('ID,n\n2,b\n');
  });
});

it.each([
  [raw('\x28\xb5\x2f\xfd\0\n'), 'zstd -dc'],
  [raw('\xfd7zXZ\0\0\n'), 'xz -dc'],
  [raw('PK\x03\x04\n'), 'xlsx'],
  [gzipSync(`${'\0'.repeat(257)}ustar\0${'\0'.repeat(249)}`), 'tar archive'],
  [gzipSync('a\nb\n').subarray(0, -6), 'gzip data is damaged'],
])('refuses what is not text: %#', async (input, message) => {
  await expect(pass(input, {}, [1])).rejects.toThrow(message);
});

it.each([
  ['the output of find -print0', Buffer.from('./one\0./two\0./one\0')],
  ['UTF-16 appended to UTF-8', Buffer.concat([Buffer.from('one\ntwo\n'), Buffer.from('one\r\ntwo\r\n', 'utf16le')])],
  ['UTF-16 that has no mark and is not Latin', Buffer.from('上海\n上山\n', 'utf16le')],
  ['an image', raw('\x89PNG\r\n\x1a\n\0\0\0\rIHDR')],
])('warns once that %s may not be lines of text, unless --encoding is given', async (_name, input) => {
  expect((await pass(input, {}, [8])).warnings).toEqual([expect.stringContaining('has NUL bytes')]);
  expect((await pass(input, { encoding: 'bytes' })).warnings).toEqual([]);
});

it('prints the repeats in gzip from standard input, and a summary', async () => {
  expect(await runEbbd(['dedupe', '--repeats', '--stats'], { input: gzipSync('a\nb\na\na\n') })).toMatchObject({
    code: 0,
    stdout: 'a\na\n',
    stderr: 'lines: 4 read, 2 printed, 2 repeated\n',
  });
});
