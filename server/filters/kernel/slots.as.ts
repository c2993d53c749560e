/**
 * Hash slots for the kernel. `tables` is a copy of CRC_TABLES in protocol/slots.ts, which also has the twin of this code. The
 * first word of a name is read whole, and so up to seven bytes past the end of a short one.
 */

const SLOT_MASK: u32 = 16_383;
const OPEN_BRACE: u32 = 123;
const CLOSE_BRACE: u32 = 125;
const HAS_BRACE: u32 = 0x10000;
const ONES: u64 = (u64(0x01010101) << 32) | 0x01010101;

/** Writes the slot of each of `count` names, which `bounds` gives by their starts and ends. */
export function slotsOfNames(bounds: usize, count: i32, tables: usize, slots: usize): void {
  for (let name = 0; name < count; name++) {
    const start = load<u32>(bounds + (name << 3));
    const end = load<u32>(bounds + (name << 3), 4);
    let crc = inline.always(checksum(start, end, tables));
    if (crc >= HAS_BRACE) {
      let open = start;
      while (load<u8>(open) !== OPEN_BRACE) open++;
      let close = open + 1;
      while (close < end && load<u8>(close) !== CLOSE_BRACE) close++;
      if (close < end && close > open + 1) crc = checksum(open + 1, close, tables);
    }
    store<u32>(slots + (name << 2), crc & SLOT_MASK);
  }
}

/** The checksum of `byte` followed by this many zeros. */
function crcOf(tables: usize, byte: u64, zeros: usize): u32 {
  return load<u16>(tables + (usize(byte & 255) << 1) + zeros * 512);
}

/** It adds HAS_BRACE if there is a `{`. Zeros before a name do not change its checksum, so the odd bytes come first. */
function checksum(start: u32, end: u32, tables: usize): u32 {
  const odd = (end - start) & 7;
  let word = odd === 0 ? 0 : load<u64>(start) << u64(64 - (odd << 3));
  let crc: u32 = 0;
  let braces: u64 = 0;
  for (let at = start + odd; ; at += 8) {
    const marked = word ^ (ONES * OPEN_BRACE);
    braces |= (marked - ONES) & ~marked;
    const middle = crcOf(tables, word >>> 16, 5) ^ crcOf(tables, word >>> 24, 4) ^ crcOf(tables, word >>> 32, 3);
    const last = crcOf(tables, word >>> 40, 2) ^ crcOf(tables, word >>> 48, 1) ^ crcOf(tables, word >>> 56, 0);
    crc = middle ^ last ^ crcOf(tables, word ^ (crc >>> 8), 7) ^ crcOf(tables, (word >>> 8) ^ crc, 6);
    if (at === end) break;
    word = load<u64>(at);
  }
  return (braces & (ONES << 7)) === 0 ? crc : crc + HAS_BRACE;
}
