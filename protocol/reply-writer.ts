import { copyBytes } from './bytes.js';
import { OK, type Reply } from './reply.js';
import { takeSpare } from './spare-buffer.js';

const INITIAL_BYTES = 512;
const NO_BYTES = Buffer.alloc(0);
/** ":0\r\n" as a little-endian word. */
const ZERO_REPLY = 0x0a0d303a;
/** "*0\r\n", "$0\r\n" and "\r\n" likewise. */
const EMPTY_ARRAY = 0x0a0d302a;
const EMPTY_BULK = 0x0a0d3024;
const CRLF = 0x0a0d;
/** "+OK\r", "$-1\r" and "_\r\n" likewise. */
const OK_REPLY = 0x0d4b4f2b;
const NULL_REPLY = 0x0d312d24;
const MODERN_NULL = 0x0a0d5f;
const LF = 10;
const CRLF_BYTES = 2;
/** Up to this many bytes, a loop is quicker than a call into the runtime. */
const MAX_LOOPED_BYTES = 16;

/** Encodes replies, in RESP2 or RESP3, into one growing buffer. */
export class ReplyWriter {
  protocol: 2 | 3 = 2;
  bytes: Buffer = NO_BYTES;
  length = 0;
  private view: DataView = new DataView(NO_BYTES.buffer, 0, 0);

  integer(value: number): void {
    if (value < 0 || value > 9) this.line(':', `${value}`);
    else this.digitLine(ZERO_REPLY, value);
  }

  /** Writes a reply that is already encoded. For a few bytes, a loop is quicker than a call into the runtime. */
  encoded(reply: Uint8Array): void {
    if (this.length + reply.length > this.bytes.length) this.grow(reply.length);
    const { bytes, length } = this;
    for (let at = 0; at < reply.length; at++) bytes[length + at] = reply[at];
    this.length = length + reply.length;
  }

  /** Writes the status OK, or a null. */
  okOrNull(isOk: boolean): void {
    if (this.length + 5 > this.bytes.length) this.grow(5);
    const { view, length } = this;
    const isShort = !isOk && this.protocol === 3;
    view.setInt32(length, isOk ? OK_REPLY : isShort ? MODERN_NULL : NULL_REPLY, true);
    view.setUint8(length + 4, LF);
    this.length = length + (isShort ? 3 : 5);
  }

  array(count: number): void {
    if (count > 9) this.line('*', `${count}`);
    else this.digitLine(EMPTY_ARRAY, count);
  }

  /** Writes a string from where it lies. */
  bulkAt(view: DataView, start: number, length: number): void {
    if (length > 9) this.line('$', `${length}`);
    else this.digitLine(EMPTY_BULK, length);
    if (this.length + length + CRLF_BYTES > this.bytes.length) this.grow(length + CRLF_BYTES);
    copyBytes(view, start, this.view, this.length, length);
    this.view.setUint16(this.length + length, CRLF, true);
    this.length += length + CRLF_BYTES;
  }

  /** `text` starts with the error's code. */
  error(text: string): void {
    this.raw(`-${oneLine(text)}\r\n`);
  }

  write(reply: Reply): void {
    const modern = this.protocol === 3;
    if (typeof reply === 'number') this.integer(reply);
    else if (typeof reply === 'string') this.raw(`$${reply.length}\r\n${reply}\r\n`);
    else if (reply === null) this.raw(modern ? '_\r\n' : '$-1\r\n');
    else if (reply === OK) this.okOrNull(true);
    else if (!('kind' in reply)) this.aggregate(`*${reply.length}`, reply);
    else if (reply.kind === 'bytes')
      this.bulkAt(new DataView(reply.bytes.buffer), reply.bytes.byteOffset, reply.bytes.length);
    else if (reply.kind === 'encoded array') this.encodedArray(reply.count, reply.bytes, reply.start);
    else if (reply.kind === 'set') this.aggregate(`${modern ? '~' : '*'}${reply.members.length}`, reply.members);
    else if (reply.kind === 'map')
      this.aggregate(modern ? `%${reply.entries.length}` : `*${reply.entries.length * 2}`, reply.entries.flat());
    else if (reply.kind === 'double' && modern) this.raw(`,${reply.value}\r\n`);
    else if (reply.kind === 'double') this.write(String(reply.value));
    else if (reply.kind === 'status') this.line('+', oneLine(reply.text));
    else if (modern) this.raw(`=${reply.text.length + 4}\r\ntxt:${reply.text}\r\n`);
    else this.write(reply.text);
  }

  /** Goes on in a new buffer with the bytes from `start`, leaving the old one to whoever holds it. */
  restartFrom(start: number, capacity = this.length - start): void {
    const bytes =
      capacity === 0 ? NO_BYTES : (takeSpare(capacity) ?? Buffer.allocUnsafeSlow(Math.max(INITIAL_BYTES, capacity)));
    this.length = this.bytes.copy(bytes, 0, start, this.length);
    this.use(bytes);
  }

  private use(bytes: Buffer): void {
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  /** To copy a long array would be a long step. So if what has been written fits before it, that is copied instead. */
  private encodedArray(count: number, bytes: Buffer, start: number): void {
    this.array(count);
    if (this.length > start) {
      this.append(bytes.subarray(start));
      return;
    }
    const joined = bytes.subarray(start - this.length);
    this.bytes.copy(joined, 0, 0, this.length);
    this.length = joined.length;
    this.use(joined);
  }

  private append(bytes: Uint8Array): void {
    if (this.length + bytes.length > this.bytes.length) this.grow(bytes.length);
    this.bytes.set(bytes, this.length);
    this.length += bytes.length;
  }

  private digitLine(zero: number, digit: number): void {
    if (this.length + 4 > this.bytes.length) this.grow(4);
    this.view.setInt32(this.length, zero + (digit << 8), true);
    this.length += 4;
  }

  /** To join such short parts first would take longer than to write them. */
  private line(type: string, text: string): void {
    this.raw(type);
    this.raw(text);
    this.raw('\r\n');
  }

  private aggregate(header: string, members: readonly Reply[]): void {
    this.raw(`${header}\r\n`);
    for (const member of members) this.write(member);
  }

  private raw(text: string): void {
    if (this.length + text.length > this.bytes.length) this.grow(text.length);
    const { bytes, length } = this;
    if (text.length > MAX_LOOPED_BYTES) bytes.write(text, length, 'latin1');
    else for (let at = 0; at < text.length; at++) bytes[length + at] = text.charCodeAt(at);
    this.length = length + text.length;
  }

  private grow(needed: number): void {
    this.restartFrom(0, this.length * 2 + needed);
  }
}

/** Text outside Latin-1 goes too, as its low byte could be a line break. */
export function oneLine(text: string): string {
  // Most text is short and needs no change, and then a loop is quicker than a pattern.
  let line = '';
  let start = 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code >= 0x20 && code <= 0xff) continue;
    line += `${text.slice(start, at)} `;
    start = at + 1;
  }
  return start === 0 ? text : line + text.slice(start);
}
