import { isKeyPosition } from './command-spec.js';
import { commandNamed } from './commands.js';
import { printable } from './errors.js';
import { type FrameLimits, MAX_KEY_BYTES } from './limits.js';
import type { Frames } from './request.js';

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
/** Frames share a batch while their arguments need no more offsets than this. */
const MAX_SHARED_OFFSETS = 2048;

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

  /**
   * Adds the frame that begins at `start` to `frames`, in whose bytes it lies, unless it is empty. Gives its end, or INCOMPLETE.
   * A frame with many arguments is left for a batch of its own, so that a pause before it does not waste its scanning.
   */
  scan(frames: Frames, start: number, end: number, limits: FrameLimits): number {
    const { bytes, view, usedOffsets } = frames;
    let at = this.readLength(view, start + 1, end, limits.arguments, 'multibulk');
    const count = this.length;
    if (at === INCOMPLETE || (usedOffsets > 0 && usedOffsets + count * 2 > MAX_SHARED_OFFSETS)) return INCOMPLETE;
    const resumed = this.passedArguments > 0;
    if (resumed) at = start + this.passedBytes;
    let { offsets } = frames;
    for (let index = this.passedArguments; index < count; index++) {
      if (at < end && bytes[at] !== DOLLAR) throw unexpected(bytes[at]);
      const first = this.readLength(view, at + 1, end, limits.argumentBytes, 'bulk');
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
      if (view.getUint16(last, true) !== CRLF) throw new ProtocolError('expected CRLF after a bulk string');
      const pair = usedOffsets + index * 2;
      while (pair >= offsets.length) offsets = frames.growOffsets();
      offsets[pair] = first;
      offsets[pair + 1] = last;
      at = last + 2;
    }
    this.reset();
    if (resumed) return this.scan(frames, start, end, limits);
    if (count > 0) frames.push(start, count);
    return at;
  }

  /** Forgets the incomplete frame, since the next scan starts elsewhere. */
  reset(): void {
    this.passedArguments = 0;
    this.awaitedBytes = 0;
  }

  /** Reads digits and CRLF into `length`, refusing at the first digit that takes it past `max`. */
  private readLength(view: DataView, start: number, end: number, max: number, what: string): number {
    // Most lengths have one digit or two, and so lie in one word with their CRLF.
    const word = start + 4 <= end ? view.getInt32(start, true) : 0;
    const lead = (word & 255) - ZERO;
    const second = ((word >>> 8) & 255) - ZERO;
    const isPair = word >>> 16 === CRLF && second >>> 0 <= 9;
    this.length = isPair ? lead * 10 + second : lead;
    if ((lead - 1) >>> 0 > 8 || this.length > max || !(isPair || ((word >>> 8) & 0xffff) === CRLF))
      return this.readLongLength(view, start, end, max, what);
    return start + (isPair ? 4 : 3);
  }

  private readLongLength(view: DataView, start: number, end: number, max: number, what: string): number {
    let value = 0;
    let at = start;
    for (; at < end; at++) {
      const digit = view.getUint8(at) - ZERO;
      if (digit < 0 || digit > 9) break;
      if (value === 0 && at > start) throw invalid(what);
      value = value * 10 + digit;
      if (value > max) throw new ProtocolError(`invalid ${what} length: the limit is ${max}`);
    }
    if (at >= end) return INCOMPLETE;
    if (at === start) return this.readNegative(view, start, end, what);
    this.length = value;
    return afterLine(view, at, end, what);
  }

  /** Redis takes a negative argument count as an empty request. */
  private readNegative(view: DataView, start: number, end: number, what: string): number {
    if (view.getUint8(start) !== MINUS || what === 'bulk') throw invalid(what);
    let at = start + 1;
    while (at < end && at - start <= MAX_NEGATIVE_DIGITS && view.getUint8(at) >= ZERO && view.getUint8(at) <= ZERO + 9)
      at++;
    if (at === end) return INCOMPLETE;
    if (at === start + 1 || view.getUint8(start + 1) === ZERO) throw invalid(what);
    this.length = 0;
    return afterLine(view, at, end, what);
  }
}

function afterLine(view: DataView, at: number, end: number, what: string): number {
  if (view.getUint8(at) !== CR || (at + 1 < end && view.getUint8(at + 1) !== LF)) throw invalid(what);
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
