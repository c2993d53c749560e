import type { Session } from '../session/session.js';

export const CHECK_MS = 5;
/**
 * A client is quiet after this many checks with no request or reply. Checks are counted instead of time, so that a
 * server that was itself paused does not take a busy client for idle.
 */
export const QUIET_CHECKS = 20;

/** Plain ioredis sends an unanswered request again after the restart, whereas a refusal would reach its caller. */
export function resendsByItself({ libraryName }: Session): boolean {
  return libraryName === 'ioredis';
}

/** The typed client may be behind any ioredis. No other client has a use for bytes that it did not ask for. */
export function readsFarewell({ libraryName }: Session): boolean {
  return libraryName.startsWith('ioredis');
}
