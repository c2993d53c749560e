import { isUint8Array } from 'node:util/types';
import { crc32 } from 'node:zlib';
import { FRAME_LIMITS } from '../limits.js';
import { describe } from './arguments.js';

/** Text (as UTF-8), bytes or an integer. */
export type Item = string | Uint8Array | number | bigint;

/** A string that holds one byte in each character. It is a copy, so a caller may reuse a buffer as soon as the call returns. */
export type Bytes = string;

const NOT_ASCII = /[\u0080-\uffff]/;
const LONE_SURROGATE = /\p{Surrogate}/u;

/** `what` is what an error calls the value. */
export function textBytes(what: string, value: unknown): Bytes {
  if (typeof value === 'string') {
    if (!NOT_ASCII.test(value)) return value;
    if (LONE_SURROGATE.test(value)) {
      throw new TypeError(`${what} has a lone surrogate, which UTF-8 cannot tell from any other; pass bytes`);
    }
    return Buffer.from(value).toString('latin1');
  }
  if (isUint8Array(value)) return Buffer.from(value.buffer, value.byteOffset, value.length).toString('latin1');
  throw new TypeError(`${what} must be a string or bytes, not ${describe(value)}`);
}

function integerBytes(item: number | bigint, itemLength: number | undefined): Bytes {
  if (typeof item === 'number' && !Number.isSafeInteger(item)) {
    throw new TypeError(`a number as an item must be a safe integer, not ${item}; pass a bigint or a string`);
  }
  if (itemLength === undefined) return String(item);
  const hex = BigInt.asUintN(itemLength * 8, BigInt(item)).toString(16);
  return Buffer.from(hex.padStart(itemLength * 2, '0'), 'hex').toString('latin1');
}

export function itemBytes(item: unknown, itemLength?: number): Bytes {
  if (typeof item === 'number' || typeof item === 'bigint') return integerBytes(item, itemLength);
  if (typeof item !== 'string' && !isUint8Array(item)) {
    throw new TypeError(`an item must be a string, bytes or an integer, not ${describe(item)}`);
  }
  const bytes = textBytes('an item', item);
  // The server would close the connection, and take other calls down with this one.
  if (bytes.length > FRAME_LIMITS.argumentBytes) {
    throw new RangeError(`an item may have ${FRAME_LIMITS.argumentBytes} bytes, and this one has ${bytes.length}`);
  }
  return bytes;
}

/** Gives back an item that stands for work. An empty one is a missing id, and would make all such messages one. */
export function workId(item: unknown): unknown {
  if (item === '' || (isUint8Array(item) && item.length === 0)) {
    throw new TypeError('an item that stands for work must not be empty; does the message lack its id?');
  }
  return item;
}

export function listOf(items: Iterable<Item>): Item[] {
  // A string or a buffer is iterable too, but is one item.
  if (typeof items !== 'object' || isUint8Array(items) || typeof items?.[Symbol.iterator] !== 'function') {
    throw new TypeError(`the items must be an array or another iterable, not ${describe(items)}`);
  }
  return Array.from(items);
}

export function partitionOf(item: Bytes, partitions: number): number {
  return crc32(NOT_ASCII.test(item) ? Buffer.from(item, 'latin1') : item) % partitions;
}
