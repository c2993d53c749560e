import { randomUUID } from 'node:crypto';
import { encode, send } from './generator.mjs';

const BATCH = 100;

/** Adds new ids to the WIN filter `ids` at full speed. One MADD is sent over and over, with a serial number written into each id. */
export function fill(server, items) {
  const id = randomUUID();
  const command = `WIN.MADD ids${` ${id}`.repeat(BATCH)}`;
  const [{ bytes, ...counts }] = encode(1, () => [command], { idsEach: BATCH, lines: BATCH + 1 });
  const [first, step] = [bytes.indexOf(id), `$${id.length}\r\n${id}\r\n`.length];
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let serial = 0;
  const batch = {
    ...counts,
    get bytes() {
      for (let at = first; at < bytes.length; at += step) view.setUint32(at, serial++);
      return bytes;
    },
  };
  return send(server, Array(Math.ceil(items / BATCH)).fill(batch));
}

/** Ids as a parser would give them: flat strings, where randomUUID's are ropes. */
export function makeIds(length) {
  return Array.from({ length }, () => Buffer.from(randomUUID()).toString());
}
