/** How a starting node waits for NATS. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { messageOf } from '../../../protocol/errors.js';
import { NewerFormatError } from '../../storage/errors.js';

const RETRY_MS = 250;
const REPEAT_LOG_MS = 10_000;

/** A fault that no amount of waiting will mend. */
export class SetupError extends Error {}

export interface Waiting {
  readonly log?: Logger;
  /** Ends the wait, which then rejects with the signal's reason. */
  readonly signal?: AbortSignal;
  /** Told what it is waiting for, and null when that wait is over. */
  readonly onWait?: (what: string | null) => void;
}

/** Repeats `work` until it succeeds or fails for good. Each new cause is logged at once, and an old one now and then. */
export async function waitFor<T>(what: string, { log, signal, onWait }: Waiting, work: () => Promise<T>): Promise<T> {
  const logged = new Set<string>();
  for (let clearedAt = performance.now(); ; await sleep(RETRY_MS)) {
    signal?.throwIfAborted();
    try {
      const result = await work();
      onWait?.(null);
      return result;
    } catch (error) {
      if (error instanceof SetupError || error instanceof NewerFormatError) throw error;
      if (performance.now() - clearedAt > REPEAT_LOG_MS) {
        logged.clear();
        clearedAt = performance.now();
      }
      const reason = messageOf(error);
      onWait?.(what);
      if (!logged.has(reason)) log?.warn({ reason }, `waiting for ${what}`);
      logged.add(reason);
    }
  }
}
