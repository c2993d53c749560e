/** Redis Cluster's mapping of keys to slots. */

export const SLOT_COUNT = 16_384;

const OPEN_BRACE = 123;
const CLOSE_BRACE = 125;
/** This is above every checksum, and is a multiple of SLOT_COUNT. */
const HAS_BRACE = 0x10000;

/** CRC-16/XMODEM. At `256 * n + byte` is the checksum of that byte followed by n zeros, so a step can take four bytes. */
const CRC_TABLES = makeCrcTables();

/** Each table follows from the one before by one more zero, which is far quicker at start-up than going bit by bit. */
function makeCrcTables(): Uint16Array {
  const tables = new Uint16Array(4 * 256);
  for (let byte = 0; byte < 256; byte++) {
    let crc = byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
    tables[byte] = crc;
  }
  for (let index = 256; index < tables.length; index++) {
    const before = tables[index - 256];
    tables[index] = ((before << 8) & 0xffff) ^ tables[before >>> 8];
  }
  return tables;
}

/** If the key has something between its first `{` and the next `}`, only that counts. */
export function slotOf(view: DataView, start: number, end: number): number {
  const whole = checksum(view, start, end);
  if (whole < HAS_BRACE) return whole % SLOT_COUNT;
  let open = start;
  while (view.getUint8(open) !== OPEN_BRACE) open++;
  let close = open + 1;
  while (close < end && view.getUint8(close) !== CLOSE_BRACE) close++;
  return (close < end && close > open + 1 ? checksum(view, open + 1, close) : whole) % SLOT_COUNT;
}

export function slotOfKey(key: Uint8Array): number {
  return slotOf(new DataView(key.buffer, key.byteOffset, key.length), 0, key.length);
}

/** Few keys have a tag, so the same pass looks for a `{`, and adds HAS_BRACE if there is one. */
function checksum(view: DataView, start: number, end: number): number {
  const tables = CRC_TABLES;
  let crc = 0;
  let braces = 0;
  let at = start;
  for (; at + 4 <= end; at += 4) {
    const word = view.getInt32(at);
    // A byte that is a brace becomes zero, and then borrows in the subtraction.
    const marked = word ^ (OPEN_BRACE * 0x01010101);
    braces |= (marked - 0x01010101) & ~marked;
    const mixed = word ^ (crc << 16);
    crc =
      tables[768 + (mixed >>> 24)] ^
      tables[512 + ((mixed >>> 16) & 255)] ^
      (tables[256 + ((word >>> 8) & 255)] ^ tables[word & 255]);
  }
  for (; at < end; at++) {
    const byte = view.getUint8(at);
    if (byte === OPEN_BRACE) braces = -1;
    crc = ((crc << 8) & 0xffff) ^ tables[(crc >>> 8) ^ byte];
  }
  return (braces & 0x80808080) === 0 ? crc : crc + HAS_BRACE;
}

/** A cluster cuts the slots into equal ranges, which are its slot groups. */
export function groupOfSlot(slot: number, groups: number): number {
  return ((slot * groups) / SLOT_COUNT) | 0;
}

export function slotsOfGroup(group: number, groups: number): [first: number, last: number] {
  return [Math.ceil((group * SLOT_COUNT) / groups), Math.ceil(((group + 1) * SLOT_COUNT) / groups) - 1];
}
