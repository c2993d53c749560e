import { KERNEL_VIEW, kernel } from './kernel.js';
import { AREA_BYTES, COPY_AREA, LONE_DIGEST } from './layout.js';

const hashOne = kernel?.hashOne ?? null;

/**
 * SipHash-2-4 (Aumasson and Bernstein, 2012). It reads a range of a view and leaves its
 * result in fields, so hashing an item allocates nothing.
 */
export class SipHash {
  /** The low and high halves of the last digest, as signed 32-bit integers. */
  lo = 0;
  hi = 0;
  private k0l = 0;
  private k0h = 0;
  private k1l = 0;
  private k1h = 0;

  constructor(key: Uint8Array) {
    this.setKey(viewOf(key), 0);
  }

  setKey(view: DataView, at: number): void {
    this.k0l = view.getInt32(at, true);
    this.k0h = view.getInt32(at + 4, true);
    this.k1l = view.getInt32(at + 8, true);
    this.k1h = view.getInt32(at + 12, true);
  }

  writeKey(view: DataView, at: number): void {
    view.setInt32(at, this.k0l, true);
    view.setInt32(at + 4, this.k0h, true);
    view.setInt32(at + 8, this.k1l, true);
    view.setInt32(at + 12, this.k1h, true);
  }

  hash(view: DataView, start: number, end: number): void {
    if (hashOne === null || end - start > AREA_BYTES) {
      this.hashInHalves(view, start, end);
      return;
    }
    const at = view === KERNEL_VIEW ? start : copyToKernel(view, start, end);
    hashOne(at, at + end - start, this.k0l, this.k0h, this.k1l, this.k1h, LONE_DIGEST);
    this.lo = KERNEL_VIEW.getInt32(LONE_DIGEST, true);
    this.hi = KERNEL_VIEW.getInt32(LONE_DIGEST + 4, true);
  }

  /** The same in 32-bit JavaScript, for an item too long for the kernel, or where there is no kernel. */
  hashInHalves(view: DataView, start: number, end: number): void {
    let v0l = this.k0l ^ 0x70736575;
    let v0h = this.k0h ^ 0x736f6d65;
    let v1l = this.k1l ^ 0x6e646f6d;
    let v1h = this.k1h ^ 0x646f7261;
    let v2l = this.k0l ^ 0x6e657261;
    let v2h = this.k0h ^ 0x6c796765;
    let v3l = this.k1l ^ 0x79746573;
    let v3h = this.k1h ^ 0x74656462;
    const tail = end - ((end - start) & 7);

    // One pass for each whole word, one for the padded tail, and one that finalises.
    for (let at = start; at <= tail + 8; at += 8) {
      let ml = 0;
      let mh = 0;
      let rounds = 2;
      if (at < tail) {
        ml = view.getInt32(at, true);
        mh = view.getInt32(at + 4, true);
      } else if (at === tail) {
        mh = (end - start) << 24;
        for (let i = 0; at + i < end; i++) {
          if (i < 4) ml |= view.getUint8(at + i) << (i * 8);
          else mh |= view.getUint8(at + i) << ((i - 4) * 8);
        }
      } else {
        v2l ^= 0xff;
        rounds = 4;
      }
      v3l ^= ml;
      v3h ^= mh;
      for (; rounds > 0; rounds--) {
        // Carries come from bit logic: a comparison would be a branch that is mispredicted half the time.
        let t = (v0l + v1l) | 0;
        v0h = (v0h + v1h + (((v0l & v1l) | ((v0l | v1l) & ~t)) >>> 31)) | 0;
        v0l = t;
        t = v1l;
        v1l = ((t << 13) | (v1h >>> 19)) ^ v0l;
        v1h = ((v1h << 13) | (t >>> 19)) ^ v0h;

        t = (v2l + v3l) | 0;
        v2h = (v2h + v3h + (((v2l & v3l) | ((v2l | v3l) & ~t)) >>> 31)) | 0;
        v2l = t;
        t = v3l;
        v3l = ((t << 16) | (v3h >>> 16)) ^ v2l;
        v3h = ((v3h << 16) | (t >>> 16)) ^ v2h;

        // v0 is rotated by 32 here, so its halves change places.
        t = (v0h + v3l) | 0;
        v0h = (v0l + v3h + (((v0h & v3l) | ((v0h | v3l) & ~t)) >>> 31)) | 0;
        v0l = t;
        t = v3l;
        v3l = ((t << 21) | (v3h >>> 11)) ^ v0l;
        v3h = ((v3h << 21) | (t >>> 11)) ^ v0h;

        t = (v2l + v1l) | 0;
        v2l = (v2h + v1h + (((v2l & v1l) | ((v2l | v1l) & ~t)) >>> 31)) | 0;
        v2h = t;
        t = v1l;
        v1l = ((t << 17) | (v1h >>> 15)) ^ v2h;
        v1h = ((v1h << 17) | (t >>> 15)) ^ v2l;
      }
      v0l ^= ml;
      v0h ^= mh;
    }
    this.lo = v0l ^ v1l ^ v2l ^ v3l;
    this.hi = v0h ^ v1h ^ v2h ^ v3h;
  }
}

function copyToKernel(view: DataView, start: number, end: number): number {
  const shift = COPY_AREA - start;
  let at = start;
  for (; at + 4 <= end; at += 4) KERNEL_VIEW.setInt32(at + shift, view.getInt32(at, true), true);
  for (; at < end; at++) KERNEL_VIEW.setUint8(at + shift, view.getUint8(at));
  return COPY_AREA;
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** A plain array is made in a fraction of the time that a Buffer's `subarray` takes. */
export function bytesIn(view: DataView, start: number, end: number): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset + start, end - start);
}

/** `key` has one character for each byte. */
export function viewOfKey(key: string): DataView {
  return viewOf(Buffer.from(key, 'latin1'));
}
