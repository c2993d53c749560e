import type { Request } from './request.js';

const CRLF = 0x0a0d;
const ZERO = 48;
const DOLLAR = 36;
const NO_BULK = -1;
/** Keys and items of up to 9,999 bytes, which is within every limit. */
const MAX_LENGTH_DIGITS = 4;
const MAX_LENGTH = 10 ** MAX_LENGTH_DIGITS - 1;
/** Three reads of eight bytes cover this much. */
const THREE_WORDS_BYTES = 24;

/**
 * What a repeat may change besides its last argument. The value is the argument after the key, and is passed over. With an
 * option, the request ends in the option's name, its argument and a flag. That argument then changes in the place of the flag.
 */
export type Variation = 'nothing' | 'key' | 'key and value' | 'key, value and option';

const skippedValue = new Int32Array(2);

/**
 * A pipeline is mostly one request again and again, with only its last argument changed, and perhaps its key. This
 * passes up to `most` such requests that follow `request`, adds their last arguments to its own, and gives where it
 * stopped. Anything else, sound or not, is left for the scanner. The request must have a key and a later argument.
 */
export function scanRepeats(request: Request, end: number, most: number, variation: Variation): number {
  const { offsets, keys, count, frameStart, frameEnd } = request;
  const limit = Math.min(count + Math.min(most, keys.length / 2 - 1), offsets.length >> 1);
  if (variation === 'key, value and option') return scanBeforeFlag(request, end, limit);
  const frameBytes = frameEnd - frameStart;
  const alike = countAlike(request, Math.min(limit - count, ((end - frameEnd) / frameBytes) | 0));
  const itemBytes = request.end(count - 1) - request.start(count - 1);
  const last = (count + alike) << 1;
  for (let index = count << 1, itemEnd = frameEnd - 2; index < last; index = (index + 2) | 0) {
    itemEnd = (itemEnd + frameBytes) | 0;
    offsets[index | 1] = itemEnd;
    offsets[index] = itemEnd - itemBytes;
  }
  const total = scanUnlike(request, alike, end, limit, variation, 0);
  request.repeats += total - count;
  request.count = total;
  return offsets[total * 2 - 1] + 2;
}

/** The flag is moved ahead of the option, so the request then reads as if its repeats differed in their last argument. */
function scanBeforeFlag(request: Request, end: number, limit: number): number {
  const { offsets, count, frameEnd } = request;
  const flagStart = request.start(count - 1);
  const flagBytes = frameEnd - 2 - request.end(count - 2);
  request.count = count - 1;
  const total = scanUnlike(request, 0, end, limit - 1, 'key and value', flagBytes) + 1;
  request.count = total;
  request.repeats += total - count;
  if (total === count) {
    // A frame that was not taken may have left its own offsets in the flag's place.
    setBounds(offsets, count - 1, flagStart, frameEnd - 2);
    return frameEnd;
  }
  const option = count - 3;
  offsets.copyWithin((option + 1) * 2, option * 2, (total - 1) * 2);
  setBounds(offsets, option, flagStart, frameEnd - 2);
  return offsets[total * 2 - 1] + 2 + flagBytes;
}

function setBounds(offsets: Int32Array, argument: number, start: number, end: number): void {
  offsets[argument * 2] = start;
  offsets[argument * 2 + 1] = end;
}

/**
 * How many of the next `most` frames would be the request itself, but for the bytes of their last argument. Ids mostly have one
 * length, so such frames lie at equal steps, and each part of the request is checked in all of them by one short loop.
 */
function countAlike(request: Request, most: number): number {
  const { view, frameStart, frameEnd } = request;
  const step = frameEnd - frameStart;
  const itemStart = request.start(request.count - 1);
  const itemBytes = frameEnd - 2 - itemStart;
  if (most <= 0 || itemBytes === 0 || itemBytes > MAX_LENGTH) return 0;
  if (!sameBytes(view, frameStart, frameEnd, itemStart - frameStart)) return 0;
  // The first repeat is the model for the others. What lies between two items takes in the CRLF of the frame before.
  const start = frameEnd - 2;
  let others = most - 1;
  for (let end = itemStart + step; end > start; end -= THREE_WORDS_BYTES)
    others = countSame(view, Math.max(end - THREE_WORDS_BYTES, start), end, step, others);
  return view.getUint16(start + (others + 1) * step, true) === CRLF ? others + 1 : others;
}

/** How many of the next `most` frames have the bytes from `start` to `end`, which are up to three words. It reads at least one. */
function countSame(view: DataView, start: number, end: number, step: number, most: number): number {
  const toLast = Math.max(end - start - 8, 0);
  const toMiddle = toLast >> 1;
  const first = view.getFloat64(start, true);
  const middle = view.getFloat64(start + toMiddle, true);
  const last = view.getFloat64(start + toLast, true);
  // The two zeros are equal as doubles, and differ as bytes.
  if (first === 0 || middle === 0 || last === 0) return 0;
  let same = 0;
  for (let at = start + step; same < most; same++, at = (at + step) | 0) {
    if (
      view.getFloat64(at, true) !== first ||
      view.getFloat64((at + toMiddle) | 0, true) !== middle ||
      view.getFloat64((at + toLast) | 0, true) !== last
    )
      break;
  }
  return same;
}

/**
 * Goes on after the first `taken` repeats, reading each frame's lengths. Every frame must end in the same `tailBytes` bytes, which
 * are not among the request's arguments. Gives the number of arguments that it has then.
 */
function scanUnlike(
  request: Request,
  taken: number,
  end: number,
  limit: number,
  variation: Variation,
  tailBytes: number,
): number {
  const { view, offsets, keys, frameStart, frameEnd } = request;
  let count = request.count + taken;
  let at = offsets[count * 2 - 1] + 2 + tailBytes;
  if (at === end) return count;
  for (let key = 0; key <= taken << 1; key += 2) {
    keys[key | 1] = offsets[3];
    keys[key] = offsets[2];
  }
  const skipsValue = variation === 'key and value' && request.count > 3;
  // The head is the bytes up to the last argument's length. It starts with the name, up to the key's length, and ends
  // with the middle, which follows the key or the skipped value.
  const headEnd = offsets[request.count * 2 - 3] + 3;
  const headBytes = headEnd - frameStart;
  const nameBytes = offsets[1] + 3 - frameStart;
  const middleStart = skipsValue ? offsets[5] : offsets[3];
  const middleBytes = headEnd - middleStart;
  // A command's name is text, so its bytes make no zero as a double.
  const nameMiddle = (nameBytes - 8) >> 1;
  const firstOfName = view.getFloat64(frameStart, true);
  const middleOfName = view.getFloat64(frameStart + nameMiddle, true);
  const lastOfName = view.getFloat64(frameStart + nameBytes - 8, true);
  const variesKey = variation !== 'nothing';
  let otherKeys = false;
  for (let key = (taken + 1) << 1; count < limit; key += 2) {
    let digits = (at + headBytes) | 0;
    if (!otherKeys && digits <= end && sameBytes(view, frameStart, at, headBytes)) {
      keys[key] = keys[0];
      keys[key | 1] = keys[1];
    } else {
      const keyDigits = (at + nameBytes) | 0;
      if (
        !variesKey ||
        keyDigits > end ||
        view.getFloat64(at, true) !== firstOfName ||
        view.getFloat64((at + nameMiddle) | 0, true) !== middleOfName ||
        view.getFloat64((keyDigits - 8) | 0, true) !== lastOfName ||
        (nameBytes > THREE_WORDS_BYTES && !sameBytes(view, frameStart, at, nameBytes))
      )
        break;
      let middle = scanBulk(view, keyDigits, end, keys, key);
      if (middle !== NO_BULK && skipsValue) {
        const isNext = middle + 2 < end && view.getUint8(middle + 2) === DOLLAR;
        middle = isNext ? scanBulk(view, middle + 3, end, skippedValue, 0) : NO_BULK;
      }
      digits = (middle + middleBytes) | 0;
      if (middle === NO_BULK || digits > end) break;
      // With no argument in it, the middle is only CRLF and a dollar sign.
      if (middleBytes > 3 ? !sameBytes(view, middleStart, middle, middleBytes) : view.getUint8(digits - 1) !== DOLLAR)
        break;
      otherKeys = true;
    }
    const itemEnd = scanBulk(view, digits, end, offsets, count << 1);
    if (itemEnd === NO_BULK) break;
    at = (itemEnd + 2 + tailBytes) | 0;
    if (tailBytes > 0 && (at > end || !sameBytes(view, frameEnd - tailBytes, at - tailBytes, tailBytes))) break;
    request.hasOtherKeys = otherKeys;
    count++;
  }
  return count;
}

/**
 * Reads a whole bulk string whose length starts at `digits`, and puts its start and end in `bounds` at the even `index`.
 * Gives its end, or NO_BULK.
 */
function scanBulk(view: DataView, digits: number, end: number, bounds: Int32Array, index: number): number {
  if (((digits + 5) | 0) > end) return NO_BULK;
  const word = view.getInt32(digits, true);
  const lead = (word & 255) - ZERO;
  const second = ((word >>> 8) & 255) - ZERO;
  if ((lead - 1) >>> 0 > 8) return NO_BULK;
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

function scanLongBulk(view: DataView, digits: number, end: number, bounds: Int32Array, index: number): number {
  let at = digits;
  let length = 0;
  for (; at + 2 < end && at < digits + MAX_LENGTH_DIGITS; at++) {
    const digit = view.getUint8(at) - ZERO;
    if (digit >>> 0 > 9) break;
    length = length * 10 + digit;
  }
  return view.getUint16(at, true) === CRLF ? takeBulk(view, at + 2, at + 2 + length, end, bounds, index) : NO_BULK;
}

function takeBulk(view: DataView, first: number, last: number, end: number, bounds: Int32Array, index: number): number {
  if (((last + 2) | 0) > end || view.getUint16(last, true) !== CRLF) return NO_BULK;
  bounds[index] = first;
  bounds[index | 1] = last;
  return last;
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
