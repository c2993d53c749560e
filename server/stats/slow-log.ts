import type { CommandSpec } from '../../protocol/command-spec.js';
import type { Reply } from '../../protocol/reply.js';
import type { Request } from '../../protocol/request.js';
import type { Session } from '../session/session.js';

export const SLOW_LOG_LENGTH = 128;
const MAX_KEY_SHOWN = 128;

/** The latest slow commands. It keeps only a command's name and its filter's key, so no item or password can end up in it. */
export class SlowLog {
  /** Newest first. */
  entries: Reply[] = [];
  private nextId = 0;

  /** A negative threshold turns it off. */
  constructor(readonly thresholdMicroseconds: number) {}

  isSlow(milliseconds: number): boolean {
    return this.thresholdMicroseconds >= 0 && Math.round(milliseconds * 1000) >= this.thresholdMicroseconds;
  }

  add(spec: CommandSpec, request: Request, session: Session, milliseconds: number, showsKey: boolean): void {
    const microseconds = Math.round(milliseconds * 1000);
    const words = spec.name.split('|').map((_part, index) => request.text(index));
    if (showsKey) {
      const start = request.start(spec.firstKey);
      words.push(request.bytes.toString('latin1', start, Math.min(request.end(spec.firstKey), start + MAX_KEY_SHOWN)));
    }
    if (request.count > words.length) words.push(`... (${request.count - words.length} more arguments)`);
    this.entries.unshift([
      this.nextId++,
      Math.floor(Date.now() / 1000),
      microseconds,
      words,
      session.peer.address,
      session.name,
    ]);
    this.entries.length = Math.min(this.entries.length, SLOW_LOG_LENGTH);
  }
}
