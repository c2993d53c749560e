import fc from 'fast-check';
import { expect, it } from 'vitest';
import { FRAME_LIMITS } from '../../protocol/limits.js';
import { Request } from '../../protocol/request.js';
import { RequestReader } from '../../protocol/request-reader.js';
import { frame } from '../support/raw-client.js';

/** The requests in `chunks`, the error that ends them, and how many were taken as repeats. */
function read(chunks: string[], most: number, variation = 'nothing') {
  const [reader, request] = [new RequestReader(), new Request()];
  const found = { requests: [], error: null };
  let repeats = 0;
  try {
    for (const chunk of chunks) {
      // What lies beyond the chunk looks like more of it, as in a reused buffer.
      reader.push(Buffer.from(chunk + '\r\n'.repeat(4), 'latin1'), chunk.length);
      while (reader.next(request, FRAME_LIMITS)) {
        const hasFlag = variation === 'key, value and option';
        const taken = request.count >= (hasFlag ? 6 : 3) && most > 0 ? reader.takeRepeats(request, most, variation) : 0;
        const words = Array.from({ length: request.count }, (_word, index) => request.text(index));
        const head = words.splice(0, words.length - taken - 1);
        const flag = hasFlag && taken > 0 ? head.splice(-2, 1) : [];
        const keyOf = (n) =>
          request.hasOtherKeys
            ? request.bytes.toString('latin1', request.keys[n * 2], request.keys[n * 2 + 1])
            : head[1];
        found.requests.push(...words.map((last, n) => [...(taken > 0 ? head.with(1, keyOf(n)) : head), last, ...flag]));
        repeats += taken;
      }
      reader.keep();
    }
  } catch (error) {
    found.error = error.message;
  }
  return { found, repeats };
}

it('takes the requests that differ only in their item, up to a bound', () => {
  const adds = frame('WIN.ADD', 'k', 'an item').repeat(10);
  expect(read([adds], 63).repeats).toBe(9);
  expect(read([adds], 4).repeats).toBe(8);
  expect(read([frame('WIN.ADD', 'k', 'x') + frame('WIN.ADD', 'j', 'x') + frame('DBF.ADD', 'j', 'x')], 63).repeats).toBe(
    0,
  );
});

it('takes requests for other keys only if it may', () => {
  const adds = ['k', 'j', 'a longer key', 'k'].map((key) => frame('WIN.ADD', key, 'x')).join('');
  expect([read([adds], 63).repeats, read([adds], 63, 'key').repeats]).toEqual([0, 3]);
});

it('reads just what the scanner alone would, however the input is cut or damaged', () => {
  const item = fc.oneof(
    fc.stringMatching(/^[a1$*\r\n]{0,12}$/),
    fc.constantFrom(99, 100, 999, 9999, 10_000).map((n) => 'x'.repeat(n)),
  );
  const add = fc.tuple(fc.constantFrom('k', 'k', 'k', 'j', 'kk'), item).map((words) => frame('WIN.ADD', ...words));
  const odd = ['$01\r\nx\r\n', '$\r\n\r\n', '$-1\r\n', '$1\rxx\r\n', '$1\r\nxy\r\n'].map(
    (last) => `*3\r\n$7\r\nWIN.ADD\r\n$1\r\nk\r\n${last}`,
  );
  const request = fc.oneof({ weight: 20, arbitrary: add }, fc.constantFrom('WIN.ADD k x\r\n', ...odd));
  const damage = fc.option(fc.tuple(fc.nat(), fc.constantFrom(...'01\r\n$x')), { freq: 2 });
  fc.assert(
    fc.property(fc.array(request), damage, fc.nat(), (requests, flaw, cut) => {
      let text = requests.join('');
      if (flaw) text = text.slice(0, flaw[0] % text.length) + flaw[1] + text.slice((flaw[0] % text.length) + 1);
      const chunks = [text.slice(0, cut % (text.length + 1)), text.slice(cut % (text.length + 1))];
      const { found } = read(chunks, 0);
      expect(read(chunks, 63).found).toEqual(found);
      expect(read(chunks, 63, 'key').found).toEqual(found);
    }),
    { seed: 7, numRuns: 3000 },
  );
});

it('tells apart keys whose bytes would be equal as doubles, at every alignment', () => {
  for (let before = 0; before < 8; before++) {
    for (let after = 8; after < 16; after++) {
      const keyWith = (sign) => `${'k'.repeat(before)}${'\0'.repeat(7)}${sign}${'k'.repeat(after)}`;
      for (const keys of [[...'\0\x80'].map(keyWith), [...'\0\0\x80'].map(keyWith)]) {
        const adds = keys.map((key) => frame('WIN.ADD', key, 'x')).join('');
        for (const variation of ['nothing', 'key'])
          expect(read([adds], 63, variation).found.requests.map(([, key]) => key)).toEqual(keys);
      }
    }
  }
});

it.each([
  ['one key', (n) => ['WIN.ADD', 'key', `item ${n}`]],
  ['48 bytes between items', (n) => ['WIN.ADD', 'k'.repeat(18), `item ${n}`]],
  ['49 bytes between items', (n) => ['WIN.ADD', 'k'.repeat(19), `item ${n}`]],
  ['other keys', (n) => ['WIN.ADD', `key ${n}`, `item ${n}`]],
  ['a long name', (n) => ['REPLAY.INSERT', `key ${n}`, 'TTL', '1m', 'ITEMS', `item ${n}`]],
  ['a very long name', (n) => ['A.NAME.OF.MORE.THAN.THREE.WORDS', `key ${n}`, `item ${n}`]],
])('notices a change to any one byte of frames of equal length, with %s', (_shape, wordsOf) => {
  const text = [0, 1, 2, 3].map((n) => frame(...wordsOf(n))).join('');
  expect(read([text], 63, 'key').repeats).toBe(3);
  for (let at = 0; at < text.length; at++) {
    const changed = [text.slice(0, at) + String.fromCharCode(text.charCodeAt(at) ^ 1) + text.slice(at + 1)];
    expect(read(changed, 63, 'key').found).toEqual(read(changed, 0).found);
  }
});

it('passes over values that differ only if it may', () => {
  const sets = ['1', 'a longer value', '1', '2'].map((value, n) => frame('SET', `k${n}`, value, 'NX')).join('');
  expect([read([sets], 63, 'key').repeats, read([sets], 63, 'key and value').repeats]).toEqual([0, 3]);
});

it('takes requests whose option differs before a flag that does not', () => {
  const sets = ['5', '600', '5', '86400'].map((time, n) => frame('SET', `k${n}`, '1', 'EX', time, 'NX')).join('');
  const repeatsIn = (text, most = 63) => read([text], most, 'key, value and option').repeats;
  expect([read([sets], 63, 'key and value').repeats, repeatsIn(sets), repeatsIn(sets, 1)]).toEqual([0, 3, 2]);
  expect(repeatsIn(sets + frame('SET', 'k', '1', 'EX', '5', 'XX'))).toBe(3);
  expect(read([sets.repeat(32)], 1000, 'key, value and option')).toEqual({
    ...read([sets.repeat(32)], 0),
    repeats: 126,
  });
});

it.each([
  ['key and value', [['NX'], ['XX'], ['NX', 'EX', '5'], ['NX', 'EX', '60'], ['NX', 'PX', '5'], []]],
  [
    'key, value and option',
    ['EX 5 NX', 'EX 60 NX', 'EX 600 NX', 'EX  NX', 'PX 5 NX', 'EX 5 XX', 'EX 5 ', 'EX 5 NX GET'].map((text) =>
      text.split(' '),
    ),
  ],
])(
  'reads all but the values as the scanner alone would, however the input is cut or damaged: %s',
  (variation, endings) => {
    const value = fc.oneof(fc.stringMatching(/^[a1$*\r\n]{0,12}$/), fc.constant('x'.repeat(10_000)));
    const options = fc.constantFrom(...endings);
    const run = fc
      .tuple(fc.array(fc.tuple(fc.constantFrom('k', 'j', 'kk'), value), { maxLength: 4 }), options)
      .map(([pairs, rest]) => pairs.map((pair) => frame('SET', ...pair, ...rest)).join(''));
    const damage = fc.option(fc.tuple(fc.nat(), fc.constantFrom(...'01\r\n$x')), { freq: 2 });
    const withoutValues = ({ found }) => ({ ...found, requests: found.requests.map((words) => words.toSpliced(2, 1)) });
    fc.assert(
      fc.property(fc.array(run, { maxLength: 3 }), damage, fc.nat(), (runs, flaw, cut) => {
        let text = runs.join('');
        if (flaw) text = text.slice(0, flaw[0] % text.length) + flaw[1] + text.slice((flaw[0] % text.length) + 1);
        const chunks = [text.slice(0, cut % (text.length + 1)), text.slice(cut % (text.length + 1))];
        expect(withoutValues(read(chunks, 63, variation))).toEqual(withoutValues(read(chunks, 0)));
      }),
      { seed: 8, numRuns: 3000 },
    );
  },
);
