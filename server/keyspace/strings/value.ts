import { copyBytes, sameBytes } from '../../../protocol/bytes.js';
import { bytesIn, viewOf } from '../../kernel/siphash.js';
import { NO_VIEW } from '../../memory/slabs.js';

/** The value of a string key, where it lies: in a request, a record or the table. Whoever gives one says how long it is good. */
export class Value {
  view: DataView = NO_VIEW;
  start = 0;
  length = 0;

  static of(bytes: Uint8Array): Value {
    return new Value().assign(viewOf(bytes), 0, bytes.length);
  }

  assign(view: DataView, start: number, length: number): this {
    this.view = view;
    this.start = start;
    this.length = length;
    return this;
  }

  get bytes(): Uint8Array {
    return bytesIn(this.view, this.start, this.start + this.length);
  }

  equals(other: Value): boolean {
    return this.length === other.length && sameBytes(this.view, this.start, other.view, other.start, this.length);
  }

  copyTo(view: DataView, start: number): void {
    copyBytes(this.view, this.start, view, start, this.length);
  }

  /** A copy that stays good. */
  clone(): Value {
    const copy = Value.of(Buffer.allocUnsafe(this.length));
    this.copyTo(copy.view, 0);
    return copy;
  }
}
