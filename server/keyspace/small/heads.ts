import { sameBytes } from '../../../protocol/bytes.js';
import { SECRET_BYTES } from '../../kernel/layout.js';
import { Blocks } from './blocks.js';
import { EXPIRES_AT, HOLDER, headBytes, ID, KEY, KEY_LENGTH, SECRET } from './head-layout.js';

/** The part of each key's block that every key has, whatever form its filter is in. */
export class Heads extends Blocks {
  /** Makes the head of a key, in a block of `size`. It has no holder yet. */
  createHead(id: number, key: Uint8Array, secret: Uint8Array, size: number): number {
    const slot = this.create(size);
    const page = this.pageOf(slot);
    const at = this.offsetOf(slot);
    page.setFloat64(at + ID, id, true);
    page.setFloat64(at + EXPIRES_AT, Number.POSITIVE_INFINITY, true);
    for (let byte = 0; byte < SECRET_BYTES; byte++) page.setUint8(at + SECRET + byte, secret[byte]);
    writeKey(page, at, key);
    return slot;
  }

  idOf(slot: number): number {
    return this.pageOf(slot).getFloat64(this.offsetOf(slot) + ID, true);
  }

  expiryOf(slot: number): number {
    return this.pageOf(slot).getFloat64(this.offsetOf(slot) + EXPIRES_AT, true);
  }

  setExpiry(slot: number, expiresAt: number): void {
    this.pageOf(slot).setFloat64(this.offsetOf(slot) + EXPIRES_AT, expiresAt, true);
  }

  holderOf(slot: number): number {
    return this.pageOf(slot).getInt32(this.offsetOf(slot) + HOLDER, true);
  }

  setHolder(slot: number, holder: number): void {
    this.pageOf(slot).setInt32(this.offsetOf(slot) + HOLDER, holder, true);
  }

  keyLengthOf(slot: number): number {
    return this.pageOf(slot).getInt32(this.offsetOf(slot) + KEY_LENGTH, true);
  }

  /** A view, which is good until any block is made or resized. */
  keyOf(slot: number): Buffer {
    return this.bytesAt(slot, KEY, this.keyLengthOf(slot));
  }

  /** A view, as `keyOf` gives. */
  secretOf(slot: number): Buffer {
    return this.bytesAt(slot, SECRET, SECRET_BYTES);
  }

  /** Whatever followed the old name is lost. */
  setKey(slot: number, key: Uint8Array): void {
    this.resize(slot, headBytes(key.length));
    writeKey(this.pageOf(slot), this.offsetOf(slot), key);
  }

  keyEquals(slot: number, view: DataView, start: number, end: number): boolean {
    const page = this.pageOf(slot);
    const at = this.offsetOf(slot);
    return page.getInt32(at + KEY_LENGTH, true) === end - start && sameBytes(page, at + KEY, view, start, end - start);
  }

  private bytesAt(slot: number, field: number, length: number): Buffer {
    const page = this.pageOf(slot);
    return Buffer.from(page.buffer, page.byteOffset + this.offsetOf(slot) + field, length);
  }
}

export function writeKey(page: DataView, at: number, key: Uint8Array): void {
  page.setInt32(at + KEY_LENGTH, key.length, true);
  for (let byte = 0; byte < key.length; byte++) page.setUint8(at + KEY + byte, key[byte]);
}
