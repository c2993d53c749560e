import { assert } from '../../protocol/errors.js';
import { oneLine, ReplyWriter } from '../../protocol/reply-writer.js';
import { offerSpare } from '../../protocol/spare-buffer.js';
import type { Commit } from '../keyspace/commit.js';

/** A run of whole replies that wait for one commit. */
interface Span {
  readonly commit: Commit;
  start: number;
  end: number;
  replies: number;
}

const MAX_IDLE_BYTES = 16 * 1024;

/** One connection's unsent replies, and the commits that they wait for. */
export class ReplyQueue extends ReplyWriter {
  private readonly spans: Span[] = [];

  /** Makes the replies written since `start`, of which there are `replies`, wait for `commit`. */
  hold(start: number, commit: Commit, replies = 1): void {
    const last = this.spans.length > 0 ? this.spans[this.spans.length - 1] : null;
    assert(
      start >= (last?.end ?? 0) && start <= this.length,
      'replies must be held in the order that they were written',
    );
    if (last !== null && last.commit === commit && last.end === start) {
      last.end = this.length;
      last.replies += replies;
    } else {
      this.spans.push({ commit, start, end: this.length, replies });
    }
  }

  /**
   * Hands `send` the replies that are free to go, and gives the commit that the rest wait for.
   * `send` takes the first `length` bytes, and answers whether it has finished with them.
   */
  release(send: (bytes: Buffer, length: number) => boolean): Commit | null {
    const { spans } = this;
    let settled = 0;
    while (settled < spans.length && spans[settled].commit.settled) settled++;
    // Replies that wait for nothing go with those after them, which saves a write.
    const end = settled === spans.length ? this.length : settled === 0 ? 0 : spans[settled].start;
    if (end > 0) {
      const failed = this.withFailures(settled, end);
      const finished = failed === null ? send(this.bytes, end) : send(failed, failed.length);
      spans.splice(0, settled);
      for (const span of spans) {
        span.start -= end;
        span.end -= end;
      }
      const { bytes } = this;
      if (finished && end === this.length && bytes.length <= MAX_IDLE_BYTES) this.length = 0;
      else this.restartFrom(end);
      if (finished && this.bytes !== bytes) offerSpare(bytes);
    }
    return this.spans.length > 0 ? this.spans[0].commit : null;
  }

  /** The bytes up to `end`, with an error in place of each reply whose commit failed; or null if none did. */
  private withFailures(spanCount: number, end: number): Buffer | null {
    let parts: Buffer[] | null = null;
    let at = 0;
    for (let i = 0; i < spanCount; i++) {
      const { commit, start, replies } = this.spans[i];
      if (commit.failure === null) continue;
      parts ??= [];
      parts.push(
        this.bytes.subarray(at, start),
        Buffer.from(`-${oneLine(commit.failure)}\r\n`.repeat(replies), 'latin1'),
      );
      at = this.spans[i].end;
    }
    return parts && Buffer.concat([...parts, this.bytes.subarray(at, end)]);
  }
}
