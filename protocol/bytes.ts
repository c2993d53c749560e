/** Work on a few bytes where they lie. For so few, a loop is quicker than a call into the runtime. */

export function sameBytes(a: DataView, aStart: number, b: DataView, bStart: number, length: number): boolean {
  if (length < 4) {
    for (let at = 0; at < length; at++) if (a.getUint8(aStart + at) !== b.getUint8(bStart + at)) return false;
    return true;
  }
  // The last word may overlap the one before. It goes first, since names mostly differ at their ends.
  const last = length - 4;
  if (a.getInt32(aStart + last, true) !== b.getInt32(bStart + last, true)) return false;
  for (let at = 0; at < last; at += 4)
    if (a.getInt32(aStart + at, true) !== b.getInt32(bStart + at, true)) return false;
  return true;
}

/** `length` is a multiple of four. The two runs may overlap if the target comes first. */
export function copyWords(from: DataView, start: number, to: DataView, toStart: number, length: number): void {
  for (let at = 0; at < length; at += 4) to.setInt32(toStart + at, from.getInt32(start + at, true), true);
}

/** From this many bytes on, a call into the runtime is quicker after all. */
const MIN_FILLED_BYTES = 256;

/** The two runs must not overlap. */
export function copyBytes(from: DataView, start: number, to: DataView, toStart: number, length: number): void {
  if (length >= MIN_FILLED_BYTES) {
    // From or to shared memory, as a slab is, `set` would copy a byte at a time.
    const source = new Uint8Array(from.buffer, from.byteOffset + start, length);
    Buffer.from(to.buffer, to.byteOffset + toStart, length).fill(source);
    return;
  }
  copyWords(from, start, to, toStart, length & ~3);
  for (let at = length & ~3; at < length; at++) to.setUint8(toStart + at, from.getUint8(start + at));
}
