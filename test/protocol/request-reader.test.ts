import fc from 'fast-check';
import RedisParser from 'redis-parser';
import { describe, expect, it } from 'vitest';
import { FRAME_LIMITS, MAX_KEY_BYTES } from '../../protocol/limits.js';
import { Frames } from '../../protocol/request.js';
import { RequestReader } from '../../protocol/request-reader.js';
import { ProtocolError } from '../../protocol/scanner.js';
import { bytesOfFrame, readAll, readOne } from '../support/frames.js';
import { frame } from '../support/raw-client.js';

const wordsOf = (request) => Array.from({ length: request.count }, (_, index) => request.text(index));

/** Feeds chunks as a connection does, spoiling each afterwards, since the reader may only borrow it. */
function feed(chunks, describeRequest = wordsOf) {
  const reader = new RequestReader();
  const request = new Frames();
  const requests = [];
  try {
    for (const chunk of chunks) {
      const bytes = Buffer.from(chunk, 'latin1');
      reader.push(bytes);
      for (const _each of readAll(reader, request, FRAME_LIMITS)) requests.push(describeRequest(request));
      reader.keep();
      bytes.fill('#');
    }
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    return { requests, error: error.message };
  }
  return { requests, unread: reader.unreadBytes };
}

function cut(text, points) {
  const ends = [...points.map((point) => point % (text.length + 1)).sort((a, b) => a - b), text.length];
  return ends.map((end, index) => text.slice(ends[index - 1] ?? 0, end));
}

function byRedisParser(text) {
  const requests = [];
  const returnReply = (words) => requests.push(words.map((word) => word.toString('latin1')));
  const returnError = (error) => expect.unreachable(error.message);
  new RedisParser({ returnBuffers: true, returnReply, returnError }).execute(Buffer.from(text, 'latin1'));
  return requests;
}

describe.each([
  ['whole', (text) => [text]],
  ['byte by byte', (text) => [...text]],
])('given input %s', (_how, split) => {
  it.each([
    ['*1\r\n$4\r\nPING\r\n', [['PING']]],
    ['*2\r\n$1\r\na\r\n$0\r\n\r\n', [['a', '']]],
    ['*1\r\n$8\r\n\r\n*1\r\n\0\xff\r\n', [['\r\n*1\r\n\0\xff']]],
    ['*0\r\n*-1\r\n\r\n\n*1\r\n$1\r\na\r\n', [['a']]],
    ['a b\r\nc\n*1\r\n$1\r\nd\r\ne "f g"\r\n', [['a', 'b'], ['c'], ['d'], ['e', 'f g']]],
  ])('reads %j', (text, requests) => {
    expect(feed(split(text))).toEqual({ requests, unread: 0 });
  });

  it.each([
    ['*x', 'invalid multibulk length'],
    ['*\r', 'invalid multibulk length'],
    ['*01', 'invalid multibulk length'],
    ['*-\r', 'invalid multibulk length'],
    [`*-${'1'.repeat(19)}`, 'invalid multibulk length'],
    ['*1\n', 'invalid multibulk length'],
    ['*1\rx', 'invalid multibulk length'],
    ['*1\r\n$a', 'invalid bulk length'],
    ['*1\r\n$-', 'invalid bulk length'],
    ['*1\r\n$00', 'invalid bulk length'],
    ['*1\r\n$1.', 'invalid bulk length'],
    ['*1\r\n*', "expected '$', got '*'"],
    ['*1\r\n\n', "expected '$', got '\\x0a'"],
    ['*1\r\n$1\r\nab\r', 'expected CRLF after a bulk string'],
    ['a "b\n', 'unbalanced quotes in request'],
  ])('refuses %j, after the request before it', (text, error) => {
    expect(feed(split(frame('first') + text))).toEqual({ requests: [['first']], error });
  });
});

describe('random input', () => {
  const byte = fc.oneof(
    fc.constantFrom(...'\r\n$*-019"'),
    fc.nat(255).map((code) => String.fromCharCode(code)),
  );
  const requests = fc.array(fc.array(fc.string({ unit: byte, maxLength: 30 }), { minLength: 1 }), { minLength: 1 });
  const stream = requests.map((all) => all.map((words) => frame(...words)).join(''));
  const points = fc.array(fc.nat(5000), { maxLength: 30, size: 'max' });

  it('is read as redis-parser reads it, however it is split', () => {
    fc.assert(
      fc.property(stream, points, (text, at) => {
        const expected = { requests: byRedisParser(text), unread: 0 };
        expect(feed(cut(text, at))).toEqual(expected);
        expect(feed(cut(text, at), (request) => request.decode())).toEqual(expected);
      }),
      { seed: 3, numRuns: 500 },
    );
  });

  it('when damaged, gives only well-formed frames or a protocol error, the same however it is split', () => {
    const edits = fc.array(fc.tuple(fc.nat(5000), fc.nat(2), fc.string({ unit: byte, maxLength: 2 })), {
      minLength: 1,
      maxLength: 3,
    });
    const checked = (request) => {
      const words = wordsOf(request);
      expect(bytesOfFrame(request).toString('latin1')).toBe(frame(...words));
      return words;
    };
    const outcomes = { refused: 0, accepted: 0 };
    fc.assert(
      fc.property(stream, edits, points, (valid, damage, at) => {
        let text = valid;
        for (const [place, removed, added] of damage) {
          const start = place % (text.length + 1);
          text = text.slice(0, start) + added + text.slice(start + removed);
        }
        const whole = feed([text], checked);
        outcomes[whole.error ? 'refused' : 'accepted']++;
        expect(feed(cut(text, at))).toEqual(whole);
      }),
      { seed: 4, numRuns: 1500 },
    );
    expect(Math.min(outcomes.refused, outcomes.accepted)).toBeGreaterThan(50);
  });

  it('from two connections does not mix in the request that they share', () => {
    const request = new Frames();
    const [slow, quick] = [new RequestReader(), new RequestReader()];
    const read = [];
    for (const char of frame('one', 'two', 'three')) {
      slow.push(Buffer.from(char));
      if (readOne(slow, request, FRAME_LIMITS)) read.push(wordsOf(request));
      slow.keep();
      quick.push(Buffer.from(frame('a', 'b', 'c', 'd')));
      readOne(quick, request, FRAME_LIMITS);
    }
    expect(read).toEqual([['one', 'two', 'three']]);
  });
});

describe('a run of arguments of one length', () => {
  const runOf = (length, count) =>
    Array.from({ length: count }, (_, n) => String(n).padStart(length, '$').slice(0, length));

  it.each([0, 1, 9, 10, 36, 100, 1000, 10_000])('of %i bytes is read up to the end of its request', (length) => {
    const words = [...runOf(length, 600), ...runOf(length + 1, 5), 'other', ...runOf(length, 5)];
    expect(feed([frame(...words) + frame('next')])).toEqual({ requests: [words, ['next']], unread: 0 });
    const oneMore = frame(...runOf(length, 6)).replace('*6', '*5');
    expect(feed([oneMore]).requests.slice(0, 2)).toEqual([runOf(length, 5), [`$${length}`]]);
  });

  it.each([0, 3, 36, 1000, 10_000, 100_000])(
    'of %i bytes is read as if it came in pieces, with any byte of a frame wrong',
    (length) => {
      const text = frame(...runOf(length, 6));
      const places = [...text.matchAll(/\r\n\$\d+\r\n|\r\n$/g)].flatMap((found) =>
        [...found[0]].map((_, n) => found.index + n),
      );
      for (const place of places) {
        const damaged = `${text.slice(0, place)}x${text.slice(place + 1)}`;
        const whole = feed([damaged]);
        expect(whole).toEqual({ requests: [], error: expect.any(String) });
        expect(whole).toEqual(feed([damaged.slice(0, place), damaged.slice(place)]));
      }
    },
  );

  it('is not finished by the bytes that an earlier read left in the buffer', () => {
    const bytes = Buffer.from(frame(...runOf(3, 6)));
    for (let length = 1; length < bytes.length; length++) {
      const reader = new RequestReader();
      reader.push(bytes, length);
      expect(readOne(reader, new Frames(), FRAME_LIMITS)).toBe(false);
    }
  });

  it('is held to the limit of a request', () => {
    const bytes = Buffer.from(frame(...runOf(3, 6)));
    const readWithin = (requestBytes) => {
      const reader = new RequestReader();
      reader.push(bytes);
      return readOne(reader, new Frames(), { ...FRAME_LIMITS, requestBytes });
    };
    expect(readWithin(bytes.length).count).toBe(6);
    expect(() => readWithin(bytes.length - 1)).toThrow(`a request is limited to ${bytes.length - 1} bytes`);
  });
});

describe('limits', () => {
  const MIB = 2 ** 20;
  const measure = (...chunks) => feed(chunks, (request) => [request.count, bytesOfFrame(request).length]);
  const accepts = (text, count) => expect(measure(text)).toEqual({ requests: [[count, text.length]], unread: 0 });

  it('takes an argument of 8 MiB, and refuses a byte more from its header', () => {
    accepts(frame('echo', 'x'.repeat(8 * MIB)), 2);
    expect(measure(`*2\r\n$4\r\necho\r\n$${8 * MIB + 1}`).error).toBe('invalid bulk length: the limit is 8388608');
  });

  it('takes 1,048,576 arguments, and refuses one more from its header', () => {
    accepts(`*${MIB}\r\n${'$0\r\n\r\n'.repeat(MIB)}`, MIB);
    expect(measure(`*${MIB + 1}`).error).toBe('invalid multibulk length: the limit is 1048576');
  });

  it('takes a request of 64 MiB, and refuses a byte more from the header of its last argument', () => {
    const head = `*8\r\n${`$${8 * MIB}\r\n${'x'.repeat(8 * MIB)}\r\n`.repeat(7)}`;
    const room = 64 * MIB - head.length - '$8388608\r\n\r\n'.length;
    expect(measure(head, `$${room}\r\n${'x'.repeat(room)}\r\n`).requests).toEqual([[8, 64 * MIB]]);
    expect(measure(head, `$${room + 1}\r\n`).error).toBe('a request is limited to 67108864 bytes');
  });

  it.each([[['WIN.INFO']], [['del', 'a', 'b']], [['MEMORY', 'usage']]])(
    'takes a key of 64 KiB after %j, and refuses a byte more from its header',
    (words) => {
      accepts(frame(...words, 'k'.repeat(MAX_KEY_BYTES)), words.length + 1);
      const header = frame(...words, 'k'.repeat(MAX_KEY_BYTES + 1)).slice(0, -MAX_KEY_BYTES - 3);
      expect(measure(header).error).toBe('a key is limited to 65536 bytes');
    },
  );

  it('does not hold an item to the limit of a key', () => {
    accepts(frame('WIN.ADD', 'k', 'x'.repeat(MAX_KEY_BYTES + 1)), 3);
  });

  it('takes an inline line of 64 KiB, and refuses a byte more before its end comes', () => {
    const line = 'x'.repeat(65_536);
    expect(feed([line, '\r', '\n']).requests).toEqual([[line]]);
    expect(feed([line, 'x']).error).toBe('too big inline request: the limit is 65536 bytes');
  });

  it('holds memory for the bytes that came, not for those announced, and then gives it back', () => {
    const reader = new RequestReader();
    const heldAfter = (text) => {
      reader.push(Buffer.from(text));
      readOne(reader, new Frames(), FRAME_LIMITS);
      reader.keep();
      return reader.heldBytes;
    };
    expect(heldAfter(`*1\r\n$${MIB}\r\n`)).toBeLessThan(100);
    expect(heldAfter('x'.repeat(MIB))).toBeGreaterThan(MIB);
    expect(heldAfter('\r\n*')).toBeLessThan(100);
  });
});

it('reads again from any frame of a batch, though the frame after the batch was incomplete', () => {
  const whole = ['a', 'bb', 'ccc'].map((word) => frame('ECHO', word)).join('');
  const last = frame('ECHO', 'x', 'y');
  for (const from of [0, 1, 2]) {
    const [reader, frames] = [new RequestReader(), new Frames()];
    reader.push(Buffer.from(whole + last.slice(0, -3)));
    expect([reader.read(frames, FRAME_LIMITS, 64), frames.length]).toEqual([true, 3]);
    reader.rewindTo(frames, from);
    reader.push(Buffer.from(last.slice(-3)));
    expect(Array.from(readAll(reader), (request) => request.text(1))).toEqual(['a', 'bb', 'ccc', 'x'].slice(from));
  }
});

it('gives a frame with many arguments a batch of its own, and lets go of its offsets when it is released', () => {
  const [reader, frames] = [new RequestReader(), new Frames()];
  const usual = frames.offsets.length;
  reader.push(Buffer.from(frame('a') + frame(...Array(5000).fill('b')) + frame('c')));
  const counts = [];
  while (reader.read(frames, FRAME_LIMITS, 64)) counts.push([frames.length, frames.select(0).count]);
  frames.release();
  expect([counts.join(' '), frames.offsets.length]).toEqual(['1,1 1,5000 1,1', usual]);
});
