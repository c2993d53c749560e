import type { Request } from './request.js';

const CRLF = 0x0a0d;
const ZERO = 48;
const DOLLAR = 36;
/** Keys and items of up to 9,999 bytes, which is within every limit. */
const MAX_LENGTH_DIGITS = 4;

/** What a repeat may change besides its last argument. The value is the argument after the key, and is passed over. */
export type Variation = 'nothing' | 'key' | 'key and value';

const skippedValue = new Int32Array(2);

/**
 * A pipeline is mostly one request again and again, with only its last argument changed, and perhaps its key. This
 * passes up to `most` such requests that follow `request`, adds their last arguments to its own, and gives where it
 * stopped. Anything else, sound or not, is left for the scanner. The request must have a key and a later argument.
 */
export function scanRepeats(request: Request, end: number, most: number, variation: Variation): number {
  const { view, offsets, keys, frameStart } = request;
  const keyStart = offsets[2];
  const keyEnd = offsets[3];
  const skipsValue = variation === 'key and value' && request.count > 3;
  // The head is the bytes up to the last argument's length. It starts with the name, up to the key's length, and ends
  // with the middle, which follows the key or the skipped value.
  const headEnd = offsets[request.count * 2 - 3] + 3;
  const headBytes = headEnd - frameStart;
  const nameBytes = offsets[1] + 3 - frameStart;
  const middleStart = skipsValue ? offsets[5] : keyEnd;
  const middleBytes = headEnd - middleStart;
  const limit = Math.min(request.count + Math.min(most, keys.length / 2 - 1), offsets.length >> 1);
  let { count, frameEnd: at } = request;
  let otherKeys = false;
  keys[0] = keyStart;
  keys[1] = keyEnd;
  for (let key = 2; count < limit; key += 2) {
    let digits = at + headBytes;
    if (!otherKeys && digits <= end && sameBytes(view, frameStart, at, headBytes)) {
      keys[key] = keyStart;
      keys[key + 1] = keyEnd;
    } else {
      if (variation === 'nothing' || at + nameBytes > end || !sameBytes(view, frameStart, at, nameBytes)) break;
      if (!scanBulk(view, at + nameBytes, end, keys, key)) break;
      let middle = keys[key + 1];
      if (skipsValue) {
        if (!scanBulk(view, middle + 3, end, skippedValue, 0) || view.getUint8(middle + 2) !== DOLLAR) break;
        middle = skippedValue[1];
      }
      digits = middle + middleBytes;
      // With no argument in it, the middle is only CRLF and a dollar sign.
      if (
        digits > end ||
        (middleBytes > 3 ? !sameBytes(view, middleStart, middle, middleBytes) : view.getUint8(digits - 1) !== DOLLAR)
      )
        break;
      otherKeys = true;
    }
    if (!scanBulk(view, digits, end, offsets, count * 2)) break;
    request.hasOtherKeys = otherKeys;
    at = offsets[count++ * 2 + 1] + 2;
  }
  request.repeats += count - request.count;
  request.count = count;
  return at;
}

/** Reads a whole bulk string whose length starts at `digits`, and puts its start and end in `bounds` at the even `index`. */
function scanBulk(view: DataView, digits: number, end: number, bounds: Int32Array, index: number): boolean {
  if (((digits + 5) | 0) > end) return false;
  const word = view.getInt32(digits, true);
  const lead = (word & 255) - ZERO;
  const second = ((word >>> 8) & 255) - ZERO;
  if ((lead - 1) >>> 0 > 8) return false;
  let first = (digits + 3) | 0;
  let length = lead;
  // Most lengths have one digit or two, and so lie in one word with their CRLF.
  if (word >>> 16 === CRLF && second >>> 0 <= 9) {
    first = (digits + 4) | 0;
    length = lead * 10 + second;
  } else if (((word >>> 8) & 0xffff) !== CRLF) {
    return scanLongBulk(view, digits, end, bounds, index);
  }
  return takeBulk(view, first, (first + length) | 0, end, bounds, index);
}

function scanLongBulk(view: DataView, digits: number, end: number, bounds: Int32Array, index: number): boolean {
  let at = digits;
  let length = 0;
  for (; at + 2 < end && at < digits + MAX_LENGTH_DIGITS; at++) {
    const digit = view.getUint8(at) - ZERO;
    if (digit >>> 0 > 9) break;
    length = length * 10 + digit;
  }
  return view.getUint16(at, true) === CRLF && takeBulk(view, at + 2, at + 2 + length, end, bounds, index);
}

function takeBulk(
  view: DataView,
  first: number,
  last: number,
  end: number,
  bounds: Int32Array,
  index: number,
): boolean {
  if (((last + 2) | 0) > end || view.getUint16(last, true) !== CRLF) return false;
  bounds[index] = first;
  bounds[index | 1] = last;
  return true;
}

/**
 * `length` must be 4 or more. Eight bytes are compared at once as doubles, so the few that make a zero or a NaN count as
 * different, which only keeps a request out of the batch.
 */
function sameBytes(view: DataView, a: number, b: number, length: number): boolean {
  if (length < 8) return sameWord(view, a, b) && sameWord(view, a + length - 4, b + length - 4);
  const last = length - 8;
  for (let at = 0; at < last; at += 8) if (!sameDouble(view, a + at, b + at)) return false;
  return sameDouble(view, a + last, b + last);
}

function sameWord(view: DataView, a: number, b: number): boolean {
  return view.getInt32(a, true) === view.getInt32(b, true);
}

function sameDouble(view: DataView, a: number, b: number): boolean {
  const value = view.getFloat64(a, true);
  return value === view.getFloat64(b, true) && value !== 0;
}
