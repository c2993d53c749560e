import { isKeyPosition } from './command-spec.js';
import { commandNamed } from './commands.js';
import { printable } from './errors.js';
import { type FrameLimits, MAX_KEY_BYTES } from './limits.js';
import type { Request } from './request.js';

/** The input is not RESP, or is over a limit. Nothing after it can be trusted, so the connection must close. */
export class ProtocolError extends Error {}

export const INCOMPLETE = -1;

const CR = 13;
const LF = 10;
const DOLLAR = 36;
const MINUS = 45;
const ZERO = 48;
const CRLF = 0x0a0d;
const MAX_NEGATIVE_DIGITS = 18;

/**
 * Frames, validates and bounds one `*n` request in place. It remembers how far an incomplete frame was valid,
 * so a request that trickles in is read twice in all, not once for each packet.
 */
export class FrameScanner {
  /** Of an incomplete frame: the bytes and the arguments already passed. */
  private passedBytes = 0;
  private passedArguments = 0;
  /** Of an incomplete frame: its length up to the end of the argument that is on its way, or 0 if that is not known. */
  awaitedBytes = 0;
  /** The value read by `readLength`. */
  private length = 0;

  /** Gives the end of the frame that begins at `start`, described in `request`, or INCOMPLETE. `view` shows `bytes`. */
  scan(bytes: Buffer, view: DataView, start: number, end: number, request: Request, limits: FrameLimits): number {
    let at = this.readLength(bytes, start + 1, end, limits.arguments, 'multibulk');
    if (at === INCOMPLETE) return INCOMPLETE;
    const count = this.length;
    const resumed = this.passedArguments > 0;
    if (resumed) at = start + this.passedBytes;
    let offsets: Int32Array = request.offsets;

    for (let index = this.passedArguments, previousLength = -1; index < count; index++) {
      if (at < end && bytes[at] !== DOLLAR) throw unexpected(bytes[at]);
      const first = this.readLength(bytes, at + 1, end, limits.argumentBytes, 'bulk');
      const last = first + this.length;
      if (first !== INCOMPLETE) {
        if (last + 2 - start > limits.requestBytes)
          throw new ProtocolError(`a request is limited to ${limits.requestBytes} bytes`);
        if (this.length > MAX_KEY_BYTES) refuseIfKey(bytes, start, index);
      }
      if (first === INCOMPLETE || last + 2 > end) {
        this.passedBytes = at - start;
        this.passedArguments = index;
        this.awaitedBytes = first === INCOMPLETE ? 0 : last + 2 - start;
        return INCOMPLETE;
      }
      if (bytes[last] !== CR || bytes[last + 1] !== LF) throw new ProtocolError('expected CRLF after a bulk string');
      while (index * 2 >= offsets.length) offsets = request.growOffsets();
      offsets[index * 2] = first;
      offsets[index * 2 + 1] = last;
      // An argument that is too long for a key is checked by itself, and its header may not fit two words.
      if (this.length === previousLength && this.length <= MAX_KEY_BYTES) {
        index = passAlike(view, at, Math.min(end, start + limits.requestBytes), offsets, index, count);
        at = offsets[index * 2 + 1] + 2;
      } else {
        previousLength = this.length;
        at = last + 2;
      }
    }

    this.passedArguments = 0;
    this.awaitedBytes = 0;
    if (resumed) return this.scan(bytes, view, start, end, request, limits);
    request.count = count;
    request.repeats = 0;
    request.hasOtherKeys = false;
    request.frameStart = start;
    request.frameEnd = at;
    return at;
  }

  /** Reads digits and CRLF into `length`, refusing at the first digit that takes it past `max`. */
  private readLength(bytes: Buffer, start: number, end: number, max: number, what: string): number {
    let value = 0;
    let at = start;
    for (; at < end; at++) {
      const digit = bytes[at] - ZERO;
      if (digit < 0 || digit > 9) break;
      if (value === 0 && at > start) throw invalid(what);
      value = value * 10 + digit;
      if (value > max) throw new ProtocolError(`invalid ${what} length: the limit is ${max}`);
    }
    if (at >= end) return INCOMPLETE;
    if (at === start) return this.readNegative(bytes, start, end, what);
    this.length = value;
    return afterLine(bytes, at, end, what);
  }

  /** Redis takes a negative argument count as an empty request. */
  private readNegative(bytes: Buffer, start: number, end: number, what: string): number {
    if (bytes[start] !== MINUS || what === 'bulk') throw invalid(what);
    let at = start + 1;
    while (at < end && at - start <= MAX_NEGATIVE_DIGITS && bytes[at] >= ZERO && bytes[at] <= ZERO + 9) at++;
    if (at === end) return INCOMPLETE;
    if (at === start + 1 || bytes[start + 1] === ZERO) throw invalid(what);
    this.length = 0;
    return afterLine(bytes, at, end, what);
  }
}

/**
 * Ids mostly have one length. This passes the whole arguments, up to `end`, that have the same header as argument `index`, and
 * gives the index of the last. That header starts at `header` and has four to eight bytes.
 */
function passAlike(
  view: DataView,
  header: number,
  end: number,
  offsets: Int32Array,
  index: number,
  count: number,
): number {
  let first = offsets[index << 1];
  let last = offsets[(index << 1) | 1];
  const step = (last + 2 - header) | 0;
  const headerStart = view.getInt32(header, true);
  const headerEnd = view.getInt32(first - 4, true);
  const lastIndex = Math.min(count, offsets.length >> 1) - 1;
  let passed = index;
  while (passed < lastIndex && ((last + step + 2) | 0) <= end && view.getInt32((last + 2) | 0, true) === headerStart) {
    first = (first + step) | 0;
    last = (last + step) | 0;
    if (view.getInt32((first - 4) | 0, true) !== headerEnd || view.getUint16(last, true) !== CRLF) break;
    passed++;
    offsets[(passed << 1) | 1] = last;
    offsets[passed << 1] = first;
  }
  return passed;
}

function afterLine(bytes: Buffer, at: number, end: number, what: string): number {
  if (bytes[at] !== CR || (at + 1 < end && bytes[at + 1] !== LF)) throw invalid(what);
  return at + 1 < end ? at + 2 : INCOMPLETE;
}

function invalid(what: string): ProtocolError {
  return new ProtocolError(`invalid ${what} length`);
}

function unexpected(byte: number): ProtocolError {
  return new ProtocolError(`expected '$', got '${printable(String.fromCharCode(byte))}'`);
}

/** The arguments before `index` have been passed, so the command's name can be read from them. */
function refuseIfKey(bytes: Buffer, frameStart: number, index: number): void {
  const [, , name = '', , second = ''] = bytes.toString('latin1', frameStart, frameStart + 96).split('\r\n');
  const spec = index > 0 && ((index > 1 && commandNamed(`${name}|${second}`)) || commandNamed(name));
  if (spec && isKeyPosition(spec, index)) throw new ProtocolError(`a key is limited to ${MAX_KEY_BYTES} bytes`);
}
