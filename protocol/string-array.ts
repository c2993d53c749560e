import type { Reply } from './reply.js';
import { ReplyWriter } from './reply-writer.js';

/** A long array is kept in parts of about this size, since one buffer would be copied whole each time that it grew. */
const PART_BYTES = 32 * 1024;
const PARTS_A_STEP = 16;
/** A long array has this much room before it, for its header and any earlier replies that are unsent. */
const ROOM_SHARE = 1 / 16;

/** An array of bulk strings that are encoded as they come, so that no step takes time in proportion to all of them. */
export class StringArray {
  private count = 0;
  private readonly parts: Buffer[] = [];
  private last = new ReplyWriter();

  push(text: string): void {
    this.last.write(text);
    this.count++;
    if (this.last.length < PART_BYTES) return;
    this.parts.push(this.lastPart);
    this.last = new ReplyWriter();
  }

  /** Joins the parts in one buffer, and yields wherever other work may run. */
  *toReply(): Generator<void, Reply> {
    const { count, lastPart } = this;
    if (this.parts.length === 0) return { kind: 'encoded array', count, bytes: lastPart, start: 0 };
    const parts = [...this.parts, lastPart];
    const length = parts.reduce((total, part) => total + part.length, 0);
    const start = Math.ceil(length * ROOM_SHARE);
    const bytes = Buffer.allocUnsafeSlow(start + length);
    let end = start;
    for (const [index, part] of parts.entries()) {
      end += part.copy(bytes, end);
      if ((index + 1) % PARTS_A_STEP === 0) yield;
    }
    return { kind: 'encoded array', count, bytes, start };
  }

  private get lastPart(): Buffer {
    return this.last.bytes.subarray(0, this.last.length);
  }
}
