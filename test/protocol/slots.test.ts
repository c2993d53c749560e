import { expect, it } from 'vitest';
import { slotOf, slotOfKey } from '../../protocol/slots.js';

const slot = (key) => slotOfKey(Buffer.from(key));

function bitByBit(key) {
  let crc = 0;
  for (const byte of Buffer.from(key)) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return crc % 16_384;
}

it("gives CRC-16/XMODEM's check value", () => {
  expect(slot('123456789')).toBe(0x31c3);
});

it('gives the slots that Redis gives', () => {
  expect(['', 'foo', 'bar'].map(slot)).toEqual([0, 12_182, 5061]);
});

it.each([
  ['{jobs}:1', 'jobs'],
  ['x{a}{b}', 'a'],
  ['x{{a}}', '{a'],
  ['}{a}', 'a'],
])('hashes only the tag of %s', (key, tag) => {
  expect(slot(key)).toBe(slot(tag));
});

it.each(['{}{a}', '{a', 'a}'])('hashes all of %s, which has no tag', (key) => {
  expect(slot(`x${key}`)).not.toBe(slot(`y${key}`));
});

it('looks at no byte outside the key', () => {
  expect(slotOf(new DataView(Uint8Array.from(Buffer.from('{x}{foo}')).buffer), 3, 7)).toBe(slot('{foo'));
});

it('agrees with a checksum taken a bit at a time, at every length and wherever the tag lies', () => {
  for (let length = 1; length < 20; length++) {
    const text = 'aé-0123456789xyz~zyx'.slice(0, length);
    expect([text, `${text}{`, `${text}{${text}}x`].map(slot)).toEqual([text, `${text}{`, text].map(bitByBit));
  }
});

it('takes no other byte for an opening brace, wherever it lies', () => {
  const wrong = [];
  for (let length = 3; length < 14; length++) {
    for (let at = 0; at < length - 2; at++) {
      for (let byte = 0; byte < 256; byte++) {
        const key = Buffer.alloc(length, 'z|\xfb', 'latin1');
        [key[at], key[length - 1]] = [byte, 125];
        if (slot(key) !== bitByBit(byte === 123 ? key.subarray(at + 1, -1) : key)) wrong.push([length, at, byte]);
      }
    }
  }
  expect(wrong).toEqual([]);
});

it('hashes all of a key that has no tag, with any byte in any place, though braces lie around it', () => {
  const wrong = [];
  for (let length = 1; length < 13; length++) {
    const bytes = Buffer.alloc(length + 3, '{');
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const key = bytes.subarray(1, 1 + length);
    bytes[length + 2] = 125;
    for (let at = 0; at < length; at++) {
      for (let byte = 0; byte < 256; byte++) {
        key.fill('z|\xfb', 'latin1')[at] = byte;
        if (slotOf(view, 1, 1 + length) !== bitByBit(key)) wrong.push([length, at, byte]);
      }
    }
  }
  expect(wrong).toEqual([]);
});
