import { expect, it } from 'vitest';
import { FRAME_LIMITS } from '../../protocol/limits.js';
import { Frames } from '../../protocol/request.js';
import { RequestReader } from '../../protocol/request-reader.js';
import { ParsedOptions } from '../../server/commands/parsed-options.js';
import { readOne } from '../support/frames.js';
import { frame } from '../support/raw-client.js';

/** Reads the options of `INSERT key …options item`. Their parse is the number of the parse, counted from 1. */
function optionsReader() {
  const options = new ParsedOptions();
  let parses = 0;
  return (kind, words, parse = () => ++parses) => {
    const [reader, request] = [new RequestReader(), new Frames()];
    const bytes = Buffer.from(frame('INSERT', `key ${parses}`, ...words, 'item'), 'latin1');
    reader.push(bytes, bytes.length);
    readOne(reader, request, FRAME_LIMITS);
    return options.again(kind, request, 2) ?? options.read(kind, request, 2, request.count - 2, parse);
  };
}

it('parses options once, whether they come again at once or after others', () => {
  const read = optionsReader();
  expect(['1m', '1m', '2m', '1m', '2m', '2m'].map((time) => read('win', ['WINDOW', time]))).toEqual([1, 1, 2, 1, 2, 2]);
});

it('tells options from those before by any byte, by their length and by their kind', () => {
  const read = optionsReader();
  const lists = [['a', 'b'], ['a', 'c'], ['\xe1', 'c', 'd'], ['\xe1', 'c'], ['a', 'c'], ['\xe1\r\n$1\r\nc']];
  expect(lists.map((words) => read('win', words))).toEqual([1, 2, 3, 4, 2, 5]);
  expect(['win', 'replay', 'win'].map((kind) => read(kind, ['a', 'b']))).toEqual([1, 6, 1]);
});

it('refuses bad options each time that they come', () => {
  const read = optionsReader();
  const refuse = () => {
    throw new Error('bad option');
  };
  read('win', ['good']);
  for (let tries = 0; tries < 2; tries++) expect(() => read('win', ['evil'], refuse)).toThrow('bad option');
});
